"""The short-term forecast, against SAM's and against a plain projection."""

import json
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy import Estimate, InputError
from simstudy.diagnostics import forecast
from simstudy.diagnostics.folder import advice_in_words
from simstudy.plugins.assessment import Assessment
from simstudy.protocols.detail import ForecastErrors
from simstudy.protocols.estimator import Request
from tests.support import SERIES, built_in, reference, shared, simulate, slow_cases, small_stock

N, F = np.array([1000.0, 600, 500]), np.array([0.1, 0.3, 0.5])


@dataclass(frozen=True)
class Known:
    """The same N and F in every year, and errors of these sds."""

    start: float = 0.0
    survival: float = 0.0
    f_step: float = 0.0

    def fit(self, stock):
        errors = ForecastErrors(
            states=dict.fromkeys(stock.years[-2:], self.start**2 * np.eye(6)),
            survival=self.survival**2 * np.eye(2),
            f_steps=self.f_step**2 * np.eye(3),
        )
        tables = {"n_at_age": N, "f_at_age": F}
        quantities = {name: np.tile(row, (len(stock.years), 1)) for name, row in tables.items()}
        return Estimate(quantities=quantities, forecast_errors=errors)


@cache
def stock(before_spawning=0.0):
    made = small_stock()
    shares = np.full(made.shape, before_spawning)
    configuration = replace(made.configuration, fbar_ages=(2, 3))
    return replace(
        made, configuration=configuration, f_before_spawning=shares, m_before_spawning=shares
    )


def medians(*constraints, errors=None, on=None, **more):
    more = {"mcse_repeats": 0} | more
    result = forecast(on or stock(), Known, errors, constraints=constraints, **more)
    return {name: np.array(result.document[name]["median"]) for name in (*SERIES, "landings")}


NOISY = {"start": 0.3, "survival": 0.2, "f_step": 0.2}


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_without_errors_it_is_the_plain_projection(share):
    data, n, expected = stock(share), N, {"ssb": [], "catch": [], "fbar": []}
    weight, maturity = data.stock_weight[-1], data.maturity[-1]
    for f in (F, F / 2, 0 * F, 0 * F, 2 * F):
        z = f + 0.2
        expected["ssb"] += [(n * np.exp(-share * z) * weight * maturity).sum()]
        expected["catch"] += [(n * f / z * (1 - np.exp(-z)) * weight).sum()]
        expected["fbar"] += [f[1:].mean()]
        alive = n * np.exp(-z)
        n = np.array([1000, alive[0], alive[1] + alive[2]])
    constraints = "f_multiplier=1", "fbar=0.2", "fbar=0", "f_multiplier=3"
    found = medians(*constraints, ("catch", expected["catch"][-1]), on=data)
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, rel=1e-9), name


def test_each_kind_of_constraint_is_met_by_the_median():
    data = replace(stock(), landed_fraction=np.full(stock().shape, 0.6))
    constraints = "catch=300", "landings=150", "next_ssb=1500", "fbar=0.25"
    found = medians(*constraints, errors=NOISY, on=data)
    met = found["catch"][0], found["landings"][1], found["ssb"][3], found["fbar"][3]
    assert met == pytest.approx([300, 150, 1500, 0.25], rel=1e-9)
    assert found["landings"] == pytest.approx(0.6 * found["catch"])


def test_an_exact_catch_is_met_by_every_draw_and_its_f_carries_on():
    constraints = "catch=300", "f_multiplier=1"
    made = forecast(stock(), Known, {"start": 0.3}, constraints=constraints, exact_catch=True)
    catch, fbar = made.document["catch"], made.document["fbar"]
    assert [catch[part][0] for part in ("low", "median", "high")] == pytest.approx([300] * 3)
    assert (
        fbar["low"][1] == pytest.approx(fbar["low"][0]) and fbar["low"][0] < 0.8 * fbar["high"][0]
    )


def test_errors_grow_as_a_random_walk_unless_selectivity_is_fixed():
    data = replace(stock(), configuration=replace(stock().configuration, fbar_ages=(3, 3)))

    def log_sd(**more):
        fbar = forecast(data, Known, NOISY, draws=40_000, **more).document["fbar"]
        return np.log(np.divide(fbar["high"], fbar["low"])) / (2 * 1.96)

    assert log_sd() == pytest.approx(np.sqrt(0.3**2 + 0.2**2 * np.arange(4)), rel=0.02)
    assert log_sd(selectivity_years=3) == pytest.approx([0.3] * 4, rel=0.02)


