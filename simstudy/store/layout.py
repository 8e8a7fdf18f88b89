"""A cube's dimensions and its division into batches, and the bytes of its Zarr files."""

import hashlib
import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray
from zarr.codecs import ZstdCodec

from simstudy.protocols.estimate import Status
from simstudy.store.schema import FORMAT_VERSION, Schema, Variable

ROOT = "zarr.json"

# Dots and not folders, which would count against a quota of inodes.
_STORAGE: dict[str, Any] = {
    "chunk_key_encoding": {"name": "default", "separator": "."},
    "compressors": ZstdCodec(level=1, checksum=True),
}
_ZSTD = Zstd(level=1, checksum=True)
# So that a chunk that is absent is known to be lost.
_EVERY_CHUNK: Any = {"write_empty_chunks": True}
_REPLICATES_IN_A_CHUNK = 100_000


Region = Mapping[str, slice]


Labels = Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class Batch:
    """One chunk of every variable. Its region may reach past the cube's last replicate.

    Numbers run through all cells before the next replicates, so that more replicates keep them.
    """

    number: int
    region: Region


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """A cube's dimensions, none of them empty, with their `labels` and a batch's `chunks`."""

    labels: Mapping[str, list[Any]]
    factors: tuple[str, ...]
    data_factors: tuple[str, ...]
    chunks: Mapping[str, int]
    schema: Schema

    @property
    def fit_dims(self) -> tuple[str, ...]:
        return (*self.factors, "replicate")

    @cached_property
    def sizes(self) -> dict[str, int]:
        return {dim: len(self.labels[dim]) for dim in self.fit_dims}

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.factors)

    @cached_property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable that the cube has, with `status` last."""
        return {
            name: (*(self.data_factors if it.of_data else self.factors), "replicate", *it.axes)
            for name, it in self.schema.items()
            if all(axis in self.labels and axis not in self.factors for axis in it.axes)
        }

    @property
    def counts(self) -> list[str]:
        """The variables of small whole numbers, which are quick to read."""
        return [name for name in self.variables if self.schema[name].dtype == "int8"]

    @cached_property
    def identity(self) -> str:
        """A hash shared by layouts that give each fit the same place, whatever their replicates."""
        labels = {dim: labels for dim, labels in self.labels.items() if dim != "replicate"}
        facts = labels, self.factors, self.data_factors, dict(self.chunks)
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    def array_name(self, name: str) -> str:
        """A variable's name in the store: its own, with _ after it if a factor has that name."""
        while name in map(str.lower, self.factors):
            name += "_"
        return name

    def chunk_shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.chunks.get(dim) or len(self.labels[dim]) for dim in self.variables[name])

    def shape_in(self, name: str, region: Region) -> tuple[int, ...]:
        return tuple(
            region[dim].stop - region[dim].start if dim in region else len(self.labels[dim])
            for dim in self.variables[name]
        )

    def chunk_file(self, name: str, batch: Batch) -> str:
        at = {dim: part.start // self.chunks[dim] for dim, part in batch.region.items()}
        blocks = (str(at.get(dim, 0)) for dim in self.variables[name])
        return ".".join([f"{self.array_name(name)}/c", *blocks])

    def batches(self, replicates: int | None = None) -> Iterator[Batch]:
        """Return the batches that hold the first `replicates`, or all batches."""
        count = math.ceil((replicates or self.sizes["replicate"]) / self.chunks["replicate"])
        return map(self.batch, range(count * math.prod(self._blocks)))

    @cached_property
    def _blocks(self) -> list[int]:
        return [math.ceil(self.sizes[dim] / self.chunks[dim]) for dim in self.factors]

    def batch(self, number: int) -> Batch:
        of_replicates, of_cells = divmod(number, math.prod(self._blocks))
        region = {}
        for dim, block in zip(self.factors, np.unravel_index(of_cells, self._blocks), strict=True):
            start = int(block) * self.chunks[dim]
            region[dim] = slice(start, min(start + self.chunks[dim], self.sizes[dim]))
        start = of_replicates * self.chunks["replicate"]
        return Batch(number, region | {"replicate": slice(start, start + self.chunks["replicate"])})

    def locate(self, position: Sequence[int]) -> tuple[int, tuple[int, ...]]:
        """The number of a fit's batch, and its position within that."""
        parts = [divmod(at, self.chunks[d]) for d, at in zip(self.fit_dims, position, strict=True)]
        number = parts[-1][0]
        for (block, _), count in zip(parts, self._blocks, strict=False):
            number = number * count + block
        return number, tuple(offset for _, offset in parts)

    def within(self, region: Region) -> Region:
        """The region without the replicates past the cube's own."""
        replicates = region["replicate"]
        return {
            **region,
            "replicate": slice(replicates.start, min(replicates.stop, self.sizes["replicate"])),
        }


def plain_labels(labels: Labels) -> dict[str, list[Any]]:
    """Convert labels to one type in each dimension, and drop the empty dimensions."""
    return {dim: np.array(values).tolist() for dim, values in labels.items() if len(values)}


def frame_files(layout: Layout, attributes: Mapping[str, Any]) -> dict[str, bytes]:
    """Return the files of metadata and labels, with the root last, since readers go by it."""
    files: dict[str, Any] = {}
    labels = {dim: values for dim, values in layout.labels.items() if dim != "replicate"}
    frame = {"format_version": FORMAT_VERSION, "labels": json.dumps(labels, sort_keys=True)}
    group = zarr.create_group(files, attributes={**attributes, **frame})
    for dim, values in layout.labels.items():
        group.create_array(
            dim,
            shape=[len(values)],
            chunks=(_REPLICATES_IN_A_CHUNK if dim == "replicate" else len(values),),
            dtype=str if isinstance(values[0], str) else np.array(values).dtype,
            dimension_names=[dim],
            attributes={"long_name": dim.replace("_", " "), "units": "1"},
            config=_EVERY_CHUNK,
            **_STORAGE,
        )[:] = np.array(values)
    for name, dims in layout.variables.items():
        variable = layout.schema[name]
        group.create_array(
            layout.array_name(name),
            shape=[len(layout.labels[dim]) for dim in dims],
            chunks=layout.chunk_shape(name),
            dtype=str if _is_text(variable.dtype) else variable.dtype,
            fill_value=variable.fill,
            dimension_names=dims,
            attributes=described(variable),
            **_STORAGE,
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(files)
    return {key: files[key].to_bytes() for key in sorted(files, key=lambda key: key == ROOT)}


def described(variable: Variable) -> dict[str, Any]:
    """A variable's attributes, by the CF conventions."""
    attributes: dict[str, Any] = {"long_name": variable.long_name, "units": variable.units}
    if variable.is_status:
        attributes["flag_values"] = [status.value for status in Status]
        attributes["flag_meanings"] = " ".join(status.label for status in Status)
    return attributes


def _is_text(dtype: str) -> bool:
    """Whether the type is text, by the schema's name for it or by Zarr's."""
    return dtype in ("str", "string")


# Zarr's arrays give the same bytes, but take a millisecond a chunk to schedule the work.
def encode_chunk(values: NDArray[Any], dtype: str) -> bytes:
    if _is_text(dtype):
        return _ZSTD.encode(VLenUTF8().encode(values.astype(object).ravel()))
    return _ZSTD.encode(np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<")))


def decode_chunk(content: bytes, dtype: str, shape: Sequence[int]) -> NDArray[Any] | None:
    """Return a chunk's values, which may be read-only, or None if it is damaged."""
    try:
        plain = _ZSTD.decode(content)
        if _is_text(dtype):
            return VLenUTF8().decode(plain).astype(np.dtypes.StringDType()).reshape(shape)
        values = np.frombuffer(plain, np.dtype(dtype).newbyteorder("<"))
        return values.astype(dtype, copy=False).reshape(shape)
    except (RuntimeError, ValueError, MemoryError, OverflowError, SystemError):
        return None
