"""Reading a stock from a folder as SAM takes it: Lowestoft tables, a survey file and a `model.cfg`.

With several catch fleets, `catch-fleets.csv` lists the tables of each.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from simstudy.errors import Faults, InputError, listed, note, warn
from simstudy.files.assembly import (
    as_configured,
    catch_and_biology,
    catch_weights,
    model_axes,
    observed,
    refuse_stray_fleets,
)
from simstudy.files.csv_tables import Row, read_rows
from simstudy.files.lowestoft import read_surveys, read_table
from simstudy.files.sam.cfg_entries import (
    DEFAULTS,
    modelled_tables,
    read_entries,
    refuse_unsupported,
)
from simstudy.files.sam.cfg_reader import fleet_count, read_configuration
from simstudy.files.sam.contents import NEEDED, ROLES, TABLES
from simstudy.files.sam.discovery import TableFinder, Tree, absolute
from simstudy.files.sam.surroundings import Surroundings
from simstudy.files.sam.tag_table import read_tags
from simstudy.files.supplements import with_model_tables, yearly_tables
from simstudy.limits import check_limit
from simstudy.stock.biology import SourceTable
from simstudy.stock.fleet import Fleet, FleetKind
from simstudy.stock.inputs import Inputs
from simstudy.stock.pruning import with_tags
from simstudy.stock.stock import OF_EACH_FLEET, Stock

LISTED_TABLES = ("catch", *OF_EACH_FLEET)
COLUMNS = ("fleet", *(ROLES[name].short for name in LISTED_TABLES), "sum_of")


@dataclass(frozen=True)
class ListedFleet:
    """One listed fleet, with its `files` by table. A sum is the `sum_of` fleets by position."""

    name: str
    files: Mapping[str, Path]
    sum_of: tuple[int, ...] = ()


def read_folder(
    folder: Path, config: Path | None, named: Mapping[str, Path], index: Path | None = None
) -> Stock:
    """Read a stock's folder. `config` and the `named` tables replace those that would be found."""
    tree, faults = Tree(folder), Faults()
    finder = TableFinder(tree, index and absolute(index))
    surroundings = Surroundings(finder, finder.data_folders(named.values()))
    files = finder.chosen(surroundings.data[0], named, faults)
    fits = surroundings.saved_fits()
    nearby = f"SAM's saved fit {listed(fits, 3)} lies nearby, and holds a whole model"
    if not files.keys() & set(NEEDED) and not finder.needed_count(surroundings.data[0]):
        advice = f"; {nearby}: give it in place of the folder" if fits else ""
        raise InputError(
            f"{folder}: the stock's tables are missing: there is no cn.dat, survey.dat or other "
            f"Lowestoft file in it or below it{advice}"
        )
    with faults.gathering():
        config = surroundings.configuration() if config is None else config
    config = None if config == DEFAULTS else config
    try:
        listed_fleets = _listed_fleets(files)
        stock = _stock(folder, files, listed_fleets, config, "tags" in named, faults)
        if not stock.tags:
            files.pop("tags", None)
        for fleet in listed_fleets if "catch_fleets" in files else ():
            files |= {f"{table} of {fleet.name}": path for table, path in fleet.files.items()}
        inputs = Inputs(
            source=str(folder),
            files={name: str(path) for name, path in files.items()},
            configuration=str(config) if config else None,
            undecided=finder.undecided,
        )
        stock = as_configured(replace(stock, inputs=inputs))
    except InputError as error:
        hints = [f"{nearby}; it can be given in place of the folder"] if fits else []
        raise InputError(*error.faults, *hints) from None

    if config is None:
        warn(
            f"{folder}: no configuration was read, so SAM's defaults are used; if the model is "
            "set in an R script, give its saved fit (.RData or .rds) instead"
        )
    if fits:
        note(f"{nearby}; it can be given in place of the folder.")
    unused = surroundings.unused([*files.values(), *filter(None, [config])], config)
    for kind in dict.fromkeys(unused.values()):
        warn(f"not used ({kind}): {listed(p for p, seen_as in unused.items() if seen_as == kind)}")
    return replace(stock, inputs=replace(inputs, unused=tuple(map(str, unused))))


