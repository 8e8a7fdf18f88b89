"""Each row of each table, against the same figure worked from the stored fits by plain loops."""

import math
from itertools import product
from statistics import stdev

import numpy as np
import pytest
import xarray as xr

import simstudy
from simstudy.fits.choices import false_alarm_table
from simstudy.fits.results import ranking, regrets
from simstudy.fits.scores import is_stored, stored_fits, stored_scores
from simstudy.metrics.usual import USUAL_METRICS
from simstudy.reporting.results import select
from simstudy.store.cube import read_batches
from simstudy.store.output import Output
from simstudy.store.ownership import stored_cube
from tests import obvious_metrics as obvious
from tests.erratic import Erratic, ErraticTruth
from tests.obvious_metrics import mean, mean_with_error
from tests.support import SERIES, findings

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

COUNT, PERIODS = 42, {"all": range(46, 52), "early": range(3)}
MODELS, ESTIMATORS = ("honest", "halved"), ("a", "b", "other")
CELLS = list(product(MODELS, ESTIMATORS))
RULES = {"plus_group_z": "most-selected", "f_step": 0.05}
STUDY = {
    "stock": "north-sea-cod",
    "replicates": COUNT,
    "peels": 2,
    "batch_size": 150,
    "evaluation_years": {"last_years": 6},
    "periods": {"early": [1963, 1965]},
    "interval_thresholds": [0.1],
    "operating_models": {
        "honest": {"truth": {"kind": ErraticTruth}},
        "halved": {"truth": {"kind": ErraticTruth}, "misreporting": "scheme-b"},
    },
    "estimators": {
        "a": {"model": Erratic, "has_scale": False},
        "b": {"model": Erratic, "seed": 5, "m_multiplier": 1.2},
        "other": {"model": Erratic, "seed": 9, "likelihood": "bounds"},
    },
    "metrics": {
        "bias": {},
        "ruled": {"metric": "advice_by_rule", **RULES},
        "ruled_mape": {"metric": "advice_by_rule", "absolute": True, "summarized_by": "mean"},
    },
}


@pytest.fixture(scope="module")
def output(tmp_path_factory, threads):
    output = tmp_path_factory.mktemp("erratic")
    simstudy.run(STUDY, output, client=threads, progress=False)
    return output


@pytest.fixture(scope="module")
def results(output):
    return simstudy.results(output)


@pytest.fixture(scope="module")
def finished(output):
    """By cell, each fit as a dict of its variables."""
    cube = xr.open_zarr(output / "cube.zarr").load()
    arrays = {name: (each.values, "estimator" in each.dims) for name, each in cube.items()}
    fits = {
        (MODELS[m], ESTIMATORS[e]): [
            {name: v[m, e, r] if own else v[m, r] for name, (v, own) in arrays.items()}
            | {"replicate": r + 1}
            for r in range(COUNT)
        ]
        for m, e in np.ndindex(2, 3)
    }
    for (model, _), own in fits.items():
        for r, fit in enumerate(own):
            rivals = (fits[model, each][r] for each in ESTIMATORS)
            fit["rivals"] = [each for each in rivals if each["status"] == 1]
    return fits


@pytest.fixture(scope="module")
def converged(finished):
    return {cell: [fit for fit in fits if fit["status"] == 1] for cell, fits in finished.items()}


def figures(table, keys, columns=("value", "mcse", "n"), **wanted):
    rows = select(table, **wanted).set_index(["operating_model", "estimator", *keys])
    assert rows.index.is_unique
    return dict(zip(rows.index, map(tuple, rows[list(columns)].to_numpy()), strict=True))


def assert_same(found, expected, rel=1e-9):
    expected = {key: each for key, each in expected.items() if not math.isnan(each[0])}
    assert found.keys() == expected.keys()
    for key, each in expected.items():
        assert found[key] == pytest.approx(each, rel=rel, abs=1e-6, nan_ok=True), key


def with_interval(fit, at):
    return fit | {name: fit[f"interval_{name}"][at] for name in ("estimate", "log_se")}


