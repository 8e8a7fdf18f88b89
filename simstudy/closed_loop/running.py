"""TEMPORARY"""

import numpy as np

from simstudy.closed_loop.simulation import LoopSimulation
from simstudy.files.sam.writer import write_stock
from simstudy.protocols.estimate import Status
from simstudy.runner.simulation import Blame
from simstudy.runner.tolerances import excess
from simstudy.stock.pruning import within_fleets_years
from simstudy.store.journal import Record
from simstudy.store.layout import Labels
from simstudy.study.design import Cell
from simstudy.waiting import announce

_REFERENCE_POINTS: tuple[str, ...] = ("blim", "rule_f_target", "rule_btrigger")


class LoopRun(LoopSimulation):
    repeats_a_cell = 2

    def record(self, cell: Cell, replicate: int, labels: Labels) -> Record:
        return self.loop(cell, replicate).run()

    def try_cells(self) -> Labels:
        self.check()
        return super().try_cells()

    def blame(self, stored: Record, repeated: Record, names: list[str]) -> Blame:
        """Each step of a loop feeds the next, so the earliest difference points to the cause."""
        truth, estimator, rule = sides = tuple(self.study.design.sides)
        if "status" in names:
            return sides, names
        if points := [name for name in _REFERENCE_POINTS if name in names]:
            return ((truth,) if "blim" in points else (truth, rule)), points
        managed = self.managed_years.start - self.study.years.start
        for name, culprits in (("truth", (truth,)), ("assessed_ssb", (truth, estimator))):
            multiples = excess(name, stored, repeated, self.study.kind.variables)
            if name in names and (multiples[..., :managed] > 1).any():
                return culprits, [name]
        return sides, ["tac"] if "tac" in names else names

    def work(self, count: int) -> str:
        return f"one a year for {self.settings.years} years, in each of {count:,} replicates"

    def replay(self, cell: Cell, replicate: int, export: str | None) -> bool:
        """Print each year, and export the first assessment that failed, or else the last."""
        (loop := self.loop(cell, replicate, print)).run()
        if export:
            years = self.managed_years
            failed = np.flatnonzero(loop.fit_status[-len(years) :] > Status.CONVERGED)
            years_on = int(failed[0]) if len(failed) else len(years) - 1
            write_stock(within_fleets_years(loop.data(years_on)), export)
            announce(f"Wrote the data behind the advice for {years[years_on]} to {export}")
        return True
