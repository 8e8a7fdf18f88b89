"""Full F and F40%, against a cohort that is followed by hand, and survival errors that persist."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import Estimate, InputError, read_stock
from simstudy.diagnostics import forecast
from simstudy.files.rdata import read_r_file
from simstudy.management.harvest_rules import SprProxyRule
from simstudy.management.projection import ForecastSettings, Projection
from simstudy.management.reference_points import reference_points
from simstudy.management.spr_proxy import spr_proxy, stock_status
from simstudy.plugins.family import with_family
from simstudy.protocols.detail import ForecastErrors
from simstudy.reporting.estimates import describe, estimate_as_json
from tests.loops import finished
from tests.support import shared, small_stock

N, F = np.array([1000.0, 600, 500]), np.array([0.0, 0.6, 0.3])


def stock():
    """Natural mortality is 0.4 in the last five years alone."""
    made = small_stock()
    m = np.where(np.arange(12)[:, None] < 7, 0.1, 0.4) * np.ones(3)
    settings = replace(made.configuration, fbar_ages=(2, 3))
    spawning = dict.fromkeys(("f_before_spawning", "m_before_spawning"), np.full(m.shape, 0.25))
    return replace(made, natural_mortality=m, configuration=settings, **spawning)


@dataclass(frozen=True)
class Known:
    """Its covariances are singular, as those of a model with a fixed selectivity are."""

    persistence: float = 0.0
    survival: float = 0.0

    def fit(self, stock):
        rows = len(stock.years)
        states = np.zeros((6, 6))
        states[4:, 4:] = 0.01
        errors = ForecastErrors(
            states=dict.fromkeys(stock.years[-2:], states),
            survival=self.survival**2 * np.eye(2),
            f_steps=np.zeros((3, 3)),
            survival_persistence=self.persistence,
            last_survival_errors=np.array([0.4, -0.2]),
        )
        quantities = {"n_at_age": np.tile(N, (rows, 1)), "f_at_age": np.tile(F, (rows, 1))}
        quantities |= {"ssb": np.full(rows, 900.0), "fbar": np.full(rows, 0.45)}
        quantities["recruitment"] = np.resize([500.0, 1500.0], rows)
        return Estimate(quantities=quantities, forecast_errors=errors)


def cohort(full_f):
    """The SSB and the yield of 1,000 recruits over 200 years."""
    data, alive, ssb, caught = stock(), 1000.0, 0.0, 0.0
    for age in np.minimum(np.arange(200), 2):
        z = (f := full_f * F[age] / 0.6) + 0.4
        ssb += alive * np.exp(-z / 4) * data.maturity[-1, age] * data.stock_weight[-1, age]
        caught += alive * f / z * (1 - np.exp(-z)) * data.catch_weight[-1, age]
        alive *= np.exp(-z)
    return ssb, caught


@given(st.floats(20, 90))
def test_the_proxy_leaves_its_share_of_a_cohorts_spawners(percent):
    proxy = spr_proxy(stock(), Known().fit(stock()).quantities, percent)
    assert (proxy.ssb, proxy.catch) == pytest.approx(cohort(proxy.full_f))
    assert proxy.ssb == pytest.approx(percent / 100 * cohort(0)[0])
    assert proxy.fbar == pytest.approx(0.75 * proxy.full_f)


def saved_proxy(case):
    """Our proxy from a saved fit's own F and recruits, and the three points that WHAM saved."""
    (fit,) = read_r_file(path := shared(f"wham/{case}.rds")).values()
    data, report = read_stock(path), fit["rep"]
    by_fleet = report["FAA"].array.transpose(1, 0, 2)
    values = {"f_at_age": by_fleet.sum(axis=1), "recruitment": report["NAA"].array[0, 0, :, 0]}
    proxy = spr_proxy(data, values | ({"fleet_f_at_age": by_fleet} if data.catch_fleets else {}))
    saved = [np.exp(report[f"log_{name}FXSPR_static"].numbers[-1]) for name in ("", "SSB_", "Y_")]
    return [proxy.full_f, proxy.ssb, proxy.catch], saved