def _listed_fleets(files: Mapping[str, Path]) -> list[ListedFleet]:
    if "catch_fleets" not in files:
        return [ListedFleet("catch", {"catch": files["catch"]})] if "catch" in files else []
    if "catch" in files:
        raise InputError(
            f"{files['catch_fleets']}: it names the catch files, so --file cn cannot be used"
        )
    fleets = _read_fleet_list(files["catch_fleets"])
    for fleet in fleets:
        if not fleet.sum_of and "catch_weight" not in {**files, **fleet.files}:
            raise InputError(
                f"{files['catch_fleets']}: {fleet.name!r} needs a file in the column cw, "
                "since there is no cw.dat for all fleets"
            )
    return fleets


def _read_fleet_list(path: Path) -> list[ListedFleet]:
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
    name, *taken = (" ".join(line.texts["fleet"].split()) for line in (row, *earlier))
    if not name or name in taken:
        raise InputError("each fleet needs a name of its own")
    if not name.isprintable():
        raise InputError(f"the name {name!r} has a character that cannot be printed")
    given = {table: row.texts[ROLES[table].short].replace("\\", "/") for table in LISTED_TABLES}
    files = {table: folder / text for table, text in given.items() if text}
    if "catch" not in files or row.texts["cn"] in (above.texts["cn"] for above in earlier):
        raise InputError("each fleet needs a file of its own in the column cn")
    count = sum(not above.texts["sum_of"] for above in earlier)
    if not row.texts["sum_of"]:
        if count < len(earlier):
            raise InputError("the catch fleets must come before any sum of them")
        return ListedFleet(name, files)
    numbers = re.split(r"[+\s]+", row.texts["sum_of"])
    if len(set(numbers) & set(map(str, range(1, count + 1)))) < len(numbers):
        raise InputError("sum_of must give the numbers of catch fleets above it, such as 1+2")
    if len(files) > 1:
        raise InputError("a sum has no table but cn; each of its fleets has its own")
    return ListedFleet(name, files, tuple(sorted(int(number) - 1 for number in numbers)))


def _stock(
    folder: Path,
    files: Mapping[str, Path],
    listed_fleets: Sequence[ListedFleet],
    config: Path | None,
    wants_tags: bool,
    faults: Faults,
) -> Stock:
    """Go on after a fault as far as is possible, so that all are reported at once."""
    surveys, entries = None, None
    shared = _tables({r.name: files[r.name] for r in TABLES[1:] if r.name in files}, faults)
    tables = [shared | _tables(fleet.files, faults) for fleet in listed_fleets]
    with faults.gathering():
        surveys = read_surveys(files["surveys"]) if "surveys" in files else None
    with faults.gathering():
        entries = read_entries(config) if config else None
        refuse_unsupported(entries or {})
    if surveys is None or not tables or not all("catch" in of_fleet for of_fleet in tables):
        raise InputError(*faults.found)

    caught = {
        _catch(fleet, of_fleet["catch"]): of_fleet["catch"].header_place
        for fleet, of_fleet in zip(listed_fleets, tables, strict=True)
    }
    fleets = sorted([*caught, *surveys], key=lambda fleet: bool(fleet.sum_of))
    parts: dict[str, Any] = {}
    with faults.gathering():
        refuse_stray_fleets({**caught, **surveys}, shared)
        years, ages = model_axes(fleets, str(folder))
        of_fleets = [
            of_fleet for fleet, of_fleet in zip(caught, tables, strict=True) if fleet.is_catch
        ]
        with faults.gathering():
            modelled = modelled_tables(entries)
            parts |= catch_and_biology(fleets, of_fleets, years, ages, modelled=modelled)
        with faults.gathering():
            has_row = "tags" in files and fleet_count(entries or {}) == len(fleets) + 1
            tags = read_tags(files["tags"], years, ages) if has_row or wants_tags else None
            parts["configuration"] = read_configuration(
                entries, ages, fleets, catch_weights(parts), tags if has_row else None
            )
        parts |= yearly_tables(files, years, ages, faults)
    faults.raise_any()
    stock = with_tags(Stock(name=folder.resolve().name, years=years, ages=ages, **parts), tags)
    return with_model_tables(stock, files)


def _tables(files: Mapping[str, Path], faults: Faults) -> dict[str, SourceTable]:
    tables = {}
    for name, path in files.items():
        with faults.gathering():
            tables[name] = read_table(path)
    return tables


def _catch(listed_fleet: ListedFleet, table: SourceTable) -> Fleet:
    name, sum_of = listed_fleet.name, listed_fleet.sum_of
    kind = FleetKind.SUMMED_CATCH if sum_of else FleetKind.CATCH_AT_AGE
    return observed(Fleet(name, table.years, table.ages, table.values, sum_of=sum_of, kind=kind))
