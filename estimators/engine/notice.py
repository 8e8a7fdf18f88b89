"""Saying that the wait is for compilation, once it has lasted long enough to be noticed."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

PATIENCE_SECONDS = 2.0
_MESSAGE = "compiling the model; later fits reuse the result"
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
    global _wait
    if _wait.is_running:
        yield
        return
    start, ended = time.monotonic(), threading.Event()
    if start - _wait.last_ended > _PAUSE_SECONDS:
        _wait = _Wait()
    wait = _wait

    def announce() -> None:
        if not wait.is_announced and not ended.wait(PATIENCE_SECONDS - wait.seconds):
            wait.is_announced = True
            _say(_MESSAGE)
        while not ended.wait(_REMINDER_SECONDS):
            _say(f"still compiling, after {wait.seconds + time.monotonic() - start:.0f} seconds")

    wait.is_running, announcer = True, threading.Thread(target=announce, daemon=True)
    announcer.start()
    try:
        yield
    finally:
        ended.set()
        announcer.join()
        wait.last_ended, wait.is_running = time.monotonic(), False
        wait.seconds += wait.last_ended - start


def _say(text: str) -> None:
    from tqdm import tqdm

    with suppress(OSError, ValueError):
        tqdm.write(text, file=sys.stderr)
        sys.stderr.flush()