def test_every_metric_of_the_summary_is_worked_here(results):
    worked = {*obvious.OF_EACH_FIT, *obvious.OF_FAILED_FITS_TOO, *obvious.OF_ALL_FITS}
    assert worked == set(USUAL_METRICS)
    assert list(results.summary["metric"].unique()) == [*USUAL_METRICS, "ruled", "ruled_mape"]


@pytest.mark.parametrize("metric", obvious.OF_EACH_FIT)
def test_a_metric_that_scores_each_fit(results, converged, metric):
    quantities, score, statistic = obvious.OF_EACH_FIT[metric]
    expected = {}
    for cell, name in product(CELLS, quantities):
        scores = [score(fit, name, PERIODS["all"]) for fit in converged[cell]]
        expected[*cell, name] = (statistic(scores),) if statistic else mean_with_error(scores)
    columns = ["value"] if statistic else ["value", "mcse", "n"]
    found = figures(results.summary, ["quantity"], columns, metric=metric)
    assert_same(found, expected, rel=1e-6 if statistic else 1e-9)


@pytest.mark.parametrize("metric", obvious.OF_FAILED_FITS_TOO)
def test_a_metric_that_counts_failed_fits_too(results, finished, metric):
    score = obvious.OF_FAILED_FITS_TOO[metric]
    expected = {cell: mean_with_error(map(score, fits)) for cell, fits in finished.items()}
    assert_same(figures(results.summary, [], metric=metric), expected)


@pytest.mark.parametrize(
    ("metric", "period"),
    [("relative_rmse", "early"), ("relative_rmse", "all"), ("coverage_msd", "all")],
)
def test_a_function_of_means_and_its_jackknife(results, converged, metric, period):
    function, years, cell = obvious.OF_ALL_FITS[metric], PERIODS[period], ("halved", "b")
    found = figures(results.summary, ["quantity"], metric=metric, period=period)
    for name in SERIES:
        fits = converged[cell]
        groups = ([f for f in fits if f["replicate"] % 20 != group] for group in range(20))
        error = stdev(function(each, name, years) for each in groups) * 19 / math.sqrt(20)
        expected = function(fits, name, years), error, COUNT - 1
        assert found[*cell, name] == pytest.approx(expected)


def test_periods_and_kinds_of_interval(results, converged):
    def expected(score, years, change=dict):
        return {
            (*cell, name): mean_with_error(score(change(f), name, years) for f in converged[cell])
            for cell, name in product(CELLS, SERIES)
        }

    found = figures(results.summary, ["quantity"], metric="relative_bias", period="early")
    assert_same(found, expected(obvious.bias, PERIODS["early"]))
    found = figures(results.summary, ["quantity"], metric="coverage", interval="bias-corrected")
    assert_same(found, expected(obvious.coverage, PERIODS["all"], lambda f: with_interval(f, 2)))


def test_advice_by_other_rules(results, converged):
    def median(fits):
        return np.median([obvious.advice_error(f, most_selected=True, step=0.05) for f in fits])

    found = figures(results.summary, [], ["value"], metric="ruled")
    assert_same(found, {cell: (median(fits),) for cell, fits in converged.items()}, rel=1e-6)
    plain, ruled = (figures(results.summary, [], metric=m) for m in ("advice_mape", "ruled_mape"))
    assert_same(ruled, plain)
    assert {"ruled", "ruled_mape"} & set(results.paired["score"]) == {"ruled_mape"}


def test_the_stored_scores_are_what_the_metrics_give(output):
    cube = stored_cube(Output(output))
    fits = stored_fits(next(read_batches(cube)), cube.attributes)
    for name in filter(is_stored, USUAL_METRICS):
        with np.errstate(all="ignore"):
            scores = USUAL_METRICS[name].score(fits)
        for quantity, stored in stored_scores(fits, name).items():
            np.testing.assert_allclose(scores.get(quantity, np.nan), stored, err_msg=name)


