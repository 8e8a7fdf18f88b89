"""Writing `assess.R`, the R script with which SAM fits a folder that `write_stock` wrote."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

from simstudy.files.sam.contents import ROLES, STARTING_VALUES
from simstudy.files.sam.writer import csv_text, model_tables
from simstudy.stock.inputs import NLL_TOLERANCE
from simstudy.stock.stock import Stock

SCRIPT = "assess.R"
_WIDTH = 98


def write_script(
    stock: Stock,
    start: Mapping[str, Mapping[int, float]],
    nll: float,
    header: Sequence[str],
    folder: Path,
) -> None:
    """Write the script and its starting values, by parameter and key, beside the stock's files.

    The script warns if SAM does not find that `nll`, unless it is NaN.
    `header` holds the paragraphs of its opening comment, which is the only place for a user's text.
    """
    from jinja2 import StrictUndefined, Template

    tables, fishing = model_tables(stock), stock.configuration.fishing
    rho_count = sum(process.has_rho for process in fishing)

    def stem(role: str) -> str:
        name = ROLES[role].file_name
        return Path(name).stem if name in tables else ""

    source = Path(__file__).with_name(f"{SCRIPT}.jinja").read_text("utf-8")
    template = Template(
        source, trim_blocks=True, keep_trailing_newline=True, undefined=StrictUndefined
    )
    text = template.render(
        header=_comment_lines(header),
        fleets=len(stock.catch_fleets),
        sums=[[member + 1 for member in summed.sum_of] for summed in stock.catch_sums],
        tags=ROLES["tags"].file_name if stock.tags else "",
        weights=stem("observation_weights"),
        correlations=stem("observation_correlations"),
        fixed=stem("fixed_parameters"),
        start=Path(STARTING_VALUES).stem if start else "",
        nll="" if math.isnan(nll) else f"{nll:.5f}",
        tolerance=NLL_TOLERANCE,
        models_m="natural_mortality" in stock.configuration.modelled_tables,
        rho_count=rho_count,
        idle_rho=rho_count < sum(f.correlation in ("compound-symmetry", "ar1") for f in fishing),
    )
    if start:
        rows = ((name, *element) for name, values in start.items() for element in values.items())
        (folder / STARTING_VALUES).write_text(
            csv_text(("parameter", "key", "value"), rows), "utf-8"
        )
    (folder / SCRIPT).write_text(text, "ascii")


def _comment_lines(paragraphs: Sequence[str]) -> list[str]:
    """Escape all but printable ASCII, so that no name can end a comment in any encoding."""
    lines: list[str] = []
    for paragraph in paragraphs:
        plain = "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in paragraph)
        lines += [*(f" {line}" for line in textwrap.wrap(plain, _WIDTH)), ""]
    return lines[:-1]