@pytest.mark.parametrize("case", ["04-snemayt-naa-iid", "05-gomcod-2dar1", "06-bluefish-2dar1"])
def test_the_proxies_are_those_that_wham_saved(case):
    found, saved = saved_proxy(case)
    assert found == pytest.approx(saved, rel=1e-9)


def test_a_natural_mortality_that_varies_is_averaged_over_the_last_years_unlike_whams():
    found, saved = saved_proxy("03-gomcod-mramp-rec-ar1")
    assert (found[0], saved[0]) == pytest.approx((0.417, 0.199), abs=5e-4)


def test_the_status_is_shown_only_if_the_family_or_the_user_asks():
    estimate, data = Known().fit(stock()), with_family(stock(), "wham")
    assert stock_status(stock(), estimate) is None
    status = stock_status(data, estimate)
    assert status == stock_status(stock(), estimate, 40)
    document = json.loads(estimate_as_json(data, estimate, 0, "marginal", status))
    assert document["full_f"]["estimate"][-1] == 0.6
    assert document["stock_status"]["ssb_ratio"] == pytest.approx(900 / (0.4 * cohort(0)[0]))
    assert "full F in 2011 over F40%" in describe(data, estimate, status=status)
    points = {point.name: point.estimate for point in reference_points(data, estimate)}
    found = points["SSB40%"], points["Yield40%"]
    assert found == pytest.approx(cohort(points["F40% (full F)"]))


def test_a_proxy_that_no_f_reaches_is_said_not_to_exist():
    status = stock_status(stock(), estimate := Known().fit(stock()), 1)
    assert "There is no F1%" in describe(stock(), estimate, status=status)


def test_a_forecast_meets_a_full_f_and_has_the_options_at_the_proxy():
    constraints = ["f_multiplier=1", "full_f=0.2", "full_f=0.2"]
    result = forecast(stock(), Known, constraints=constraints, percent_spr=40, mcse_repeats=0)
    assert result.document["fbar"]["median"][1] == pytest.approx(0.15)
    options = result.further["catch_options"].set_index("basis")["full_f"]
    for full_f in (options["F = F40%"], options["F = 75% of F40%"] / 0.75):
        assert cohort(full_f)[0] == pytest.approx(0.4 * cohort(0)[0])


def survival_errors(model, base_year=2011, **settings):
    """The errors at the middle age in three projected years, by draw."""
    rng, data = np.random.default_rng, stock()
    projection = Projection(data, model.fit(data), ForecastSettings(**settings), rng, base_year)
    draws, errors = projection.first(), []
    for _ in range(3):
        last, draws = draws, projection.after(draws, 1.0)
        errors.append(np.log(draws.n[1] / last.n[0]) + 0.4)
    return np.array(errors)


def test_survival_errors_decay_from_those_of_the_base_year():
    decay = np.array([0.5, 0.25, 0.125])
    assert survival_errors(Known(0.5), deterministic=True)[:, 0] == pytest.approx(0.4 * decay)
    earlier = survival_errors(Known(0.5), 2010, deterministic=True)[:, 0]
    assert earlier == pytest.approx((np.log(0.6) + 0.4) * decay)
    variances = survival_errors(Known(0.8, 1.0), draws=40_000).var(axis=1)
    assert variances == pytest.approx([1, 1.64, 2.0496], rel=0.04)


@pytest.mark.slow
def test_with_perfect_knowledge_the_rule_fishes_at_its_share_of_the_true_proxy():
    loop, _ = finished({}, None, {"rule": "spr-proxy", "percent_of_f": 50})
    true, data = loop.world.quantities, loop.world.true_stock
    for back in (1, 2):
        proxy = spr_proxy(data.peel(back), {"f_at_age": true["f_at_age"][:-back]})
        assert true["f_at_age"][-back].max() == pytest.approx(0.5 * proxy.full_f)


@pytest.mark.parametrize("options", [{"percent_spr": 100}, {"percent_of_f": -1}])
def test_the_rule_refuses_an_impossible_percentage(options):
    with pytest.raises(InputError, match=next(iter(options))):
        SprProxyRule(**options)