def test_failed_counts_the_fits_that_have_no_score(results):
    failed = results.summary.groupby("metric")["failed"].agg(set).to_dict()
    lack_a_peel = {"mohn_rho": {2}, "rho_adjusted_outside": {2}}
    assert failed == {name: {1} for name in failed} | lack_a_peel
    assert results.failures.to_numpy()[[0, -1]].tolist() == [
        ["honest", "a", "not_converged", 1, "too steep at 1"],
        ["halved", "other", "peel_no_mode", 1, results.failures["example"].iloc[-1]],
    ]
    assert (len(results.failures), results.failed_peels) == (12, {"no_mode": 6})
    assert (results.has_failed_fits, results.is_partial) == (True, False)


@pytest.mark.parametrize("count", [2, 4])
def test_few_replicates_in_batches_that_hold_one_scenario_each(tmp_path, threads, converged, count):
    study = STUDY | {"replicates": count, "batch_size": 3}
    simstudy.run(study, tmp_path, client=threads, progress=False)
    results = simstudy.results(tmp_path)
    own = {cell: [f for f in fits if f["replicate"] <= count] for cell, fits in converged.items()}
    expected = {
        cell: (*mean_with_error(obvious.mape(f, "ssb", PERIODS["all"]) for f in fits), count - n)
        for cell, fits in own.items()
        if (n := len(fits))
    }
    rows = results.summary.dropna(subset="value")
    columns = ["value", "mcse", "n", "failed"]
    assert_same(figures(rows, [], columns, metric="mape", quantity="ssb"), expected)
    assert results.misreported == {("halved", each) for each in ESTIMATORS}
    medians = select(rows, metric="mape_median")
    assert medians["mcse"].notna().tolist() == (medians["n"] > 1).tolist()


def test_a_pending_fit_has_neither_converged_nor_failed():
    scores = USUAL_METRICS["converged"].score({"status": np.array([0, 1, 2])})
    np.testing.assert_array_equal(scores[""], [np.nan, 100, 0])


def test_by_year(results, converged):
    year, name = 49, "ssb"

    def log_error(fit):
        return math.log(fit["estimate"][0, year] / fit["truth"][0, year])

    scores = {
        "truth": lambda fit: fit["truth"][0, year],
        "estimate": lambda fit: fit["estimate"][0, year],
        "mape": lambda fit: obvious.mape(fit, name, [year]),
        "bias": lambda fit: obvious.bias(fit, name, [year]),
        "log_bias": log_error,
        "mean_log_se": lambda fit: fit["log_se"][0, year],
        "standardized_bias": lambda fit: log_error(fit) / fit["log_se"][0, year],
        "coverage": lambda fit: obvious.holds(fit, name, year),
        "truth_above": lambda fit: log_error(fit) < -obvious.Z_95 * fit["log_se"][0, year],
        "truth_below": lambda fit: log_error(fit) > obvious.Z_95 * fit["log_se"][0, year],
    }
    expected = {
        (*cell, metric): mean_with_error(float(score(fit)) for fit in converged[cell])
        for cell, (metric, score) in product(CELLS, scores.items())
    }
    for cell, fits in converged.items():
        sd = stdev(map(log_error, fits))
        expected[*cell, "sd_log_error"] = sd, sd / math.sqrt(2 * (len(fits) - 1)), len(fits)
    rows = select(results.by_year, year=1963 + year, interval=None)
    assert_same(figures(rows, ["metric"], quantity=name), expected)

    cell, fits = CELLS[-1], converged[CELLS[-1]]
    for wanted, score in (
        ({"metric": "detection"}, lambda fit: fit["detection"][year]),
        ({"metric": "bias", "quantity": "f_at_age"}, lambda f: obvious.bias(f, "f_at_age", [year])),
        (
            {"metric": "log_bias", "quantity": name, "interval": "conditional"},
            lambda fit: log_error(with_interval(fit, 1)),
        ),
    ):
        assert figures(rows, [], **wanted)[cell] == pytest.approx(mean_with_error(map(score, fits)))


