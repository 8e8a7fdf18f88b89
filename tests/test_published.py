"""Each figure of the results page and the README comes from a table or agrees with one."""

import inspect
import math
import re
import runpy
import shlex

import pandas as pd
import pytest

from simstudy.bundled import bundled_studies
from simstudy.study.loading import load_study
from tests.references import check
from tests.support import ROOT

RESULTS = ROOT / "results"


@pytest.fixture(scope="module")
def published():
    return runpy.run_path(str(RESULTS / "pages.py"))


def words_of(path):
    return " ".join((ROOT / path).read_text("utf-8").split())


def test_the_pages_are_what_their_tables_give(published):
    for path, text in published["pages"]().items():
        assert path.read_text("utf-8") == text, "run results/publish.py"
        for link in re.findall(r"\]\((?!https:)([^)#]+)", text):
            assert (path.parent / link).exists(), link


def test_a_figure_that_no_table_holds_is_an_error(published):
    study = published["Study"]("misreporting")
    assert re.fullmatch(r"\d+\.\d ± \d\.\d", str(study("mape", "ssb", "none", "none")))
    for keys in (("mape", "ssb", "none", "stranger"), ("mape", "ssb", "none")):
        with pytest.raises(LookupError, match="misreporting"):
            study(*keys)


def test_a_standard_error_stays_positive_when_its_figure_changes_sign(published):
    assert str(published["Figure"](-4000, 700).times(-0.001)) == "4.0 ± 0.7"


def test_every_folder_has_a_command_and_every_bundled_study_is_published(published):
    commands = {name: shlex.split(each["command"]) for name, each in published["COMMANDS"].items()}
    assert {path.parent.name for path in RESULTS.glob("*/*.csv")} == commands.keys()
    studies = {words[1] for words in commands.values() if words[0] == "run"}
    files = {f"results/{path.name}" for path in RESULTS.glob("*.toml")} - {"results/commands.toml"}
    assert studies == {*bundled_studies(), *files}
    assert sum(path.stat().st_size for path in RESULTS.glob("**/*.*")) < 8e6


def test_no_published_fit_failed_by_raising_an_exception():
    failures = {path.parent.name: pd.read_csv(path) for path in RESULTS.glob("*/failures.csv")}
    assert failures
    assert [name for name, table in failures.items() if (table["status"] == "raised").any()] == []


def test_the_readme_gives_the_tolerances_of_the_reference_tests():
    found = re.search(
        r"agree with SAM to (\S+)% and standard errors to (\S+)%", words_of("README.md")
    )
    defaults = inspect.signature(check).parameters
    assert [float(each) / 100 for each in found.groups()] == [
        defaults[name].default for name in ("values", "errors")
    ]


def test_the_readme_gives_the_speed_of_the_benchmarks():
    readme, measured = words_of("README.md"), words_of("docs/performance.md")
    first, new = re.search(
        r"North Sea cod \| \S+ s \| \S+ s, (\S+) times \| \S+ s, (\S+) t", measured
    ).groups()
    assert f"on a new model takes {new} times as long as SAM" in readme
    assert f"after installing takes {first} times as long" in readme
    warm = re.search(r"North Sea cod, with seven peels(?: \|[^|]+){4}\| (\d+) \|", measured)[1]
    assert f"peels is {warm} times as fast" in readme
    fits, seconds = re.search(r"study, (\S+) such fits, takes (\d+) seconds", readme).groups()
    assert f"nothing compiled, with its report | {seconds} s" in measured
    study = load_study("misreporting")
    assert fits == f"{math.prod(study.design.shape) * study.settings.replicates:,}"
