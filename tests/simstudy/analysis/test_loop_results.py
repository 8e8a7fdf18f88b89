"""A closed loop as a study: its cube, its tables against plain versions, and its commands."""

import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import InputError
from simstudy.closed_loop.performance import Resamples, value_and_error
from simstudy.reporting.results import select
from simstudy.runner.preparation import prepare_cube
from simstudy.store.output import Output
from simstudy.study.loading import load_study
from tests.loops import FixedTac, FromSurvey, cod, constant, document, simulation
from tests.support import ROOT, assert_same_cube, cli, reference, shared

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")
STUDY = {
    "replicates": 8,
    "closed_loop": {"years": 12, "blim": 300_000},
    "operating_models": {"hidden <b>": constant(1.5), "honest": {}},
    "estimators": {"shortcut": {"model": "shortcut"}},
    "management": {"ices": {"f_target": [0.3, 0.6], "btrigger": [200_000, 500_000]}},
}


@pytest.fixture(scope="module")
def output(tmp_path_factory, threads):
    folder = tmp_path_factory.mktemp("loop") / "out"
    simstudy.run(STUDY, folder, stock=cod(), client=threads, progress=False)
    return folder


@given(st.integers(0, 10**6), st.integers(1, 80), st.integers(1, 6))
def test_each_resamples_statistic_is_that_of_its_replicates(seed, replicates, years):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(replicates, years)).round(1) + rng.normal(size=(replicates, 1))
    values[1:][rng.random(replicates - 1) < 0.1, 1:] = np.nan
    resamples = Resamples(replicates)
    drawn = [np.repeat(values, counts.astype(int), axis=0) for counts in resamples.counts[:12]]
    assert resamples.median(values)[:12] == pytest.approx(list(map(np.nanmedian, drawn)))
    assert resamples.mean(values)[:12] == pytest.approx(list(map(np.nanmean, drawn)))


def test_the_error_allows_for_years_of_one_replicate_being_alike():
    values = np.repeat(np.random.default_rng(1).normal(size=(400, 1)), 10, axis=1)
    _, mcse = value_and_error(Resamples(400).mean(values), 400)
    assert mcse == pytest.approx(values.std() / 20, rel=0.15)


def test_the_summary_is_what_the_cube_gives_plainly(output):
    cube, results = xr.open_zarr(output / "cube.zarr").load(), simstudy.results(output)
    factors = ["operating_model", "estimator", "management", "f_target", "btrigger"]
    assert cube.status.dims == (*factors, "replicate") and (cube.status == 1).all()
    assert list(results.summary) == [
        *factors,
        "period",
        "metric",
        "quantity",
        "value",
        "mcse",
        "n",
        "failed",
    ]
    true, believed, pooled = cube.truth, cube.estimate, ["replicate", "year"]
    catch, below = true.sel(quantity="catch"), true.sel(quantity="ssb") < 300_000
    believed_ssb, change = believed.sel(quantity="ssb"), abs(catch / catch.shift(year=1) - 1)
    for period, first, last in (
        ("short", 2016, 2020),
        ("medium", 2021, 2025),
        ("long", 2026, 2027),
    ):
        at = {"year": slice(first, last)}
        reached = (true.sel(quantity="ssb", year=slice(2016, last)) >= cube.btrigger).any("year")
        expected = {
            ("prob1", ""): below.sel(at).mean(pooled),
            ("prob2", ""): below.sel(at).any("year").mean("replicate"),
            ("prob3", ""): below.sel(at).mean("replicate").max("year"),
            **{("median", q): true.sel(quantity=q, **at).median(pooled) for q in ("ssb", "fbar")},
            ("median", "catch"): catch.sel(at).median(pooled),
            ("median", "unreported_catch"): (catch - cube.reported_catch).sel(at).median(pooled),
            ("mean", "catch"): catch.sel(at).mean(pooled),
            ("median_change", "catch"): change.sel(at).median(pooled),
            ("unseen_below_blim", ""): (below & (believed_ssb >= 300_000)).sel(at).mean(pooled),
            ("below_trigger", ""): (believed_ssb < cube.btrigger).sel(at).mean(pooled),
            ("reached_trigger", ""): reached.mean("replicate"),
            ("capped", ""): cube.is_capped.sel(at).mean(pooled),
            ("believed_over_true", "ssb"): (believed / true)
            .sel(quantity="ssb", **at)
            .median(pooled),
            ("realised_over_intended", "fbar"): (true / believed)
            .sel(quantity="fbar", **at)
            .median(pooled),
        }
        for (metric, quantity), values in expected.items():
            rows = select(results.summary, period=period, metric=metric, quantity=quantity)
            plain = values.transpose(*factors).values.ravel()
            assert rows["value"].to_numpy() == pytest.approx(plain, abs=1e-6), (metric, period)
        paired = select(results.paired, period=period, metric="prob1")
        difference = expected["prob1", ""].isel(operating_model=0) - expected["prob1", ""][1]
        assert paired["value"].to_numpy() == pytest.approx(difference.values.ravel())
    assert 0 < below.sel(year=slice(2016, None)).mean() < 1
    assert results.baselines == {"operating_model": "honest"}
    risks = select(results.by_year, metric="risk", year=2020)["value"]
    assert risks.to_numpy() == pytest.approx(below.sel(year=2020).mean("replicate").values.ravel())


