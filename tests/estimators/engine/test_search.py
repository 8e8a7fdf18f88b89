"""The search, on objectives whose optimum is known."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess

from estimators.engine.laplace.search import (
    LEAST_CURVATURE,
    Box,
    Evaluation,
    minimize,
    positive_definite,
)


@dataclass
class Rosenbrock:
    far_trials_are_dear: bool

    def evaluate(self, point, near=None):
        return Evaluation(point, rosen(point), rosen_der(point))

    def approximate_hessian(self, at):
        return rosen_hess(at.point)


def search(objective, upper=5.0, hessian=None):
    box = Box(np.full(2, -5.0), np.array([upper, 5.0]), np.full(2, 3.0))
    return minimize(objective, objective.evaluate(np.array([-1.2, 1.0])), box, hessian)


@pytest.mark.parametrize("dear", [False, True])
@pytest.mark.parametrize(("upper", "expected"), [(5.0, [1, 1]), (0.5, [0.5, 0.25])])
def test_it_follows_a_curved_valley_to_the_optimum_or_a_bound(dear, upper, expected):
    optimum = search(Rosenbrock(dear), upper)
    assert optimum.is_stationary
    np.testing.assert_allclose(optimum.at.point, expected, atol=2e-3)


def test_a_singular_approximation_does_not_end_the_search():
    optimum = search(Rosenbrock(True), hessian=np.full((2, 2), 1e3))
    np.testing.assert_allclose(optimum.at.point, [1, 1], atol=2e-3)


def test_a_huge_curvature_leaves_the_others_positive():
    assert np.linalg.eigvalsh(positive_definite(np.full((2, 2), 1e20))).min() > 0


@given(
    st.lists(st.floats(-3, 3) | st.floats(1e-6, 1e3), min_size=1, max_size=6), st.integers(0, 99)
)
def test_only_the_curvatures_that_are_too_small_are_changed(curvatures, seed):
    directions = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(curvatures),) * 2))[0]
    mended = np.maximum(np.abs(curvatures), LEAST_CURVATURE)
    assert positive_definite((directions * curvatures) @ directions.T) == pytest.approx(
        (directions * mended) @ directions.T, abs=1e-10
    )


@given(st.lists(st.tuples(*[st.sampled_from([-1.0, 0.0, 1.0])] * 3, st.floats(-9, 9)), min_size=1))
def test_the_largest_gradient_is_that_of_a_free_coordinate(coordinates):
    *places, gradient = np.transpose(coordinates)
    lower, point, upper = np.sort(places, axis=0)
    box, at = Box(lower, upper, np.ones(len(point))), Evaluation(point, 0.0, gradient)
    assert box.max_gradient(at) == np.abs(gradient[box.free(at)]).max(initial=0)
