"""Results of different code are never pooled: which cells have changed, and what is to blame."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.errors import InputError, RunError, listed, warn
from simstudy.plugins.building import StudyTable
from simstudy.protocols.estimate import Status
from simstudy.runner.repeating import Sample, Samples, StoredFits, changed_sample, choose_samples
from simstudy.runner.simulation import Simulation
from simstudy.runner.tolerances import excess
from simstudy.store.cube import Cube
from simstudy.study.design import Cell, canonical
from simstudy.study.loading import plugin_files
from simstudy.study.study import Study

_TRUTH = "operating_model"
_MOST_NAMED = 3


@dataclass(frozen=True)
class _Change:
    """What shows that a cell has changed, and the sides of the design that may have caused it."""

    sample: Sample
    evidence: str
    sides: tuple[str, ...]


def edited_files(cube: Cube, study: Study) -> set[str]:
    """The plug-in files that are not as they were when the cube was last checked."""
    stored = json.loads(cube.attributes["plugin_hashes"])
    return {name for name, now in study.plugin_hashes.items() if stored.get(name, now) != now}


def may_have_changed(cube: Cube, study: Study) -> bool:
    """Whether an edit casts doubt on the stored results, even if none is to be added to them."""

    # Even the default pattern, if it is stated, replaces a catch scale that the truth has fitted.
    def with_patterns(resolved: StudyTable) -> set[str]:
        return {name for name, t in resolved["operating_models"].items() if "misreporting" in t}

    is_restated = with_patterns(cube.study) != with_patterns(study.resolved())
    # A class from a notebook's cell has no file in which an edit would show.
    is_in_no_file = '"__main__:' in json.dumps(study.resolved())
    return is_restated or is_in_no_file or bool(edited_files(cube, study))


class CodeCheck:
    """The check of one cube against the present code. Its `samples` are for the caller to repeat.

    `sources` gives the place in the cube of each of the study's cells that it holds. With `only`,
    the check is of those cells, and of one more for each plug-in that they do not use.
    """

    def __init__(
        self,
        cube: Cube,
        study: Study,
        sources: Mapping[Cell, Cell],
        retry_failed: bool,
        only: Collection[Cell] | None = None,
    ) -> None:
        self.cube, self.study, self.retry_failed = cube, study, retry_failed
        self._fits, self._sides = StoredFits(cube), list(study.design.sides)
        self._sources = {c: at for c, at in sources.items() if self._fits.status[at].any()}
        self._tables = {
            cell: {side: canonical(study.design.table(side, cell)) for side in self._sides}
            for cell in self._sources
        }
        # Cells that differ only in a factor that none of their tables uses share their fits.
        distinct = {self._key(cell): cell for cell in reversed(self._needed(only))}
        chosen = {cell: sources[cell] for cell in sorted(distinct.values())}
        self._simulation: Simulation = study.kind.simulation(study)
        count = self._simulation.repeats_a_cell
        self.samples: Samples = choose_samples(self._fits, chosen, retry_failed, count)

    def _key(self, cell: Cell) -> tuple[object, ...]:
        return (*cell[: len(self._sides)], *self._tables[cell].values())

    def _needed(self, only: Collection[Cell] | None) -> list[Cell]:
        cells = [cell for cell in self._sources if only is None or cell in only]
        covered = {level for cell in cells for level in enumerate(cell[: len(self._sides)])}
        for cell in self._sources:
            if (levels := set(enumerate(cell[: len(self._sides)]))) - covered:
                cells.append(cell)
                covered |= levels
        return cells

    def cells_to_redo(self, may_redo: bool) -> set[Cell]:
        """Return the cells whose results have changed. Unless `may_redo`, any is refused."""
        changes = dict(self._changes())
        keys = {self._key(cell) for cell in changes}
        # What is stored of a data set is shared by all the estimators that were fitted to it.
        truths = {self._tables[c][_TRUTH] for c, it in changes.items() if it.sides == (_TRUTH,)}
        cells = {
            cell
            for cell in self._sources
            if self._key(cell) in keys or self._tables[cell][_TRUTH] in truths
        }
        if cells and not may_redo:
            raise InputError(*self._faults(changes), self._remedy(changes, cells))
        if not cells:
            self._confirm_all_judged()
        return cells

    def _changes(self) -> Iterator[tuple[Cell, _Change]]:
        edited, random = edited_files(self.cube, self.study), []
        for cell, samples in self.samples.items():
            if sample := changed_sample(samples, self.retry_failed):
                yield cell, self._change(sample)
            elif sample := next((sample for sample in samples if sample.is_random), None):
                if sides := tuple(side for side in self._sides if edited & self._files(side, cell)):
                    words = "its file was edited, and its results are random, so cannot be compared"
                    yield cell, _Change(sample, words, sides)
                else:
                    random.append(self._place(cell))
        if random:
            warn(
                f"{self.cube.output.shown}: the same fit gives other results each time in "
                f"{listed(random, _MOST_NAMED)}, so a change of code within that scatter would go "
                "unseen. A plug-in should seed any random numbers that it draws"
            )

    def _files(self, side: str, cell: Cell) -> set[str]:
        return set(plugin_files(self.study.design.table(side, cell), self.study.folder))

    def _confirm_all_judged(self) -> None:
        for cell, samples in self.samples.items():
            if not any(s.repeats for s in samples) and not all(s.has_failed for s in samples):
                raise RunError(
                    f"{self.cube.output.shown}: the stored fits of {self._place(cell)} could not "
                    "be repeated, because they passed the time limit or killed their workers"
                )

    def _change(self, sample: Sample) -> _Change:
        sides, names = self._simulation.blame(
            sample.stored, sample.repeats[0], sample.differences()
        )
        old, new = (Status(int(record["status"])) for record in (sample.stored, sample.repeats[0]))
        if names[0] != "status":
            return _Change(sample, self._difference(sample, names), sides)
        cause = f" ({sample.repeats[0]['message']})" if new != Status.CONVERGED else ""
        return _Change(sample, f"the status was {old.label}, and is now {new.label}{cause}", sides)

    def _difference(self, sample: Sample, names: Sequence[str]) -> str:
        name = next((name for name in ("truth", "estimate") if name in names), names[0])
        variable, stored, repeated = sample.schema[name], sample.stored, sample.repeats[0]
        multiples = excess(name, stored, repeated, sample.schema)
        worst = np.unravel_index(multiples.argmax(), multiples.shape)
        old, new = (
            np.broadcast_to(record.get(name, np.nan), multiples.shape)[worst]
            for record in (stored, repeated)
        )
        labels = self.cube.layout.labels
        place = ", ".join(
            str(labels[axis][at]) for axis, at in zip(variable.axes, worst, strict=False)
        )
        return f"{f'{name}[{place}]' if place else name} was {old:.6g}, and is now {new:.6g}"

    def _faults(self, changes: Mapping[Cell, _Change]) -> Iterator[str]:
        """Name each plug-in that has changed. One that gives the same in another cell has not."""
        unchanged = {
            (side, self._tables[cell][side])
            for cell, samples in self.samples.items()
            if cell not in changes and any(s.repeats and not s.has_failed for s in samples)
            for side in self._sides
        }
        by_culprit = defaultdict(list)
        for cell, change in changes.items():
            sides = [s for s in change.sides if (s, self._tables[cell][s]) not in unchanged]
            names = (self._name(side, cell) for side in reversed(sides or change.sides))
            by_culprit[" or ".join(names)].append(change)
        for culprit, (first, *_) in by_culprit.items():
            yield (
                f"{self.cube.output.shown}: {culprit} has changed since the stored fits were made: "
                f"in replicate {first.sample.replicate}, {first.evidence}"
            )

    def _name(self, side: str, cell: Cell) -> str:
        label = self.study.design.factors[side].labels[cell[self._sides.index(side)]]
        return f"the {self.study.design.sides[side].noun} {label!r}"

    def _place(self, cell: Cell) -> str:
        factors = self.study.design.factors.values()
        return " / ".join(str(factor.labels[at]) for factor, at in zip(factors, cell, strict=True))

    def _remedy(self, changes: Mapping[Cell, _Change], cells: Collection[Cell]) -> str:
        fits = sum(np.count_nonzero(self._fits.status[self._sources[cell]]) for cell in cells)
        remedy = (
            "results of different code are never pooled, so the run is left as it was. "
            f"Add --redo-changed (in Python, redo_changed=True) to discard the {fits:,} stored "
            f"{self.study.kind.unit}s of the {len(cells):,} changed cell(s) and run them again, "
            "or choose another --output"
        )
        if all(
            c.sample.has_failed and c.sample.differences() == ["status"] for c in changes.values()
        ):
            return f"{remedy}. Only fits that had failed differ, so --retry-failed will do as well"
        return remedy