def test_the_commands_serve_a_closed_loop(call, output, tmp_path):
    run = shutil.copytree(output, tmp_path / "run")
    assert call("report", run)[0] == 0
    page = (run / "report.html").read_text("utf-8")
    assert "hidden &lt;b&gt;" in page and "hidden <b>" not in page
    assert "The true catch of 2015 is that of 2014" in page
    figures = {path.stem for path in (run / "figures").iterdir()}
    assert {"fans_ssb", "risk_by_year", "yield_against_risk", "rule_grid"} < figures
    assert set(pd.read_csv(run / "summary.csv")["period"]) == {"short", "medium", "long"}
    assert "Prob3" in call("summary", run)[1]
    assert "reached the horizon  64" in call("status", run)[1]
    assert call("summary", run, "--table", "ranking")[0] == 2
    assert call("export", run, "--netcdf", tmp_path / "run.nc")[0] == 0
    exported = xr.open_dataset(tmp_path / "run.nc", engine="h5netcdf")
    np.testing.assert_array_equal(exported.tac, simstudy.open_cube(run).tac)
    status, out, _ = call("replay", run, "--replicate", 2, "--export", tmp_path / "data")
    assert status == 0 and f"TAC {exported.tac.values[0, 0, 0, 0, 0, 1, -1]:.6g}" in out
    assert simstudy.read_stock(tmp_path / "data").years[-1] == 2025


def test_a_run_gains_replicates_and_rules_and_keeps_its_numbers(output, tmp_path, threads):
    options = {"stock": cod(), "client": threads, "progress": False}
    first = STUDY | {"management": {"ices": {"f_target": [0.6], "btrigger": [200_000, 500_000]}}}
    simstudy.run(first, tmp_path, replicates=3, **options)
    simstudy.run(STUDY, tmp_path, **options)
    assert_same_cube(tmp_path, output)
    for change, words in (
        ({"closed_loop": {"years": 13, "blim": 300_000}}, "closed_loop.years was 12"),
        ({"management": {"ices": {**STUDY["management"]["ices"], "variant": "B"}}}, "variant was"),
    ):
        with pytest.raises(InputError, match=words):
            simstudy.run(STUDY | change, tmp_path, **options)
    with pytest.raises(InputError, match="it is a closed loop, but this is a study of"):
        simstudy.run("self-test", tmp_path, **options)


def test_failures_are_counted_and_shown(tmp_path, threads):
    study = document(estimator={"model": FromSurvey, "bad": [2016]})
    study["management"]["broken"] = {"rule": FixedTac, "tac": -1}
    study["estimators"]["sound"] = {"model": FromSurvey}
    simstudy.run(study, tmp_path, stock=cod(), replicates=2, client=threads, progress=False)
    results = simstudy.report(tmp_path)
    assert results.failures[["management", "status", "n"]].to_numpy().tolist() == [
        ["rule", "not_converged", 2],
        *[["broken", "replicate_simulation_failed", 2]] * 2,
    ]
    rates = select(results.summary, metric="failed_fits", period="short")
    assert rates["value"].tolist() == pytest.approx([0.2, 0])
    lost = select(results.summary, management="broken", period="short")
    assert lost[["n", "failed"]].to_numpy().tolist() == [[0, 2]] * 2
    assert simstudy.status(tmp_path).failed_assessments == 2
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Of their 24 yearly assessments, 22 converged" in page
    assert "the harvest rule gave the catch -1" in page and "gives no N and F at age" in page


def test_a_run_in_which_every_assessment_fails_has_failed(call, tmp_path, threads):
    (study := tmp_path / "study.toml").write_text("""
stock = "north-sea-cod"
closed_loop = { years = 2 }
operating_models.honest = {}
estimators.broken = { model = "tests.loops:FromSurvey", bad = [2014, 2015] }
management.ices = { f_target = 0.3 }
""")
    flags = "--replicates", 1, "--no-report", "--scheduler", threads.scheduler.address
    assert call("run", study, "--output", tmp_path / "out", *flags)[0] == 1


def test_a_run_without_results_still_has_its_report(call, tmp_path):
    prepare_cube(Output(tmp_path), load_study(document(), stock=cod(), replicates=2))
    assert call("report", tmp_path)[0] == 0
    assert "No replicate has a result yet" in (tmp_path / "report.html").read_text("utf-8")
    assert "2 of 2 replicates are pending" in call("summary", tmp_path)[1]


