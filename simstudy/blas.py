"""Keeping the libraries of linear algebra (BLAS) to one thread for the length of our calls.

Our matrices are too small to share out, and a pool's idle threads spin, so on a busy machine they
take the processor from the fit. NumPy and SciPy each load their own library, with its own pool.

    with one_blas_thread: ...      # or as a decorator, @one_blas_thread

Most libraries have one setting for the whole process. So the first thread to enter notes the
user's setting, and the last to leave restores it. threadpoolctl's own context manager does not
count its users, and takes a millisecond to find the libraries.
"""

import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import OpenBLASController, ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass
class _Limit:
    """A library's limit, with the setting that it replaced and the threads that rely on it."""

    library: Any
    setting: int | None
    holders: set[int] = field(default_factory=set)


class _Entries(threading.local):
    """How deeply this thread's calls are nested, and how many modules it last saw loaded."""

    depth = 0
    module_count = 0


class _OneBlasThread:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries = _Entries()
        self._libraries: list[Any] = []
        self._module_count = 0
        self._limits: dict[tuple[str, int | None], _Limit] = {}

    def __enter__(self) -> None:
        entries = self._entries
        # An import may have loaded a library, even since the enclosing call began.
        if not entries.depth or entries.module_count != len(sys.modules):
            entries.module_count = len(sys.modules)
            with self._lock:
                self._hold(threading.get_ident())
        entries.depth += 1

    def __exit__(self, *error: object) -> None:
        self._entries.depth -= 1
        if not self._entries.depth:
            with self._lock:
                self._release(threading.get_ident())

    def __call__(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def limited(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            with self:
                return function(*arguments, **keywords)

        return limited

    def __reduce__(self) -> str:
        """Travel to a worker by name, since each process has its own."""
        return "one_blas_thread"

    def _hold(self, thread: int) -> None:
        if (count := len(sys.modules)) != self._module_count:
            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            self._module_count = count
        for library in self._libraries:
            key = library.filepath, thread if _is_set_by_thread(library) else None
            if key not in self._limits:
                self._limits[key] = _Limit(library, library.num_threads)
                _set_threads(library, 1)
            self._limits[key].holders.add(thread)

    def _release(self, thread: int) -> None:
        # Two libraries may share a setting, of which only the first has noted the user's value.
        for key, limit in reversed(list(self._limits.items())):
            limit.holders.discard(thread)
            if not limit.holders:
                _set_threads(limit.library, limit.setting)
                del self._limits[key]


def _is_set_by_thread(library: Any) -> bool:
    """Whether each thread has its own setting. OpenMP's is of the whole process on Windows."""
    if library.internal_api == "openblas":
        return library.threading_layer == "openmp" and sys.platform != "win32"
    return library.internal_api == "mkl"


def _set_threads(library: Any, count: int | None) -> None:
    if library.num_threads not in (count, None):
        library.set_num_threads(count)
        # Or threadpoolctl would ignore every other thread, and another may be the last to leave.
        OpenBLASController.clear_controlling_thread()


one_blas_thread = _OneBlasThread()
"""A context manager and decorator, which may be nested and used by several threads at once."""
