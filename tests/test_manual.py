"""The manual's commands, programs and study files, found by reading its pages.

Quick tests parse each command and check each study file. Slow tests run them, as a new user would.
"""

import inspect
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path
from textwrap import indent

import numpy as np
import pytest

import simstudy
from tests.support import FITS, ROOT, SHARED, built_in, cli, edit, simulate

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = ROOT / "docs/examples"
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
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def commands(page):
    """The words after `simstudy` of each command on a line of its own, or with a fit to work on."""
    text = page.read_text("utf-8").replace("\\\n", "")
    text = re.sub(r"^```(?!sh)\w+\n.*?^```\n", "", text, flags=re.S | re.M)
    text = re.sub(
        r"^```sh\n.*?^```\n", lambda block: indent(block[0], "    "), text, flags=re.S | re.M
    )
    found = re.findall(
        r"^ {4,}(?:uv run )?simstudy (.+)|`simstudy ([^`]*model\.RData[^`]*)`", text, re.M
    )
    return [shlex.split(line or inline, comments=True) for line, inline in found]


def name_of(path):
    return path.name


def pages_with(find):
    return pytest.mark.parametrize("page", list(filter(find, PAGES)), ids=name_of)


def test_each_kind_of_example_is_found():
    found = [words for page in PAGES for words in commands(page)]
    assert {"fit", "audit", "run", "submit", "export", "jitter"} <= {words[0] for words in found}
    for language in ("python", "toml"):
        assert any(blocks(page, language) for page in PAGES), language


@pages_with(commands)
def test_the_commands_parse(page, call, monkeypatch):
    parse = ArgumentParser.parse_args

    def parse_and_stop(*arguments):
        parse(*arguments)
        sys.exit("parsed")

    monkeypatch.setattr(ArgumentParser, "parse_args", parse_and_stop)
    for words in commands(page):
        with pytest.raises(SystemExit, match="parsed"):
            call(*words)
        assert all((ROOT / word).exists() for word in words if word.startswith("docs/"))


def test_the_commands_and_flags_that_the_prose_names_exist(call, capsys):
    flags = {}
    for page in PAGES:
        for command, rest in re.findall(
            r"`simstudy ([a-z][\w-]+)([^`]*)`", page.read_text("utf-8")
        ):
            flags.setdefault(command, set()).update(re.findall(r"--[\w-]+", rest))
    assert flags
    for command, named in flags.items():
        with pytest.raises(SystemExit, match="0"):
            call(command, "--help")
        assert named <= set(re.findall(r"--[\w-]+", capsys.readouterr().out)), command


def stand_in(study):
    """The flags that give a study a stock, if it leaves that to the user."""
    stock = re.search(r'^stock = "(.+)"', study.read_text("utf-8"), re.M)
    if stock is None:
        return ["--stock", "north-sea-cod"]
    return ["--stock", FITS, "--object", "sharp"] if stock[1] == "model.RData" else []


def assert_valid(study, call):
    # This checks the study in full, and unlike `run --dry-run` it times no fit.
    status, _, message = call("submit", study, *stand_in(study), "--dry-run")
    assert status == 0, message


@pages_with(lambda page: blocks(page, "toml"))
def test_the_study_files_on_the_pages_are_valid(page, call, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES, tmp_path / "examples"))
    for text in blocks(page, "toml"):
        Path("study.toml").write_text(text, "utf-8")
        assert_valid(Path("study.toml"), call)


@pytest.mark.parametrize("study", sorted(EXAMPLES.glob("*.toml")), ids=name_of)
def test_the_example_studies_are_valid(study, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_valid(study, call)


@pytest.mark.parametrize("path", PAGES, ids=name_of)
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
    examples = shutil.copytree(EXAMPLES, tmp_path / "examples")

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
    study = EXAMPLES / "own_rule.toml"
    cube = simstudy.run(study, tmp_path, replicates=1, client=threads, progress=False)
    (last, full), (_, half) = cube.tac.sel(year=[2015, 2016]).values.reshape(2, 2)
    assert half == pytest.approx((last + full) / 2) and half != pytest.approx(full)


@pytest.mark.slow
def test_an_edit_to_the_example_likelihood_changes_a_fit(tmp_path):
    path, stock = shutil.copy(EXAMPLES / "own_likelihood.py", tmp_path), tmp_path / "cod"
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


def run_command(words, folder):
    done = cli(*words, cwd=folder)
    assert done.returncode == 0, f"{words}\n{done.stderr}"


def run_program(path, folder):
    done = subprocess.run([sys.executable, path], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("study", sorted(EXAMPLES.glob("*.toml")), ids=name_of)
def test_the_example_studies_run(study, tmp_path):
    run_command(["run", study, *stand_in(study), "--replicates", 1, "--output", "out"], tmp_path)
    assert (simstudy.open_cube(tmp_path / "out").status == 1).all()
    assert (tmp_path / "out/report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("program", sorted(EXAMPLES.glob("*.py")), ids=name_of)
def test_the_example_programs_run(program, tmp_path):
    run_program(program, tmp_path)


def provide_for(page, folder):
    """Put into the folder what the page's examples use, and do not make themselves."""
    text = page.read_text("utf-8")
    shown = "\n".join([*map(shlex.join, commands(page)), *blocks(page, "python")])
    for name, content in re.findall(r"<!-- file: (\S+) -->\n```\w+\n(.*?)```", text, re.S):
        (folder / name).write_text(content, "utf-8")
    # A folder serves wherever a saved fit does.
    for name in ("my-stock", "model.RData"):
        if f"--export {name}" not in shown:
            simstudy.write_stock(simulate().stock, folder / name)
    if "study.toml" in shown and "new study.toml" not in shown:
        run_command(["new", "study.toml", "--stock", "my-stock"], folder)
    if "runs/misreporting" in shown and "run misreporting" not in shown:
        run_command(["run", "misreporting", "--replicates", 1, "--no-report"], folder)
    shutil.copytree(EXAMPLES, folder / "docs/examples")


def commands_to_run(page):
    """Those that need no cluster, with few replicates. The example studies have their own test."""
    chosen = []
    for words in commands(page):
        line = " ".join(words)
        if re.search(r"^submit|--cluster|--scheduler|^run docs/examples/", line):
            continue
        if words[0] == "run" and not re.search(r"--replicates \d\b", line):
            words += ["--replicates", "2"]
        if words[0] == "audit":
            words += ["--quick", "--replicates", "19"]
        chosen.append(words)
    return chosen


@pytest.mark.slow
@pages_with(commands_to_run)
def test_the_commands_run(page, tmp_path):
    provide_for(page, tmp_path)
    for words in commands_to_run(page):
        run_command(words, tmp_path)


@pytest.mark.slow
@pages_with(lambda page: blocks(page, "python"))
def test_the_programs_run(page, tmp_path):
    provide_for(page, tmp_path)
    for program in blocks(page, "python"):
        (tmp_path / "program.py").write_text(program, "utf-8")
        run_program("program.py", tmp_path)
