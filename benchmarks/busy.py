"""How much slower a warm fit is on a busy machine, in a process that the user started.

    uv run python benchmarks/busy.py [STOCKS] [--rounds N]

STOCKS is the folder of reference stocks. No variable limits any library's threads. Each process
calls `simstudy.fit` in a loop: alone, with a second that does the same, and beside a program that
keeps one core busy. The three take turns, and each figure is the median over the rounds. On two
otherwise idle cores, two at once should take at most 1.2 times as long as one alone.
"""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from timing import PEELS, cost, row

from simstudy.processes import WORKER_ENVIRONMENT

STOCKS = {"north-sea-cod": PEELS, "arctic-haddock": 0, "arctic-cod": 0}
Process = subprocess.Popen[str]

# It gives the mean, since a median would hide the few calls that wait long for a thread.
FITTER = """
import sys
import time
import simstudy

stock, peels = simstudy.read_stock(sys.argv[1]), int(sys.argv[2])
estimate = simstudy.fit(stock, peels=peels)
assert all(fit.converged for fit in (estimate, *estimate.peels))
print("ready", flush=True)
for _ in sys.stdin:
    start, count = time.perf_counter(), 0
    while (seconds := time.perf_counter() - start) < 2:
        simstudy.fit(stock, peels=peels)
        count += 1
    print(seconds / count, flush=True)
"""
BUSY_PROGRAM = """
print("ready", flush=True)
while True:
    pass
"""


@contextmanager
def running(program: str, *arguments: object) -> Iterator[Process]:
    plain = {name: value for name, value in os.environ.items() if name not in WORKER_ENVIRONMENT}
    command = [sys.executable, "-c", program, *map(str, arguments)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, env=plain, stdin=pipe, stdout=pipe, text=True) as process:
        try:
            assert process.stdout.readline() == "ready\n", "the process failed to start"
            yield process
        finally:
            process.kill()


def seconds_per_fit(fitters: Sequence[Process]) -> float:
    """Have the processes fit at the same time, and return the mean of their times."""
    for fitter in fitters:
        print("fit", file=fitter.stdin, flush=True)
    return statistics.mean(float(fitter.stdout.readline()) for fitter in fitters)


def one_round(first: Process, second: Process) -> tuple[float, float, float]:
    alone, together = seconds_per_fit([first]), seconds_per_fit([first, second])
    with running(BUSY_PROGRAM):
        return alone, together, seconds_per_fit([first])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("stocks", nargs="?", type=Path, default=Path("../shared/stocks"))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if not arguments.stocks.is_dir():
        sys.exit(f"{arguments.stocks} is absent.")
    for name, peels in STOCKS.items():
        fitter = FITTER, arguments.stocks / name, peels
        with running(*fitter) as first, running(*fitter) as second:
            rounds = [one_round(first, second) for _ in range(arguments.rounds)]
        alone, together, beside = map(statistics.median, zip(*rounds, strict=True))
        row(f"{name} with {peels} peels, alone", alone)
        cost("  two at once", together, alone, "one alone")
        cost("  beside a busy program", beside, alone, "one alone")


if __name__ == "__main__":
    main()
