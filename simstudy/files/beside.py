"""The files that options name, which are looked for beside the study file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from simstudy.errors import InputError

Location = str | os.PathLike[str]

_folder: ContextVar[Path] = ContextVar("study folder", default=Path())
_named: ContextVar[set[Path] | None] = ContextVar("named files", default=None)


def as_path(location: str | os.PathLike[str]) -> Path:
    if "\0" in (text := os.fspath(location)):
        raise InputError(f"{text!r}: a path cannot hold a null character")
    return Path(os.path.expanduser(text))  # noqa: PTH111 (never raises)


@contextmanager
def files_beside(folder: Path) -> Iterator[None]:
    """Within the block, look in `folder` for any plug-in or table that an option names."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def study_folder() -> Path:
    return _folder.get()


def named_file(name: str | Path) -> Path:
    """Return the path of a data file that an option names."""
    path = study_folder() / as_path(name)
    if (named := _named.get()) is not None:
        named.add(path)
    return path


@contextmanager
def files_named() -> Iterator[set[Path]]:
    """Gather the data files that the block's options name, so that workers can be sent them."""
    named: set[Path] = set()
    token = _named.set(named)
    try:
        yield named
    finally:
        _named.reset(token)
