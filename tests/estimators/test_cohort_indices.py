"""Cohort analysis takes an index over all ages for the total that the configuration names."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from estimators.cohort.data import CohortData
from estimators.cohort.estimator import Adapt
from estimators.engine.native.xla import float64
from simstudy import InputError
from simstudy.stock.fleet import Fleet
from tests.support import small_stock

TIMING = 0.75


def with_index(total):
    stock = small_stock()
    stock = replace(stock, f_before_spawning=np.full(stock.shape, 0.25))
    index = Fleet.survey("total", stock.years, None, np.ones((12, 1)), TIMING)
    configuration = stock.configuration
    settings = (*configuration.fleets, replace(configuration.fleets[-1], biomass=total))
    return replace(
        stock,
        surveys=(*stock.surveys, index),
        configuration=replace(configuration, fleets=settings),
    )


@pytest.mark.parametrize("total", ["ssb", "total", "numbers"])
def test_an_index_is_proportional_to_its_own_total(total):
    stock = with_index(total)
    with float64():
        likelihood = Adapt().likelihood(CohortData(stock), Adapt().censoring(stock))
        population = likelihood.model.population(
            jnp.log(jnp.array([900.0, 700.0])), likelihood.data
        )
        fit = likelihood.model.survey_fits(population, likelihood.data)[-1]
        predicted = np.exp(np.asarray(fit["predicted"] - fit["log_q"]))[:, 0]
    n, f, m = np.asarray(population.n), np.asarray(population.f), stock.natural_mortality
    spawners = n * np.exp(-0.25 * f - stock.m_before_spawning * m) * stock.maturity
    alive = n * np.exp(-TIMING * (f + m))
    weighed = {"ssb": spawners * stock.stock_weight, "total": alive * stock.stock_weight}
    assert predicted == pytest.approx(weighed.get(total, alive).sum(axis=1))


@pytest.mark.parametrize("total", ["catch", "fishable", "total catch", "total landings", "fbar"])
def test_an_index_of_the_fishery_is_refused(total):
    with pytest.raises(InputError, match=f"makes 'total' an index of the fishery \\({total}\\)"):
        Adapt().fit(with_index(total))