def test_parameters_and_statistics(results, converged):
    def error(fit):
        return fit["parameter_estimate"][0] - fit["replicate"] / 10

    scores = {
        "estimate": lambda fit: fit["parameter_estimate"][0],
        "truth": lambda fit: fit["replicate"] / 10,
        "bias": error,
        "mean_se": lambda fit: fit["parameter_se"][0],
        "coverage": lambda f: np.heaviside(obvious.Z_95 * f["parameter_se"][0] - abs(error(f)), 1),
        "at_boundary": lambda fit: float(fit["replicate"] % 4 > 0),
    }
    expected = {
        (*cell, metric): mean_with_error(map(score, converged[cell]))
        for cell, (metric, score) in product(CELLS, scores.items())
    }
    for cell, fits in converged.items():
        sd = stdev(map(scores["estimate"], fits))
        expected[*cell, "sd"] = sd, sd / math.sqrt(2 * (len(fits) - 1)), len(fits)
    assert_same(figures(results.parameters, ["metric"], parameter="level"), expected)
    own = {c: mean_with_error(f["statistic_value"][0] for f in converged[c]) for c in CELLS}
    assert_same(figures(results.statistics, [], statistic="any_year_censored"), own)


@pytest.mark.parametrize("metric", ["mape", "bias"])
def test_pairs_regrets_and_ranks(results, finished, metric):
    function, label = getattr(obvious, metric), f"fbar {metric}"
    scores = {
        cell: np.array([function(fit, "fbar", PERIODS["all"]) for fit in fits])
        for cell, fits in finished.items()
    }
    differences = {
        (model, mine, other): mean_with_error(scores[model, mine] - scores[model, other])
        for model, mine, other in product(MODELS, ESTIMATORS, ESTIMATORS)
        if mine != other
    }
    assert_same(figures(results.paired, ["other_estimator"], score=label), differences)
    complete = {c: mean_with_error(np.delete(each, [0, 4, 8])) for c, each in scores.items()}
    assert_same(figures(results.complete_cases, [], score=label, replicates="complete"), complete)

    expected = {}
    for model, mine in CELLS:
        best = min((scores[model, each] for each in ESTIMATORS), key=lambda each: abs(mean(each)))
        own, least = (each * np.sign(mean(each)) for each in (scores[model, mine], best))
        expected[model, mine] = mean(own) - mean(least), mean_with_error(own - least)[1]
    assert_same(figures(regrets(results), [], ["regret", "regret_mcse"], score=label), expected)

    for kind, loss in (
        ("max_regret", lambda cell: expected[cell][0]),
        ("worst_case", lambda cell: abs(mean(scores[cell]))),
    ):
        worst = sorted((max(product(MODELS, [e]), key=loss) for e in ESTIMATORS), key=loss)
        rows = select(ranking(results), score=label, metric=kind)
        assert list(zip(rows["scenario"], rows["estimator"], strict=True)) == worst
        assert rows["rank"].tolist() == [1, 2, 3]
        errors = [
            expected[c] if kind == "max_regret" else mean_with_error(scores[c]) for c in worst
        ]
        assert rows[["value", "mcse"]].to_numpy() == pytest.approx(np.array(errors)[:, :2])


def test_the_tables_have_their_names(results):
    found = results.tables
    assert found.pop("ranking").equals(ranking(results))
    assert len(found) == 11
    assert all(table is getattr(results, name) for name, table in found.items())


def test_detection_stands_beside_false_alarms_and_the_cautions_are_given(results, converged):
    assert results.misreported == set(product(["halved"], ESTIMATORS))
    table = false_alarm_table(results).set_index(["estimator", "sign of misreporting"])
    hits, alarms = table.loc["b", "the 95% interval of its catch scale excludes 1"]
    for text, model in ((hits, "halved"), (alarms, "honest")):
        value, error, _ = mean_with_error(map(obvious.scale_excludes_one, converged[model, "b"]))
        assert text == f"{value:.0f} ± {error:.0f} ({model})"
    assert len(table.loc["b"]) == 4
    assert "AIC chooses it" not in table.loc["a"].index
    sentences = " ".join(findings(results))
    assert "rejected its first true stock in 66.7 ± 7.4% of replicates" in sentences
    assert "level in 31 of 41" in sentences
    assert "False alarms are most frequent for “b” in the scenario “honest”" in sentences
