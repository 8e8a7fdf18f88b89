"""The R package stockassessment itself runs the folders that `--to-sam` writes."""

import os
import re
import shlex
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import simstudy
from tests.further_stocks import further_stock
from tests.r_programs import need_r, run_r
from tests.support import ROOT, cli, edit, shared, simulate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")]

WORKING_GROUPS = ["north-sea-cod", "pok-ns-2025", "whb-2025", "WBSS", "nscod-sum"]
FEATURES = [
    "cod-ns-2021.rds",
    "had-nea-2023.rds",
    "her-wbss-2026.RData",
    "herringVar.RData",
    "mack.RData",
    "nscodFidx-10.RData",
    "nscodXtraSd.RData",
    "nscodbiopro.RData",
    "nscodcovar.RData",
    "pok-nea.RData",
]


@pytest.fixture
def sam():
    """SAM's nll, from the last line that the folder's script prints when run from elsewhere."""
    need_r("stockassessment")

    def run(folder, *arguments, is_edited=False, **options):
        arguments = arguments or [folder / "assess.R"]
        done = subprocess.run(
            ["Rscript", *arguments], cwd=folder.parent, capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stderr
        # SAM only warns if it has put its own starting values in place of ours.
        assert "Initial values" not in done.stderr
        assert ("not the fit that simstudy expected" in done.stderr) == is_edited
        return float(done.stdout.splitlines()[-1])

    return run


def assert_repeated(sam, stock, folder, estimator="sam", **options):
    ours = simstudy.fit(stock, estimator, options, detail=False, to_sam=folder)
    assert ours.converged
    assert sam(folder) == pytest.approx(ours.nll, abs=1e-3)
    theirs = simstudy.read_stock(folder / "refit.RData").saved_fit
    assert theirs.ssb == pytest.approx(ours.quantities["ssb"], rel=1e-3)


@pytest.mark.parametrize("estimator", ["sam", "sam-fixed"])
@pytest.mark.parametrize("name", WORKING_GROUPS)
def test_sam_finds_our_fit(sam, tmp_path, name, estimator):
    assert_repeated(sam, shared(f"fits/{name}.RData"), tmp_path / "to SAM", estimator)


@pytest.mark.parametrize("name", FEATURES)
def test_sam_finds_our_fit_with_each_feature(sam, tmp_path, name):
    assert_repeated(sam, shared(f"fits/{name}"), tmp_path / "sam")


def test_sam_finds_our_fit_with_a_scale_of_one_fleet(sam, tmp_path):
    assert_repeated(sam, shared("fits/WBSS.RData"), tmp_path / "sam", "sam-fixed", fleets=[1])


def test_a_parameter_on_its_limit_is_fixed(sam, tmp_path):
    cod = shared("stocks/north-sea-cod")
    assert_repeated(sam, cod, tmp_path / "sam", config=str(cod / "variants/ricker.cfg"))
    assert "rec_pars,1," in (tmp_path / "sam/fixed-parameters.csv").read_text("utf-8")


@pytest.mark.parametrize("name", ["separable", "indices", "tags"])
def test_sam_finds_our_fit_to_made_up_data(sam, tmp_path, name):
    assert_repeated(sam, further_stock(tmp_path, name), tmp_path / "sam")


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("sam-m-change", {}),
        ("sam-q-change", {"survey": "Q3"}),
        ("sam", {"without_surveys": "Q1"}),
        ("sam", {"config": {"keyLogFsta": [[0] * 6, [-1] * 6, [-1] * 6], "corFlag": 2}}),
    ],
)
def test_sam_finds_our_fit_under_a_change(sam, tmp_path, estimator, options):
    assert_repeated(sam, simulate().stock, tmp_path / "sam", estimator, **options)


def test_the_script_warns_if_sam_finds_another_fit(sam, tmp_path):
    ours = simstudy.fit(simulate().stock, detail=False, to_sam=tmp_path / "sam")
    edit(tmp_path / "sam/model.cfg", lambda text: text.replace("$fracMixF\n0.0", "$fracMixF\n0.2"))
    assert abs(sam(tmp_path / "sam", is_edited=True) - ours.nll) > 0.01


