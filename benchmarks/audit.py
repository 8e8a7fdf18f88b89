"""The time of an audit on two workers, with a warm cache, beside that of one fit.

uv run python benchmarks/audit.py [STOCK] [--keep DIR]
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

from studies import measure

import simstudy
from simstudy.processes import favour_one_core


def warm_fit_seconds(location: Path) -> float:
    stock, times = simstudy.read_stock(location), []
    for _ in range(21):
        start = time.perf_counter()
        simstudy.fit(stock)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stock", nargs="?", type=Path, default="../shared/stocks/north-sea-cod")
    parser.add_argument("--keep", type=Path, help="leave the outputs in this new folder")
    arguments = parser.parse_args()
    favour_one_core()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(exist_ok=not arguments.keep)
        audit = "audit", arguments.stock, "--workers", 2, "--output"
        print(f"filling the cache: {measure(*audit, folder / 'first', '--replicates', 1)}")
        fit = warm_fit_seconds(arguments.stock)
        print(f"one warm fit: {1000 * fit:.0f} ms")
        for name, flags in (("quick", ["--quick"]), ("whole", [])):
            usage = measure(*audit, folder / name, *flags)
            print(f"{name}: {usage}; as long as {usage.seconds / fit:,.0f} fits", flush=True)


if __name__ == "__main__":
    main()
