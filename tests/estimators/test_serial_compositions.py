from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz

import simstudy
from estimators.engine.inference import simulation
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.parameters import join
from estimators.engine.native.xla import float64
from estimators.parts.censored_catch import Period
from estimators.parts.estimates import requested_start
from estimators.perreault.estimator import Perreault
from simstudy.protocols.estimator import Request
from tests.support import reference, shared, small_stock


def test_drawn_compositions_are_ar1_over_both_ages_and_years():
    stock, rng = small_stock(years=6, ages=4), np.random.default_rng(1)
    periods = (Period(first_year=2000, last_year=2005, upper=1.5),)
    plain = Perreault(periods=periods, fbar_ages=(2, 3), odd_composition_years=(2002, 2003))
    estimator = replace(plain, composition_correlation=0.5, composition_year_correlation=0.7)
    with float64():
        problem = estimator.problem(stock)
        start, laplace = next(estimator.starts(stock, problem)), Laplace(problem)
        held = estimator.fixed_parameters(stock) | {"log_sd_composition[odd years]": 1.0}
        blocks = problem.model.parameters
        theta, _ = requested_start(blocks, join(blocks, start.parameters), Request(hold=held))
        point = laplace.point(problem.state_table(start.states), theta)
        noises = (simulation.observation_noise(laplace, rng) for _ in range(600))
        drawn = [simulation.observe(laplace, point, noise)[0]["composition"] for noise in noises]
    expected = np.kron(toeplitz(0.7 ** np.arange(6)), toeplitz(0.5 ** np.arange(3)))
    assert np.corrcoef(np.reshape(drawn, (600, -1)).T) == pytest.approx(expected, abs=0.14)
    assert np.std(drawn, axis=0)[2:4] == pytest.approx(np.e, rel=0.12)


@pytest.mark.slow
def test_no_correlation_over_years_gives_the_reference_fit_and_fixed_ones_are_not_counted():
    options = {"composition_year_correlation": 1e-9}
    estimate = simstudy.fit(shared("stocks/grand-bank-plaice"), "perreault", options)
    expected = reference("stocks/grand-bank-plaice/expected.json")
    assert estimate.nll == pytest.approx(expected["nll"], abs=0.01)
    assert not any("composition_correlation" in each.name for each in estimate.parameters)
