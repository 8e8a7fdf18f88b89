"""Repeating a few stored fits in each cell, to learn whether the present code gives the same.

No hash of source files could tell that, since a plug-in may import anything or call another
program, and most edits change no result. So the results themselves are compared.

A plug-in that draws random numbers of its own never gives the same twice. A fit that differs is
therefore repeated again, and if the repeats scatter, it is judged against their scatter.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from simstudy.cluster.watchdog import Watchdog
from simstudy.protocols.estimate import Estimate, Status
from simstudy.runner.simulation import failure_record
from simstudy.runner.task import Job, joined
from simstudy.runner.tolerances import gaps
from simstudy.store.cube import Cube, DamagedChunk, read_batch
from simstudy.store.journal import Record, finished_fits, journal_name
from simstudy.store.layout import Labels
from simstudy.store.output import CUBE, WORK, Output
from simstudy.store.schema import Schema
from simstudy.study.design import Cell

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


_FAILURES_A_CELL = 2
_REPEATS_IF_RANDOM, _BEYOND_SCATTER = 6, 5
# Two repeats that differ by less than this share of the tolerance differ only by rounding.
_ROUNDING = 1e-3

_OF_THE_SEARCH = (Status.NOT_CONVERGED, Status.UNDETERMINED, Status.NO_MODE)
_REPEATABLE = (*_OF_THE_SEARCH, Status.RAISED, Status.NOT_FINITE, Status.SIMULATION_FAILED)
# These depend on the machine, and so tell nothing of the code.
_CUT_SHORT = (Status.TIMED_OUT, Status.WORKER_DIED)


@dataclass(eq=False)
class Sample:
    """A stored fit, with its `repeats` by the present code. `cell` is the present study's."""

    cell: Cell
    replicate: int
    stored: Record
    schema: Schema
    repeats: list[Record] = field(default_factory=list)

    @property
    def has_failed(self) -> bool:
        return bool(self.stored["status"] != Status.CONVERGED)

    @property
    def is_random(self) -> bool:
        return max(self._scatter().values(), default=0) > _ROUNDING

    def _scatter(self) -> dict[str, float]:
        scatter: dict[str, float] = defaultdict(float)
        for first, second in combinations(self.repeats, 2):
            for name, gap in gaps(first, second, self.schema).items():
                scatter[name] = max(scatter[name], gap)
        return scatter

    def differences(self) -> list[str]:
        """The variables in which the stored fit is unlike every repeat."""
        found = [gaps(self.stored, repeat, self.schema) for repeat in self.repeats]
        scatter = self._scatter()
        return [
            name
            for name in (found[0] if found else ())
            if min(gap.get(name, 0) for gap in found) > max(1, _BEYOND_SCATTER * scatter[name])
        ]


Samples = Mapping[Cell, list[Sample]]


def choose_samples(
    fits: StoredFits, sources: Mapping[Cell, Cell], retry_failed: bool, count: int
) -> Samples:
    """Take `count` converged fits and a few failed ones from each cell, at its `sources`."""

    def choose(source: Cell) -> list[Position]:
        good = fits.spread_over(source, [Status.CONVERGED], count)
        if good and retry_failed:
            return good
        return good + fits.spread_over(source, _REPEATABLE, _FAILURES_A_CELL)

    records: dict[Position, Record] = {}
    while True:
        chosen = {cell: choose(source) for cell, source in sources.items()}
        # Others take the place of those that prove to be lost.
        if not (unread := {at for positions in chosen.values() for at in positions} - {*records}):
            break
        records |= fits.read(sorted(unread))
    return {
        cell: [Sample(cell, at[-1] + 1, records[at], fits.cube.layout.schema) for at in positions]
        for cell, positions in chosen.items()
        if positions
    }


def repeat_samples(
    samples: Samples, repeat: Callable[[Sequence[Sample]], Iterable[Record | None]]
) -> None:
    """Give each sample as many repeats as it takes to judge it. None stands for a dead worker."""

    def add_repeats(chosen: Sequence[Sample]) -> None:
        for sample, record in zip(chosen, repeat(chosen), strict=True):
            if record and record["status"] not in _CUT_SHORT:
                sample.repeats.append(record)

    everyone = [sample for of_cell in samples.values() for sample in of_cell]
    add_repeats(everyone)
    add_repeats([sample for sample in everyone if sample.differences()])
    scattered = [sample for sample in everyone if sample.is_random and sample.differences()]
    add_repeats(scattered * (_REPEATS_IF_RANDOM - 2))


def changed_sample(samples: Sequence[Sample], retry_failed: bool) -> Sample | None:
    """Return a sample which shows that its cell's code has changed, if one does."""
    good = [sample for sample in samples if not sample.has_failed]
    differing = [sample for sample in samples if sample.differences()]
    if any(sample.is_random for sample in samples):
        # One stored fit can lie far out, or have failed, by chance.
        return differing[0] if all(sample in differing for sample in good or samples) else None
    cured = [s for s in differing if s.has_failed and s.differences() == ["status"]]
    # Rounding can tip one search that was on the edge of failing, and all else is then the same.
    is_by_chance = good and len(cured) == 1 and int(cured[0].stored["status"]) in _OF_THE_SEARCH
    if retry_failed or is_by_chance:
        differing = [sample for sample in differing if sample not in cured]
    return differing[0] if differing else None


def repeat_fit(job: Job, labels: Labels, cell: Cell, replicate: int, name: str) -> Record:
    """On a worker, make one fit from the start. `name` tells this task from the run's others."""
    simulation = joined(job)
    simulation.forget()
    watchdog = Watchdog(Output(job.location), f"{job.run}-{name}", job.run, job.time_limit)
    with closing(watchdog):
        if watchdog.timed_out is not None:
            return failure_record(Estimate(status=Status.TIMED_OUT))
        with watchdog.watching(0):
            return simulation.recorded(cell, replicate, labels)
