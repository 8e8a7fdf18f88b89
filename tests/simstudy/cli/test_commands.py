import json
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr

import simstudy
from tests.support import (
    ROOT,
    assert_same_cube,
    cli,
    reference,
    shared,
    simulate,
    slow_cases,
    toy_study,
)

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("stock")
    simstudy.write_stock(simulate().stock, path)
    return path


def test_the_kinds_of_study_load_without_what_only_runs_and_reports_need():
    script = "import sys, simstudy.cli.results, simstudy.cli.one_stock; "
    script += "from simstudy.plugins.building import study_kinds; study_kinds(); "
    script += "print({'jax', 'scipy', 'pandas', 'matplotlib'} & sys.modules.keys())"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert printed == "set()\n"


def test_list_imports_nothing_heavy():
    script = "import sys; from simstudy.cli.main import main; main(['list']); "
    script += "print({'jax', 'numpy'} & sys.modules.keys())"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert printed.endswith("set()\n")
    assert all(
        name in printed
        for name in ("unknown-window", "van-beveren", "American plaice model", "scheme-a")
    )


def test_fit_prints_one_json_object(call):
    status, out, _ = call("fit", shared("stocks/north-sea-herring"), "--peels", 5, "--json")
    found, expected = json.loads(out), reference("stocks/north-sea-herring/expected.json")
    assert (status, found["converged"], found["years"]) == (0, True, expected["years"])
    assert found["mohn"] == pytest.approx(expected["mohn"], abs=0.002)
    assert found["catch"]["estimate"][-1] is None


def test_fit_writes_what_a_working_group_expects(call, folder, tmp_path):
    status, out, _ = call("fit", folder, "--output", tmp_path, "--intervals", "bias-corrected")
    assert status == 0
    assert all(
        words in out
        for words in ("AIC", "logFpar[Q1 age 1]", "bias-corrected 95%", "Mohn's rho over 5")
    )
    figures = {
        "status",
        "fit_to_source_3",
        "one_step_ahead_residuals",
        "process_errors",
        "retrospective",
        "kobe",
    }
    assert figures <= {path.stem for path in tmp_path.glob("figures/*.png")}
    assert pd.read_csv(tmp_path / "reference_points.csv")["log_se"].notna().sum() >= 3


