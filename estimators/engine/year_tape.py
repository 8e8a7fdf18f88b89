"""A tape of one year of a model. Its programs read the point, the data, and any other array."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from estimators.engine.cache import kept_tape
from estimators.engine.layout import Layout, Yearly
from estimators.engine.notice import say
from estimators.engine.outside_code import identified
from estimators.engine.tape.graph import Graph, Unrecordable
from estimators.engine.tape.program import read_row, read_scalar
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
