"""Any function of one year, and its slopes, as tables over the years from a tape."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from estimators.engine.derivatives import Matrix
from estimators.engine.layout import Layout, Yearly
from estimators.engine.parameters import Vector
from estimators.engine.tape.derivatives import jacobian
from estimators.engine.tape.program import Outputs, Program
from estimators.engine.year_tape import YearTape, programs_of


def taped_tables(
    layout: Layout, yearly: Yearly, slopes: bool
) -> Callable[[Vector, Matrix], Any] | None:
    """`Kernels.by_year` as a function of the point and the data."""
    tables = _tables(layout.of_any_years, yearly, slopes)
    return partial(tables.evaluate, layout) if tables else None


@dataclass(frozen=True, eq=False)
class _Tables:
    """The program's rows are the cells of all vectors, then their slopes at the `places`."""

    program: Program
    tree: Any
    cells: list[slice]
    places: NDArray[np.int64] | None

    def evaluate(self, layout: Layout, point: Vector, data: Matrix) -> Any:
        rows = self.program(layout.years, point, data.ravel()).reshape(-1, layout.years).T
        values = rows[:, : self.cells[-1].stop].copy()
        if self.places is None:
            return self.tree.unflatten([values[:, at] for at in self.cells])
        lagged = layout.state_count * (layout.model.lag + 1)
        slopes = np.zeros((*values.shape, lagged + layout.parameter_count))
        slopes[:, *self.places.T] = rows[:, values.shape[1] :]
        return self.tree.unflatten(
            [(values[:, at], slopes[:, at, :lagged], slopes[:, at, lagged:]) for at in self.cells]
        )


@lru_cache(maxsize=256)
def _tables(layout: Layout, yearly: Yearly, slopes: bool) -> _Tables | None:
    def make() -> _Tables:
        tape = YearTape(layout)
        vectors, tree = jax.tree.flatten(tape.record(yearly))
        nodes, ends = np.concatenate(vectors).tolist(), np.cumsum(list(map(len, vectors))).tolist()
        matrix = jacobian(tape.graph, nodes, tape.inputs) if slopes else {}
        outputs = Outputs(tape.graph, len(nodes) + len(matrix))
        for row, node in enumerate([*nodes, *matrix.values()]):
            outputs.to_row(node, row)
        places = np.array(list(matrix), dtype=np.int64).reshape(-1, 2) if slopes else None
        return _Tables(outputs.program(), tree, list(map(slice, [0, *ends], ends)), places)

    return programs_of(layout, (yearly, slopes), make)
