"""The manual's examples, run in order as a new user would, in an empty folder."""

import inspect
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import simstudy
from simstudy.study.loading import load_study
from tests.support import FITS, ROOT, SHARED, built_in, cli, edit, simulate

ABBREVIATIONS = {
    "SAM": "state-space assessment model",
    "SSB": "spawning stock biomass",
    "MAPE": "mean absolute percent error",
    "TAC": "total allowable catch",
    "AIC": "information criterion",
    "RMSE": "root mean square error",
    "CV": "coefficient of variation",
}


def blocks(page, language):
    found = re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL
    )
    assert found, page
    return found


def test_the_study_files_are_valid():
    shapes = [
        load_study(tomllib.loads(text)).design.shape for text in blocks("study-file.md", "toml")
    ]
    assert shapes == [(2, 2, 3), (1, 1, 2, 2), (1, 1, 2)]
    (loop,) = blocks("closed-loop.md", "toml")
    assert load_study(tomllib.loads(loop)).design.shape == (2, 2, 1, 3, 2)
    (flawed,) = blocks("flawed-data.md", "toml")
    assert load_study(tomllib.loads(flawed)).design.shape == (1, 1, 2, 2, 2)
    (by_fleet,) = blocks("fleets-and-tags.md", "toml")
    assert load_study(tomllib.loads(by_fleet)).design.shape == (1, 1)


@pytest.mark.parametrize("page", ["example-study.md", "example-harvest-rule.md"])
def test_the_worked_studies_are_valid_for_another_saved_fit(page):
    (text,) = blocks(page, "toml")
    design = load_study(tomllib.loads(text), stock=FITS, object="sharp").design
    assert all(len(each.titles) == len(each.labels) > 1 for each in design.factors.values())


@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
def test_each_page_spells_out_its_abbreviations(path):
    prose = " ".join(re.sub(r"```.*?```|`[^`]*`", "", path.read_text("utf-8"), flags=re.S).split())
    for short, words in ABBREVIATIONS.items():
        assert words in prose.lower() or not re.search(rf"\b{short}\b", prose), short


def test_the_reference_has_every_public_name_and_every_argument_is_documented():
    shown = re.findall(
        r"^::: simstudy\.(\w+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.M
    )
    assert sorted(shown) == sorted([*simstudy.__all__, "diagnostics", "plots"])
    for module in (simstudy, simstudy.diagnostics, simstudy.plots):
        for function in filter(inspect.isfunction, (getattr(module, n) for n in module.__all__)):
            arguments = re.search(r"^Args:\n((?: .*\n?)*)", inspect.getdoc(function), re.M)[1]
            documented = re.findall(r"^    \**(\w+):", arguments, re.M)
            assert documented == list(inspect.signature(function).parameters), function.__name__


@pytest.mark.slow
def test_the_worked_examples_show_what_their_commands_give(tmp_path):
    if not (fit := SHARED / "fits/north-sea-cod.RData").exists():
        pytest.skip("../shared is absent, and the examples are of its North Sea cod")
    shutil.copyfile(fit, tmp_path / "model.RData")
    build = runpy.run_path(str(ROOT / "docs/build/worked_examples.py"))
    assert len(build["pages"]()) == 3
    for path in build["pages"]():
        page, example = path.read_text("utf-8"), build["Example"](tmp_path)
        assert example.filled(page) == page, "run docs/build/worked_examples.py"
        assert example.figures and all(each.exists() for each in example.figures)


@pytest.mark.filterwarnings("ignore:the time limit")
def test_the_example_metric_is_right_and_an_edit_changes_its_scores(tmp_path, threads):
    examples = shutil.copytree(ROOT / "docs/examples", tmp_path / "examples")

    def run():
        study, output = examples / "own_metric.toml", tmp_path / "out"
        return simstudy.run(study, output, replicates=1, client=threads, progress=False).load()

    cube = run()
    last = cube.sel(year=2014, age=slice(3, None))
    weight = built_in().stock_weight[-1, 2:]
    ratio = (last.n_at_age * weight).sum("age") / (last.true_n_at_age * weight).sum("age")
    assert cube.metric_value[..., 0].values == pytest.approx(100 * (ratio.values - 1))
    edit(examples / "own_metric.py", lambda text: text.replace("100 * (", "-100 * ("))
    edited = run()
    assert (edited.metric_value == -cube.metric_value).all()
    assert (edited.seconds == cube.seconds).all()


@pytest.mark.filterwarnings("ignore:the time limit")
def test_the_example_rule_moves_the_tac_half_way(tmp_path, threads):
    study = ROOT / "docs/examples/own_rule.toml"
    cube = simstudy.run(study, tmp_path, replicates=1, client=threads, progress=False)
    (last, full), (_, half) = cube.tac.sel(year=[2015, 2016]).values.reshape(2, 2)
    assert half == pytest.approx((last + full) / 2) and half != pytest.approx(full)


@pytest.mark.slow
def test_an_edit_to_the_example_likelihood_changes_a_fit(tmp_path):
    path, stock = shutil.copy(ROOT / "docs/examples/own_likelihood.py", tmp_path), tmp_path / "cod"
    simstudy.write_stock(simulate().stock, stock)

    def fit():
        done = cli("fit", stock, "--set", f"survey_likelihood={path}:LogLogistic", "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    first = fit()
    # With a scale twice as large, the same optimum has each survey's sd halved.
    edit(Path(path), lambda text: text.replace("np.sqrt(3)", "2 * np.sqrt(3)"))
    second = fit()
    assert second["nll"] == pytest.approx(first["nll"], abs=1e-4)
    pairs = list(zip(first["parameters"], second["parameters"], strict=True))
    is_halved = [old["name"] == "logSdLogObs" and old["label"].startswith("Q") for old, _ in pairs]
    changes = [new["estimate"] - old["estimate"] for old, new in pairs]
    assert any(is_halved)
    assert changes == pytest.approx(-np.log(2) * np.array(is_halved), abs=1e-3)


@pytest.mark.slow
def test_the_commands_and_programs_run(tmp_path):
    pages = "own-stock.md", "study-file.md", "report.md", "diagnostics.md", "audit.md", "advice.md"
    for line in "".join(text for page in pages for text in blocks(page, "sh")).splitlines():
        done = cli(*shlex.split(line)[1:], cwd=tmp_path)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
    assert (tmp_path / "runs/comparison/report.html").exists()
    for program in blocks("api.md", "python"):
        (tmp_path / "program.py").write_text(program)
        done = subprocess.run(
            [sys.executable, "program.py"], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