def test_a_failed_fit_exits_with_1(call, folder):
    status, out, err = call(
        "fit", folder, "--json", "--estimator", "sam-fixed", "--set", "last_years=52"
    )
    assert (status, json.loads(out)["converged"]) == (1, False)
    assert "cannot determine" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere"], "nowhere"),
        (["fit", "{stock}", "--estimator", "sam-fxed"], "did you mean 'sam-fixed'"),
        (["fit", "{stock}", "--estimator", "sam-fixed", "--set", "last_years=99"], "not within"),
        (["fit", "{stock}", "--estimator", "van-beveren"], "catch-bounds.csv"),
        (["fit", "{stock}", "--set", "oops"], "KEY=VALUE"),
        (["fit", "{stock}", "--peels", "-1"], "at least 0"),
        (["fit", "{stock}", "--output", "{stock}"], "did not write"),
        (["run", "misreprting"], "did you mean 'misreporting'"),
        (["run", "misreporting", "--workers", "0"], "from 1"),
        (["run", "misreporting", "--cores", "2"], "needs --cluster"),
        (
            ["run", "misreporting", "--set", "last_years=99", "--estimator", "sam-fixed"],
            "not within",
        ),
        (["status", "{stock}"], "no cube.zarr"),
        (["new", "{stock}/model.cfg"], "exists"),
    ],
)
def test_bad_input_exits_with_2_and_makes_nothing(
    call, folder, tmp_path, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    status, out, err = call(*(each.format(stock=folder) for each in arguments))
    assert (status, out, list(tmp_path.iterdir())) == (2, "", [])
    assert message in err


def test_looking_inside_a_run(call, tmp_path, threads):
    study, output = (
        toy_study(tmp_path, estimators='[estimators.b]\nmodel = "toys.py:Troubled"'),
        tmp_path / "out",
    )
    address = threads.scheduler.address
    assert call("run", study, "--output", output, "--scheduler", address, "--shard", "1/2")[:2] == (
        0,
        "",
    )
    assert [line.split()[-1] for line in call("status", output)[1].splitlines()[:6]] == [
        "32",
        "16",
        "14",
        "2",
        "2",
        "16",
    ]
    assert "Partial results: 16 of 32" in call("summary", output)[1]
    _, out, err = call("summary", output, "--csv")
    assert out.startswith("operating_model,estimator,metric,quantity,value,mcse,n,failed\n")
    assert "Partial" in err
    assert "add --study" in call("replay", output)[2]
    status, _, err = call("replay", output, "--study", study, "--export", tmp_path / "data")
    assert status == 1
    assert all(words in err for words in ("estimator b, replicate 2", "ZeroDivisionError"))
    assert simstudy.read_stock(tmp_path / "data").catch.values[0, -1] == 2


@pytest.mark.slow
def test_the_main_job_on_one_worker_and_on_two(call, tmp_path):
    one = cli(
        "run",
        "misreporting",
        "--replicates",
        2,
        "--workers",
        1,
        "--output",
        tmp_path / "1",
        "--no-report",
    )
    two = cli("run", "misreporting", "--replicates", 2, "--workers", 2, "--output", tmp_path / "2")
    assert (one.returncode, two.returncode) == (0, 0), one.stderr + two.stderr
    assert "24 of 24 fits converged" in two.stdout
    assert_same_cube(tmp_path / "1", tmp_path / "2")
    summary = pd.read_csv(tmp_path / "2/summary.csv")
    assert {"mohn_rho", "rho_adjusted_outside", "advice_error_median", "aic_choice"} <= set(
        summary["metric"]
    )
    assert {"catch_at_age", "f_at_age", "n_at_age", "ssb"} <= set(
        summary.query("metric == 'mape'")["quantity"]
    )

    status, out, err = call(
        "replay",
        tmp_path / "2",
        "--operating-model",
        "uniform",
        "--estimator",
        "fixed",
        "--replicate",
        2,
    )
    stored = xr.open_zarr(tmp_path / "2/cube.zarr").nll.sel(
        operating_model="uniform", estimator="fixed", replicate=2
    )
    assert status == 0
    assert f"negative log likelihood {float(stored):.5f}" in out
    assert "max gradient" in err


def test_a_new_study_passes_its_dry_run(call, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert call("new", "mine", "--stock", folder)[0] == 0
    status, out, _ = call("run", "mine.toml", "--dry-run")
    assert (status, [path.name for path in tmp_path.iterdir()]) == (0, ["mine.toml"])
    assert "200, each with 5 retrospective peels" in out


@pytest.mark.parametrize(("flags", "verdict"), [([], "Yes"), (["--set", "m_multiplier=2"], "No")])
def test_the_self_test_notices_a_wrong_natural_mortality(
    call, folder, tmp_path, threads, flags, verdict
):
    arguments = [
        "--replicates",
        12,
        "--output",
        tmp_path,
        "--scheduler",
        threads.scheduler.address,
        "--no-report",
    ]
    assert call("run", "self-test", "--stock", folder, *arguments, *flags)[0] == 0
    assert call("summary", tmp_path)[1].splitlines()[-1].startswith(f"{verdict}: ")


@pytest.mark.parametrize(
    "name", ["own_models", *slow_cases("own_metric", "outside_program", "own_likelihood")]
)
def test_the_manuals_examples_run_on_dask_workers(name, tmp_path):
    done = cli(
        "run",
        ROOT / f"docs/examples/{name}.toml",
        "--replicates",
        2,
        "--workers",
        1,
        "--output",
        tmp_path,
        "--no-report",
    )
    assert done.returncode == 0, done.stderr
    assert (xr.open_zarr(tmp_path / "cube.zarr").status == 1).all()
