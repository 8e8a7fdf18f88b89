"""No command harms another's output, and what users send on holds no absolute path."""

import json
import shutil
from itertools import permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import InputError
from simstudy.auditing.run import audit_folder
from simstudy.diagnostics.folder import StockOutput
from simstudy.reporting.documents import without_paths
from simstudy.runner.preparation import prepare_cube
from simstudy.store.output import Output
from simstudy.store.ownership import Holding, claim
from simstudy.study.loading import load_study
from tests.support import edit, small_stock, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

# What each command leaves, as released, when no mark said whose a folder is.
LEFT_BY = {
    "run": "cube.zarr/status/zarr.json",
    "audit": "audit.json",
    "compare-runs": ".simstudy/comparison",
    "fit": "fit-inputs.txt",
}


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    study, stock = toy_study(folder, 1), folder / "stock"
    simstudy.write_stock(small_stock(), stock)
    for name in "ab":
        prepare_cube(Output(folder / name), load_study(study))
    return {
        "run": ["run", study],
        "audit": ["audit", stock, "--quick"],
        "compare-runs": ["compare-runs", folder / "a", folder / "b"],
        "fit": ["fit", stock],
        "forecast": ["forecast", stock, "--constraints", "fbar=0.3"],
        "residuals": ["residuals", stock],
    }


@pytest.mark.parametrize(
    ("owner", "command"), [*permutations(LEFT_BY, 2), ("audit", "forecast"), ("run", "residuals")]
)
def test_a_command_refuses_the_folder_of_any_other(call, commands, tmp_path, owner, command):
    for name in (LEFT_BY[owner], "report.html"):
        Output(tmp_path).write(name, b"theirs")
    before = files_in(tmp_path)
    status, _, said = call(*commands[command], "--output", tmp_path)
    assert status == 2 and "it holds other results" in said
    assert files_in(tmp_path) == before


@pytest.mark.parametrize(("first", "second"), list(permutations(Holding, 2)))
def test_a_folder_is_taken_before_it_holds_any_result(tmp_path, first, second):
    claim(Output(tmp_path), first)
    with pytest.raises(InputError, match=first.value):
        claim(Output(tmp_path), second)
    claim(Output(tmp_path), first)


def test_no_command_writes_into_a_cube(call, commands):
    inside = commands["compare-runs"][1] / "cube.zarr/new"
    status, _, said = call(*commands["fit"], "--output", inside)
    assert (status, inside.exists()) == (2, False) and "lies within cube.zarr" in said


def audited(stock, path, location=None):
    with audit_folder(stock, {"stock": path}, location) as output:
        output.write("audit.json", path.encode())
        return output.shown


def test_two_stocks_of_one_name_never_share_an_audits_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cod, hake, ling = (small_stock(seed=seed) for seed in range(3))
    usual = f"runs/audit-{cod.name}"
    folders = [audited(cod, "cod/x"), audited(hake, "hake/x"), audited(ling, "cod/x")]
    assert folders[0] == usual and len(set(folders)) == 3
    assert [audited(cod, "moved/x"), audited(hake, "hake/x")] == folders[:2]
    with pytest.raises(InputError, match="the audit of another stock"):
        audited(hake, "hake/x", usual)
    assert (tmp_path / usual / "audit.json").read_text() == "moved/x"
    # Its files were edited where they are, and the user has named the folder.
    assert audited(ling, "moved/x", usual) == usual
    shutil.rmtree(usual)
    assert audited(hake, "hake/x") == folders[1]


def test_an_audit_that_leaves_nothing_does_not_keep_its_folder(tmp_path):
    with pytest.raises(KeyError), audit_folder(small_stock(), {"stock": "a"}, tmp_path):
        raise KeyError
    audited(small_stock(seed=1), "b", tmp_path)


def test_an_unmarked_audit_is_known_by_its_simulations(tmp_path):
    study = load_study(toy_study(tmp_path / "study", 1), stock=small_stock())
    Output(tmp_path / "audit").claim()
    prepare_cube(Output(tmp_path / "audit/simulations/honest"), study)
    with pytest.raises(InputError, match="the audit of another stock"):
        audited(small_stock(seed=1), "other", tmp_path / "audit")
    audited(small_stock(), "moved", tmp_path / "audit")


