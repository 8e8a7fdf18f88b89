"""Reading and writing a cube by batches. A batch is one chunk of every variable."""

import asyncio
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import FsspecStore, LocalStore

from simstudy.errors import InputError, RunError
from simstudy.store.output import CUBE, Output
from simstudy.store.schema import FORMAT_VERSION

Region = Mapping[str, slice]


@dataclass(frozen=True)
class Batch:
    """Numbers run through all cells before the next replicates, so that growth keeps them."""

    number: int
    region: Region


class _DurableStore(LocalStore):
    output: Output

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.output.write, f"{CUBE}/{key}", value.to_bytes())


def stored_attributes(output: Output) -> dict[str, Any] | None:
    """The attributes of the output's cube, or None if it has none."""
    root = output.read(f"{CUBE}/zarr.json")
    if root is None:
        return None
    try:
        attributes = json.loads(root)["attributes"]
        version = int(attributes["format_version"])
        attributes["simstudy_version"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{output.shown}/{CUBE}: it is damaged, or not simstudy's") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{output.shown}/{CUBE}: its format version is {version}, but this simstudy reads "
            f"only up to {FORMAT_VERSION}; upgrade simstudy"
        )
    return attributes


class Cube:
    def __init__(self, output: Output) -> None:
        attributes = stored_attributes(output)
        if attributes is None:
            raise InputError(f"{output.shown}: there is no {CUBE} here; `simstudy run` makes one")
        self.output, self.attributes = output, attributes
        store: Any
        if output.path:
            store = _DurableStore(output.path / CUBE)
            store.output = output
        else:
            store = FsspecStore.from_url(f"{output.location}/{CUBE}")
        self.arrays = dict(zarr.open_group(store, mode="r+").arrays())
        status = self.arrays["status"]
        self.fit_dims = self.dims("status")
        self.sizes = dict(zip(self.fit_dims, status.shape, strict=True))
        self.chunks = dict(zip(self.fit_dims, status.chunks, strict=True))
        self._padded: dict[str, Any] = {}

    def dims(self, name: str) -> tuple[str, ...]:
        return tuple(self.arrays[name].metadata.dimension_names)  # type: ignore[union-attr, arg-type]

    @cached_property
    def study(self) -> dict[str, Any]:
        return json.loads(self.attributes["study"])

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        coordinates = (name for name in self.arrays if self.dims(name) == (name,))
        return {name: np.asarray(self.arrays[name][:]).tolist() for name in coordinates}

    @property
    def factors(self) -> tuple[str, ...]:
        return self.fit_dims[:-1]

    @property
    def data_factors(self) -> tuple[str, ...]:
        return self.dims("true_scale")[:-3]

    def batches(self, replicates: int | None = None) -> Iterator[Batch]:
        """Those that hold the first `replicates`, or all. The last may reach past them."""
        sizes = self.sizes | {"replicate": replicates or self.sizes["replicate"]}
        order = ("replicate", *self.factors)
        counts = [math.ceil(sizes[dim] / self.chunks[dim]) for dim in order]
        for number, position in enumerate(np.ndindex(*counts)):
            starts = {dim: at * self.chunks[dim] for dim, at in zip(order, position, strict=True)}
            stops = {dim: start + self.chunks[dim] for dim, start in starts.items()}
            stops |= {dim: min(stops[dim], sizes[dim]) for dim in self.factors}
            yield Batch(number, {dim: slice(starts[dim], stops[dim]) for dim in self.fit_dims})

    def _array(self, name: str) -> Any:
        """With no end to its replicates, so that the last chunk is written whole like any other."""
        if name not in self._padded:
            array = self.arrays[name]
            shape = [
                2**40 if dim == "replicate" else n
                for dim, n in zip(self.dims(name), array.shape, strict=True)
            ]
            metadata = array.metadata.update_shape(tuple(shape))
            self._padded[name] = zarr.Array(zarr.AsyncArray(metadata, array.store_path))
        return self._padded[name]

    def _selection(self, name: str, region: Region) -> tuple[slice, ...]:
        return tuple(region.get(dim, slice(None)) for dim in self.dims(name))

    def read(self, name: str, region: Region) -> NDArray[Any]:
        try:
            return self._array(name)[self._selection(name, region)]
        except (RuntimeError, ValueError) as error:
            raise RunError(
                f"{self.output.shown}/{CUBE}/{name}: a chunk is damaged: {error}"
            ) from None

    def write(self, region: Region, arrays: Iterable[tuple[str, NDArray[Any]]]) -> None:
        for name, values in arrays:
            self._array(name)[self._selection(name, region)] = values

    def within(self, region: Region, replicates: int | None = None) -> Region:
        """The region without the replicates past the cube's own, or past `replicates`."""
        own, stop = region["replicate"], replicates or self.sizes["replicate"]
        return {**region, "replicate": slice(own.start, min(own.stop, stop))}
