"""From the first command after an installation to warm fits, as ratios to SAM from the same run.

    uv run python benchmarks/cold_and_warm.py [STOCKS] [--rounds N] [--no-study]

STOCKS is the folder of reference stocks. Every time is of a new process that may use all cores.
The two programs take turns, and each figure is the median over the rounds.
"""

import argparse
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from studies import main_job
from timing import PEELS, SAM_SCRIPT, has_sam

from simstudy.processes import WORKER_ENVIRONMENT

STOCKS = {"north-sea-cod": PEELS, "north-sea-herring": 0, "arctic-haddock": 0, "arctic-cod": 0}

WARM_CALLS = """
import sys
import simstudy
from simstudy.plugins.assessment import Assessment
from simstudy.protocols.estimator import Request
from timing import warm

stock, peels = simstudy.read_stock(sys.argv[1]), int(sys.argv[2])
assessment = Assessment.of({"model": "sam"})
on_worker = lambda: assessment(stock, Request(peels=peels))
work = on_worker if sys.argv[3] == "worker" else lambda: simstudy.fit(stock, peels=peels)
estimate = work()
assert all(each.converged for each in (estimate, *estimate.peels))
print(warm(work))
"""


def process(*command: object, settings: Mapping[str, object] = {}) -> tuple[float, str]:
    """Its seconds, and what it printed."""
    plain = {name: value for name, value in os.environ.items() if name not in WORKER_ENVIRONMENT}
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)),
        env=plain | {name: str(value) for name, value in settings.items()},
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - start, done.stdout


def one_round(folder: Path, peels: int, with_sam: bool) -> Iterator[tuple[str, float, float]]:
    """What was timed, our seconds, and SAM's."""
    whole = nll = fitting = math.nan
    if with_sam:
        whole, printed = process("Rscript", SAM_SCRIPT, folder, 0)
        if peels:
            printed = process("Rscript", SAM_SCRIPT, folder, peels)[1]
        nll, *seconds = map(float, printed.split()[-3:])
        fitting = sum(seconds)
    with tempfile.TemporaryDirectory() as scratch:
        caches = {name: Path(scratch, name) for name in ("SIMSTUDY_CACHE", "NUMBA_CACHE_DIR")}
        command = Path(sys.executable).with_name("simstudy"), "fit", folder, "--json"
        seconds, printed = process(*command, settings=caches)
        assert not with_sam or abs(json.loads(printed)["nll"] - nll) < 1e-3, "the optima differ"
        yield "command, the first after installing", seconds, whole
        shutil.rmtree(caches["SIMSTUDY_CACHE"])
        yield "command, on a new model", process(*command, settings=caches)[0], whole
        yield "command, again", process(*command, settings=caches)[0], whole
        for way, settings in (("worker", WORKER_ENVIRONMENT), ("simstudy.fit", {})):
            arguments = sys.executable, "-c", WARM_CALLS, folder, peels, way
            seconds = float(process(*arguments, settings=caches | settings)[1])
            yield f"warm{f' with {peels} peels' * bool(peels)}, {way}", seconds, fitting


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("stocks", nargs="?", type=Path, default=Path("../shared/stocks"))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-study", action="store_true")
    arguments = parser.parse_args()
    if not arguments.stocks.is_dir():
        sys.exit(f"{arguments.stocks} is absent.")
    if not (with_sam := has_sam()):
        print("SAM is not installed, so there are no ratios to it.")
    for name, peels in STOCKS.items():
        times = defaultdict(list)
        for _ in range(arguments.rounds):
            for what, *pair in one_round(arguments.stocks.resolve() / name, peels, with_sam):
                times[what].append(pair)
        for what, pairs in times.items():
            ours, sams = map(statistics.median, zip(*pairs, strict=True))
            low, *_, high = sorted([a / b for a, b in pairs] * 2)
            ratio = f"{ours / sams:.2f} times as long ({low:.2f} to {high:.2f})"
            if what.startswith("warm"):
                ratio = f"{sams / ours:.0f} times as fast ({1 / high:.0f} to {1 / low:.0f})"
            beside = f"  SAM {sams:6.2f} s  {ratio}" * with_sam
            print(f"{name:18} {what:36} {ours:7.3f} s{beside}", flush=True)
    if not arguments.no_study:
        with tempfile.TemporaryDirectory() as folder:
            main_job(Path(folder))


if __name__ == "__main__":
    main()
