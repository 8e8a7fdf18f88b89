"""Saying that the wait is for compilation, once it has lasted long enough to be noticed."""

import gc
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from time import monotonic

PATIENCE_SECONDS = 2.0
_MESSAGE = "compiling the model's code; later fits reuse the result"
# Compilations with less time between them make one wait.
_PAUSE_SECONDS = 10.0
_REMINDER_SECONDS = 30.0


@dataclass
class _Wait:
    seconds: float = 0.0
    last_ended: float = 0.0
    is_announced: bool = False
    is_running: bool = False


_wait = _Wait()


@contextmanager
def compiling() -> Iterator[None]:
    """Announce a long compilation, and pause the garbage collector during it.

    The collector's passes would free little and take seconds.
    """
    global _wait
    if _wait.is_running:
        yield
        return
    start, ended = monotonic(), threading.Event()
    if start - _wait.last_ended > _PAUSE_SECONDS:
        _wait = _Wait()
    wait = _wait

    def announce() -> None:
        left = PATIENCE_SECONDS - wait.seconds
        if not wait.is_announced and (left <= 0 or not ended.wait(left)):
            wait.is_announced = True
            say(_MESSAGE)
        while not ended.wait(_REMINDER_SECONDS):
            say(f"still compiling, after {wait.seconds + monotonic() - start:.0f} seconds")

    wait.is_running, announcer = True, threading.Thread(target=announce, daemon=True)
    announcer.start()
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
        ended.set()
        announcer.join()
        wait.last_ended, wait.is_running = monotonic(), False
        wait.seconds += wait.last_ended - start


def say(text: str) -> None:
    """Print to standard error, over any progress bar, which may be another process's."""
    with suppress(AttributeError, OSError, ValueError):
        if sys.stderr.isatty():
            text = "\r" + text.ljust(shutil.get_terminal_size().columns - 1)
        print(text, file=sys.stderr, flush=True)
