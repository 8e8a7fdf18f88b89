"""The time limit on a fit.

A fit can hang in compiled code that nothing interrupts, so the watchdog ends the whole worker.
Its nanny starts another, and the next attempt at the batch finds the watchdog's note.
"""

import faulthandler
import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distributed import get_worker

from simstudy.store.output import WORK, Output


def can_restart() -> bool:
    """Whether this is a worker that will be replaced, and runs nothing else meanwhile."""
    try:
        worker = get_worker()
    except ValueError:
        return False
    return bool(worker.nanny) and worker.state.nthreads == 1


class Watchdog:
    def __init__(self, output: Output, batch: int, seconds: float) -> None:
        self.seconds, self.is_on = seconds, can_restart()
        if output.path:
            self.path = output.path / WORK / f"batch-{batch}.hang"
        else:
            digest = hashlib.sha256(output.location.encode()).hexdigest()[:16]
            self.path = Path(tempfile.gettempdir()) / f"simstudy-{digest}-{batch}.hang"
        self._note = self.path.open("ab")
        self.had_struck = self._note.tell() > 0

    @contextmanager
    def watching(self) -> Iterator[None]:
        if self.had_struck:
            self._note.truncate(0)
            self.had_struck = False
        if self.is_on:
            faulthandler.dump_traceback_later(self.seconds, exit=True, file=self._note)
        try:
            yield
        finally:
            if self.is_on:
                faulthandler.cancel_dump_traceback_later()

    def close(self) -> None:
        self._note.close()
        with suppress(OSError):
            self.path.unlink()