def test_reference_points_come_from_the_stock_unless_they_are_given(tmp_path, threads):
    study = {
        "closed_loop": {"years": 1},
        **{n: {"a": {}} for n in ("operating_models", "management")},
    }
    study["estimators"] = {"a": {"model": "perfect"}}
    cube = simstudy.run(study, tmp_path, stock=cod(), replicates=1, client=threads, progress=False)
    history = simulation().scenario((0, 0, 0)).truth.history
    expected = simstudy.diagnostics.equilibrium(history).document
    found = [cube[name].values.item() for name in ("blim", "rule_btrigger", "rule_f_target")]
    assert found == pytest.approx([expected[name] for name in ("blim", "bpa", "f_advice")], 0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"peels": 3}, "peels: it judges single fits"),
        ({"management": {}}, r"at least one \[management.NAME\]"),
        ({"periods": {"past": [2000, 2016]}}, "past must lie within 2016 to 2021"),
        ({"factors": {"management": [1, 2]}}, "is reserved"),
        ({"management": {"a": {"blim": [1, 2]}}}, "variant A takes no notice of Blim"),
    ],
)
def test_a_faulty_study_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        load_study(document() | change, stock=cod())


def test_a_study_of_single_fits_keeps_its_grammar(tmp_path):
    study = {"stock": "north-sea-cod", "operating_models": {"a": {}}, "estimators": {"a": {}}}
    named = {"estimators": {"a": {"m_shift": {"factor": "management"}}}}
    loaded = load_study(study | named | {"factors": {"management": [0.0, 0.1]}})
    assert loaded.design.data_factors == ("operating_model",)
    with pytest.raises(InputError, match=r"\[closed_loop\] needs at least one"):
        load_study(study | {"closed_loop": {"years": 5}})
    for model in ({"truth": "projected"}, {"misreporting": "binding-tac"}):
        with pytest.raises(InputError, match=r"a study with \[management.NAME\] tables"):
            simstudy.run(study | {"operating_models": {"a": model}}, tmp_path)


@pytest.mark.slow
def test_the_example_starts_as_icess_evaluation_did(tmp_path, threads):
    """With no fishing the assessment does not matter, so perfect knowledge stands in for it."""
    stock = shared("stocks/north-sea-cod-2018")
    expected = reference("stocks/north-sea-cod-2018/published.json")["results"][0]["short"]
    text = (ROOT / "docs/examples/north_sea_cod_2018.toml").read_text("utf-8")
    for old, new in (
        ("years = 20", "years = 5"),
        ("f_target = 0.31", "f_target = 0"),
        ("sam]", 'a]\nmodel = "perfect"'),
    ):
        text = text.replace(old, new)
    (study := tmp_path / "study.toml").write_text(text, "utf-8")
    simstudy.run(
        study, tmp_path / "out", stock=stock, replicates=400, client=threads, progress=False
    )
    found = simstudy.summary(tmp_path / "out").set_index(["metric", "quantity"])["value"]
    assert found["median", "ssb"] == pytest.approx(expected["median_ssb"], rel=0.05)
    assert found["prob1", ""] == pytest.approx(expected["prob1"], abs=0.012)


def assert_as_ices_published(summary, expected):
    def found(metric, quantity="", period="long"):
        return select(summary, metric=metric, quantity=quantity, period=period)["value"].item()

    for name in ("ssb", "catch"):
        assert found("median", name) == pytest.approx(expected["long"][f"median_{name}"], rel=0.05)
    assert found("prob1") == pytest.approx(expected["long"]["prob1"], abs=0.03)
    assert all(found("failed_fits", period=each) <= 0.005 for each in ("short", "medium", "long"))


def test_our_published_table_is_near_icess_for_every_rule():
    summary = pd.read_csv(ROOT / "results/ices-north-sea-cod/summary.csv").fillna({"quantity": ""})
    rules = tomllib.loads((ROOT / "results/ices-north-sea-cod.toml").read_text("utf-8"))[
        "management"
    ]
    published = reference("stocks/north-sea-cod-2018/published.json")["results"]
    for (label, rule), expected in zip(rules.items(), published, strict=True):
        assert (rule["f_target"], rule["btrigger"]) == (expected["f_target"], expected["btrigger"])
        assert_as_ices_published(summary[summary["management"] == label], expected)


@pytest.mark.slow
def test_the_example_gives_what_ices_published(tmp_path):
    stock, study = (
        shared("stocks/north-sea-cod-2018"),
        ROOT / "docs/examples/north_sea_cod_2018.toml",
    )
    done = cli("run", study, "--stock", stock, "--output", tmp_path)
    assert done.returncode == 0, done.stderr
    expected = reference("stocks/north-sea-cod-2018/published.json")["results"][1]
    assert_as_ices_published(simstudy.summary(tmp_path), expected)
