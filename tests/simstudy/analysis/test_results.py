"""The tables, which are reduced batch by batch, against the same sums over the whole cube."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from simstudy.fits.answer import self_test_verdict
from simstudy.fits.results import ranking
from simstudy.management.per_recruit import catch_advice
from simstudy.reporting.monte_carlo import replicates_needed
from simstudy.reporting.results import select
from tests.support import built_in
from tests.toy_plugins import NOISE, Flat, Scaled, Troubled

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")
COUNT = 60


@pytest.fixture(scope="module")
def run(tmp_path_factory, threads):
    output = tmp_path_factory.mktemp("run")
    study = {
        "stock": "north-sea-cod",
        "replicates": COUNT,
        "peels": 2,
        "batch_size": 42,
        "evaluation_years": {"last_years": 10},
        "periods": {"early": [1963, 1970]},
        "operating_models": {
            "honest": {"truth": {"kind": Flat}},
            "halved": {
                "truth": {"kind": Flat},
                "misreporting": {"pattern": "scheme-b", "kappa": 1},
            },
        },
        "estimators": {
            "right": {"model": Scaled},
            "double": {"model": Scaled, "factor": 2},
            "frail": {"model": Troubled, "factor": 1.4},
        },
    }
    return simstudy.run(study, output, client=threads, progress=False).load(), simstudy.results(
        output
    )


def row(table, **wanted):
    (found,) = select(table, **wanted).itertuples()
    return found


def test_means_errors_and_counts(run):
    cube, results = run
    error = (100 * (cube.estimate / cube.truth - 1)).sel(
        quantity="ssb", operating_model="honest", estimator="frail"
    )
    cell = {"operating_model": "honest", "estimator": "frail", "quantity": "ssb"}
    by_fit = abs(error).sel(year=slice(2005, None)).mean("year").to_series().dropna()
    found = row(results.summary, metric="mape", **cell)
    assert (found.value, found.mcse) == pytest.approx(
        (by_fit.mean(), by_fit.std(ddof=1) / np.sqrt(COUNT - 1))
    )
    assert (found.n, found.failed) == (COUNT - 1, 1)
    early = error.sel(year=slice(None, 1970))
    assert row(
        results.summary, metric="relative_bias", period="early", **cell
    ).value == pytest.approx(early.mean())
    rmse = row(results.summary, metric="relative_rmse", period="early", **cell)
    squares = (early**2).mean("year").dropna("replicate")
    assert rmse.value == pytest.approx(np.sqrt(squares.mean()))
    assert rmse.mcse == pytest.approx(
        float(squares.std() / np.sqrt(COUNT) / 2 / rmse.value), rel=0.4
    )
    assert row(results.by_year, metric="bias", year=1999, **cell).value == pytest.approx(
        error.sel(year=1999).mean()
    )


def test_coverage_and_its_misses(run):
    cube, results = run
    cell = {"operating_model": "honest", "estimator": "right", "quantity": "ssb"}
    error = np.log(cube.estimate / cube.truth).sel(cell).sel(year=slice(2005, None)) / NOISE
    yearly = (abs(error) < 1.959964).mean("replicate")
    assert row(results.summary, metric="coverage", **cell).value == pytest.approx(yearly.mean())
    assert row(results.summary, metric="coverage_msd", **cell).value == pytest.approx(
        ((yearly - 0.95) ** 2).mean()
    )
    assert row(results.by_year, metric="sd_log_error", year=2010, **cell).value == pytest.approx(
        NOISE * error.sel(year=2010).std(ddof=1)
    )
    assert (
        row(
            results.by_year, metric="truth_below", year=2010, **cell | {"estimator": "double"}
        ).value
        == 1
    )
    assert (
        row(
            results.by_year, metric="truth_above", year=2010, **cell | {"operating_model": "halved"}
        ).value
        == 1
    )


def test_aic_choice_rho_and_parameters(run):
    _, results = run
    assert select(results.summary, metric="aic_choice", operating_model="honest")[
        "value"
    ].tolist() == [100, 0, 0]
    assert (
        select(results.summary, metric=["mohn_rho", "rho_adjusted_outside"])["value"] == 0
    ).all()
    assert row(
        results.parameters, metric="bias", operating_model="honest", estimator="frail"
    ).value == pytest.approx(0.4)


def test_paired_differences_ranking_and_complete_cases(run):
    cube, results = run
    mape = cube.mape.sel(quantity="ssb")
    difference = (
        (mape.sel(estimator="frail") - mape.sel(estimator="right"))
        .sel(operating_model="honest")
        .to_series()
    )
    found = row(
        results.paired,
        operating_model="honest",
        estimator="frail",
        other_estimator="right",
        score="ssb mape",
    )
    assert (found.value, found.mcse) == pytest.approx(
        (difference.mean(), difference.std(ddof=1) / np.sqrt(COUNT - 1))
    )
    means = mape.mean("replicate")
    regret = (means - means.min("estimator")).max("operating_model").to_series().sort_values()
    ranked = select(ranking(results), score="ssb mape", metric="max_regret")
    assert ranked["estimator"].tolist() == regret.index.tolist() == ["frail", "right", "double"]
    assert ranked["value"].tolist() == pytest.approx(regret.tolist())
    complete = row(
        results.complete_cases,
        operating_model="honest",
        estimator="right",
        replicates="complete",
        score="ssb mape",
    )
    assert complete.value == pytest.approx(
        mape.sel(operating_model="honest", estimator="right").drop_sel(replicate=2).mean()
    )


def test_halving_the_error_takes_four_times_the_replicates(run):
    rows = select(run[1].summary, metric="mape", estimator="right", quantity="ssb")[:1]
    assert (
        replicates_needed(rows, rows["mcse"].iloc[0] / 2)["replicates_needed"].iloc[0] == 4 * COUNT
    )


def test_the_verdict_passes_the_right_estimator_alone(run):
    checks = select(self_test_verdict(run[1]).checks, scenario="honest")
    assert set(checks.loc[checks["result"] == "fail", "estimator"]) == {"double", "frail"}


def test_advice_rests_on_the_natural_mortality_that_each_side_has(tmp_path, threads):
    study = {
        "stock": "north-sea-cod",
        "operating_models": {"honest": {}},
        "estimators": {"sam": {"m_multiplier": 2}},
    }
    cube = simstudy.run(study, tmp_path, replicates=1, client=threads, progress=False).squeeze()
    stock = built_in()
    doubled = replace(stock, natural_mortality=2 * stock.natural_mortality)
    advised = catch_advice(doubled, cube.n_at_age.values, cube.f_at_age.values)
    right = catch_advice(stock, cube.true_n_at_age.values, cube.true_f_at_age.values)
    assert float(cube.advice_error) == pytest.approx(100 * (advised / right - 1))
