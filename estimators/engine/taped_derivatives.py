"""A model's `Derivatives`, from the programs of its tape."""

from functools import lru_cache

import numpy as np

from estimators.engine.density_tape import DensityPrograms, DensityTape
from estimators.engine.derivatives import Matrix, SecondOrder
from estimators.engine.layout import Layout
from estimators.engine.parameters import Vector
from estimators.engine.year_tape import programs_of


def taped_derivatives(layout: Layout) -> "TapedDerivatives | None":
    programs = _programs(layout.of_any_years)
    return TapedDerivatives(layout, programs) if programs else None


@lru_cache(maxsize=64)
def _programs(layout: Layout) -> DensityPrograms | None:
    return programs_of(layout, "density", lambda: DensityTape(layout).programs())


class TapedDerivatives:
    def __init__(self, layout: Layout, programs: DensityPrograms) -> None:
        self._programs, self._years, self._count = programs, layout.years, layout.parameter_count
        firsts = np.arange(len(programs.entries)) * layout.years
        self.entries = np.column_stack([programs.entries, firsts]), len(firsts) * layout.years
        self.second_order = self._second_order if programs.second_order else None

    def prepared(self, data: Matrix) -> Vector:
        return data.ravel()

    def curvature(self, point: Vector, data: Vector) -> Vector:
        return self._programs.curvature(self._years, point, data)

    def trace_gradient(self, point: Vector, data: Vector, weights: Vector) -> Vector:
        return self._programs.trace_gradient(self._years, point, data, weights)

    def mixed_derivative(self, point: Vector, data: Vector, direction: Vector) -> Vector:
        return self._programs.mixed_derivative(self._years, point, data, direction)

    def sensitivities(self, point: Vector, data: Vector) -> tuple[Matrix, Matrix]:
        output, count = self._programs.sensitivities(self._years, point, data), self._count
        return output[-(count**2) :].reshape(count, -1), output[: -(count**2)].reshape(
            2 * count, -1
        )

    def _second_order(
        self, point: Vector, data: Vector, weights: Vector, direction: Vector
    ) -> SecondOrder:
        assert self._programs.second_order
        (places, program), years, count = self._programs.second_order, self._years, self._count
        output = program(years, point, data, np.concatenate([weights, direction]))
        ends = np.cumsum([len(places) * years, len(weights), count * len(direction)])
        slopes, in_states, mixed, corner = np.split(output, ends)
        return SecondOrder(
            places,
            slopes.reshape(-1, years),
            in_states,
            mixed.reshape(count, -1),
            corner.reshape(count, -1),
        )
