"""Finding the SAM fits among the objects of an R file."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from simstudy.errors import InputError, unknown
from simstudy.files.rdata.objects import RObject
from simstudy.files.rdata.reader import read_r_file
from simstudy.remarks import listed

_DEEPEST, _MOST_FITS = 3, 1000


def chosen_fit(path: Path, wanted: str | None) -> tuple[str, RObject]:
    """The fit, and its name if the file has several. One in a list is named as R would index it."""
    objects = read_r_file(path)
    found = (each for name, value in objects.items() for each in _fits(name, value, _DEEPEST))
    fits: dict[str, RObject] = {}
    for name, fit in islice(found, _MOST_FITS):
        fits.setdefault(name.removeprefix("$"), fit)
    if not fits:
        held = listed(
            " ".join([name, *value.classes[:1]]).strip() for name, value in objects.items()
        )
        raise InputError(
            f"{path}: it holds no SAM fit, which is what sam.fit returns"
            + f"; it holds {held}" * bool(held)
        )
    if wanted is not None and wanted not in fits:
        if list(fits) == [""]:
            raise InputError(f"{path}: it holds one fit, which has no name; leave out --object")
        raise InputError(f"{path}: {unknown('fit', wanted, fits)}")
    if wanted is None and len(fits) > 1:
        raise InputError(
            f"{path}: it holds {len(fits)} SAM fits: {listed(fits, 40)}; "
            "choose one with --object NAME"
        )
    name = next(iter(fits)) if wanted is None else wanted
    return name if len(fits) > 1 else "", fits[name]


def _fits(name: str, value: RObject, depth: int) -> Iterator[tuple[str, RObject]]:
    if value.kind != "list":
        return
    if "sam" in value.classes or {"data", "conf", "pl", "opt"} <= dict(value.items()).keys():
        yield name, value
    elif depth:
        names = [each for each, _ in value.items()]
        are_distinct = len(set(names)) == len(names)
        for number, (own, element) in enumerate(value.items(), start=1):
            step = f"${own}" if own and are_distinct else f"[[{number}]]"
            yield from _fits(name + step, element, depth - 1)
