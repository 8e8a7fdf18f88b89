"""The bytes of a cube's Zarr files. They are made in memory, and `Output` reads and writes them."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zarr
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray
from zarr.codecs import ZstdCodec

from simstudy.protocols.estimate import Status
from simstudy.store.layout import Layout
from simstudy.store.schema import FORMAT_VERSION, VARIABLES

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


def frame_files(layout: Layout, attributes: Mapping[str, Any]) -> dict[str, bytes]:
    """Return the files of metadata and labels, with the root last, since readers go by it."""
    files: dict[str, Any] = {}
    labels = {dim: each for dim, each in layout.labels.items() if dim != "replicate"}
    own = {"format_version": FORMAT_VERSION, "labels": json.dumps(labels, sort_keys=True)}
    group = zarr.create_group(files, attributes={**attributes, **own})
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
        group.create_array(
            layout.array_name(name),
            shape=[len(layout.labels[dim]) for dim in dims],
            chunks=layout.chunk_shape(name),
            dtype=str if _is_text(VARIABLES[name].dtype) else VARIABLES[name].dtype,
            fill_value=VARIABLES[name].fill,
            dimension_names=dims,
            attributes=described(name),
            **_STORAGE,
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(files)
    return {key: files[key].to_bytes() for key in sorted(files, key=lambda key: key == ROOT)}


def described(name: str) -> dict[str, Any]:
    """A variable's attributes, by the CF conventions."""
    attributes: dict[str, Any] = {
        "long_name": VARIABLES[name].long_name,
        "units": VARIABLES[name].units,
    }
    if name in ("status", "peel_status", "fit_status"):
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
    """Return a chunk's values, or None if it is damaged."""
    try:
        plain = _ZSTD.decode(content)
        if _is_text(dtype):
            return VLenUTF8().decode(plain).astype(np.dtypes.StringDType()).reshape(shape)
        return np.frombuffer(plain, np.dtype(dtype).newbyteorder("<")).astype(dtype).reshape(shape)
    except (RuntimeError, ValueError, MemoryError, OverflowError, SystemError):
        return None
