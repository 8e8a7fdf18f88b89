"""Workers on this machine, or on a scheduler that is already running."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from simstudy.errors import InputError
from simstudy.processes import ONE_CORE
from simstudy.runner.run import Connect, Workers

# A worker's event loop shares a core, and the interpreter lock, with its fits.
_QUIET_WORKERS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "1s",
    # A fit that holds the interpreter lock is for the time limit to judge.
    "distributed.scheduler.worker-ttl": None,
    "distributed.nanny.pre-spawn-environ": {},
}


def connection(workers: int | None = None, client: Client | str | None = None) -> Connect:
    """To a client, to a scheduler's address, or else to local workers, by default one a core."""
    if workers is not None and client is not None:
        raise InputError("give a number of workers or a scheduler, not both")
    if workers is not None and not 1 <= workers <= 4096:
        raise InputError(f"the number of workers is {workers}, but must be from 1 to 4096")
    if isinstance(client, str):
        return partial(_join, client)
    if client is not None:
        return lambda tasks: nullcontext(Workers(client))
    return partial(_local, workers or CPU_COUNT)


@contextmanager
def _join(address: str, tasks: int) -> Iterator[Workers]:
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print("the scheduler has no workers yet; waiting for some", file=sys.stderr)
        yield Workers(client)


@contextmanager
def _local(count: int, tasks: int) -> Iterator[Workers]:
    with dask.config.set(_QUIET_WORKERS), _main_script_hidden(), _environment(ONE_CORE):
        cluster = LocalCluster(
            n_workers=min(count, tasks),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
        try:
            with Client(cluster, set_as_default=False) as client:
                yield Workers(client)
        finally:
            # Dask's notice of a killed worker has a traceback, and can outlast silence_logs.
            logging.getLogger("distributed.batched").setLevel(logging.WARNING)
            # All is journalled, so there is no call to wait for a fit to end.
            for nanny in list(cluster.workers.values()):
                nanny.status = type(nanny.status).closing_gracefully
                with suppress(Exception):
                    nanny.process.process._process.kill()
            with suppress(Exception):
                cluster.close(timeout=10)


@contextmanager
def _environment(defaults: dict[str, str]) -> Iterator[None]:
    """For the workers to inherit, and no longer."""
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Or each new worker would run the user's script again, unless it guards against that."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, object] = {
        name: main[name] for name in ("__file__", "__spec__") if name in main
    }
    main.update(dict.fromkeys(saved))
    try:
        yield
    finally:
        main.update(saved)
