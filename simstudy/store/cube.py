"""A stored cube: its attributes, its layout, and its chunks."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from simstudy.errors import InputError, RunError
from simstudy.store.encoding import ROOT, decode_chunk, encode_chunk
from simstudy.store.layout import Batch, Layout
from simstudy.store.output import CUBE, WORK, Output
from simstudy.store.schema import FORMAT_VERSION, VARIABLES

NEXT_CUBE = f"{WORK}/next-cube"
"""Where a cube is built. From when it has a root until it is moved into place, it is the cube."""


class DamagedChunk(Exception):
    """A chunk is lost or cannot be decoded. The argument is its file."""


def find_cube(output: Output) -> "Cube | None":
    for folder in (NEXT_CUBE, CUBE):
        if (root := output.read(f"{folder}/{ROOT}")) is not None:
            return Cube(output, folder, root)
    return None


def stored_cube(output: Output) -> "Cube":
    if cube := find_cube(output):
        return cube
    raise InputError(f"{output.shown}: there is no {CUBE} here; `simstudy run` makes one")


class Cube:
    def __init__(self, output: Output, folder: str, root: bytes) -> None:
        self.output, self.folder = output, folder
        self.shown = f"{output.shown}/{CUBE}"
        try:
            document = json.loads(root)
            self.attributes: dict[str, Any] = document["attributes"]
            self.format_version = int(self.attributes["format_version"])
            self.attributes["simstudy_version"]
            if self.format_version > FORMAT_VERSION:
                raise InputError(
                    f"{self.shown}: its format version is {self.format_version}, but this "
                    f"simstudy reads only up to {FORMAT_VERSION}; upgrade simstudy"
                )
            self.layout = self._read_layout(self._arrays(document))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, IndexError) as error:
            cause = f"its metadata lack {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"{self.shown}/{ROOT}: it is damaged, or not simstudy's: {cause}"
            ) from None

    def _arrays(self, root: Mapping[str, Any]) -> dict[str, Any]:
        if root.get("consolidated_metadata"):
            return root["consolidated_metadata"]["metadata"]
        found = {name: self.read_file(f"{name}/{ROOT}") for name in self.output.names(self.folder)}
        return {name: json.loads(content) for name, content in found.items() if content}

    def _read_layout(self, arrays: Mapping[str, Any]) -> Layout:
        fit_dims = arrays["status"]["dimension_names"]
        labels = {"replicate": list(range(1, arrays["status"]["shape"][-1] + 1))}
        if self.format_version > 1:
            labels |= json.loads(self.attributes["labels"])
        else:
            ours = (name for name in VARIABLES if name in arrays and self.holds(name))
            dims = {dim for name in ours for dim in arrays[name]["dimension_names"]}
            labels |= {dim: self._coordinate(dim, arrays[dim]) for dim in dims - {"replicate"}}
        layout = Layout(
            labels=labels,
            factors=tuple(fit_dims[:-1]),
            data_factors=tuple(arrays["true_scale"]["dimension_names"][:-3]),
            chunks=dict(zip(fit_dims, _chunk_shape(arrays["status"]), strict=True)),
            is_closed_loop="management" in self.study,
        )
        for name in filter(self.holds, layout.variables):
            if not (array := arrays.get(layout.array_name(name))):
                continue
            separator = array["chunk_key_encoding"]["configuration"]["separator"]
            if (_chunk_shape(array), separator) != (layout.chunk_shape(name), "."):
                raise InputError(f"{self.shown}/{name}: another program has changed its chunks")
        return layout

    def _coordinate(self, dim: str, array: Mapping[str, Any]) -> list[Any]:
        """Read a dimension's labels in format 1, which holds them only as a coordinate.

        That format leaves out a chunk whose one label is 0.
        """
        content = self.read_file(f"{dim}/c.0")
        if content is None and array["shape"] == [1] and array["data_type"] != "string":
            return [array["fill_value"]]
        values = decode_chunk(content or b"", array["data_type"], array["shape"])
        if values is None:
            raise InputError(
                f"{self.shown}/{dim}/c.0: these labels are lost or damaged; restore the file "
                "from a copy, or from a new run of the same study with one replicate"
            )
        return values.tolist()

    @cached_property
    def study(self) -> dict[str, Any]:
        return json.loads(self.attributes["study"])

    @property
    def edition(self) -> str:
        """A name that lasts until fits are given other places, or some are discarded."""
        return self.layout.identity + "+" * self.attributes.get("times_redone", 0)

    def holds(self, name: str) -> bool:
        """Whether its format has that variable."""
        return VARIABLES[name].since <= self.format_version

    def read_file(self, name: str) -> bytes | None:
        return self.output.read(f"{self.folder}/{name}")

    def has_chunk(self, name: str, batch: Batch) -> bool:
        return self.output.exists(f"{self.folder}/{self.layout.chunk_file(name, batch)}")

    def read_chunk(self, name: str, batch: Batch) -> NDArray[Any] | None:
        """Return the batch's values of a variable, or None if the chunk is absent."""
        file = self.layout.chunk_file(name, batch)
        if (content := self.read_file(file)) is None:
            return None
        values = decode_chunk(content, VARIABLES[name].dtype, self.layout.chunk_shape(name))
        if values is None:
            raise DamagedChunk(file)
        return values[tuple(map(slice, self.layout.shape_in(name, batch.region)))]

    def write_chunks(self, batch: Batch, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Write the batch's chunks. All are safely on the disk when this returns."""
        for name, values in arrays.items():
            # At the edge of the cube, a chunk is larger than its batch.
            chunk = VARIABLES[name].blank(self.layout.chunk_shape(name))
            chunk[tuple(map(slice, values.shape))] = values
            content = encode_chunk(chunk, VARIABLES[name].dtype)
            self.output.write(f"{self.folder}/{self.layout.chunk_file(name, batch)}", content)
        for name in arrays:
            self.output.sync(f"{self.folder}/{self.layout.array_name(name)}")

    def reset(self, batch: Batch) -> None:
        """Make all the batch's fits pending."""
        self.output.remove(f"{self.folder}/{self.layout.chunk_file('status', batch)}")
        self.output.sync(f"{self.folder}/status")

    def confirm_unmoved(self) -> None:
        """Raise if the cube was rebuilt meanwhile, since values may be from the wrong cells."""
        now = stored_cube(self.output)
        if (now.folder, now.edition) != (self.folder, self.edition):
            raise RunError(f"{self.shown}: another run rebuilt it while it was read; try again")


def _chunk_shape(array: Mapping[str, Any]) -> tuple[int, ...]:
    return tuple(array["chunk_grid"]["configuration"]["chunk_shape"])
