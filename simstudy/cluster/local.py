"""Workers on this machine."""

import logging
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from importlib.machinery import ModuleSpec

import dask
import distributed.system
import psutil
from dask.system import CPU_COUNT
from dask.utils import format_bytes
from distributed import Client, LocalCluster

from simstudy.cluster.head_start import start_method
from simstudy.cluster.workers import KEEP_WORKERS, Connect, Workers
from simstudy.errors import InputError, RunError, warn
from simstudy.processes import ONE_CORE, WORKER_ENVIRONMENT
from simstudy.waiting import announce, announced, duration

WORKER_BYTES = 2**30
"""About the most that a worker holds, which is while it compiles."""
_START_SECONDS = 300
# A nanny starts the next process as soon as the last has ended.
_NO_PROCESS_SECONDS = 20

# A worker's event loop shares a core, and the interpreter lock, with its fits.
_QUIET_WORKERS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    # A fit that holds the interpreter lock is for the time limit to judge.
    "distributed.scheduler.worker-ttl": None,
    "distributed.nanny.pre-spawn-environ": {},
}


def free_memory() -> int:
    """Return the free bytes, within any limit on this process, its container or its job."""
    in_use = psutil.Process().memory_info().rss
    return max(
        min(distributed.system.memory_limit() - in_use, psutil.virtual_memory().available), 0
    )


def default_workers() -> int:
    return max(min(CPU_COUNT, free_memory() // WORKER_BYTES), 1)


@contextmanager
def local_workers(asked: int | None, tasks: int) -> Iterator[Workers]:
    count = _count(asked, tasks)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_QUIET_WORKERS | KEEP_WORKERS | start_method()))
        stack.enter_context(_main_script_hidden())
        stack.enter_context(_environment(ONE_CORE))
        # Workers import from their folder, so it must be one that no other user can write to.
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="simstudy-", ignore_cleanup_errors=True)
        )
        try:
            with announced("starting the workers"):
                cluster = _cluster(count, scratch)
                stack.callback(_stop, cluster)
                client = stack.enter_context(Client(cluster, set_as_default=False))
        except (RuntimeError, OSError) as error:
            cause = error.__cause__ or error
            raise RunError(f"the workers could not be started: {cause!r}") from None
        restarts = _Restarts(cluster)
        yield Workers(client, restarts.check, restarts.awaited)


def _count(asked: int | None, tasks: int) -> int:
    count, free = min(asked or default_workers(), tasks), free_memory()
    memory = (
        f"{format_bytes(free)} of memory is free, and each may need {format_bytes(WORKER_BYTES)}"
    )
    if not asked and count < min(CPU_COUNT, tasks):
        announce(f"Using {count} of {CPU_COUNT} cores for workers: {memory}. See --workers.")
    elif count * WORKER_BYTES > free:
        announce(f"The workers may run out of memory: {memory}.")
    return count


def _cluster(count: int, scratch: str) -> LocalCluster:
    return LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        # Dask would pause a worker near its limit until it spills data, and ours hold none.
        memory_limit=0,
        env={name: os.environ.get(name, value) for name, value in WORKER_ENVIRONMENT.items()},
        host="127.0.0.1",
        # Loopback is open to every user of the machine.
        security=True,
        local_directory=scratch,
        death_timeout=_START_SECONDS,
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )


class _Restarts:
    """Tells a slow restart, which is waited for, from one that has failed."""

    def __init__(self, cluster: LocalCluster) -> None:
        self.cluster = cluster
        self.had_process = self.had_worker = time.monotonic()

    def _alive(self) -> int:
        return sum(nanny.is_alive() for nanny in list(self.cluster.workers.values()))

    def awaited(self) -> str:
        starting = self._alive() - len(self.cluster.scheduler.workers)
        return f"{starting} of the workers to restart" if starting > 0 else ""

    def check(self) -> None:
        now = time.monotonic()
        if self.cluster.scheduler.workers:
            self.had_process = self.had_worker = now
        elif self._alive():
            self.had_process = now
        if now - self.had_process > _NO_PROCESS_SECONDS or now - self.had_worker > _START_SECONDS:
            waited = duration(now - self.had_worker)
            raise RunError(
                f"every worker has ended, and none has restarted in {waited}; "
                "the machine may be out of memory, or the installation may have changed"
            )


def _stop(cluster: LocalCluster) -> None:
    # Dask's notice of a killed worker has a traceback, and can outlast silence_logs.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    # All is journalled, so there is no call to wait for a fit to end.
    for nanny in list(cluster.workers.values()):
        nanny.close_gracefully()
        if nanny.is_alive() and (pid := nanny.pid):
            with suppress(psutil.Error):
                psutil.Process(pid).kill()
    with suppress(Exception):
        cluster.close(timeout=10)


@contextmanager
def _environment(defaults: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables within the block only, for the workers to inherit."""
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep each new worker from running the user's script again, if it has no main guard.

    Python runs the script by its file or its name, unless the name is that of a `__main__` module.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    package = f"{spec.parent}." if spec and spec.parent else ""
    main.__spec__ = ModuleSpec(f"{package}__main__", spec and spec.loader)
    try:
        yield
    finally:
        main.__spec__ = spec


def connection(workers: int | None = None, client: Client | str | None = None) -> Connect:
    """Return a way to connect to a client, a scheduler's address, or else local workers."""
    if workers is not None and client is not None:
        raise InputError("give a number of workers or a scheduler, not both")
    if workers is not None and not 1 <= workers <= 4096:
        raise InputError(f"the number of workers is {workers}, but must be from 1 to 4096")
    if isinstance(client, str):
        return partial(_join, client)
    if client is not None:
        return lambda tasks: nullcontext(Workers(client, awaited=partial(_planned, client)))
    return partial(local_workers, workers)


def _planned(client: Client) -> str:
    missing = len(getattr(client.cluster, "plan", ())) - len(
        getattr(client.cluster, "observed", ())
    )
    return f"{missing} workers that the cluster has asked for" if missing > 0 else ""


@contextmanager
def _join(address: str, tasks: int) -> Iterator[Workers]:
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.scheduler.address.startswith(("tls://", "wss://", "inproc://")):
            warn(
                f"the scheduler at {address} does not use TLS, so whoever can reach it can run "
                "code on its workers, and in this process"
            )
        if not client.nthreads():
            announce("the scheduler has no workers yet; waiting for some")
        yield Workers(client)