def test_biology_is_a_years_own_or_else_the_recent_mean():
    weights = stock().stock_weight * np.linspace(1, 2.1, 12)[:, None]
    data, plain = replace(stock(), stock_weight=weights), medians("fbar=0.4", "fbar=0.4")["ssb"]
    assert medians("fbar=0.4", "fbar=0.4", on=data)["ssb"] == pytest.approx(plain * [2.1, 1.9])
    earlier = medians("fbar=0.4", "fbar=0.4", on=data, base_year=2010, biology_years=2)
    assert earlier["ssb"] == pytest.approx(plain * [2.0, 2.1])


def test_the_catch_options_are_the_forecasts_that_they_name():
    bases = {"f_target": 0.3, "btrigger": 3000, "blim": 1200, "last_tac": 400}
    further = ["catch=1e9", "landings=100"]
    made = forecast(stock(), Known, NOISY, further_options=further, **bases)
    table = made.further["catch_options"].set_index("basis")
    assert set(table["year"]) == {2013}
    rule = table.loc["ICES's advice rule"]
    assert rule["fbar"] == pytest.approx(0.3 * rule["ssb"] / 3000)
    assert table.loc["next SSB = Blim", ["next_ssb", "risk_next_ssb_below_blim"]].tolist() == (
        pytest.approx([1200, 0.5])
    )
    assert table.loc["last TAC +25%", "catch"] == pytest.approx(500)
    assert table.loc["catch=1000000000 (out of reach)"].drop(["year", "note"]).isna().all()
    for row in table.dropna().itertuples():
        own = medians(*["f_multiplier=1"] * 2, ("fbar", row.fbar), "fbar=0", errors=NOISY)
        assert (row.catch, row.next_ssb) == pytest.approx((own["catch"][2], own["ssb"][3]))


class Rising(Known):
    """The recruits of the last three years are 100, 200 and 1,600."""

    def fit(self, stock):
        estimate = super().fit(stock)
        estimate.quantities["n_at_age"][-3:, 0] = 100, 200, 1600
        return estimate


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({"recruits": "geomean"}, [1600, 3.2e7 ** (1 / 3)]),
        ({"recruits": "median", "replace_recruits": True}, [200, 200]),
        ({"recruits": "mean", "recruitment_to": -1, "replace_recruits": True}, [1300 / 3] * 2),
        ({"deterministic": True}, [1600, 1900 / 3]),
    ],
)
def test_recruitment_may_be_an_average_and_replace_the_last_estimate(more, expected):
    made = forecast(stock(), Rising, constraints=["fbar=0"] * 2, recruitment_years=3, **more)
    recruits = made.document["recruitment"]
    assert recruits["low"] == recruits["high"] == pytest.approx(expected)


def test_a_deterministic_forecast_is_the_forecast_without_errors():
    constraints = "f_multiplier=1", "catch=300", "fbar=0.3"
    plain = medians(*constraints)
    for name, values in medians(*constraints, errors=NOISY, deterministic=True).items():
        assert values == pytest.approx(plain[name], rel=1e-9)
    made = forecast(stock(), Known, NOISY, deterministic=True, blim=1200)
    assert "risk_next_ssb_below_blim" not in made.further["catch_options"]
    assert "no random errors" in made.assumed and "interval" not in advice_in_words(made)


@pytest.mark.parametrize(
    ("constraints", "more", "words"),
    [
        (["catch=1e9"], {}, "catch=1000000000 in 2011 is out of reach: the median can be 0 to"),
        (["fbar=1", "next_ssb=1e9"], {}, "next_ssb=1000000000 in 2012 is out of reach"),
        (["catch=1400"], {"exact_catch": True, "errors": NOISY}, r"out of reach in \d+ of 1,000"),
        (["next_ssb=1000"], {}, "only after the base year"),
        (["fbar=1", "next_ssb=1000"], {"on": stock(0.5)}, "mortality before spawning"),
        (["f=0.3"], {}, "unknown kind of constraint 'f'"),
        (["fbar"], {}, "not of the form KIND=VALUE"),
        (["fbar=0,3"], {}, "fbar must be a number of 0 or more"),
        (["fbar=-1"], {}, "fbar must be a number of 0 or more"),
        (["fbar=nan"], {}, "fbar must be a number of 0 or more"),
        (["fbar=55000"], {}, "fbar must be at most 100"),
        ([], {}, "at least one constraint"),
        (["fbar=1"], {"draws": 0}, "draws must be at least 1"),
        (["fbar=1"], {"recruits": "geometric-mean"}, "did you mean 'geomean'"),
        (["fbar=1"], {"mcse_repeats": 1}, "mcse_repeats must be 0, or from 2 to 1,000"),
        (["fbar=1"], {"fmsy_lower": 0.4, "fmsy_upper": 0.2}, "cannot be above fmsy_upper"),
        (["fbar=1"], {"blim": 2000, "bpa": 1000}, "blim is 2,000, but it cannot be above bpa"),
        (["fbar=1"], {"flim": 1e5}, "flim must be at most 100"),
        (["fbar=1"], {"last_advice": -1}, "last_advice must be 0 or more"),
        (["fbar=1"], {"base_year": 2005}, "must be 2011 or 2010"),
        (["fbar=1"], {"advice_year": 2015}, "not within the forecast"),
        (["fbar=1"], {"recruitment_from": 1990}, "not within 2000 to 2011"),
    ],
)
def test_a_fault_is_named(constraints, more, words):
    with pytest.raises(InputError, match=words):
        medians(*constraints, **more)


