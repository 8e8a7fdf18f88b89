"""Every curve in `CURVES` must state the equilibrium of its own recruitment."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.engine.model.parameters import sizes_by_name
from estimators.engine.native.xla import float64
from estimators.parts.stock_recruit import CURVES
from simstudy.stock.constraints import parameter_keys
from tests.support import small_stock


@pytest.mark.parametrize("name", CURVES)
@given(st.lists(st.floats(-2, 2), min_size=3, max_size=3), st.floats(0.05, 20))
def test_an_equilibrium_replaces_itself_and_a_stock_without_one_declines(name, logs, per_recruit):
    curve = CURVES[name]
    logs = np.array(logs[: sizes_by_name(curve.blocks("rec_pars"))["rec_pars"]])
    ssb = float(curve.equilibrium_ssb(per_recruit, *np.exp(logs)))
    with float64():
        log_ssb, year = jnp.log(jnp.array([ssb or 1e-9])), {"corner_rounding": jnp.zeros(1)}
        log_recruits = curve.log_recruits(log_ssb, jnp.asarray(logs), year)
        growth = per_recruit * float(jnp.exp(log_recruits - log_ssb)[0])
    assert growth == pytest.approx(1) if ssb else growth < 1 + 1e-6


@pytest.mark.parametrize("name", CURVES)
def test_the_readers_count_a_curves_parameters_as_it_does(name):
    stock = small_stock()
    configuration = replace(stock.configuration, recruitment=name)
    sizes = sizes_by_name(CURVES[name].blocks("rec_pars"))
    assert (
        len(parameter_keys(stock.ages, configuration, stock.fleets)["rec_pars"])
        == sizes["rec_pars"]
    )
