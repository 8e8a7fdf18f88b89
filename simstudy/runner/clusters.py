"""Choosing a run's workers: a client or a scheduler of the user's, or processes on this machine."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from distributed import Client

from simstudy.errors import InputError
from simstudy.remarks import warn
from simstudy.runner.local import local_workers
from simstudy.runner.workers import Connect, Workers
from simstudy.waiting import announce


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