def test_the_command_prints_json_and_writes_its_tables_and_chart(call, tmp_path):
    simstudy.write_stock(simulate().stock, tmp_path / "cod")
    constraints = "--constraints", "f_multiplier=1", "catch=100", "fbar=0.2"
    status, out, err = call(
        "forecast", tmp_path / "cod", *constraints, "--json", "--output", tmp_path / "out"
    )
    found = json.loads(out)
    assert (status, found["years"]) == (0, [2014, 2015, 2016])
    assert found["catch"]["median"][1] == pytest.approx(100)
    assert "recruitment resampled from the last 10 years" in err
    assert pd.read_csv(tmp_path / "out/catch_options.csv")["fbar"][0] == pytest.approx(0.2)
    errors = pd.read_csv(tmp_path / "out/catch_options_mcse.csv")
    assert errors["catch"][0] == pytest.approx(found["catch_options_mcse"][0]["catch"])
    assert (tmp_path / "out/figures/fan_chart.png").exists()
    assert "Catch options for 2016" in call("forecast", tmp_path / "cod")[1]


@pytest.mark.parametrize("name", ["north-sea-cod", *slow_cases("north-sea-herring")])
def test_it_matches_sams_forecast_within_monte_carlo_error(name):
    expected = reference(f"forecasts/{name}.json")
    data, inputs = simstudy.read_stock(shared(f"stocks/{name}")), expected["inputs"]
    estimate = Assessment.of({})(data, Request(forecast_errors=True))
    errors, size = estimate.forecast_errors, len(inputs["base_state_mean"])
    states, f_states = errors.states[data.years[-1]], size - len(data.ages)
    assert states[:size, :size] == pytest.approx(
        np.array(inputs["base_state_covariance"]), abs=1e-5
    )
    assert errors.f_steps[:f_states, :f_states] == pytest.approx(
        np.array(inputs["log_f_process_covariance"]), abs=1e-5
    )

    class Fitted:
        def fit(self, stock):
            return estimate

    for case in expected["cases"].values():
        pairs = [(c["kind"].removeprefix("median_"), c["value"]) for c in case["constraints"]]
        found = forecast(data, Fitted, constraints=pairs, draws=20_000).document
        assert found["years"] == case["years"]
        for quantity in SERIES:
            for part in ("median", "low", "high"):
                ours, sams = np.array(found[quantity][part]), np.array(case[quantity][part])
                sd = np.nan_to_num(np.array(case[quantity]["relative_monte_carlo_sd"][part], float))
                is_near = np.abs(ours - sams) <= np.maximum(5 * sd, 1e-4) * sams
                if (quantity, part) == ("recruitment", "median"):
                    low, high = inputs["recruitment_median_range"]
                    is_near[1:] = (0.9999 * low <= ours[1:]) & (ours[1:] <= 1.0001 * high)
                assert is_near.all(), (quantity, part)


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("north-sea-cod", "sam"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                ("north-sea-cod", "sam-random-walk"),
                ("two-fleet-cod", "sam"),
                ("stocks/atlantic-mackerel", "van-beveren"),
                ("stocks/grand-bank-plaice", "perreault"),
            )
        ),
    ],
)
def test_the_base_year_has_the_fits_own_estimates_and_errors(name, estimator):
    data = (
        simstudy.read_stock(shared(name))
        if "/" in name
        else simulate(built_in(name), truth="mean-reverting").stock
    )
    estimate = Assessment.of({"model": estimator})(data, Request(forecast_errors=True))
    for back in (1, 2):
        variances = np.diag(estimate.forecast_errors.states[data.years[-back]])
        of_f = estimate.log_se.get("fleet_f_at_age", estimate.log_se["f_at_age"])[-back].ravel()
        assert np.sqrt(variances) == pytest.approx(np.r_[estimate.log_se["n_at_age"][-back], of_f])

    class Exact:
        def fit(self, stock):
            return replace(estimate, forecast_errors=None)

    with pytest.warns(UserWarning, match="only recruitment varies"):
        found = forecast(data, Exact).document
    found["catch"] = found.get("true_catch", found["catch"])
    for quantity in ("ssb", "catch"):
        assert found[quantity]["median"][0] == pytest.approx(estimate.quantities[quantity][-1])
