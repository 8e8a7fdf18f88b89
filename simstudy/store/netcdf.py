"""A cube as one netCDF-4 file, which R and netCDF-C can read."""

import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from simstudy.errors import InputError, RunError
from simstudy.platforms import patiently
from simstudy.store.batches import read_batches
from simstudy.store.cube import Cube
from simstudy.store.encoding import described
from simstudy.store.layout import Layout
from simstudy.store.schema import VARIABLES

_SIGNATURES = (b"\x89HDF", b"CDF")


def export_netcdf(cube: Cube, target: Path) -> int:
    """Return the number of pending fits. The file is replaced whole, or not at all."""
    _check_target(target)
    draft = target.with_name(f".simstudy-{uuid.uuid4().hex[:8]}.draft")
    try:
        try:
            draft.touch()
        except OSError as error:
            raise InputError(f"{target}: cannot be written: {error.strerror}") from None
        try:
            with netCDF4.Dataset(draft, "w") as file:
                _define(file, cube)
                pending = _fill(file, cube)
        except RunError:
            raise
        except RuntimeError as error:
            raise RunError(f"{target}: cannot be written: {error}; the disk may be full") from None
        try:
            patiently(lambda: draft.replace(target))
        except PermissionError:
            raise RunError(f"{target}: it is read-only, or open in another program") from None
    finally:
        with suppress(OSError):
            draft.unlink()
    return pending


def _check_target(target: Path) -> None:
    if target.exists():
        if not target.is_file():
            raise InputError(f"{target}: it is not a file; give a name such as results.nc")
        with target.open("rb") as file:
            start = file.read(4)
        if start and not start.startswith(_SIGNATURES):
            raise InputError(f"{target}: it is not a netCDF file, so it is not replaced")


def _define(file: Any, cube: Cube) -> None:
    layout = cube.layout
    file.setncatts({name: _attribute(value) for name, value in cube.attributes.items()})
    for dim in dict.fromkeys(dim for dims in layout.variables.values() for dim in dims):
        labels = _in_32_bits(np.array(layout.labels[dim]))
        file.createDimension(dim, len(labels))
        coordinate = file.createVariable(
            dim, str if labels.dtype.kind == "U" else labels.dtype, [dim]
        )
        coordinate.setncatts({"long_name": dim.replace("_", " "), "units": "1"})
        coordinate[:] = labels
    for name, dims in layout.variables.items():
        dtype, attributes = VARIABLES[name].dtype, described(name)
        if "flag_values" in attributes:
            attributes["flag_values"] = np.array(attributes["flag_values"], dtype)
        if dtype == "str":
            variable = file.createVariable(name, str, dims)
        else:
            variable = file.createVariable(
                name,
                dtype,
                dims,
                compression="zlib",
                complevel=1,
                chunksizes=_chunk_sizes(layout, name),
                fill_value=np.nan if dtype == "float64" else False,
                # Each chunk is written once, so a cache would only hold memory.
                chunk_cache=1,
            )
        variable.setncatts(attributes)


def _chunk_sizes(layout: Layout, name: str) -> list[int]:
    sizes = (len(layout.labels[dim]) for dim in layout.variables[name])
    return list(map(min, layout.chunk_shape(name), sizes))


def _in_32_bits(values: Any) -> Any:
    """R has no larger integers."""
    is_small = values.dtype.kind == "i" and (np.abs(values) < 2**31).all()
    return values.astype(np.int32) if is_small else values


def _attribute(value: Any) -> Any:
    if isinstance(value, int) and abs(value) < 2**31:
        return np.int32(value)
    return str(value).encode(errors="replace").decode()


def _fill(file: Any, cube: Cube) -> int:
    pending = 0
    for values in read_batches(cube):
        region = cube.layout.within(values.batch.region)
        pending += int((values.within("status") == 0).sum())
        for name, dims in cube.layout.variables.items():
            part = values.within(name)
            is_text = VARIABLES[name].dtype == "str"
            place = tuple(region.get(dim, slice(None)) for dim in dims)
            file[name][place] = part.astype(object) if is_text else part
    return pending
