"""A head start for the workers of a command, on Linux.

A new worker spends seconds on loading libraries, and can begin only when the command has loaded its
own and has checked the study. So the command first starts a fork server, which loads them once, on
another core, in the meantime. Each worker is then a copy of that server, and is ready at once.

A server keeps the code and the environment with which it began, so a Python session, in which
those may change between runs, has none. Windows cannot fork, and macOS cannot do so safely.
This module imports nothing heavy.
"""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

SAFE_PATH = "PYTHONSAFEPATH"
_TEMPLATE = "simstudy.cluster.template"
_servers: list[Any] = []


def start_method() -> dict[str, str]:
    """Dask's setting by which new workers come from the server, if there is one."""
    return {"distributed.worker.multiprocessing-method": "forkserver"} if _servers else {}


@contextmanager
def head_start() -> Iterator[None]:
    """Keep a server for the block. If it cannot be started, workers load their own libraries."""
    # The server does not look in the working folder, where `python -m` may have found our code.
    is_installed = sys.flags.safe_path or Path(sys.path[0]) != Path(__file__).parents[2]
    if sys.platform == "linux" and is_installed:
        with suppress(OSError, AttributeError):
            _servers.append(_started())
    try:
        yield
    finally:
        # It would otherwise finish loading first, and keep the reader of our output waiting.
        # Its number is read only now, because Python replaces a server that has died.
        if _servers and (pid := getattr(_servers.pop(), "_forkserver_pid", None)):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


def _started() -> Any:
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload([_TEMPLATE])
    before = os.environ.get(SAFE_PATH)
    # Or a file of the user's, such as random.py, could be imported in place of a library.
    os.environ[SAFE_PATH] = before or _TEMPLATE
    try:
        forkserver.ensure_running()
    finally:
        if not before:
            del os.environ[SAFE_PATH]
    return forkserver._forkserver
