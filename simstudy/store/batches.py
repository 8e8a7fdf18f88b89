"""A batch's values in memory: read whole and checked, changed fit by fit, and written whole."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.remarks import listed, warn
from simstudy.store import format_1
from simstudy.store.cube import Cube, DamagedChunk
from simstudy.store.journal import Record
from simstudy.store.layout import Batch, Layout
from simstudy.store.schema import VARIABLES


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
            self.arrays[name] = VARIABLES[name].blank(self.layout.shape_in(name, self.batch.region))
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
        return tuple(position[at] for at in self.data_axes) if _of_data(name) else tuple(position)

    def keep(self, fit: int, record: Record) -> None:
        """Replace all the values of one fit, but keep what is known of its data set."""
        position = np.unravel_index(fit, self["status"].shape)
        for name in self.layout.variables:
            index = self.index(name, position)
            if not _of_data(name):
                self[name][index] = record.get(name, VARIABLES[name].fill)
            elif name in record and np.isnan(self[name][index]).all():
                self[name][index] = record[name]

    def recover(self, finished: Mapping[int, Record]) -> None:
        """Keep the fits of a journal, which a release of any format may have written."""
        for fit, record in finished.items():
            self.keep(fit, record)
        format_1.add_peel_status(self.arrays)

    def write(self, cube: Cube) -> None:
        """Write the batch, with `status` last, so that a status implies all other values."""
        if self.damage:
            cube.reset(self.batch)
        others = {name: self[name] for name in self.layout.variables if name != "status"}
        cube.write_chunks(self.batch, others)
        cube.write_chunks(self.batch, {"status": self["status"]})


def _of_data(name: str) -> bool:
    return VARIABLES[name].of_data


def read_batch(cube: Cube, batch: Batch, only: Collection[str] | None = None) -> BatchValues:
    """Read a batch, and note any damage.

    With `only`, other variables stay blank, and their chunks are looked for but not read.
    """
    values = BatchValues(cube.layout, batch)
    try:
        status = cube.read_chunk("status", batch)
        if status is None or not status.any():
            return values
        values.arrays["status"] = status
        for name in filter(cube.holds, list(cube.layout.variables)[:-1]):
            if cube.format_version == 1 or only is None or name in only:
                if (found := cube.read_chunk(name, batch)) is not None:
                    values.arrays[name] = found
                elif cube.format_version > 1:
                    raise DamagedChunk(cube.layout.chunk_file(name, batch))
            elif not cube.has_chunk(name, batch):
                raise DamagedChunk(cube.layout.chunk_file(name, batch))
        if cube.format_version == 1:
            format_1.check_and_complete(cube, batch, values.arrays)
    except DamagedChunk as error:
        return BatchValues(cube.layout, batch, damage=str(error))
    return values


def read_batches(cube: Cube, only: Collection[str] | None = None) -> Iterator[BatchValues]:
    """Yield every batch in turn, and then warn if any was damaged."""
    damage = []
    for batch in cube.layout.batches():
        values = read_batch(cube, batch, only)
        damage += [values.damage] * bool(values.damage)
        yield values
    cube.confirm_unmoved()
    warn_of_damage(cube, damage, "count as pending until the study is run again")


def warn_of_losses(cube: Cube) -> None:
    """Warn of lost chunks, which xarray would silently read as missing values."""
    files = [read_batch(cube, batch, only=()).damage for batch in cube.layout.batches()]
    if cube.format_version > 1:
        labels = (f"{dim}/c.0" for dim in cube.layout.labels)
        files += [file for file in labels if not cube.output.exists(f"{cube.folder}/{file}")]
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
