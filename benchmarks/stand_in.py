"""A study of single fits in which a fit only waits, and then gives the record of a real one.

All else is real: the batches, their journals and time limits, the scores and the cube.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from simstudy.fits.kind import Fits
from simstudy.fits.simulation import FitSimulation
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import SHARED_BIOLOGY
from simstudy.store.cube import BatchValues, read_batches
from simstudy.store.journal import Record
from simstudy.store.layout import Labels
from simstudy.store.output import Output
from simstudy.store.ownership import stored_cube
from simstudy.store.schema import VARIABLES
from simstudy.study.design import Cell
from simstudy.study.study import Study

_MADE_ANEW = ("seconds", "at_age_mape", "at_age_bias")
_CONSTANT = (
    *SHARED_BIOLOGY,
    *("natural_mortality", "true_natural_mortality", "true_parameter", "parameter_at_boundary"),
)


@dataclass(frozen=True)
class StandIns(Fits):
    """Each fit waits for `seconds`. The folder `real` holds a small run of the same study.

    A record that `is_bare` has only its status, and is neither journalled nor scored. The batches
    and their files are the same.
    """

    real: str
    seconds: float
    is_bare: bool

    def simulation(self, study: Study) -> "Waiting":
        return Waiting(study, self)


class Waiting(FitSimulation):
    def __init__(self, study: Study, kind: StandIns) -> None:
        super().__init__(study)
        self.kind = kind

    def try_cells(self) -> Labels:
        labels = stored_cube(Output(self.kind.real)).layout.labels
        return {axis: labels.get(axis, ()) for axis in ("quantity", "parameter", "statistic")}

    def record(self, cell: Cell, replicate: int, labels: Labels) -> Record:
        time.sleep(self.kind.seconds)
        records = real_records(self.kind.real)[cell]
        constant, varying = records[replicate % len(records)]
        # Or the copies of a record would be compressed to nothing.
        factor = 1 + replicate % 97 / 1000
        return constant | {name: factor * values for name, values in varying.items()}

    def is_vectorized(self, cell: Cell) -> bool:
        return self.kind.is_bare

    def records(self, cell: Cell, replicates: Sequence[int], labels: Labels) -> Record:
        time.sleep(self.kind.seconds * len(replicates))
        return {"status": int(Status.CONVERGED)}

    def score(self, values: BatchValues, attributes: Mapping[str, Any]) -> None:
        if not self.kind.is_bare:
            super().score(values, attributes)


@cache
def real_records(folder: str) -> dict[Cell, list[tuple[dict[str, Any], dict[str, Any]]]]:
    """Each cell's records, in two parts: what is copied, and the arrays that vary."""
    records: dict[Cell, list[tuple[dict[str, Any], dict[str, Any]]]] = {}
    for whole in read_batches(stored_cube(Output(folder))):
        values = whole.trimmed()
        starts = [part.start for part in values.batch.region.values()]
        for position in np.ndindex(values["status"].shape):
            cell = tuple(np.add(starts, position)[:-1].tolist())
            records.setdefault(cell, []).append(_parts(values, position))
    return records


def _parts(values: BatchValues, position: Cell) -> tuple[dict[str, Any], dict[str, Any]]:
    constant, varying = {}, {}
    for name in values.layout.variables:
        variable, value = VARIABLES[name], np.asarray(values[name][values.index(name, position)])
        if variable.is_score or name in _MADE_ANEW or variable.is_blank(value):
            continue
        if value.ndim and variable.dtype == "float64" and name not in _CONSTANT:
            varying[name] = value
        else:
            constant[name] = value if value.ndim else value.item()
    return constant, varying
