"""A user's metric gets every table and figure, and never needs a refit."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import simstudy
from simstudy import InputError
from simstudy.fits.results import ranking
from simstudy.metrics.advice import AdviceByRule
from simstudy.metrics.usual import USUAL_METRICS
from simstudy.plugins.building import registered
from simstudy.reporting.results import select
from simstudy.study.loading import load_study
from tests.runs import fits_made, logged_estimator
from tests.support import ROOT, assert_same_cube, built_in, edit, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

METRICS = ROOT / "tests/toy_metrics.py"
RATIO = '[metrics.ratio]\nmetric = "mine.py:LastRatio"\n'
REPLICATES = 4


def study_in(folder, metrics=""):
    shutil.copy(METRICS, folder / "mine.py")
    return toy_study(folder, REPLICATES, logged_estimator(folder, "factor = 1.5") + metrics)


@pytest.fixture(scope="module")
def finished(tmp_path_factory, threads):
    """A run with no metric of its own."""
    folder = tmp_path_factory.mktemp("finished")
    simstudy.run(study_in(folder), folder / "out", client=threads, progress=False)
    return folder


@pytest.fixture
def rerun(finished, tmp_path, threads):
    """Run that study again with these tables, in a copy of its output, and refit nothing."""
    shutil.copytree(finished / "out", tmp_path / "out")
    for name in ("toys.py", "mine.py"):
        shutil.copy(finished / name, tmp_path)

    def rerun(metrics):
        before = fits_made(finished)
        (tmp_path / "study.toml").write_text((finished / "study.toml").read_text() + metrics)
        cube = simstudy.run(tmp_path / "study.toml", tmp_path / "out", client=threads).load()
        assert fits_made(finished) == before
        return cube

    return rerun


def ratios(folder):
    cube = xr.open_zarr(folder / "out/cube.zarr")
    return (cube.estimate / cube.truth).sel(quantity="ssb").isel(year=-1).load()


def added(folder, name, **options):
    table = {"mine": {"metric": f"{METRICS}:{name}", **options}}
    return simstudy.results(folder / "out", metrics=table)


@pytest.mark.parametrize("name", ["LastRatio", "ManyAtOnce"])
def test_a_metric_gets_its_mean_its_error_and_its_paired_differences(finished, name):
    results, expected = added(finished, name), ratios(finished)
    rows = select(results.summary, metric="mine")
    assert rows["value"].to_numpy() == pytest.approx(expected.mean("replicate").values.ravel())
    errors = expected.std("replicate", ddof=1).values.ravel() / np.sqrt(REPLICATES)
    assert rows["mcse"].to_numpy() == pytest.approx(errors)
    assert (rows[["n", "failed"]] == [REPLICATES, 0]).all(axis=None)
    paired = select(results.paired, score="mine", estimator="b")
    differences = expected.sel(estimator="b") - expected.sel(estimator="a")
    assert paired["value"].to_numpy() == pytest.approx(differences.mean("replicate").values)
    errors = differences.std("replicate", ddof=1).values / np.sqrt(REPLICATES)
    assert paired["mcse"].to_numpy() == pytest.approx(errors)


@pytest.mark.parametrize(
    ("name", "loss"),
    [("LastRatio", lambda x: abs(x - 1)), ("Highest", lambda x: -x), ("Lowest", lambda x: x)],
)
def test_estimators_are_ranked_by_their_distance_from_the_ideal(finished, name, loss):
    losses = loss(ratios(finished).mean("replicate"))
    table = select(ranking(added(finished, name)), score="mine")
    regrets = (losses - losses.min("estimator")).max("operating_model").to_series()
    found = select(table, metric="max_regret").set_index("estimator")
    assert found["value"].to_dict() == pytest.approx(regrets.to_dict())
    assert found["rank"].to_dict() == regrets.rank().to_dict()
    worst = select(table, metric="worst_case").set_index("estimator")["rank"]
    assert worst.to_dict() == losses.max("operating_model").to_series().rank().to_dict()


def test_a_metric_may_have_several_scores_and_read_the_biology(finished):
    rows = select(added(finished, "Ends").summary, metric="mine", operating_model="halved")
    ssb = xr.open_zarr(finished / "out/cube.zarr").estimate.sel(quantity="ssb")
    expected = ssb.sel(operating_model="halved").isel(year=[0, -1]).mean("replicate")
    assert rows["quantity"].tolist() == ["first", "last"] * 2
    assert rows["value"].to_numpy() == pytest.approx(expected.values.ravel())
    stock, rows = built_in(), select(added(finished, "MatureWeight").summary, metric="mine")
    total = np.sum(stock.maturity * stock.stock_weight * stock.natural_mortality)
    assert rows["value"].to_numpy() == pytest.approx([total] * 4)


def test_a_metric_added_to_a_finished_run_gives_the_run_made_at_once(rerun, tmp_path, threads):
    cube = rerun(RATIO)
    assert cube.metric_value.sel(score="ratio").values == pytest.approx(ratios(tmp_path).values)
    simstudy.run(tmp_path / "study.toml", tmp_path / "whole", client=threads, progress=False)
    assert_same_cube(tmp_path / "out", tmp_path / "whole")
    assert "metric_value" not in rerun("")


def test_an_edit_to_its_option_its_file_or_a_file_that_it_imports_is_scored_again(
    rerun, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "path", [*sys.path])
    plain = rerun(RATIO).metric_value
    xr.testing.assert_allclose(rerun(RATIO + "power = 2").metric_value, plain**2)
    edit(tmp_path / "mine.py", lambda text: text.replace("** self.power", "* units.SIZE"))
    edit(tmp_path / "mine.py", lambda text: text.replace("import math", "import math, units"))
    for size in (3, 50):
        (tmp_path / "units.py").write_text(f"SIZE = {size}")
        # As in a new process.
        for name, module in list(sys.modules.items()):
            if Path(getattr(module, "__file__", None) or "").parent == tmp_path:
                del sys.modules[name]
        xr.testing.assert_allclose(rerun(RATIO).metric_value, size * plain)
    del sys.modules["units"]


def test_the_report_shows_it_and_needs_none_of_its_code(rerun, call, tmp_path):
    rerun(RATIO + "[metrics.bias]")
    (tmp_path / "mine.py").write_text("raise SystemExit('a cube must not run code')")
    status, output, _ = call("summary", tmp_path / "out")
    assert (status, "ratio" in output.splitlines()[0]) == (0, True)
    results = simstudy.report(tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text("utf-8")
    for words in (
        "the mean nearest to 1 is best",
        "the nearest to 1 is best",
        "paired differences",
    ):
        assert f"Last SSB over the truth: {words}" in page
    assert {"ratio", "ssb bias"} <= set(results.paired["score"])
    figures = {path.name for path in (tmp_path / "out/figures").glob("metric_*.png")}
    assert figures == {"metric_ratio.png", "metric_bias.png"}


def test_the_flag_scores_a_run_and_leaves_its_cube_alone(finished, call, tmp_path):
    arguments = "summary", finished / "out", "--csv"
    status, output, _ = call(*arguments, "--metric", f"{METRICS}:LastRatio")
    (tmp_path / "summary.csv").write_text(output)
    rows = select(pd.read_csv(tmp_path / "summary.csv"), metric="last_ratio")
    assert status == 0
    assert rows["value"].to_numpy() == pytest.approx(ratios(finished).mean("replicate").values.flat)
    assert "last_ratio" not in call(*arguments)[1]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("raise", r"toy_metrics.py, line \d+: ZeroDivisionError"),
        ("exit", "SystemExit"),
        ("scribble", "read-only"),
        ("misspell", "no quantity 'sbb' here; choose from ssb"),
        ("text", "a str, not a number"),
        ("array", r"the shape \(52,\)"),
        ("dict", "must list its keys"),
        ("inf", "infinite"),
    ],
)
def test_a_metric_that_fails_is_counted_and_explained(finished, fault, cause):
    with pytest.warns(UserWarning, match=f"mine failed on 8 of the 16 converged fits.*{cause}"):
        rows = select(added(finished, "Faulty", fault=fault).summary, metric="mine")
    assert rows[["n", "failed"]].values.tolist() == [[REPLICATES, 0], [0, REPLICATES]] * 2


def test_a_metric_that_fails_on_a_worker_costs_no_fit(tmp_path, threads):
    study = study_in(tmp_path, '[metrics.mine]\nmetric = "mine.py:Faulty"')
    cube = simstudy.run(study, tmp_path / "out", client=threads, progress=False).load()
    assert (cube.status == 1).all()
    assert (cube.metric_value.sel(estimator="a") == 1).all()
    assert all("ZeroDivisionError" in each for each in cube.metric_message[:, 1].values.flat)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ("[metrics.nothing]", r"\[metrics.nothing\].*unknown metric"),
        ('[metrics."../up"]\nmetric = "mine.py:Ends"', "a name is a letter"),
        ('[metrics.mape]\nmetric = "mine.py:Ends"', "every summary has a metric of that name"),
        ('[metrics.mine]\nmetric = "bias"', r"write \[metrics.bias\]"),
        ("[metrics.relative_rmse]", "not a mean over replicates"),
        ('[metrics.mine]\nmetric = "toys.py:Scaled"', "a class with a `score` method"),
        (RATIO + "powr = 2", "did you mean 'power'"),
        (RATIO + "power = [1, 2]", "power"),
        (RATIO + RATIO.replace("ratio", "Ratio"), "only in case"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, tables, words):
    with pytest.raises(InputError, match=f"study.toml.*{words}"):
        load_study(study_in(tmp_path, tables))


def test_our_metrics_use_the_same_door_as_a_users():
    classes = {name: point.load() for name, point in registered("metric").items()}
    usual = {name: type(metric) for name, metric in USUAL_METRICS.items()}
    assert classes == usual | {"advice_by_rule": AdviceByRule}
