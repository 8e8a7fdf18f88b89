"""A few of the fits that a run holds in each cell, whether in its cube or only in a journal."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from simstudy.protocols.estimate import Status
from simstudy.store.batches import read_batch
from simstudy.store.cube import Cube, DamagedChunk
from simstudy.store.journal import Record, finished_fits, journal_name
from simstudy.store.output import CUBE, WORK

Position = tuple[int, ...]
"""A fit's place along each factor, and then among the replicates, counted from 0."""


class StoredFits:
    """The fits of a run. `status` has all of theirs, and the rest is read only when asked for."""

    def __init__(self, cube: Cube) -> None:
        self.cube, layout = cube, cube.layout
        batches = list(layout.batches())
        # On a URL, the last batches hold fits past the cube's last replicate.
        self.status = np.zeros((*layout.cell_shape, batches[-1].region["replicate"].stop), np.int8)
        # The journals beside a cube that is not yet in place are those of the one before it.
        files = {f"{WORK}/{name}" for name in cube.output.names(WORK) if cube.folder == CUBE}
        self._journals = {
            batch.number: finished_fits(cube.output, batch.number)
            for batch in batches
            if journal_name(batch.number) in files
        }
        for batch in batches:
            status = self.status[tuple(batch.region.values())]
            with suppress(DamagedChunk):
                if (written := cube.read_chunk("status", batch)) is not None:
                    status[...] = written
            for fit, record in self._journals.get(batch.number, {}).items():
                status.flat[fit] = record["status"]

    def spread_over(
        self, cell: Position, statuses: Collection[Status], most: int
    ) -> list[Position]:
        """Choose among a cell's fits of those statuses, evenly from its first to its last."""
        found: NDArray[np.intp] = np.flatnonzero(np.isin(self.status[cell], list(statuses)))
        places = np.linspace(0, len(found) - 1, min(most, len(found))).round().astype(int)
        return [(*cell, int(replicate)) for replicate in found[places]]

    def read(self, positions: Iterable[Position]) -> Mapping[Position, Record]:
        """Read those fits. Any whose batch proves damaged are left out, and become pending."""
        layout, by_batch, records = self.cube.layout, defaultdict(list), {}
        for position in positions:
            number, within = layout.locate(position)
            by_batch[number].append((position, within))
        for number, places in by_batch.items():
            values = read_batch(self.cube, batch := layout.batch(number))
            values.recover(self._journals.get(number, {}))
            self.status[tuple(batch.region.values())] = values["status"]
            for position, within in places:
                if values["status"][within] != Status.PENDING:
                    records[position] = {
                        name: np.array(values[name][values.index(name, within)])
                        for name in layout.variables
                    }
        return records
