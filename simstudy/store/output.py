"""The folder or URL that a run writes to."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from simstudy.errors import InputError

WORK = ".simstudy"
"""Holds locks and journals, and marks a folder as ours."""


class Output:
    """Files are named by their path within it, and each is replaced whole or not at all."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location).removeprefix("file://").rstrip("/") or "/"
        text = text.removesuffix("/cube.zarr") if text != "cube.zarr" else "."
        self.shown = text
        self.path = None if "://" in text else Path(text).expanduser().absolute()
        self.location = str(self.path or text)

    def _remote(self, name: str) -> tuple[Any, str]:
        import fsspec

        try:
            return fsspec.core.url_to_fs(f"{self.location}/{name}".rstrip("/"))
        except (ImportError, ValueError) as error:
            raise InputError(f"{self.shown}: cannot be opened: {error}") from None

    def names(self, folder: str = "") -> list[str]:
        with suppress(FileNotFoundError):
            if self.path:
                return sorted(each.name for each in (self.path / folder).iterdir())
            system, path = self._remote(folder)
            system.invalidate_cache()
            return sorted(
                each.rstrip("/").rpartition("/")[2] for each in system.ls(path, detail=False)
            )
        return []

    def read(self, name: str) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.path:
                return (self.path / name).read_bytes()
            system, path = self._remote(name)
            return system.cat_file(path)
        return None

    def write(self, name: str, content: bytes) -> None:
        if not self.path:
            system, path = self._remote(name)
            with suppress(OSError):
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
            system.pipe_file(path, content)
            return
        target, draft = self.path / name, self.path / WORK / f"{uuid.uuid4().hex}.draft"
        for folder in (draft.parent, target.parent):
            folder.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                # Or a node that dies could leave the new name on no content.
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            if self.path:
                (self.path / name).unlink()
            else:
                system, path = self._remote(name)
                system.rm_file(path)

    @contextmanager
    def lock(self, name: str) -> Iterator[None]:
        """Held until the block or the process ends. A URL has no locks."""
        if not self.path:
            yield
            return
        with FileLock(self.path / WORK / f"{name}.lock", poll_interval=0.2):
            yield

    def claim(self, *, holds_our_cube: bool = False) -> None:
        """Make it ours, unless it holds somebody else's files."""
        try:
            names = set(self.names()) - {".DS_Store", "Thumbs.db"}
            if names and WORK not in names and not holds_our_cube:
                raise InputError(
                    f"{self.shown}: it holds files that simstudy did not write; "
                    "choose a new or empty folder"
                )
            if self.path:
                (self.path / WORK).mkdir(parents=True, exist_ok=True)
            else:
                self.write(f"{WORK}/claimed", b"")
        except OSError as error:
            raise InputError(
                f"{self.shown}: cannot be used as a folder: {error.strerror or error}"
            ) from None
