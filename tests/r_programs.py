"""Running R, for the tests that need it and some of its packages."""

import shutil
import subprocess
from functools import cache

import pytest


@cache
def _has(package):
    rscript = shutil.which("Rscript")
    check = [rscript, "-e", f"loadNamespace('{package}')"]
    return bool(rscript) and not subprocess.run(check, capture_output=True).returncode


def need_r(*packages):
    for package in packages:
        if not _has(package):
            pytest.skip(f"R with its package {package} is not installed")


def run_r(program, folder):
    """Run the program in that folder, and return the finished process."""
    (folder / "program.R").write_text(program, "utf-8")
    command = [shutil.which("Rscript"), "program.R"]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
