"""Tapes and compiled functions, kept on disk so that neither tracing nor compiling is paid twice.

An entry is keyed by the versions, the processor, the source code and the model's structure. It
is checksummed and replaced atomically, and a cache that cannot be used only costs time. Its size
is capped.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
import platformdirs
from llvmlite import binding as llvm

from estimators.engine.native.identity import OUR_SOURCE, described, digest, source_digest
from estimators.engine.native.notice import compiling
from estimators.engine.native.xla import compile_for_cpu, cpu

_QUIET_SECONDS, _LOCK_SECONDS = 120, 600
_MOST_BYTES = 2**30
_KINDS = ("xla", "tape", "nbc")
# Taken now, since the files may be upgraded or edited before this process compiles anything.
_SOURCE = source_digest(*OUR_SOURCE)

Kept = TypeVar("Kept")


def cache_folder() -> Path:
    if chosen := os.environ.get("SIMSTUDY_CACHE"):
        return Path(chosen)
    try:
        return platformdirs.user_cache_path("simstudy", appauthor=False)
    except (RuntimeError, OSError):
        return Path(tempfile.gettempdir()) / "simstudy-cache"  # The user has no home folder.


def compiled(
    function: Callable[..., Any], structure: Any, examples: Sequence[Any], hot: bool
) -> Any:
    """Compile `function` by XLA for arguments shaped like `examples`. Call it within `float64`.

    The cache's key is our own source and `structure`, so those must determine everything that
    `function` closes over.
    """

    # Should JAX move these, the code is compiled in each process.
    def pack(executable: Any) -> Any:
        from jax.experimental.serialize_executable import serialize

        return serialize(executable)

    def restore(parts: Any) -> Any:
        from jax.experimental.serialize_executable import deserialize_and_load

        code, inputs, outputs = parts
        return deserialize_and_load(code, inputs, outputs, backend="cpu", execution_devices=[cpu()])

    leaves, tree = jax.tree.flatten(examples)
    arguments = str(tree), [(np.shape(leaf), np.asarray(leaf).dtype.str) for leaf in leaves]
    path = _path((structure, arguments), ".xla")
    return _kept(path, lambda: compile_for_cpu(function, examples, hot), pack, restore)


def kept_tape(structure: Any, make: Callable[[], Kept]) -> Kept:
    """Cache the result of `make`, which our source and `structure` must determine."""
    return _kept(_path(structure, ".tape"), make, lambda tape: tape, lambda tape: tape)


def _path(structure: Any, suffix: str) -> Path:
    return cache_folder() / entry_name((_SOURCE, described(structure)), suffix)


def entry_name(identity: Any, suffix: str) -> str:
    """The name of the file for this identity, on this processor and with these libraries."""
    return digest((_platform(), identity))[:40] + suffix


def _kept(
    path: Path, make: Callable[[], Kept], pack: Callable[[Kept], Any], restore: Callable[..., Kept]
) -> Kept:
    with suppress(Exception):
        return restore(load(path))
    with compiling(), _exclusive(path):
        with suppress(Exception):
            return restore(load(path))
        made = make()
        with suppress(Exception):
            store(path, pack(made))
    return made


@cache
def _platform() -> str:
    features = ""
    with suppress(RuntimeError):
        features = llvm.get_host_cpu_features().flatten()
    versions = (jax.__version__, jaxlib.__version__, np.__version__, sys.version)
    processor = (llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
    return repr((versions, processor, os.environ.get("XLA_FLAGS")))


@contextmanager
def _exclusive(path: Path) -> Iterator[None]:
    """Let one process compile while the others wait for its result."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        # Where the file system has no locks, each process compiles for itself.
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            lock = FileLock(path.with_suffix(".lock"), fallback_to_soft=False)
            try:
                stack.enter_context(lock.acquire(_QUIET_SECONDS))
            except Timeout:
                print(f"waiting for another process to compile {path}", file=sys.stderr)
                stack.enter_context(lock.acquire(_LOCK_SECONDS - _QUIET_SECONDS))
        yield


def load(path: Path) -> Any:
    """Return what `store` kept. It raises an error for an entry that is absent or damaged."""
    # An entry is code, so only our own or the administrator's is trusted.
    if hasattr(os, "getuid") and path.stat().st_uid not in (os.getuid(), 0):
        raise PermissionError(f"{path} belongs to another user")
    content = path.read_bytes()
    if content[:32] != _checksum(path, content[32:]):
        raise ValueError(f"{path} is damaged")
    with suppress(OSError):
        os.utime(path)
    return pickle.loads(zlib.decompress(content[32:]))


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def store(path: Path, packed: Any) -> None:
    body = zlib.compress(pickle.dumps(packed), 1)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / path.name
        draft.write_bytes(_checksum(path, body) + body)
        draft.replace(path)
    _prune(path.parent)


def _prune(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest fit the cap."""
    entries = []
    for path in (p for kind in _KINDS for p in folder.glob("[0-9a-f]" * 40 + f".{kind}")):
        with suppress(OSError):
            facts = path.stat()
            entries.append((facts.st_mtime, facts.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > _MOST_BYTES:
            with suppress(OSError):
                path.unlink()
                path.with_suffix(".lock").unlink()
