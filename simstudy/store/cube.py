"""A stored cube, and a batch of it in memory: read and checked whole, and written whole."""

import json
import math
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.errors import InputError, RunError, listed, warn
from simstudy.plugins.building import kind_of
from simstudy.store.journal import Record
from simstudy.store.layout import ROOT, Batch, Layout, decode_chunk, encode_chunk
from simstudy.store.output import CUBE, WORK, Output
from simstudy.store.schema import FORMAT_VERSION
from simstudy.store.shares import Shares, asked_replicates, cell_shares, is_asked

NEXT_CUBE = f"{WORK}/next-cube"
"""Where a cube is built. From when it has a root until it is moved into place, it is the cube."""
_MOST_FITS_CHECKED_WHOLE = 20_000
# One decompresses while the other waits for the disk.
_READERS = 2


class DamagedChunk(Exception):
    """A chunk is lost or cannot be decoded. The argument is its file."""


def find_root(output: Output) -> tuple[str, bytes] | None:
    """The folder of the output's cube, and the file of its metadata."""
    for folder in (NEXT_CUBE, CUBE):
        if (root := output.read(f"{folder}/{ROOT}")) is not None:
            return folder, root
    return None


def required_root(output: Output) -> tuple[str, bytes]:
    if found := find_root(output):
        return found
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
        status, schema = arrays["status"], self.kind.variables
        factors = data_factors = tuple(status["dimension_names"][:-1])
        labels = {"replicate": list(range(1, status["shape"][-1] + 1)), **self._labels(arrays)}
        held = (name for name, it in schema.items() if it.of_data and labels.keys() >= {*it.axes})
        if of_data := next(held, None):
            dims = arrays[of_data]["dimension_names"]
            data_factors = tuple(dims[: dims.index("replicate")])
        layout = Layout(
            labels=labels,
            factors=factors,
            data_factors=data_factors,
            chunks=dict(zip(status["dimension_names"], _chunk_shape(status), strict=True)),
            schema=schema,
        )
        for name in filter(self.holds, layout.variables):
            if not (array := arrays.get(layout.array_name(name))):
                continue
            separator = array["chunk_key_encoding"]["configuration"]["separator"]
            if (_chunk_shape(array), separator) != (layout.chunk_shape(name), "."):
                raise InputError(f"{self.shown}/{name}: another program has changed its chunks")
        return layout

    def _labels(self, arrays: Mapping[str, Any]) -> dict[str, list[Any]]:
        return json.loads(self.attributes["labels"])

    @cached_property
    def study(self) -> dict[str, Any]:
        return json.loads(self.attributes["study"])

    @cached_property
    def kind(self) -> Any:
        """The kind of its study."""
        kind = kind_of(self.study)
        if (name := self.attributes.get("kind", kind.name)) != kind.name:
            raise InputError(f"{self.shown}: it holds a {name}; install the package that ran it")
        return kind

    @cached_property
    def shares(self) -> Shares:
        """The shares of the replicates that its study gave to levels when it was last run."""
        return json.loads(self.attributes.get("replicate_shares", "{}"))

    @cached_property
    def asked(self) -> NDArray[np.int64]:
        """How many replicates each cell is to have."""
        shares = cell_shares(self.shares, self.layout.factors, self.layout.cell_shape)
        return asked_replicates(shares, self.layout.sizes["replicate"])

    def pending_in(self, values: "BatchValues") -> NDArray[np.bool_]:
        """Which of a batch's fits are asked for, and not yet made."""
        return (values["status"] == 0) & is_asked(self.asked, values.batch.region)

    @property
    def edition(self) -> str:
        """A name that lasts until fits are given other places, or some are discarded."""
        return self.layout.identity + "+" * self.attributes.get("times_redone", 0)

    @property
    def is_checked_whole(self) -> bool:
        """Whether it is so small that a reader decodes all its variables, to find any damage."""
        return math.prod(self.layout.sizes.values()) <= _MOST_FITS_CHECKED_WHOLE

    def holds(self, name: str) -> bool:
        """Whether its format has that variable."""
        return self.kind.variables[name].since <= self.format_version

    def read_file(self, name: str) -> bytes | None:
        return self.output.read(f"{self.folder}/{name}")

    def has_chunk(self, name: str, batch: Batch) -> bool:
        return self.output.exists(f"{self.folder}/{self.layout.chunk_file(name, batch)}")

    def read_chunk(self, name: str, batch: Batch, writable: bool = True) -> NDArray[Any] | None:
        """Return the batch's values of a variable, or None if the chunk is absent."""
        file = self.layout.chunk_file(name, batch)
        if (content := self.read_file(file)) is None:
            return None
        values = decode_chunk(
            content, self.layout.schema[name].dtype, self.layout.chunk_shape(name)
        )
        if values is None:
            raise DamagedChunk(file)
        values = values[tuple(map(slice, self.layout.shape_in(name, batch.region)))]
        return values.copy() if writable else values

    def read_values(self, batch: Batch, only: Collection[str] | None) -> dict[str, NDArray[Any]]:
        """Read a finished batch but for its status. Chunks not among `only` are just looked for."""
        arrays = {}
        for name in filter(self.holds, list(self.layout.variables)[:-1]):
            if only is not None and name not in only and self.has_chunk(name, batch):
                continue
            if (values := self.read_chunk(name, batch, writable=only is None)) is None:
                raise DamagedChunk(self.layout.chunk_file(name, batch))
            arrays[name] = values
        return arrays

    def lost_labels(self) -> list[str]:
        files = (f"{dim}/c.0" for dim in self.layout.labels)
        return [file for file in files if not self.output.exists(f"{self.folder}/{file}")]

    def write_chunks(self, batch: Batch, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Write the batch's chunks. All are safely on the disk when this returns."""
        self.output.write_all(self._encoded(name, batch, values) for name, values in arrays.items())
        for name in arrays:
            self.output.sync(f"{self.folder}/{self.layout.array_name(name)}")

    def _encoded(self, name: str, batch: Batch, values: NDArray[Any]) -> tuple[str, bytes]:
        """The file of a chunk, and its content."""
        variable, shape, chunk = self.layout.schema[name], self.layout.chunk_shape(name), values
        # At the edge of the cube, a chunk is larger than its batch.
        if values.shape != shape:
            chunk = variable.blank(shape)
            chunk[tuple(map(slice, values.shape))] = values
        file = f"{self.folder}/{self.layout.chunk_file(name, batch)}"
        return file, encode_chunk(chunk, variable.dtype)

    def reset(self, batch: Batch) -> None:
        """Make all the batch's fits pending."""
        self.output.remove(f"{self.folder}/{self.layout.chunk_file('status', batch)}")
        self.output.sync(f"{self.folder}/status")

    def confirm_unmoved(self) -> None:
        """Raise if the cube was rebuilt meanwhile, since values may be from the wrong cells."""
        if self.has_moved():
            raise RunError(f"{self.shown}: another run rebuilt it while it was read; try again")

    def has_moved(self) -> bool:
        now = Cube(self.output, *required_root(self.output))
        return (now.folder, now.edition) != (self.folder, self.edition)


def _chunk_shape(array: Mapping[str, Any]) -> tuple[int, ...]:
    return tuple(array["chunk_grid"]["configuration"]["chunk_shape"])


class BatchValues:
    """The values of one batch, blank where nothing is known.

    If `damage` names a file, all the batch's fits count as pending.
    """

    def __init__(self, layout: Layout, batch: Batch, damage: str = "") -> None:
        self.layout, self.batch, self.damage = layout, batch, damage
        self.arrays: dict[str, NDArray[Any]] = {}
        self.data_axes = [
            at
            for at, dim in enumerate(layout.fit_dims)
            if dim in layout.data_factors or dim == "replicate"
        ]

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.arrays:
            shape = self.layout.shape_in(name, self.batch.region)
            self.arrays[name] = self.layout.schema[name].blank(shape)
        return self.arrays[name]

    def within(self, name: str) -> NDArray[Any]:
        """Return a variable without the replicates past the cube's last."""
        shape = self.layout.shape_in(name, self.layout.within(self.batch.region))
        return self[name][tuple(map(slice, shape))]

    def trimmed(self) -> "BatchValues":
        """A view without the replicates past the cube's own."""
        batch = Batch(self.batch.number, self.layout.within(self.batch.region))
        values = BatchValues(self.layout, batch, self.damage)
        values.arrays = {name: self.within(name) for name in self.arrays}
        return values

    def index(self, name: str, position: Sequence[Any] | NDArray[Any]) -> tuple[Any, ...]:
        """Where a variable holds the fit at that position of the batch."""
        if self.layout.schema[name].of_data:
            return tuple(position[at] for at in self.data_axes)
        return tuple(position)

    def keep(self, fit: int, record: Record) -> None:
        """Replace all the values of one fit, but keep what is known of its data set."""
        position = np.unravel_index(fit, self["status"].shape)
        for name in self.layout.variables:
            index, variable = self.index(name, position), self.layout.schema[name]
            if not variable.of_data:
                self[name][index] = record.get(name, variable.fill)
            elif name in record and np.isnan(self[name][index]).all():
                self[name][index] = record[name]

    def keep_many(self, cell: Sequence[int], places: NDArray[np.intp], records: Record) -> None:
        """Do as `keep` for the replicates at those `places` of one of the batch's cells."""
        for name in self.layout.variables:
            variable = self.layout.schema[name]
            rows = self[name][self.index(name, (*cell, slice(None)))]
            given = np.asarray(records.get(name, variable.fill))
            if given.ndim:
                # The value of each replicate is broadcast as that of a single record would be.
                given = np.expand_dims(given, tuple(range(1, 1 + rows.ndim - given.ndim)))
            if not variable.of_data:
                rows[places] = given
            elif name in records:
                is_new = np.isnan(rows[places]).reshape(len(places), -1).all(axis=1)
                rows[places[is_new]] = given[is_new] if given.ndim else given

    def recover(self, finished: Mapping[int, Record]) -> None:
        for fit, record in finished.items():
            self.keep(fit, record)

    def write(self, cube: Cube) -> None:
        """Write the batch, with `status` last, so that a status implies all other values."""
        if self.damage:
            cube.reset(self.batch)
        others = {name: self[name] for name in self.layout.variables if name != "status"}
        cube.write_chunks(self.batch, others)
        cube.write_chunks(self.batch, {"status": self["status"]})


def read_batch(cube: Cube, batch: Batch, only: Collection[str] | None = None) -> BatchValues:
    """Read a batch, and note any damage.

    With `only`, other variables stay blank, and their chunks are looked for but not read. Such a
    batch is not for changing, so its arrays may be read-only.
    """
    values = BatchValues(cube.layout, batch)
    try:
        status = cube.read_chunk("status", batch)
        if status is None or not status.any():
            return values
        values.arrays = {"status": status, **cube.read_values(batch, only)}
    except DamagedChunk as error:
        return BatchValues(cube.layout, batch, damage=str(error))
    return values


def read_batches(cube: Cube, only: Collection[str] | None = None) -> Iterator[BatchValues]:
    """Yield every batch in turn, and then warn if any was damaged."""
    damage = []
    for values in _read_ahead(cube, only):
        if values.damage:
            damage.append(values.damage)
        yield values
    cube.confirm_unmoved()
    warn_of_damage(cube, damage, "count as pending until the study is run again")


def _read_ahead(cube: Cube, only: Collection[str] | None) -> Iterator[BatchValues]:
    """Threads read and decompress the next batches while the caller works on this one."""
    with ThreadPoolExecutor(_READERS) as readers:
        reads: deque[Future[BatchValues]] = deque()
        for batch in cube.layout.batches():
            reads.append(readers.submit(read_batch, cube, batch, only))
            if len(reads) > _READERS:
                yield reads.popleft().result()
        while reads:
            yield reads.popleft().result()


def warn_of_losses(cube: Cube) -> None:
    """Warn of lost chunks, which xarray would silently read as missing values."""
    files = [read_batch(cube, batch, only=()).damage for batch in cube.layout.batches()]
    files += cube.lost_labels()
    if any(files):
        warn(
            f"{cube.shown}: files are lost or damaged: {listed(filter(None, files), 4)}. "
            "Running the study again restores the cube"
        )


def warn_of_damage(cube: Cube, files: Sequence[str], consequence: str) -> None:
    if files:
        warn(
            f"{cube.shown}: files are lost or damaged: {listed(files, 4)}. "
            f"The fits of {'that batch' if len(files) == 1 else 'those batches'} {consequence}"
        )


def read_fit(cube: Cube, position: Sequence[int]) -> Record:
    number, within = cube.layout.locate(position)
    values = read_batch(cube, cube.layout.batch(number))
    return {name: values[name][values.index(name, within)] for name in cube.layout.variables}
