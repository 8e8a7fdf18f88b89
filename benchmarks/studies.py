"""The time, memory and files of whole studies, on two workers.

uv run python benchmarks/studies.py [main] [scaling] [million] [index] [--keep DIR]
"""

import argparse
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from itertools import filterfalse
from pathlib import Path

import psutil
import xarray as xr
from timing import PEELS, SAM_SCRIPT, has_sam, warm

import simstudy
from simstudy.bundled import bundled_studies
from simstudy.cluster.local import connection
from simstudy.runner.run import fill_cube
from simstudy.store.output import Output
from simstudy.study.loading import load_study

TOYS = Path(__file__).parents[1] / "tests" / "toy_plugins.py"
COD = Path(__file__).parents[2] / "shared" / "stocks" / "north-sea-cod"


@dataclass(frozen=True)
class Usage:
    """Peak resident memory, in MB."""

    seconds: float
    client: float
    worker: float
    together: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.0f} s, client {self.client:.0f} MB, worker {self.worker:.0f} MB, "
            f"all processes {self.together:.0f} MB"
        )


def measure(*arguments: object, cache: Path | None = None) -> Usage:
    caches = dict.fromkeys(("SIMSTUDY_CACHE", "NUMBA_CACHE_DIR"), str(cache)) if cache else {}
    command = [sys.executable, "-P", "-m", "simstudy", *map(str, arguments)]
    start, client, worker, together = time.perf_counter(), 0, 0, 0
    process = psutil.Popen(
        command, env=os.environ | caches, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        with suppress(psutil.Error):
            own = process.memory_info().rss
            others = [child.memory_info().rss for child in process.children(recursive=True)]
            client, worker = max(client, own), max([worker, *others])
            together = max(together, own + sum(others))
        time.sleep(0.25)
    assert process.returncode == 0, command
    return Usage(time.perf_counter() - start, client / 1e6, worker / 1e6, together / 1e6)


def files(folder: Path) -> int:
    return sum(1 for _ in folder.rglob("*"))


def sam_seconds() -> float:
    """The time of SAM's fit of North Sea cod with its peels, or NaN without SAM or that stock."""
    if not (COD.is_dir() and has_sam()):
        return math.nan
    command = ["Rscript", SAM_SCRIPT, COD, str(PEELS)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return sum(map(float, printed.split()[-2:]))


def main_job(folder: Path) -> None:
    output, before = folder / "misreporting", sam_seconds()
    usage = measure(
        "run", "misreporting", "--workers", 2, "--output", output, cache=folder / "cold"
    )
    progress = simstudy.status(output)
    print(f"misreporting, 300 replicates, cold cache, with its report: {usage}")
    print(f"  {progress.failed} of {progress.total} fits failed; {files(output)} files and folders")
    fitting = float(xr.open_zarr(output / "cube.zarr").seconds.sum()) / 2
    print(
        f"  each worker is fitting for {fitting:.1f} s, or {fitting / usage.seconds:.0%} of that "
        f"time, with the compiling in its first fits; the rest is {usage.seconds - fitting:.1f} s"
    )
    if math.isnan(before):
        print(f"  SAM or {COD} is absent, so there is no ratio to SAM")
        return
    # The machine's speed drifts, so SAM is timed on either side of the study.
    after = sam_seconds()
    print(
        f"  as long as {2 * usage.seconds / (before + after):.1f} SAM fits of North Sea cod with "
        f"{PEELS} peels, which took {before:.2f} s before the study and {after:.2f} s after it"
    )


def scaling(folder: Path) -> None:
    def run(replicates: int, workers: int) -> Usage:
        flags = ["--replicates", replicates, "--workers", workers, "--no-report"]
        return measure(
            "run", "misreporting", "--output", folder / f"{replicates}-{workers}", *flags
        )

    run(1, 1)
    few, many, alone = run(30, 2), run(300, 2), run(300, 1)
    print(f"30 replicates: {few}\n300 replicates: {many}")
    print(f"  {many.seconds / few.seconds:.1f} times as long")
    print(f"300 replicates on one worker: {alone}")
    print(f"  two are {alone.seconds / many.seconds:.2f} times as fast")
    study = load_study("misreporting", replicates=24)
    _, outcomes = fill_cube(study, Output(folder / "share"), connection(2), progress=False)
    # A worker's first batch also loads the libraries.
    fitting, total = (
        sum(getattr(each, name) for each in outcomes[2:]) for name in ("fitting_seconds", "seconds")
    )
    print(
        f"a batch takes {total / len(outcomes[2:]):.1f} s, "
        f"of which {1 - fitting / total:.1%} is outside its fits"
    )


def million(folder: Path) -> None:
    study, output = folder / "million.toml", folder / "million"
    study.write_text(f"""
        stock = "north-sea-cod"
        replicates = 50_000
        operating_models.honest.truth = "{TOYS}:Flat"
        operating_models.fixed = {{ truth = "{TOYS}:Flat", misreporting = "fixed" }}
        estimators.toy = {{ model = "{TOYS}:Scaled", factor = {[1 + n / 10 for n in range(10)]} }}
    """)
    usage = measure("run", study, "--workers", 2, "--output", output, "--no-report")
    print(f"a million trivial fits: {usage}")
    converged = int((xr.open_zarr(output / "cube.zarr").status == 1).sum())
    print(f"  {converged:,} converged, in {files(output):,} files and folders")
    print(f"  their summary: {measure('summary', output, '--csv')}")


def index_rules(folder: Path) -> None:
    """The bundled study `missing-catch`, without the lines of its catch-at-age method."""
    study, output = folder / "index-rules.toml", folder / "index-rules"
    lines = bundled_studies()["missing-catch"].read_text("utf-8").splitlines(keepends=True)
    of_fits = re.compile("SCAA =|method.rho_adjustment|method.intermediate_year")
    study.write_text("".join(filterfalse(of_fits.search, lines)), "utf-8")
    usage = measure("run", study, "--workers", 2, "--output", output)
    count = simstudy.status(output).total
    size = sum(path.stat().st_size for path in output.rglob("*")) / 1e6
    print(f"{count:,} closed loops of 40 years under index rules, with their report: {usage}")
    print(f"  {size:,.0f} MB in {files(output):,} files and folders")
    simulation = (loaded := load_study(study)).kind.simulation(loaded)
    cell, replicates = next(loaded.design.cells()), range(1, 501)
    together = warm(lambda: simulation.records(cell, replicates, {})) / len(replicates)
    alone = warm(lambda: simulation.record(cell, 1, {}))
    print(
        f"  a replicate takes {1000 * together:.2f} ms, and {alone / together:.0f} times that alone"
    )


def main() -> None:
    parts = {"main": main_job, "scaling": scaling, "million": million, "index": index_rules}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="all, if none is named")
    parser.add_argument("--keep", type=Path, help="leave the outputs in this new folder")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(exist_ok=not arguments.keep)
        for name in arguments.parts or parts:
            parts[name](folder)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
