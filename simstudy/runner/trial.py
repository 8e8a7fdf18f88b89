"""A few replicates of a few cells, made in memory, to learn how long and how large the rest are."""

import math
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.protocols.estimate import Status
from simstudy.runner.simulation import Simulation
from simstudy.store.cube import BatchValues
from simstudy.store.layout import Batch, Layout, encode_chunk
from simstudy.study.design import Cell, Design

_USUAL_CELLS = 12
# The first replicate pays for compilation. More than the second are made only while it is quick.
_MOST_REPLICATES, _PATIENCE_SECONDS = 8, 5.0


class Trial:
    """Its `layout` and `attributes` are those that the study's cube would have.

    Attributes:
        warm_up: The seconds by which the first replicate took longer than a later one.
        seconds_to_store: The time to score and compress one cell of one replicate.
        failures: The message of each record that failed.
    """

    def __init__(
        self, simulation: Simulation, layout: Layout, attributes: Mapping[str, Any]
    ) -> None:
        self.simulation, self.layout = simulation, layout
        self.cells = _sample(simulation.study.design)
        self.failures: list[str] = []
        self._seconds: dict[Cell, list[float]] = defaultdict(list)
        records = self._records()
        self.replicates = len(records)
        self.warm_up = max(sum(t[0] - np.mean(t[1:]) for t in self._seconds.values()), 0.0)
        start = time.perf_counter()
        self._arrays = self._scored(records, attributes)
        for name, values in self._arrays.items():
            encode_chunk(values, layout.schema[name].dtype)
        self.seconds_to_store = (time.perf_counter() - start) / (len(self.cells) * len(records))
        self._sizes = {name: self._compressed(name) for name in self._arrays}

    def _records(self) -> list[dict[Cell, Any]]:
        records: list[dict[Cell, Any]] = []
        spent = 0.0
        while len(records) < 2 or (len(records) < _MOST_REPLICATES and spent < _PATIENCE_SECONDS):
            records.append({})
            for cell in self.cells:
                # A record's own `seconds` may leave out the simulation of its data.
                start = time.perf_counter()
                record = self.simulation.recorded(cell, len(records), self.layout.labels)
                self._seconds[cell].append(time.perf_counter() - start)
                records[-1][cell] = record
                if record["status"] != Status.CONVERGED:
                    self.failures.append(record["message"])
            spent = sum(sum(times[1:]) for times in self._seconds.values())
        return records

    def seconds_by_estimator(self) -> NDArray[np.float64]:
        """The mean time of a record. An estimator that was not tried has that of the others."""
        times: dict[int, list[float]] = defaultdict(list)
        for cell, seconds in self._seconds.items():
            times[cell[1]] += seconds[1:]
        usual = [np.mean(seconds) for seconds in times.values()]
        return np.array([np.mean(times.get(at, usual)) for at in range(self.layout.cell_shape[1])])

    def _scored(
        self, records: list[dict[Cell, Any]], attributes: Mapping[str, Any]
    ) -> dict[str, NDArray[Any]]:
        """Each variable, by the tried cell or scenario and then by replicate."""
        labels = {**self.layout.labels, "replicate": list(range(1, len(records) + 1))}
        layout, design = replace(self.layout, labels=labels), self.simulation.study.design
        is_of_data = [name in design.data_factors for name in design.factors]
        by_scenario = defaultdict(list)
        for cell in self.cells:
            by_scenario[tuple(np.where(is_of_data, cell, 0).tolist())].append(cell)
        parts = defaultdict(list)
        for corner, cells in by_scenario.items():
            region = {
                dim: slice(at, at + 1 if dim in design.data_factors else layout.sizes[dim])
                for dim, at in zip(layout.fit_dims, (*corner, 0), strict=True)
            }
            values = BatchValues(layout, Batch(0, region))
            places = {cell: np.subtract(cell, corner).tolist() for cell in cells}
            for cell, (replicate, of_cells) in product(cells, enumerate(records)):
                fit = np.ravel_multi_index((*places[cell], replicate), values["status"].shape)
                values.keep(int(fit), of_cells[cell])
            self.simulation.score(values, attributes)
            for name in layout.variables:
                for cell in cells[:1] if layout.schema[name].of_data else cells:
                    parts[name].append(
                        values[name][values.index(name, (*places[cell], slice(None)))]
                    )
        return {name: np.stack(arrays) for name, arrays in parts.items()}

    def _compressed(self, name: str) -> tuple[float, float, float]:
        """The bytes of one record, of each further cell, and of each further replicate of a cell.

        They differ, since much is the same in every replicate, or for every estimator.
        """
        values, dtype = self._arrays[name], self.layout.schema[name].dtype
        cells, replicates = values.shape[:2]
        one = np.mean([len(encode_chunk(of_cell[:1], dtype)) for of_cell in values])
        first, whole = (len(encode_chunk(part, dtype)) for part in (values[:, :1], values))
        a_cell = (first - one) / (cells - 1) if cells > 1 else one
        return float(one), float(a_cell), max(whole - first, 0) / (cells * (replicates - 1))

    def chunk_bytes(self, name: str, cells: int, replicates: int) -> float:
        """The size of a variable's file, for so many distinct cells or scenarios."""
        one, a_cell, a_replicate = self._sizes[name]
        return one + (cells - 1) * a_cell + cells * (replicates - 1) * a_replicate


def _sample(design: Design) -> list[Cell]:
    """Cross a few scenarios with a few of the cells that share their data, estimators first."""
    sizes = dict(zip(design.factors, design.shape, strict=True))
    of_data = {name: size for name, size in sizes.items() if name in design.data_factors}
    fitted = _spread({n: size for n, size in sizes.items() if n not in of_data}, _USUAL_CELLS // 2)
    scenarios = _spread(of_data, max(_USUAL_CELLS // len(fitted), 2))
    return [
        tuple((scenario | levels)[name] for name in sizes)
        for scenario, levels in product(scenarios, fitted)
    ]


def _spread(sizes: Mapping[str, int], count: int) -> list[dict[str, int]]:
    """About `count` combinations of levels, which use each factor's levels evenly."""
    # Estimators differ most in their time, so each is tried unless they are very many.
    count = max(count, min(sizes.get("estimator", 1), 2 * _USUAL_CELLS))
    if math.prod(sizes.values()) <= count:
        chosen = list(product(*map(range, sizes.values())))
    else:
        rng = np.random.default_rng(0)
        columns = [rng.permutation(np.arange(count) * size // count) for size in sizes.values()]
        chosen = sorted(set(map(tuple, np.transpose(columns).tolist())))
    return [dict(zip(sizes, levels, strict=True)) for levels in chosen]
