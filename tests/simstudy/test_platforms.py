"""What Windows does to paths, shells and open files, injected on any system."""

import errno
import os
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import platforms
from simstudy.errors import InputWarning
from simstudy.platforms import command_line
from simstudy.store import output as output_module
from simstudy.store.output import Output
from tests.support import assert_same_cube, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


@pytest.fixture
def windows(monkeypatch):
    for module in (platforms, output_module):
        monkeypatch.setattr(module, "on_windows", lambda: True)


@pytest.fixture
def hold_open(monkeypatch):
    """Makes the replacing and the removal of the files for which `is_held` is true fail."""
    monkeypatch.setattr(platforms, "_RETRY_SECONDS", (0, 0, 0))

    def hold_open(is_held):
        def refusing(action, target_at):
            def refused(*paths, **options):
                target = Path(paths[target_at])
                if is_held(target):
                    raise PermissionError(errno.EACCES, "Access is denied", str(target))
                return action(*paths, **options)

            return refused

        monkeypatch.setattr(Path, "replace", refusing(Path.replace, 1))
        monkeypatch.setattr(Path, "rename", refusing(Path.rename, 0))
        monkeypatch.setattr(Path, "unlink", refusing(Path.unlink, 0))

    return hold_open


@pytest.mark.parametrize(
    ("given", "folder"),
    [
        (r"C:\runs\cod\cube.zarr", r"C:\runs\cod"),
        ("C:\\runs\\cod\\", r"C:\runs\cod"),
        ("runs\\cod\\cube.zarr\\", r"runs\cod"),
        (r"\\server\share\cod\cube.zarr", r"\\server\share\cod"),
        ("C:/", "C:/"),
        ("C://runs/cod", "C://runs/cod"),
        ("file:///C:/my%20runs/cod", "C:/my runs/cod"),
        ("file://C:/runs/cod/cube.zarr", "C:/runs/cod"),
    ],
)
def test_a_windows_path_names_its_folder_and_is_no_url(windows, given, folder):
    assert (Output(given).shown, Output(given).path) == (folder, Path(folder).absolute())


@pytest.mark.skipif(os.name == "nt", reason="a backslash is no part of a name on Windows")
def test_a_backslash_elsewhere_is_part_of_a_name():
    assert Output("a\\").shown == "a\\"
    assert Output("s3://bucket/run/cube.zarr/").location == "s3://bucket/run"


def windows_words(line):
    """Split a command line as Microsoft's C runtime documents it."""
    words, word, quoted, slashes = [], None, False, 0
    for letter in line + " ":
        if letter == "\\":
            slashes += 1
            continue
        if letter == '"':
            word = (word or "") + "\\" * (slashes // 2) + '"' * (slashes % 2)
            quoted ^= slashes % 2 == 0
        elif letter == " " and not quoted:
            words.append((word or "") + "\\" * slashes)
            word = None
        else:
            word = (word or "") + "\\" * slashes + letter
        slashes = 0
    return words


@given(st.lists(st.text("a \\\"'&:", max_size=6), min_size=1, max_size=3))
def test_windows_reads_a_hint_back_as_its_words(words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(platforms, "on_windows", lambda: True)
        assert windows_words(command_line(words)) == words


def test_hints_are_quoted_for_the_platform(windows, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command_line([r"C:\runs\cod", "R&D"]) == r'C:\runs\cod "R&D"'
    assert 'simstudy run "my study.toml" --dry-run' in call("new", "my study.toml")[2]


def test_a_scanner_that_holds_every_file_for_a_moment_costs_nothing(tmp_path, threads, hold_open):
    study, tries = toy_study(tmp_path, 4), Counter()
    simstudy.run(study, tmp_path / "calm", client=threads, progress=False)
    hold_open(lambda path: tries.update([path]) or tries[path] % 3 != 0)
    simstudy.run(study, tmp_path / "out", client=threads, progress=False)
    assert_same_cube(tmp_path / "out", tmp_path / "calm")


def test_a_heartbeat_or_a_journal_that_stays_held_is_not_fatal(tmp_path, threads, hold_open):
    hold_open(lambda path: path.name.startswith("run-") or path.suffix in (".journal", ".hang"))
    for _ in range(2):
        cube = simstudy.run(toy_study(tmp_path, 4), tmp_path / "out", client=threads)
        assert (cube.status == 1).all()


def test_a_table_open_in_a_spreadsheet_is_written_beside_it(tmp_path, threads, hold_open):
    out, held = tmp_path / "out", {"summary.csv", "failures.csv"}
    simstudy.run(toy_study(tmp_path, 2), out, client=threads, progress=False)
    (out / "summary.csv").write_text("old")
    hold_open(lambda path: path.name in held and path.exists())
    with pytest.warns(InputWarning, match=r"summary\.csv is out of date.*summary\.new\.csv"):
        simstudy.report(out)
    assert (out / "summary.csv").read_text() == "old"
    assert "Findings" in (out / "report.html").read_text("utf-8")
    fresh = (out / "summary.new.csv").read_bytes()
    held.clear()
    Output(out).publish("summary.csv", fresh)
    assert [path.name for path in out.glob("summary*")] == ["summary.csv"]
