"""The full fits of an audit's explanations, as folders with which SAM repeats them."""

import re
from collections.abc import Sequence

from simstudy.errors import warn
from simstudy.files.beside import Location, as_path
from simstudy.plugins.handover import write_to_sam
from simstudy.protocols.evidence import OF_A_SURVEY, Explanation
from simstudy.stock.stock import Stock

_LONGEST_NAME = 40


def write_explanations(
    folder: Location, stock: Stock, fits: Sequence[Explanation], stated: tuple[int, int] | None
) -> None:
    """`stated` are the first and the last year of any window that the user gave."""
    for fit in fits:
        if fit.is_identifiable:
            title = f"the audit's explanation {fit.cause!r} of {stock.name}"
            place = as_path(folder) / _folder_name(stock, fit)
            is_searched = fit.window is not None and stated != (fit.window[0], fit.window[-1])
            write_to_sam(place, title, stock, fit.estimate, years_were_searched=is_searched)
        else:
            warn(f"the explanation {fit.cause!r} is not written for SAM, because {fit.message}")


def _folder_name(stock: Stock, fit: Explanation) -> str:
    """A survey's name may hold any character, so its number keeps the folders apart."""
    name = fit.cause
    if name.startswith(OF_A_SURVEY):
        survey = name.removeprefix(OF_A_SURVEY)
        number = [fleet.name for fleet in stock.surveys].index(survey) + 1
        words = re.findall(r"[A-Za-z0-9_]+", survey[:_LONGEST_NAME])
        name = "-".join([OF_A_SURVEY.rstrip(":"), str(number), *words])
    return name if fit.optimum == 1 else f"{name}-optimum-{fit.optimum}"
