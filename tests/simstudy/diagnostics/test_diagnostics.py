import numpy as np
import pytest

import simstudy
from simstudy import InputError, diagnostics
from tests.support import simulate


@pytest.fixture(scope="module")
def stock():
    return simulate(misreporting="fixed").stock


def test_jittered_starts_reach_the_optimum(stock, threads):
    result = diagnostics.jitter(stock, "sam-fixed", starts=4, spread=0.1, client=threads)
    assert result.table["nll_change"].abs().max() < 1e-4
    assert "4 reached the same optimum" in result.finding


def test_a_profile_is_the_parabola_that_the_standard_error_gives(stock):
    table = diagnostics.profile(stock, "sam-fixed", over="logScale", workers=1).table
    assert (table["nll"] - table["nll"].min()).tolist() == pytest.approx(
        np.linspace(-3, 3, 13) ** 2 / 2, abs=0.25
    )
    assert table.filter(like="nll ").sum(axis=1).tolist() == pytest.approx(table["nll"].tolist())


def test_a_profile_over_m_and_a_sensitivity_are_the_plain_fits(stock):
    shifts = np.array([0.0, 0.1])
    profile = diagnostics.profile(stock, values=shifts, workers=1).table
    sensitivity = diagnostics.sensitivity(stock, option="m_shift", values=shifts, workers=1).table
    expected = [simstudy.fit(stock, options={"m_shift": shift}).nll for shift in shifts]
    assert profile["nll"].tolist() == sensitivity["nll"].tolist() == pytest.approx(expected)
    assert sensitivity["F40%"].is_monotonic_increasing
    ratio = sensitivity["last_fbar"] / sensitivity["F40%"]
    assert sensitivity["last_fbar_over_F40%"].tolist() == pytest.approx(ratio.tolist())


def test_comparison_ranks_models_of_the_same_data_and_refuses_others(stock):
    candidates = {"ignore": {"model": "sam"}, "scale": {"model": "sam-fixed"}}
    result = diagnostics.compare(stock, candidates, workers=1)
    assert result.table["bic"].tolist() == pytest.approx(
        2 * result.table["nll"] + np.array([13, 14]) * np.log(564)
    )
    assert result.finding.startswith("AIC chooses 'scale'; BIC chooses 'scale'. This is not a test")
    with pytest.raises(InputError, match="different observations"):
        diagnostics.compare(stock, candidates | {"bounded": {"model": "sam-censored"}}, workers=1)
