"""A tape of one year of a model. Its programs read the point, the data, and any other array."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from estimators.engine.derivatives.joint import Matrix
from estimators.engine.derivatives.outside_code import identified
from estimators.engine.model.layout import Layout, Yearly
from estimators.engine.model.parameters import Vector
from estimators.engine.native.cache import kept_tape
from estimators.engine.native.notice import say
from estimators.engine.tape.derivatives import jacobian
from estimators.engine.tape.graph import Graph, Unrecordable
from estimators.engine.tape.program import Outputs, Program, read_row, read_scalar
from estimators.engine.tape.recording import record

Programs = TypeVar("Programs")
POINT, DATA, OTHER = range(3)


class YearTape:
    """A graph whose inputs are one year's lagged states, the parameters and the year's data."""

    def __init__(self, layout: Layout, is_sketch: bool = False) -> None:
        self.layout, self.graph = layout, Graph(is_sketch)
        count, lag = layout.state_count, layout.model.lag
        self.places = [(row, back) for back in range(lag, -1, -1) for row in range(count)]
        """Of each lagged state: its row in a point, and its years back."""
        self.states = [read_row(self.graph, POINT, *place) for place in self.places]
        self.theta = [
            read_scalar(self.graph, POINT, count, at) for at in range(layout.parameter_count)
        ]
        self.inputs = self.states + self.theta

    def record(self, yearly: Yearly) -> Any:
        layout, states = self.layout, np.array(self.states)
        width = sum(math.prod(shape) for _, shape in layout.shapes)
        row = np.array([read_row(self.graph, DATA, at) for at in range(width)])
        lagged = {piece: states[columns] for piece, columns in layout.lagged_columns.items()}
        return record(
            self.graph, lambda *each: yearly(layout, *each), np.array(self.theta), lagged, row
        )


def programs_of(layout: Layout, name: object, make: Callable[[], Programs]) -> Programs | None:
    """Make the programs once for any number of years. Return None if no tape can hold them."""

    def attempt() -> Programs | None:
        try:
            return make()
        except Unrecordable as cause:
            say(f"XLA will compile part of this model, which takes longer, because {cause}")
            return None

    return kept_tape((name, identified(layout)), attempt)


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
