"""Every command that takes a stock says what it read, and takes a saved fit."""

import json
import shlex
from html import unescape

import pytest

import simstudy
from tests.references import saved_answer
from tests.support import FITS, altered_fits, cli, shared, simulate, small_stock, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

SHARP = (FITS, "--object", "sharp")
NLL = saved_answer(FITS, "sharp")["nll"]


@pytest.fixture
def two_catches(tmp_path):
    simstudy.write_stock(small_stock(), tmp_path / "cod/data")
    data = tmp_path / "cod/data"
    (data / "cn_B.dat").write_text((data / "cn.dat").rename(data / "cn_A.dat").read_text())
    return tmp_path / "cod"


def test_json_holds_the_inputs_and_the_saved_answer(call):
    status, out, err = call("fit", *SHARP, "--json")
    found = json.loads(out)
    assert (status, found["saved_fit"]["nll"], found["saved_fit"]["agrees"]) == (0, NLL, True)
    inputs = [found["inputs"][key] for key in ("configuration", "fbar_ages", "unused")]
    assert inputs == [str(FITS), [3, 4], []]
    assert "warning" not in err


def test_defaults_and_unused_files_are_stated(call, tmp_path):
    simstudy.write_stock(simulate().stock, tmp_path)
    (tmp_path / "tag.dat").write_text("")
    _, out, err = call("fit", tmp_path, "--config", "defaults", "--json")
    found = json.loads(out)
    assert (found["inputs"]["configuration"], "saved_fit" in found) == (None, False)
    assert set(found["inputs"]["unused"]) == {str(tmp_path / n) for n in ("tag.dat", "model.cfg")}
    assert all(words in err for words in ("cn.dat", "SAM's defaults", "Fbar ages", "tag.dat"))


@pytest.mark.parametrize(
    "command",
    [
        "fit --estimator sam-fixed",
        "residuals",
        "retrospective --peels 1",
        "reference-points",
        "jitter --starts 2 --workers 1",
        "profile --values 0 0.1 --workers 1",
        "sensitivity --option m_shift --values 0.1 --workers 1",
        "compare --candidate sam --candidate sam-fixed --workers 1",
        pytest.param("detection", marks=pytest.mark.slow),
    ],
)
def test_each_command_takes_a_saved_fit_and_compares_with_it(call, command):
    name, *flags = command.split()
    status, _, err = call(name, *SHARP, *flags)
    assert status == 0
    assert all(
        words in err for words in ("Fbar ages", "logSdLogN key 1 fixed at -2", "Our fit agrees")
    )


def test_a_failed_fit_leaves_no_older_results(call, tmp_path):
    def files():
        return {path.name for path in tmp_path.rglob("*.*") if path.is_file()}

    assert call("fit", *SHARP, "--output", tmp_path, "--peels", 1)[0] == 0
    (tmp_path / "figures/mine.png").write_text("")
    (tmp_path / "by_fleet.csv").write_text("of an earlier fit, with several fleets")
    before = files()
    assert {"status.png", "kobe.pdf", "retrospective.csv", "fit-inputs.txt"} <= before
    flags = "--output", tmp_path, "--estimator", "sam-fixed", "--set"
    assert (call("fit", *SHARP, *flags, "last_years=99")[0], files()) == (2, before)
    assert call("fit", *SHARP, *flags, "last_years=30")[0] == 1
    assert files() == {"mine.png", "fit.json", "fit-inputs.txt"}
    assert json.loads((tmp_path / "fit.json").read_text())["converged"] is False


@pytest.mark.parametrize(
    "flags", ["--threshold 0.2", "--set m_shift=1 --set m_shift=0", "--set model=adapt"]
)
def test_a_flag_without_effect_gives_a_warning(call, flags):
    status, _, err = call("fit", *SHARP, *flags.split())
    assert (status, err.count("has no effect")) == (0, 1)


@pytest.mark.parametrize("shift", [0, 1])
def test_a_report_repeats_the_comparison(call, tmp_path, threads, shift, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = altered_fits(tmp_path / "fit&copy.RData", NLL, NLL + shift)
    study, output = toy_study(tmp_path, replicates=2), tmp_path / "out"
    flags = "--output", output, "--scheduler", threads.scheduler.address
    status, _, err = call("run", study, "--stock", path, "--object", "sharp", *flags)
    page = (output / "report.html").read_text("utf-8")
    assert (status, "does not agree" in err, 'id="disagreement"' in page) == (0, shift, shift)
    assert "fit&copy" not in page
    assert all(words in unescape(page) for words in (path.name, "Fbar ages", f"{NLL:.5f}"))
    assert str(path.parent) not in unescape(page)
    command = shlex.split(unescape(page.partition("<pre>")[2].partition("</pre>")[0]))
    assert call(*command[1:], *flags, "--no-report")[0] == 0
    assert call("replay", output, "--study", study)[0] == 0


def test_a_new_study_keeps_the_choice_of_files(call, two_catches, tmp_path, monkeypatch):
    (tmp_path / "studies").mkdir()
    monkeypatch.chdir(tmp_path)
    flags = "--stock", "cod", "--file", "cn=cod/data/cn_B.dat", "--config", "defaults"
    assert call("new", "studies/mine.toml", *flags)[0] == 0
    monkeypatch.chdir(two_catches)
    status, _, err = call("submit", "../studies/mine.toml", "--dry-run")
    rows = [" ".join(line.split()) for line in err.splitlines()]
    assert status == 0
    assert "configuration SAM's defaults" in rows
    assert any(row.startswith("catch ") and row.endswith("cn_B.dat") for row in rows)

    status, out, err = call("submit", "../studies/mine.toml", "--stock", *SHARP, "--dry-run")
    assert (status, "--object=sharp" in out) == (0, True)
    assert "file has no effect, because another stock is given" in err


@pytest.mark.slow
def test_the_main_job_on_the_official_blue_whiting_assessment(tmp_path):
    flags = "--stock", shared("fits/whb-2025.RData"), "--replicates", 4, "--output", tmp_path
    done = cli("run", "misreporting", *flags)
    assert done.returncode == 0, done.stderr
    assert "Our fit agrees" in (tmp_path / "report.html").read_text("utf-8")
