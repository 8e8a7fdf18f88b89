"""`catch-fleets.csv`, which names each catch fleet's files, as an R script does for SAM."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from simstudy.errors import Faults, InputError
from simstudy.files.csv_rows import Row, read_rows
from simstudy.files.roles import ROLES
from simstudy.limits import check_limit
from simstudy.stock.stock import OF_EACH_FLEET

TABLES = ("catch", *OF_EACH_FLEET)
COLUMNS = ("fleet", *(ROLES[name].short for name in TABLES), "sum_of")


@dataclass(frozen=True)
class ListedFleet:
    """One listed fleet, with its `files` by table. A sum is the `sum_of` fleets by position."""

    name: str
    files: Mapping[str, Path]
    sum_of: tuple[int, ...] = ()


def read_fleet_list(path: Path) -> list[ListedFleet]:
    """The catch fleets in the order of the configuration's rows, and then the sums."""
    faults, fleets = Faults(), []
    rows = read_rows(path, (), COLUMNS, optional=COLUMNS[2:])
    check_limit("catch fleets", len(rows), str(path))
    for at, row in enumerate(rows):
        with faults.gathering(row.place):
            fleets.append(_fleet(row, path.parent, rows[:at]))
    faults.raise_any()
    if not fleets:
        raise InputError(f"{path}: it lists no fleet")
    return fleets


def _fleet(row: Row, folder: Path, earlier: Sequence[Row]) -> ListedFleet:
    name, *taken = (" ".join(each.texts["fleet"].split()) for each in (row, *earlier))
    if not name or name in taken:
        raise InputError("each fleet needs a name of its own")
    if not name.isprintable():
        raise InputError(f"the name {name!r} has a character that cannot be printed")
    given = {table: row.texts[ROLES[table].short].replace("\\", "/") for table in TABLES}
    files = {table: folder / text for table, text in given.items() if text}
    if "catch" not in files or row.texts["cn"] in (each.texts["cn"] for each in earlier):
        raise InputError("each fleet needs a file of its own in the column cn")
    count = sum(not each.texts["sum_of"] for each in earlier)
    if not row.texts["sum_of"]:
        if count < len(earlier):
            raise InputError("the catch fleets must come before any sum of them")
        return ListedFleet(name, files)
    numbers = re.split(r"[+\s]+", row.texts["sum_of"])
    if len(set(numbers) & set(map(str, range(1, count + 1)))) < len(numbers):
        raise InputError("sum_of must give the numbers of catch fleets above it, such as 1+2")
    if len(files) > 1:
        raise InputError("a sum has no table but cn; each of its fleets has its own")
    return ListedFleet(name, files, tuple(sorted(int(each) - 1 for each in numbers)))
