"""The time and memory of `simstudy report` on cubes of up to 1,000 cells by 1,000 replicates.

uv run python benchmarks/report.py [series] [full] [--sizes CELLSxREPLICATES ...] [--keep DIR]

A million fits would take hours, so a small study of North Sea cod is run, and its fits are copied
into the large cube with seeded noise on every value that varies among replicates. The cube is
written by the store, in the batches that a run of that size has.
"""

import argparse
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import simstudy
from simstudy import Estimate, Status, Stock
from simstudy.protocols.estimate import STORED_SERIES
from simstudy.protocols.metric import SHARED_BIOLOGY
from simstudy.runner.preparation import prepare_cube
from simstudy.store.cube import BatchValues, Cube
from simstudy.store.layout import Batch
from simstudy.store.output import CUBE, Output
from simstudy.study.loading import load_study

KINDS = {
    "series": "five series of 52 years with their standard errors; the truth is also at age",
    "full": "those series; N, F, catch and catch scale at 6 ages; 15 parameters; and 7 peels",
}
SIZES = ("200x250", "1000x250", "200x1000", "1000x1000")
REAL_REPLICATES, FAILED_SHARE, SEED = 8, 0.01, 1
MISREPORTING = {
    "none": {},
    "fixed": {"misreporting": {"pattern": "fixed", "low": 1.5, "high": 10, "last_years": 10}},
    "random-walk": {"misreporting": {"pattern": "random-walk", "log_start": 1, "sd": 0.2}},
    "uniform": {"misreporting": {"pattern": "uniform", "low": 1.5, "high": 10, "last_years": 10}},
}
ESTIMATORS: dict[str, dict[str, Any]] = {
    "none": {"model": "sam"},
    "fixed": {"model": "sam-fixed", "last_years": 10},
    "fixed-5": {"model": "sam-fixed", "last_years": 5},
    "random-walk": {"model": "sam-random-walk", "last_years": 10},
    "random-walk-5": {"model": "sam-random-walk", "last_years": 5},
}
YEAR_EFFECT_SDS = [0.0, 0.1, 0.2, 0.3, 0.4]
# The second numeric factor has a level for each of these many cells.
CELLS_A_LEVEL = len(MISREPORTING) * len(ESTIMATORS) * len(YEAR_EFFECT_SDS)
CONSTANT = (
    *SHARED_BIOLOGY,
    *("natural_mortality", "true_natural_mortality", "true_parameter"),
    *("parameter_at_boundary", "redraws", "coverage"),
)
OF_ERRORS = ("mape", "bias", "at_age_mape", "at_age_bias", "advice_error", "mohn_rho")


@dataclass(frozen=True)
class SeriesOnly:
    """Reports only the yearly series of a bundled estimator, as a user's simple one would."""

    bundled: str
    last_years: int = 0

    def fit(self, stock: Stock) -> Estimate:
        options = {"last_years": self.last_years} if self.last_years else {}
        fit = simstudy.fit(stock, self.bundled, options, detail=False)
        if not fit.converged:
            return Estimate(status=fit.status, message=fit.message)
        return Estimate(
            quantities={name: fit.quantities[name] for name in STORED_SERIES},
            log_se={name: fit.log_se[name] for name in STORED_SERIES},
            nll=fit.nll,
        )


