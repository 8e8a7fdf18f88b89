"""What is kept between the steps of a fit, or between fits, never serves other data."""

import os
import pickle
import subprocess
import sys
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from estimators.engine.model.layout import pack
from estimators.parts.population import lagged
from estimators.sam.estimator import Sam
from estimators.wham.estimator import Wham
from simstudy.files.wham.options import WhamOptions
from simstudy.protocols.estimator import Request
from tests.support import FITS, simulate


def test_a_layout_has_the_hash_of_an_equal_one_in_another_process():
    layout = pack(Sam().problem(simulate().stock), 0)[0]
    assert hash(layout) != hash(replace(layout, years=1))
    program = """
import pickle, sys
from dataclasses import replace
layout = pickle.load(sys.stdin.buffer)
assert replace(layout, model=type(layout.model)(replace(layout.model.structure))) in {layout}
"""
    done = subprocess.run(
        [sys.executable, "-c", program],
        input=pickle.dumps(layout),
        env=os.environ | {"PYTHONHASHSEED": "random"},
        capture_output=True,
    )
    assert not done.returncode, done.stderr


def test_a_changed_configuration_has_its_own_model():
    stock = simulate().stock
    other = replace(stock, configuration=replace(stock.configuration, f_correlation="ar1"))
    for data, has_rho in ((stock, False), (other, True), (stock, False)):
        assert any("itrans_rho" in key for key in Sam().parameter_keys(data)) == has_rho


def test_wham_restates_a_stock_once_a_fit_and_sees_arrays_that_are_edited_between_fits(monkeypatch):
    def counted(options, stock):
        restated.append(len(stock.years))
        return applied_to(options, stock)

    restated, applied_to, stock = [], WhamOptions.applied_to, deepcopy(simulate().stock)
    monkeypatch.setattr(WhamOptions, "applied_to", counted)
    estimator, years = Wham(), len(stock.years)
    first = estimator.assess(stock, Request(peels=1, detail=True))
    assert first.converged and restated == [years, years - 1]
    stock.catch.values[-10:] *= 2
    second = estimator.fit(stock)
    assert second.nll == Wham().fit(deepcopy(stock)).nll != pytest.approx(first.nll)


def test_a_saved_fit_is_not_hashed_again_once_it_has_been_compared(monkeypatch):
    stock = simstudy.read_stock(FITS, object="smooth")
    first = simstudy.fit(stock)
    monkeypatch.setattr(simstudy.Stock, "digests", lambda self: pytest.fail("it was hashed"))
    assert simstudy.fit(stock).nll == first.nll


@given(st.integers(1, 6), st.integers(0, 8))
def test_a_lagged_table_repeats_its_first_year(length, back):
    table = np.arange(2.0 * length).reshape(length, 2)
    expected = [table[max(year - back, 0)].tolist() for year in range(length)]
    assert lagged(table, back).tolist() == expected
