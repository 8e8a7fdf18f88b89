"""The time limit on a fit.

A fit can hang in compiled code that nothing interrupts, so the watchdog ends the whole worker.
Its nanny starts another, and the next attempt at the batch finds the watchdog's note: a line with
the number of the fit under way, and below it, if the watchdog struck, the threads' tracebacks.
"""

import faulthandler
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distributed import get_worker

from simstudy.platforms import patiently
from simstudy.store.output import WORK, Output

# For a note to reach a URL, before the watchdog strikes without it.
_UPLOAD_SECONDS = 10


def can_restart() -> bool:
    """Whether this is a worker that will be replaced, and runs nothing else meanwhile."""
    try:
        worker = get_worker()
    except ValueError:
        return False
    return bool(worker.nanny) and worker.state.nthreads == 1


def _creating(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o666)


class Watchdog:
    """Ends the worker when a fit passes the time limit.

    `timed_out` is the fit at which it ended the last attempt, and `was_cut_short` says whether that
    attempt died for any reason.
    """

    def __init__(self, output: Output, batch: int | str, run: str, seconds: float) -> None:
        self.output, self.seconds, self.is_on = output, seconds, can_restart()
        self.name = f"{WORK}/batch-{batch}.hang"
        if output.path:
            self.path = output.path / self.name
        else:
            self.path = Path(tempfile.gettempdir()) / f"simstudy-{run}-{batch}.hang"
        self._note = patiently(lambda: open(self.path, "r+b", buffering=0, opener=_creating))  # noqa: SIM115
        self._uploaded = None if output.path else output.read(self.name)
        fit, _, strike = (self._uploaded or self._note.read()).partition(b"\n")
        self.was_cut_short = self._has_old_note = bool(fit or strike)
        self.timed_out = int(fit) if fit.isdigit() and strike else None

    @contextmanager
    def watching(self, fit: int) -> Iterator[None]:
        """Time one fit. This clears the last note, so the journal must already hold its news."""
        if self._has_old_note:
            self._clear()
        if not self.is_on:
            yield
            return
        # Lines of one length overwrite each other. Truncating would ask a shared disk's server.
        self._note.seek(0)
        self._note.write(b"%012d\n" % fit)
        # The batch may go to a worker on another machine, which sees only the URL.
        timer = None if self.output.path else threading.Timer(self.seconds, self._strike, [fit])
        seconds = self.seconds + (_UPLOAD_SECONDS if timer else 0)
        faulthandler.dump_traceback_later(seconds, exit=True, file=self._note)
        if timer:
            timer.start()
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()
            if timer:
                timer.cancel()

    def _strike(self, fit: int) -> None:
        try:
            self._note.write(b"Timeout\n")
            self.output.write(self.name, b"%d\nTimeout\n" % fit)
        finally:
            os._exit(1)

    def _clear(self) -> None:
        self._note.truncate(0)
        self._has_old_note = False
        if self._uploaded:
            self.output.remove(self.name)
            self._uploaded = None

    def close(self) -> None:
        self._clear()
        self._note.close()
        with suppress(OSError):
            self.path.unlink()