def study(kind: str, replicates: int, cells: int = 0) -> dict[str, Any]:
    """Without `cells`, the study has only its operating models and its estimators."""
    models, estimators = MISREPORTING, ESTIMATORS
    if cells:
        multipliers = [1 + level / 4 for level in range(cells // CELLS_A_LEVEL)]
        surveys = {"sd_multiplier": multipliers, "year_effect_sd": YEAR_EFFECT_SDS}
        models = {
            name: {**table, "sampling": {"surveys": surveys}} for name, table in models.items()
        }
    if kind == "series":
        estimators = {
            name: {**table, "model": f"{__file__}:SeriesOnly", "bundled": table["model"]}
            for name, table in estimators.items()
        }
    return {
        "stock": "north-sea-cod",
        "replicates": replicates,
        "seed": SEED,
        "peels": 7 if kind == "full" else 0,
        "evaluation_years": {"last_years": 10},
        "operating_models": models,
        "estimators": estimators,
    }


class Copier:
    """Fills a large cube from the fits of a small one that has its first two factors."""

    def __init__(self, real: xr.Dataset, cube: Cube) -> None:
        self.cube, self.layout = cube, cube.layout
        self.real = {name: real[name].to_numpy() for name in self.layout.variables}
        # Each chunk takes another stretch, so no value is repeated within a file.
        longest = max(math.prod(self.layout.chunk_shape(name)) for name in self.real)
        self.noise = np.exp(np.random.default_rng(SEED).normal(0, 0.03, longest + 2**20))

    def write(self, batch: Batch) -> None:
        random = np.random.default_rng([SEED, batch.number])
        values = BatchValues(self.layout, batch)
        for name in self.layout.variables:
            values.arrays[name] = self._varied(name, self._copied(name, batch), batch, random)
        # All the estimators of a data set have one truth.
        values["truth"][:] = values["truth"][:, :1]
        has_failed = random.random(values["status"].shape) < FAILED_SHARE
        for name in self.layout.variables:
            variable = self.layout.schema[name]
            if not variable.of_data and name not in ("truth", "seconds"):
                values[name][has_failed] = variable.fill
        values["status"][has_failed] = Status.NOT_CONVERGED
        values["message"][has_failed] = "the optimizer stopped before it converged"
        values.write(self.cube)

    def _positions(self, name: str, batch: Batch) -> dict[str, NDArray[Any]]:
        dims = [dim for dim in self.layout.variables[name] if dim in batch.region]
        grids = np.ogrid[tuple(batch.region[dim] for dim in dims)]
        return dict(zip(dims, np.broadcast_arrays(*grids), strict=True))

    def _copied(self, name: str, batch: Batch) -> NDArray[Any]:
        at = self._positions(name, batch)
        cell = (at[dim] for dim in ("operating_model", "estimator") if dim in at)
        return self.real[name][*cell, at["replicate"] % REAL_REPLICATES]

    def _varied(
        self, name: str, values: NDArray[Any], batch: Batch, random: np.random.Generator
    ) -> NDArray[Any]:
        if values.dtype != float or name in CONSTANT:
            return values
        start = random.integers(2**20)
        noise = self.noise[start : start + values.size].reshape(values.shape)
        if name in OF_ERRORS:
            # The numeric factors get effects, for the report to find.
            at = self._positions(name, batch)
            effect = 1 + sum(0.04 * at[dim] for dim in self.layout.factors[2:])
            noise = noise * np.expand_dims(effect, tuple(range(len(at), values.ndim)))
        # A catch scale that is exactly 1 stays so.
        return np.multiply(
            values, noise, out=values, where=values != 1 if "scale" in name else True
        )


def real_fits(kind: str, folder: Path) -> xr.Dataset:
    output = folder / f"{kind}-real"
    simstudy.run(study(kind, REAL_REPLICATES), output, workers=2, progress=False)
    return xr.open_zarr(output / CUBE).load()


def make_cube(kind: str, cells: int, replicates: int, real: xr.Dataset, output: Path) -> None:
    draft = output.with_suffix(".draft")
    shutil.rmtree(draft, ignore_errors=True)
    cube = prepare_cube(Output(draft), load_study(study(kind, replicates, cells)))
    # A third thread works while another waits for the disk.
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(Copier(real, cube).write, cube.layout.batches()))
    draft.rename(output)


@dataclass(frozen=True)
class Usage:
    seconds: float
    cpu_seconds: float
    megabytes: float


# A process inherits its parent's peak memory, so a small one stands between this and the report.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


def measure_report(output: Path) -> Usage:
    """Run the command in a fresh process. Its peak memory is the operating system's count."""
    report = [sys.executable, "-P", "-m", "simstudy", "report", str(output)]
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", _MEASURE, *report], capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if done.returncode:
        sys.exit(done.stderr)
    cpu_seconds, peak = map(float, done.stdout.split())
    return Usage(seconds, cpu_seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6)


def forget_cached(files: list[Path]) -> None:
    """Make Linux drop the files from its memory, so that the report reads them from the disk."""
    for path in files:
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def size(text: str) -> tuple[int, int]:
    cells, replicates = map(int, text.split("x"))
    if cells % CELLS_A_LEVEL or cells < 2 * CELLS_A_LEVEL or replicates < 1:
        raise argparse.ArgumentTypeError(
            f"the cells must be a multiple of {CELLS_A_LEVEL}, from {2 * CELLS_A_LEVEL}"
        )
    return cells, replicates


def benchmark(kind: str, folder: Path, arguments: argparse.Namespace) -> None:
    print(f"{kind}: each fit holds {KINDS[kind]}")
    print(" cells replicates  cube GB  made in s  report s  CPU s  peak MB  fits x  time x  CPU x")
    real, first = None, None
    for cells, replicates in arguments.sizes:
        output, start = folder / f"{kind}-{cells}x{replicates}", time.perf_counter()
        if not output.exists():
            real = real_fits(kind, folder) if real is None else real
            make_cube(kind, cells, replicates, real, output)
        made = time.perf_counter() - start
        files = [path for path in (output / CUBE).rglob("*") if path.is_file()]
        gigabytes = sum(path.stat().st_size for path in files) / 1e9
        if arguments.cold:
            forget_cached(files)
        usage = measure_report(output)
        least_fits, least = first = first or (cells * replicates, usage)
        print(
            f"{cells:6,}{replicates:11,}{gigabytes:9.2f}{made:11.0f}{usage.seconds:10.1f}"
            f"{usage.cpu_seconds:7.1f}{usage.megabytes:9,.0f}{cells * replicates / least_fits:8.1f}"
            f"{usage.seconds / least.seconds:8.1f}{usage.cpu_seconds / least.cpu_seconds:7.1f}",
            flush=True,
        )
        if not arguments.keep:
            shutil.rmtree(output)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("kinds", nargs="*", help="series or full; both, if none is named")
    parser.add_argument(
        "--sizes",
        nargs="+",
        type=size,
        default=list(map(size, SIZES)),
        help=f"the ratios are to the first; by default {' '.join(SIZES)}",
    )
    parser.add_argument("--keep", type=Path, help="leave the cubes in this folder, and reuse them")
    parser.add_argument(
        "--cold", action="store_true", help="read each cube from the disk, not the cache (Linux)"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.kinds) - set(KINDS):
        parser.error(f"there is no kind {unknown.pop()}; choose from {', '.join(KINDS)}")
    with tempfile.TemporaryDirectory() as scratch:
        for kind in arguments.kinds or KINDS:
            benchmark(kind, arguments.keep or Path(scratch), arguments)


if __name__ == "__main__":
    main()
