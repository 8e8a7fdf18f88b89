"""The scheduler, the journal and the store on many workers, with stand-in fits that only wait.

uv run python benchmarks/workers.py [--workers 16 64 256] [--wait MS ...] [--records full bare]

The study is `misreporting`. A `full` record is a copy of a real fit's, and is journalled, scored,
compressed and written. On a cluster each worker would do that on its own core, but here they all
share this machine's. A `bare` record has only a status, and is neither journalled nor scored. That
leaves the cores to what all workers share: the client, the scheduler, and the disk's locks and
files. The benchmark runs on Linux and macOS, and needs 12 GB of memory for 256 workers.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import product
from multiprocessing import forkserver
from pathlib import Path

import dask
import numpy as np
import psutil
from dask.system import CPU_COUNT
from distributed.utils import get_mp_context
from stand_in import StandIns, real_records

from simstudy.cluster.local import free_memory, local_workers
from simstudy.cluster.workers import Workers
from simstudy.processes import code_version, favour_one_core
from simstudy.runner.run import fill_cube
from simstudy.store.output import CUBE, Output
from simstudy.study.loading import load_study
from simstudy.study.study import Study

STUDY, REAL_REPLICATES = "misreporting", 2
MODULES = ["stand_in", "simstudy.runner.task", "pandas", "scipy.optimize"]
# What a forked worker does not share with the others, with its batch.
WORKER_BYTES = 45e6
# Long enough for every periodic task of a nanny.
REST_SECONDS = 5
CROWDED = {
    "distributed.worker.multiprocessing-method": "forkserver",
    # With a hundredth of a core, a worker can take longer than Dask's 30 s to answer.
    "distributed.comm.timeouts.connect": "300s",
    "distributed.comm.timeouts.tcp": "300s",
}


def real_run(folder: Path) -> None:
    flags = ["--replicates", REAL_REPLICATES, "--workers", 1, "--output", folder, "--no-report"]
    command = [sys.executable, "-P", "-m", "simstudy", "run", STUDY, *map(str, flags)]
    subprocess.run(command, check=True, capture_output=True)


@contextmanager
def ready_workers(count: int, real: Path) -> Iterator[Workers]:
    def get_ready() -> None:
        for name in MODULES:
            import_module(name)
        real_records(str(real))
        code_version()

    start = time.perf_counter(), time.process_time()
    with local_workers(count, count) as workers:
        workers.client.run(get_ready)
        wall, serial = time.perf_counter() - start[0], time.process_time() - start[1]
        own = sum(workers.client.run(time.process_time).values())
        print(
            f"started in {wall:.1f} s. Processor time for each: {serial / count:.2f} s in the "
            f"scheduler, and {own / count:.2f} s in itself",
            flush=True,
        )
        yield workers


@contextmanager
def forking() -> Iterator[None]:
    """Have workers forked from one process, so that they share its modules and its memory."""
    with dask.config.set(CROWDED):
        get_mp_context()  # Its first call sets Dask's own list of modules.
        forkserver.set_forkserver_preload(MODULES)
        forkserver.ensure_running()
        # On a cluster, no worker keeps the scheduler from its core. They inherit this priority.
        for child in psutil.Process().children():
            child.nice(19)
        yield


def clocks(processes: list[psutil.Process]) -> np.ndarray:
    """The wall time, and the processor times of the client, the scheduler and the workers.

    The client is this thread. The scheduler's time is that of the rest of this process, and so
    includes the client's messages, the workers' heartbeats and their nannies.
    """
    of_workers = sum(sum(process.cpu_times()[:2]) for process in processes)
    client = time.thread_time()
    return np.array([time.perf_counter(), client, time.process_time() - client, of_workers])


@dataclass(frozen=True)
class Timing:
    """The seconds of one run, and what it made. `held` is the sum of the batches' wall times."""

    preparing: float
    wall: float
    client: float
    scheduler: float
    workers: float
    held: float
    fits: int
    batches: int
    files: int
    size: int


