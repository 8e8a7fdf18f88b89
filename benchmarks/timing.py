"""What the benchmarks share: timing, finding SAM and WHAM, and printing a row."""

import math
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

SAM_SCRIPT = Path(__file__).with_name("sam.R")
PEELS = 7


def warm(work: Callable[[], object], seconds: float = 1.5) -> float:
    """The median time of the calls after a first, over about that many seconds."""
    work()
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def has_sam() -> bool:
    return has_r_package("stockassessment")


def has_r_package(name: str) -> bool:
    command = ["Rscript", "-e", f"library({name})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def row(
    what: str, seconds: float, peer: float = math.nan, words: str = "times SAM's speed"
) -> None:
    ratio = "" if math.isnan(peer) else f"{peer:8.2f} s {peer / seconds:7.1f} {words}"
    print(f"{what:52}{1000 * seconds:9.1f} ms {ratio}", flush=True)


def cost(what: str, seconds: float, base: float, of: str) -> None:
    print(f"{what:52}{1000 * seconds:9.1f} ms {'':11}{seconds / base:7.2f} times {of}", flush=True)
