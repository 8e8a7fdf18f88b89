"""Locks among processes on any number of machines, which a dead holder does not keep."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLease

from simstudy.waiting import announced

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_LEASE_SECONDS = 30.0
_QUIET_SECONDS = 10.0


@contextmanager
def locked(stem: Path) -> Iterator[None]:
    """Hold a file lock, or on a file system without locks a lease that lapses unless renewed."""
    with ExitStack() as held:
        with announced(f"waiting for the lock {stem}, which another run holds", _QUIET_SECONDS):
            try:
                # The library's own fallback is a marker that only its host can reclaim.
                lock = FileLock(f"{stem}.lock", poll_interval=0.2, fallback_to_soft=False)
                held.enter_context(lock)
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                held.enter_context(
                    SoftFileLease(f"{stem}.lease", lease_duration=_LEASE_SECONDS, poll_interval=0.2)
                )
        yield
