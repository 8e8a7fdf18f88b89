"""The way in for a stock, from a folder or from a saved SAM fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from simstudy.errors import Faults, InputError, gathered_remarks
from simstudy.files.beside import Location, as_path
from simstudy.files.sam.cfg_entries import DEFAULTS
from simstudy.files.sam.contents import content_of, role_named
from simstudy.files.sam.folder import read_folder
from simstudy.files.sam.saved_fit import read_saved_fit
from simstudy.stock.stock import Stock


def read_stock(
    folder: Location,
    config: Location | None = None,
    *,
    file: Mapping[str, Location] | None = None,
    object: str | None = None,
) -> Stock:
    """Read a stock from a saved SAM fit, or from a folder of Lowestoft files.

    Args:
        folder: The path of the folder, of a Lowestoft index file, or of a saved fit (`.RData` or
            `.rds`).
        config: A configuration file to use in place of the stock's own, or `"defaults"` for SAM's
            default configuration.
        file: Paths by the name of their table, such as `{"cn": "landings.dat"}`, to use in place of
            the files that would be found. Here and in `config`, a relative path is tried from the
            working directory, and then from the stock's folder.
        object: The name of the fit to read, if an R file holds several.

    Returns:
        The stock. Its `inputs` say which files were read, and which defaults were taken.

    Raises:
        InputError: If a file is missing or faulty, or uses a feature of SAM that is not supported.
            The error lists the faults that were found.
    """
    path = as_path(folder)
    if not os.path.exists(path):  # noqa: PTH110 (never raises)
        raise InputError(f"{path}: there is no such folder or file")
    base = path if path.is_dir() else path.parent
    named = named_files(file or {}, base)
    chosen = None if config is None else located(config, base)
    is_index = path.is_file() and content_of(path) == "index"
    with gathered_remarks() as remarks:
        if not (path.is_dir() or is_index):
            stock = read_saved_fit(path, chosen, named, object)
        elif object is not None:
            raise InputError(
                f"{path}: --object chooses among saved fits, but this is not a saved fit"
            )
        else:
            stock = read_folder(base, chosen, named, path if is_index else None)
    assert stock.inputs
    inputs = replace(stock.inputs, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))
    return replace(stock, inputs=inputs)


def as_stock(stock: Location | Stock) -> Stock:
    return stock if isinstance(stock, Stock) else read_stock(stock)


def named_files(file: Mapping[str, Location], base: Path, start: Path = Path()) -> dict[str, Path]:
    """By the name of its role, each file that the user has named."""
    faults = Faults()
    named: dict[str, Path] = {}
    for name, location in file.items():
        with faults.gathering(f"--file {name}"):
            if (role := role_named(name)).name in named:
                raise InputError(f"{role.file_name} is given twice")
            named[role.name] = located(location, base, start)
    faults.raise_any()
    return named


def located(location: Location, base: Path, start: Path = Path()) -> Path:
    """Find a relative path from `start`, or failing that from `base`, the stock's own folder."""
    if Path(location) == DEFAULTS:
        return DEFAULTS
    paths = [folder / as_path(location) for folder in (start, base)]
    return next(filter(os.path.exists, paths), paths[0])