def test_two_stocks_or_studies_of_one_name_get_default_folders_of_their_own(
    call, tmp_path, monkeypatch, threads
):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate("ab"):
        toy_study(tmp_path / name, 1)
        simstudy.write_stock(small_stock(seed=seed), f"{name}/model")

    def run(study, stock):
        flags = "--stock", f"{stock}/model", "--no-report", "--scheduler", threads.scheduler.address
        status, _, said = call("run", f"{study}/study.toml", *flags)
        return status, said.split()[-1]

    found = [run("a", "a"), run("a", "b"), run("b", "a")]
    assert found[0] == (0, "runs/study-model") and len(set(found)) == 3
    assert run("a", "b") == found[1] and {status for status, _ in found} == {0}


def test_a_fit_leaves_the_tables_of_other_commands_and_they_leave_another_stocks(tmp_path):
    for seed, name in enumerate("ab"):
        simstudy.write_stock(small_stock(seed=seed), tmp_path / name)
    first, second = (simstudy.read_stock(tmp_path / name) for name in "ab")
    out = tmp_path / "out"
    with StockOutput(str(out), "retrospective", first).replacing():
        pass
    (out / "retrospective.csv").write_text("seven peels")
    with (fit := StockOutput(str(out), "fit", first)).replacing():
        pass
    fit.write("retrospective", None)
    assert (out / "retrospective.csv").read_text() == "seven peels"
    with pytest.raises(InputError, match="the fit of another stock"):
        StockOutput(str(out), "residuals", second)
    assert str(tmp_path) not in (out / "fit-inputs.txt").read_text()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("/home/ann/cod/model.RData", "model.RData"),
        ("No such file: '/home/Ann O'Neil/my data/x.csv'", "No such file: 'x.csv'"),
        ("cannot copy /a/b/c to /d/e/f: full", "cannot copy c to f: full"),
        (r"C:\Users\Ann\OneDrive - Marine Institute\cod\cn.dat, line 3", "cn.dat, line 3"),
        (json.dumps({"model": r"D:\work\own.py:Mine"}), '{"model": "own.py:Mine"}'),
        (r"\\server\share\cod", "cod"),
        ("--file catch=c:/data/cn.dat file:///home/ann/run/", "--file catch=cn.dat run/"),
        *((text, text) for text in ("a / b / c", "1/year and F/Fmsy/2", "runs/a/b", "../a/b/c")),
        *((text, text) for text in ("s3://bucket/a/b", "https://ices.dk/a/b", "ab+/cd/ef/gh==")),
    ],
)
def test_an_absolute_path_becomes_its_last_name(text, shown):
    assert without_paths(text) == shown


@given(
    st.lists(
        st.lists(st.text("aå1_.()&,-", min_size=1), min_size=1, max_size=4).map(" ".join),
        min_size=1,
    )
)
def test_no_folder_of_any_path_is_left(folders):
    for root, slash in (("/", "/"), ("C:\\", "\\"), ("C:\\\\", "\\\\")):
        assert without_paths(f"in '{root}{slash.join([*folders, 'x.dat'])}'") == "in 'x.dat'"


def test_a_path_within_the_working_directory_still_works_from_there(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = without_paths({"files": [str(tmp_path / "cod" / "cn.dat")]})["files"][0]
    assert shown.replace("\\", "/") == "cod/cn.dat"


def test_reports_and_comparisons_hold_no_absolute_path(call, tmp_path, threads):
    home = tmp_path / "Ann Private"
    failing = '[estimators.b]\nmodel = "toys.py:Scaled"\nlog = "{}/absent/log"'
    study = toy_study(home, 1, failing.format(home.as_posix()))
    edit(study, lambda text: text.replace('"north-sea-cod"', '"stock"'))
    simstudy.write_stock(small_stock(), home / "stock")
    simstudy.run(study, home / "a/run", client=threads, progress=False)
    shutil.copytree(home / "a", home / "b")
    simstudy.report(home / "a/run")
    assert call("compare-runs", home / "a/run", home / "b/run", "--output", home / "both")[0] == 0
    texts = {
        path: path.read_text("utf-8") for s in ("html", "csv") for path in home.rglob(f"*.{s}")
    }
    assert not [path for path, text in texts.items() if "Private" in text or tmp_path.name in text]
    assert "FileNotFoundError" in texts[home / "a/run/report.html"]
    assert "FileNotFoundError" in texts[home / "a/run/tables/failures.csv"]
    assert "b/run" in texts[home / "both/report.html"]
