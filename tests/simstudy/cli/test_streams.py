"""A reader that goes away changes neither the work nor the exit status."""

import os
import subprocess

import simstudy
from simstudy.cli import studies
from tests.support import command, toy_study


def unread(*arguments):
    reading, writing = os.pipe()
    os.close(reading)
    try:
        done = subprocess.run(command(*arguments), stdout=writing, stderr=writing, timeout=600)
        return done.returncode
    finally:
        os.close(writing)


def test_a_run_that_nobody_reads_does_its_fits_before_it_exits_with_0(tmp_path):
    assert unread("run", toy_study(tmp_path, 2), "--output", tmp_path / "out", "--no-report") == 0
    assert simstudy.status(tmp_path / "out").pending == 0
    assert unread("status", tmp_path / "out") == 0
    assert unread("status", tmp_path / "absent") == 2


def test_any_other_broken_pipe_is_a_failure(call, tmp_path, monkeypatch):
    def broken(*arguments, **options):
        raise BrokenPipeError(32, "Broken pipe")

    monkeypatch.setattr(studies, "launch", broken)
    status, _, messages = call("run", toy_study(tmp_path), "--output", tmp_path / "out")
    assert status == 1
    assert "Broken pipe" in messages


def test_redirected_output_is_utf_8_whatever_the_code_page(tmp_path):
    options = {"capture_output": True, "env": os.environ | {"PYTHONIOENCODING": "cp1252"}}
    written = subprocess.run(command("new", "Ålesund ★.toml"), cwd=tmp_path, **options)
    refused = subprocess.run(command("status", "Ålesund ★"), cwd=tmp_path, **options)
    assert "Ålesund ★" in (written.stdout + written.stderr).decode("utf-8")
    assert "Ålesund ★" in refused.stderr.decode("utf-8")


def test_a_lack_of_memory_is_a_message(call, monkeypatch):
    def exhausted(arguments):
        raise MemoryError

    monkeypatch.setattr(studies, "run", exhausted)
    status, _, said = call("run", "self-test")
    assert status == 1 and said.startswith("error: this computer ran out of memory")
