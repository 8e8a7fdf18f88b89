"""The speed of WHAM's model, as ratios to the R package wham from the same run.

    uv run python benchmarks/wham_fits.py [FILE ...]

Each file is a saved WHAM fit, whose model both programs fit from their own starting values.
"""

import argparse
import json
import math
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from cold_and_warm import process
from timing import PEELS, has_r_package, row

from simstudy.processes import WORKER_ENVIRONMENT

WHAM_SCRIPT = Path(__file__).with_name("wham.R")
REFERENCES = ("04-snemayt-naa-iid", "05-gomcod-2dar1")
WARM_CALLS = """
import sys
import simstudy
from timing import PEELS, warm

stock = simstudy.read_stock(sys.argv[1])
print(warm(lambda: simstudy.fit(stock, options={"start": "default"}, peels=PEELS)))
"""


def timings(path: Path, with_wham: bool) -> Iterator[tuple[str, float, float]]:
    """What was timed, our seconds, and WHAM's."""
    for peels in (0, PEELS):
        whole = nll = rho = fitting = math.nan
        if with_wham:
            whole, printed = process("Rscript", WHAM_SCRIPT, path, peels)
            nll, rho, fitting = map(float, printed.split()[-3:])
        with tempfile.TemporaryDirectory() as scratch:
            caches = {name: Path(scratch, name) for name in ("SIMSTUDY_CACHE", "NUMBA_CACHE_DIR")}
            program = Path(sys.executable).with_name("simstudy")
            command = program, "fit", path, "--set", "start=default", "--peels", peels, "--json"
            seconds, printed = process(*command, settings=caches)
            ours = json.loads(printed)
            assert not abs(ours["nll"] - nll) > 1e-3, "the optima differ"
            assert not (peels and abs(ours["mohn"]["ssb"] - rho) > 0.005), "the peels differ"
            yield f"{peels} peels, the first command after installing", seconds, whole
            shutil.rmtree(caches["SIMSTUDY_CACHE"])
            for when in ("on a new model", "again"):
                yield (
                    f"{peels} peels, a command {when}",
                    process(*command, settings=caches)[0],
                    whole,
                )
            if peels:
                settings = caches | WORKER_ENVIRONMENT
                warm = process(sys.executable, "-c", WARM_CALLS, path, settings=settings)[1]
                yield f"{peels} peels, warm", float(warm), fitting


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [Path("../shared/wham", f"{name}.rds") for name in REFERENCES]
    parser.add_argument("files", nargs="*", type=Path, default=usual)
    if not (with_wham := has_r_package("wham")):
        print("WHAM is not installed, so there are no ratios to it.")
    for path in parser.parse_args().files:
        print(path.name)
        for what, seconds, peer in timings(path.resolve(), with_wham):
            row(what, seconds, peer, "times WHAM's speed")


if __name__ == "__main__":
    main()
