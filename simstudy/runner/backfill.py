"""Adding the biology and the count of redraws to fits that were stored without them."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from simstudy.protocols.estimate import Status
from simstudy.runner.record import Recorder, simulation_record, truth_gap
from simstudy.runner.simulation import Simulation
from simstudy.runner.tolerances import TRUTH_TOLERANCE
from simstudy.store.batches import BatchValues
from simstudy.study.design import Cell


def backfill(
    values: BatchValues, simulation: Simulation, cells: Mapping[Cell, Cell] | None = None
) -> int:
    """Simulate each data set again, and return the number of fits whose truth is not the same.

    `cells` leads from the cube's cells to the study's, where they differ.
    """
    lacks = np.isnan(values["natural_mortality"]).all(axis=(-2, -1))
    lacks |= np.isnan(values["redraws"][values.index("redraws", np.indices(lacks.shape))])
    positions = np.argwhere(lacks & (values["status"] == Status.CONVERGED))
    starts = [values.batch.region[dim].start for dim in values.layout.fit_dims]
    left = len(positions)
    # Data set by data set, since the simulation keeps its last draw.
    for position in map(tuple, positions[np.lexsort(positions.T[values.data_axes])]):
        *stored, replicate = np.add(position, starts).tolist()
        cell = tuple(stored) if cells is None else cells[tuple(stored)]
        with suppress(Exception):
            data = simulation.generate(cell, replicate + 1)
            truth = Recorder(data, values.layout.labels).truth
            if truth_gap(truth, values["truth"][position]) <= TRUTH_TOLERANCE:
                assumed = {"natural_mortality": simulation.assumed_m(cell, data)}
                for name, table in {**assumed, **simulation_record(data)}.items():
                    if np.isnan(values[name][index := values.index(name, position)]).all():
                        values[name][index] = table
                left -= 1
    return left
