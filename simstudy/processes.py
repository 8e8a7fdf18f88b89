"""Settings and facts of the processes that simstudy owns. It imports nothing heavy."""

import gc
import hashlib
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from simstudy.version import __version__

ONE_CORE = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "JAX_CPU_ENABLE_ASYNC_DISPATCH": "0",
}

# Or XLA starts a thread for every core of the node. A lone process compiles faster with them.
WORKER_ENVIRONMENT = ONE_CORE | {"PJRT_NPROC": "1"}


def favour_one_core(settings: Mapping[str, str] = ONE_CORE) -> None:
    """Limit the libraries not yet loaded to one thread, since a fit is too small to share."""
    for name, value in settings.items():
        os.environ.setdefault(name, value)


def collect_rarely() -> None:
    """Collect garbage less often, since it takes a tenth of the time to load the libraries."""
    gc.set_threshold(50_000)


@cache
def code_version() -> str:
    """The version, with a hash that tells apart two states of the source under one number."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for package in ("simstudy", "estimators", "operating_models"):
        for path in sorted((root / package).rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"