def test_given_correlations_of_several_fleets_and_coupled_parameters(sam, tmp_path):
    def correlated(fleet, rho):
        ages = np.arange(fleet.values.shape[1])
        table = np.tile(rho ** np.abs(ages[:, None] - ages), (len(fleet.years), 1, 1))
        table[::3] = np.nan
        return replace(fleet, correlations=table)

    stock = simulate().stock
    stock = stock.with_fleets(list(map(correlated, stock.fleets, (0.2, 0.4, 0.6))))
    simstudy.write_stock(stock, tmp_path / "in")
    rows = "parameter,key,value,same_as\nlogFpar,2,,1\nlogSdLogN,1,-2,\n"
    (tmp_path / "in/fixed-parameters.csv").write_text(rows)
    assert_repeated(sam, tmp_path / "in", tmp_path / "sam")


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_names_stay_text_and_the_script_can_be_sourced(sam, tmp_path, locale):
    stock, run = simulate().stock, 'file.create("ran")'
    names = [f'Tråling "); {run} #\n{run}', f"#' @a\n#' {run}"]
    surveys = [
        replace(survey, name=name) for survey, name in zip(stock.surveys, names, strict=True)
    ]
    stock = replace(stock.with_fleets([stock.catch, *surveys]), name=f"torsk\r{run}\n{run}")
    ours = simstudy.fit(stock, "sam-q-change", detail=False, to_sam=(folder := tmp_path / "a b"))
    for line in ('source("a b/assess.R")', 'source("a b/assess.R", chdir = TRUE)'):
        nll = sam(folder, "-e", line, env=os.environ | {"LC_ALL": locale})
        assert nll == pytest.approx(ours.nll, abs=1e-3)
    assert not list(tmp_path.rglob("ran"))


def test_each_explanation_of_an_audit_is_repeated(sam, tmp_path):
    pattern = {"pattern": "scheme-b", "kappa": 1, "first_year": 1998, "last_year": 2007}
    simstudy.write_stock(
        simulate(truth="mean-reverting", misreporting=pattern).stock, tmp_path / "cod"
    )
    flags = [
        "--quick",
        "--replicates",
        19,
        "--accept",
        "natural_mortality",
        1970,
        1975,
        1.2,
    ]
    done = cli("audit", "cod", *flags, "--output", "audit", "--to-sam", "sam", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    folders = {"catchability:Q1": "catchability-1-Q1", "catchability:Q3": "catchability-2-Q3"}
    fits = pd.read_csv(tmp_path / "audit/tables/explanations.csv").to_dict("records")
    assert {"none", "averaged", "drift", "catch", *folders} <= {fit["cause"] for fit in fits}
    assert len(list((tmp_path / "sam").iterdir())) == len(fits)
    for fit in fits:
        folder = tmp_path / "sam" / folders.get(fit["cause"], fit["cause"])
        assert sam(folder) == pytest.approx(fit["nll"], abs=1e-3), fit["cause"]
        header = " ".join((folder / "assess.R").read_text("ascii").replace("#", "").split())
        assert "Natural mortality is multiplied by" in header
        has_years = fit["cause"] not in ("none", "averaged", "drift")
        assert ("overstate the evidence" in header) == has_years


def test_a_replicate_of_a_study_is_repeated(sam, tmp_path):
    done = cli("run", "misreporting", "--replicates", 2, "--peels", 0, "--no-report", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    cell = {"operating_model": "fixed", "estimator": "fixed", "replicate": 2}
    flags = [word for key, label in cell.items() for word in (f"--{key.replace('_', '-')}", label)]
    done = cli("replay", "runs/misreporting", *flags, "--to-sam", "sam", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    stored = simstudy.open_cube(tmp_path / "runs/misreporting").nll.sel(cell)
    assert sam(tmp_path / "sam") == pytest.approx(float(stored), abs=1e-3)


def test_the_last_assessment_of_a_closed_loop_is_repeated(sam, tmp_path):
    simstudy.write_stock(simulate().stock, tmp_path / "cod")
    (tmp_path / "loop.toml").write_text(
        """
        stock = "cod"
        replicates = 1
        closed_loop = { years = 4 }
        operating_models.honest = {}
        estimators.scaled = { model = "sam-fixed", first_year = 2015 }
        management.rule = { f_target = 0.3, btrigger = 100000 }
        """
    )
    for words in (["run", "loop.toml", "--no-report"], ["replay", "runs/loop", "--to-sam", "sam"]):
        done = cli(*words, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    sam(tmp_path / "sam")
    theirs = simstudy.read_stock(tmp_path / "sam/refit.RData")
    assert theirs.configuration.scaled_years == tuple(range(2015, theirs.catch_years.stop))
    assessed = simstudy.open_cube(tmp_path / "runs/loop").assessed_ssb.sel(year=theirs.years[-1])
    assert theirs.saved_fit.ssb[-1] == pytest.approx(assessed.values.item(), rel=1e-3)


def test_the_first_worked_example_ends_in_r(tmp_path):
    need_r("stockassessment")
    shutil.copyfile(shared("fits/north-sea-cod.RData"), tmp_path / "model.RData")
    ending = (ROOT / "docs/example-audit.md").read_text("utf-8").rpartition("\n## ")[2]
    command, program = (re.search(rf"```{tag}\n(.*?)```", ending, re.S)[1] for tag in ("sh", "r"))
    assert cli(*shlex.split(command)[1:], cwd=tmp_path).returncode == 0
    done = run_r(program, tmp_path)
    assert done.returncode == 0, done.stderr
    nll, scale = re.search(r"likelihood is:\n(\S+)\n\[1\] (\S+)", done.stdout).groups()
    assert f"Our nll is {float(nll):.5f}," in ending
    # The audit's table on that page has this multiplier.
    assert f"{float(scale):.2f}" == "1.50"
