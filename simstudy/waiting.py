"""Telling the user what a long wait is for."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

PATIENCE_SECONDS = 30.0
"""How long work may show no progress before it is explained."""
_LONGEST_SILENCE = 900.0


def announce(text: str) -> None:
    """Write the text to standard error, clear of any progress bar."""
    from tqdm import tqdm

    with suppress(OSError, ValueError):
        tqdm.write(text, file=sys.stderr)
        sys.stderr.flush()


def is_watched() -> bool:
    """Whether standard error is redrawn as it is written, in a terminal or a notebook.

    A notebook's is no terminal, but Jupyter and VS Code both return to the start of the line as a
    terminal does. A bar of text therefore needs no widgets, and is still there in a saved notebook.
    """
    ipython = sys.modules.get("IPython")
    return sys.stderr.isatty() or bool(ipython and hasattr(ipython.get_ipython(), "kernel"))


def pauses(first: float) -> Iterator[float]:
    """The seconds between reminders, which grow so that a long wait does not fill a log."""
    while True:
        yield first
        first = min(2 * first, _LONGEST_SILENCE)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} seconds"


@contextmanager
def announced(activity: str, after: float | None = None) -> Iterator[None]:
    """Say what the block is doing, for as long as it keeps the user waiting."""
    start, ended = time.monotonic(), threading.Event()

    def remind() -> None:
        for pause in pauses(after or PATIENCE_SECONDS):
            if ended.wait(pause):
                return
            announce(f"still {activity}, after {duration(time.monotonic() - start)}")

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
