"""The file by which a run shows that it is alive, and how fast it goes."""

import json
import time
from contextlib import suppress

from simstudy.store.output import WORK, Output

_BEAT_SECONDS, _SILENT_SECONDS = 5, 30


def run_marker(run: str) -> str:
    return f"{WORK}/run-{run}.json"


class Heartbeat:
    """A run's sign of life. Only `status` needs it, so a beat that fails to write is skipped."""

    def __init__(self, output: Output, run: str) -> None:
        self.output, self.name = output, run_marker(run)
        self.started, self.beaten = time.time(), 0.0
        # Workers look for this file, so it is made in a way that no scanner can refuse.
        output.touch(self.name)
        self.beat(0)

    def beat(self, fits: int) -> None:
        if time.time() - self.beaten > _BEAT_SECONDS:
            state = {"started": self.started, "beaten": time.time(), "added": fits}
            with suppress(OSError):
                self.output.write(self.name, json.dumps(state).encode())
            self.beaten = time.time()

    def close(self) -> None:
        with suppress(OSError):
            self.output.remove(self.name)


def active_runs(output: Output) -> list[float]:
    """Return the speed, in fits per second, of each run with a recent heartbeat."""
    rates = []
    for name in output.names(WORK):
        if name.startswith("run-"):
            with suppress(ValueError, KeyError, OSError):
                state = json.loads(output.read(f"{WORK}/{name}") or b"")
                if time.time() - state["beaten"] < _SILENT_SECONDS:
                    rates.append(state["added"] / max(state["beaten"] - state["started"], 1e-9))
    return rates
