"""No axis of a probability, a share or an absolute error reaches values that it cannot take."""

from dataclasses import replace

import pytest

import simstudy
from simstudy import plots
from simstudy.closed_loop import figures
from simstudy.fits.over_scenarios import by_run
from tests.loops import cod
from tests.toy_plugins import Flat, Scaled

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


@pytest.fixture(scope="module")
def results(tmp_path_factory, threads):
    """One estimator's intervals nearly always cover, and the other's never do."""
    study = {
        "stock": "north-sea-cod",
        "replicates": 3,
        "operating_models": {"flat": {"truth": {"kind": Flat}}},
        "estimators": {"scaled": {"model": Scaled, "factor": [1.0, 9.0]}},
    }
    simstudy.run(study, folder := tmp_path_factory.mktemp("axes"), client=threads, progress=False)
    return simstudy.results(folder)


def test_coverage_runs_from_zero_to_one(results):
    assert plots.by_scenario(results, "coverage").axes[0].get_xlim() == (0, 1)
    assert plots.by_year(results, "coverage").axes[0].get_ylim() == (0, 1)
    assert plots.interval_quality(results).axes[0].get_ylim() == (0, 1)
    assert by_run({"a": results}, "coverage", "ssb").axes[0].get_xlim() == (0, 1)


@pytest.mark.parametrize(
    ("metric", "limits"),
    [("converged", (0, 100)), ("detection_hit_rate", (0, 100)), ("bias", None)],
)
def test_an_interval_is_cut_off_only_where_its_metric_ends(results, metric, limits):
    rows = results.summary.query("metric == 'converged'")
    wide = replace(results, summary=rows.assign(metric=metric, value=50.0, mcse=40.0))
    low, high = plots.by_scenario(wide, metric).axes[0].get_xlim()
    assert (low, high) == limits if limits else low < -28 and high > 128


def test_risk_runs_from_zero_to_one(tmp_path, threads):
    study = {
        "replicates": 3,
        "closed_loop": {"years": 6, "blim": 100_000},
        "operating_models": {"honest": {}},
        "estimators": {"perfect": {"model": "perfect"}},
        "management": {"constant": {"rule": "constant-f", "f_target": [0.05, 1.9]}},
    }
    simstudy.run(study, tmp_path, stock=cod(), client=threads, progress=False)
    loop = simstudy.results(tmp_path)
    assert figures.risk_by_year(loop).axes[0].get_ylim() == (0, 1)
    assert figures.yield_against_risk(loop).axes[0].get_xlim() == (0, 1)
    assert figures.risk_by_run({"a": loop}).axes[0].get_xlim() == (0, 1)
    low, high = figures.risk_and_catch(loop).axes[0].get_xlim()
    assert low == 0 < high <= 1
