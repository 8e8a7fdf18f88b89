"""The manual's examples, run in order as a new user would, in an empty folder."""

import re
import shlex
import subprocess
import sys
import tomllib

import pytest

from simstudy.study.loading import load_study
from tests.support import ROOT, cli


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert found, page
    return found


def test_the_study_files_are_valid():
    shapes = [
        load_study(tomllib.loads(text)).design.shape for text in blocks("study-file.md", "toml")
    ]
    assert shapes == [(2, 2, 3), (1, 1, 2, 2)]


@pytest.mark.slow
def test_the_commands_and_programs_run(tmp_path):
    for line in "".join(blocks("tutorial.md", "sh") + blocks("diagnostics.md", "sh")).splitlines():
        done = cli(*shlex.split(line)[1:], cwd=tmp_path)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
    assert (tmp_path / "runs/study/report.html").exists()
    for program in blocks("api.md", "python"):
        (tmp_path / "program.py").write_text(program)
        done = subprocess.run(
            [sys.executable, "program.py"], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
