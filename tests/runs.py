"""Toy studies that meet trouble, and the means to watch their runs from outside."""

import os
import subprocess
import time

import psutil

from tests.support import command, toy_study


def troubled(folder, *troubles):
    tables = (
        f'[estimators."{t}"]\nmodel = "toys.py:Troubled"\ntrouble = "{t}"\n'
        f'cure = "{folder.as_posix()}/cure"\nlog = "{folder.as_posix()}/log"\n'
        for t in troubles
    )
    return toy_study(folder, 3, "".join(tables))


def logged_estimator(folder, option):
    """The table of an estimator whose fits `fits_made` counts."""
    log = (folder / "log").as_posix()
    return f'[estimators.b]\nmodel = "toys.py:Scaled"\nlog = "{log}"\n{option}\n'


def slow(folder, replicates, seconds):
    return toy_study(
        folder,
        replicates,
        logged_estimator(folder, f"seconds = {seconds}"),
    )


def fits_made(folder):
    return len((folder / "log").read_text().split()) if (folder / "log").exists() else 0


def start(study, output, *flags, **options):
    arguments = command("run", study, "--output", output, "--no-report", *flags)
    return subprocess.Popen(
        arguments, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def living_in_session(pid):
    def is_member(process):
        try:
            return os.getsid(process.pid) == pid and process.status() != psutil.STATUS_ZOMBIE
        except (OSError, psutil.Error):
            return False

    return [process for process in psutil.process_iter() if is_member(process)]


def is_worker(process, client_pid):
    """Whether the process was spawned as a worker, or was forked by the client's fork server."""
    words = " ".join(process.cmdline())
    return "spawn_main" in words or ("forkserver" in words and process.ppid() != client_pid)


def one_model(study):
    """Without the honest operating model."""
    honest = '[operating_models.honest]\ntruth = "toys.py:Flat"'
    study.write_text(study.read_text().replace(honest, ""))
    return study