def timed_run(study: Study, workers: Workers, folder: Path) -> Timing:
    processes = [psutil.Process(pid) for pid in workers.client.run(os.getpid).values()]
    readings = []

    @contextmanager
    def connect(tasks: int) -> Iterator[Workers]:
        readings.append(clocks(processes))
        yield workers
        readings.append(clocks(processes))

    start = time.perf_counter()
    _, outcomes = fill_cube(study, Output(folder), connect, cores=len(processes), progress=False)
    fits, held = sum(it.added for it in outcomes), sum(it.seconds for it in outcomes)
    assert fits == study.asked.sum()
    assert sum(it.fitting_seconds for it in outcomes) >= fits * study.kind.seconds
    sizes = [path.stat().st_size for path in (folder / CUBE).glob("*/c.*")]
    shutil.rmtree(folder)
    first, last = readings
    counts = fits, len(outcomes), len(sizes), sum(sizes)
    return Timing(first[0] - start, *(last - first), held, *counts)


def resting_share() -> float:
    """The share of a core that the workers' heartbeats and nannies take when there is no work."""
    start = time.process_time()
    time.sleep(REST_SECONDS)
    return (time.process_time() - start) / REST_SECONDS


def show(run: Timing, count: int, kind: StandIns) -> None:
    rate, ideal = run.fits / run.wall, count / kind.seconds
    serial, own = run.client + run.scheduler, run.workers / run.fits
    lines = [
        f"  {'bare' if kind.is_bare else 'full'} records, waiting {1000 * kind.seconds:g} ms: "
        f"{rate:,.0f} fits a second, {rate / ideal:.0%} of the ideal {ideal:,.0f}",
        f"{run.fits:,} fits in {run.batches} batches took {run.wall:.1f} s, after "
        f"{run.preparing:.1f} s to prepare the cube",
        f"workers held a batch for {run.held / count / run.wall:.0%} of that time, and the run "
        f"took {(serial + run.workers) / run.wall / CPU_COUNT:.0%} of the {CPU_COUNT} cores",
        f"workers: {1000 * own:.2f} ms of processor time a fit, which allows "
        f"{min(CPU_COUNT / own / ideal, 1):.0%} on these cores, and "
        f"{kind.seconds / (kind.seconds + own):.0%} with a core each",
        f"client {1000 * run.client / run.batches:.1f} ms and scheduler "
        f"{1000 * run.scheduler / run.batches:.1f} ms a batch, with the heartbeats of that time; "
        f"together {serial / run.wall:.0%} of one core",
        f"disk: {run.files / run.wall:,.0f} files and {run.size / run.wall / 1e6:.0f} MB a second; "
        f"{run.size / run.fits / 1000:.1f} kB a fit",
    ]
    print("\n    ".join(lines), flush=True)


def benchmark(count: int, real: Path, folder: Path, arguments: argparse.Namespace) -> None:
    print(f"{count} forked workers", end=" ", flush=True)
    if count * WORKER_BYTES > free_memory():
        print(f"need {count * WORKER_BYTES / 1e9:.0f} GB of memory, which is not free")
        return
    study, free = load_study(STUDY, replicates=arguments.replicates), free_memory()
    with forking(), ready_workers(count, real) as workers:
        print(f"  at rest, their heartbeats and nannies take {resting_share():.0%} of one core")
        for wait, records in product(arguments.wait, arguments.records):
            kind = StandIns(str(real), wait / 1000, records == "bare")
            show(timed_run(replace(study, kind=kind), workers, folder), count, kind)
        print(f"  they hold {(free - free_memory()) / 1e9:.1f} GB of memory", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--workers", nargs="+", type=int, default=[16, 64, 256])
    parser.add_argument("--wait", nargs="+", type=float, default=[15.0], help="a fit's time, in ms")
    parser.add_argument("--records", nargs="+", choices=["full", "bare"], default=["full", "bare"])
    parser.add_argument("--replicates", type=int, default=2500, help="each has 12 fits")
    parser.add_argument("--folder", type=Path, help="write under this folder, to try another disk")
    arguments = parser.parse_args()
    # For the process from which workers are forked.
    os.environ["PYTHONPATH"] = str(Path(__file__).parent)
    favour_one_core()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
        real_run(real := Path(scratch, "real"))
        print("One worker in a new process, as in a real run,", end=" ", flush=True)
        with ready_workers(1, real):
            pass
        for count in arguments.workers:
            benchmark(count, real, Path(scratch, "run"), arguments)


if __name__ == "__main__":
    main()
