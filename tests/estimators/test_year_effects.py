"""Estimating the surveys' year effects, and simulating with those of a stock's own data."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import simstudy
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import MarginalLikelihood
from estimators.engine.model.parameters import SearchSpace, join
from estimators.engine.native.xla import float64
from estimators.sam.estimator import Sam
from estimators.state_space.year_effects import _laplace_with
from simstudy import diagnostics
from simstudy.protocols.estimator import Request
from tests.support import SHARED, built_in, cli, replicates, shared, simulate, slow_cases

cod = cache(built_in)
IN_Q1 = {"it": {"fleets": ["Q1"], "year_effect_sd": 0.4, "year_effect_rho": 0.5}}


def fitted(stock, model="sam"):
    return simstudy.fit(stock, model, year_effects=True)


@cache
def flawed():
    return simulate(cod(), truth="mean-reverting", sampling=IN_Q1).stock


@pytest.mark.parametrize("count", [12, *slow_cases(200)])
def test_the_stated_year_effects_are_recovered_and_none_are_found_where_there_are_none(count):
    drawn = replicates(count, cod(), truth="mean-reverting", sampling=IN_Q1)
    with_effects, without = zip(*(fitted(each.stock).year_effects for each in drawn), strict=True)
    margin = 3 / np.sqrt(count)
    # For an AR(1) of n = 32 years with an unknown mean, the expected variance is low by the share
    # (1 + ρ) / (1 - ρ) / n, its root by a further 1.5%, and ρ by (1 + 3ρ) / n.
    assert np.mean([e.sd for e in with_effects]) == pytest.approx(0.375, abs=0.08 * margin)
    assert np.mean([e.rho for e in with_effects]) == pytest.approx(0.42, abs=0.22 * margin)
    spread = np.std([e.sd for e in with_effects])
    assert np.mean([e.sd_se for e in with_effects]) == pytest.approx(spread, rel=0.75 * margin)
    assert np.median([e.sd for e in without]) < 0.06
    assert np.median([e.error_ratio.mean() for e in with_effects]) < 0.75


def test_independent_year_effects_are_sams_errors_that_are_equally_correlated_over_the_ages():
    """With ρ held at 0, the marginal likelihood is that of compound symmetry."""

    def nll(laplace, states, theta):
        space = SearchSpace(laplace.problem.model.parameters, theta)
        return MarginalLikelihood(laplace, space).start(states, space.search(theta)).value

    stock, sd = flawed(), 0.3
    with float64():
        fit = Sam().optimize(stock, Request())
        states, named = fit.laplace.states(fit.point), fit.laplace.layout.by_name(fit.theta)
        further = _laplace_with(fit, Sam().sources(stock)[1:2])
        found = nll(further, np.pad(states, ((0, 0), (0, 1))), np.r_[fit.theta, np.log(sd), 0.0])
        variance = np.exp(2 * named["logSdLogObs"][1]) + sd**2
        correlations = np.tile(np.where(np.eye(5), 1, sd**2 / variance), (32, 1, 1))
        survey = replace(stock.surveys[0], correlations=correlations)
        problem = Sam().problem(replace(stock, surveys=(survey, stock.surveys[1])))
        log_sds = named["logSdLogObs"].copy()
        log_sds[1] = np.log(variance) / 2
        theta = join(problem.model.parameters, named | {"logSdLogObs": log_sds})
        assert found == pytest.approx(nll(Laplace(problem), states, theta), abs=1e-5)


def test_simulating_with_a_stocks_own_year_effects_keeps_the_spread_of_its_errors():
    own = fitted(flawed()).year_effects[0]

    def logs(**sampling):
        drawn = replicates(80, flawed(), truth="conditional", sampling={"it": sampling})
        return np.log([each.stock.surveys[0].values for each in drawn])

    centre, usual = logs(sd_multiplier=0), logs()
    errors = logs(year_effect_sd="fitted") - centre
    effects = (errors - own.error_ratio * (usual - centre))[..., 0]
    assert effects.std() == pytest.approx(own.sd, rel=0.07)
    assert (effects[:, 1:] * effects[:, :-1]).mean() / effects.var() == pytest.approx(
        own.rho, abs=0.06
    )
    assert errors.std() == pytest.approx((usual - centre).std(), rel=0.15)


def test_the_diagnostic_draws_each_years_effect():
    clean = simulate(cod(), truth="mean-reverting").stock.surveys[0]
    true = np.log(flawed().surveys[0].values / clean.values)[:, 0]
    result = diagnostics.year_effects(flawed())
    drawn = [bar.get_height() for bar in result.figures["year_effects"].axes[0].patches]
    assert np.corrcoef(drawn[-32:], true)[0, 1] > 0.85
    assert result.table["survey"].tolist() == ["Q1", "Q3"] and "AIC favours" in result.finding


@pytest.mark.slow
def test_fit_shows_them_among_its_diagnostics(tmp_path):
    simstudy.write_stock(flawed(), tmp_path / "cod")
    done = cli("fit", tmp_path / "cod", "--output", tmp_path / "out")
    assert "Survey year effects" in done.stdout, done.stderr
    assert (tmp_path / "out/figures/year_effects.png").exists()
    document = json.loads(cli("fit", tmp_path / "cod", "--year-effects", "--json").stdout)
    assert document["year_effects"][0]["sd"] == pytest.approx(
        fitted(flawed()).year_effects[0].sd, abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(path.name for path in SHARED.glob("stocks/*")))
def test_every_real_stock_has_estimates(name):
    model = {"atlantic-mackerel": "van-beveren", "grand-bank-plaice": "perreault"}.get(name, "sam")
    stock = simstudy.read_stock(shared(f"stocks/{name}"))
    surveys = fitted(stock, model=model).year_effects
    assert [each.survey for each in surveys] == [survey.name for survey in stock.surveys]
    assert all(each.sd < 1.5 and each.error_ratio.mean() < 1.05 for each in surveys)
