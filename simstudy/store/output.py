"""The folder or URL that a run writes to, with locks that a dead holder does not keep."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

from filelock import FileLock, SoftFileLease

from simstudy.errors import InputError, warn
from simstudy.platforms import Result, on_windows, patiently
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


WORK = ".simstudy"
"""Holds locks and journals, and marks a folder as ours."""
CUBE = "cube.zarr"

_CANNOT_SYNC_FOLDERS = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES, errno.EBADF)


def _folder_named(text: str) -> str:
    """The run's folder, from its path, its URL, or that of its cube."""
    if text.startswith("file://"):
        text = re.sub(r"^file://(/(?=[A-Za-z]:)|localhost(?=/))?", "", text)
        text = text if Path(text).exists() else unquote(text)
    drive = found[0] if (found := re.match(r"[A-Za-z]:(?=[\\/])", text)) else ""
    slash = r"[\\/]" if drive or on_windows() else "/"
    rest = re.sub(rf"((^|{slash}+){re.escape(CUBE)})?{slash}*\Z", "", text[len(drive) :], count=1)
    if rest:
        return drive + rest
    return drive + (root[0] if (root := re.match(slash, text[len(drive) :])) else ".")


class Output:
    """The folder or URL of a run.

    Files are named by their path within it, and each is replaced whole or not at all.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.shown = text = _folder_named(os.fspath(location))
        # A scheme of one letter is a Windows drive.
        is_url = "://" in text[2:]
        self.path = None if is_url else Path(text).expanduser().absolute()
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
                return sorted(path.name for path in (self.path / folder).iterdir())
            system, path = self._remote(folder)
            system.invalidate_cache()
            return sorted(
                entry.rstrip("/").rpartition("/")[2] for entry in system.ls(path, detail=False)
            )
        return []

    def exists(self, name: str) -> bool:
        if self.path:
            return (self.path / name).exists()
        system, path = self._remote(name)
        system.invalidate_cache()
        return bool(system.exists(path))

    def read(self, name: str) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.path:
                return patiently((self.path / name).read_bytes)
            system, path = self._remote(name)
            return system.cat_file(path)
        return None

    def write(self, name: str, content: bytes) -> None:
        self.write_all([(name, content)])

    def write_all(self, files: Iterable[tuple[str, bytes]]) -> None:
        """Write each named file. A disk is waited for only when it has been given them all."""
        if self.path:
            _replace_all(((self.path / name, content) for name, content in files), self.path / WORK)
            return
        for name, content in files:
            system, path = self._remote(name)
            with suppress(OSError):
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
            system.pipe_file(path, content)

    def touch(self, name: str) -> None:
        if self.path:
            (self.path / name).touch()
        else:
            self.write(name, b"")

    def sync(self, folder: str) -> None:
        """Make the names in a folder last through a loss of power, where the system can."""
        if not self.path or on_windows():
            return
        try:
            descriptor = os.open(self.path / folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            if error.errno not in (*_CANNOT_SYNC_FOLDERS, errno.ENOENT):
                raise

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            if self.path:
                patiently((self.path / name).unlink)
            else:
                system, path = self._remote(name)
                system.rm_file(path)

    def remove_folder(self, name: str, must: bool = True) -> None:
        with suppress(FileNotFoundError if must else OSError):
            if self.path:
                patiently(lambda: shutil.rmtree(Path(self.location, name)))
            else:
                system, path = self._remote(name)
                system.invalidate_cache()
                system.rm(path, recursive=True)

    def rename(self, name: str, new_name: str) -> None:
        """Rename a file or a folder. This works only on a disk, and not on a URL."""
        folder = Path(self.location)
        patiently(lambda: (folder / name).rename(folder / new_name))

    def publish(self, name: str, content: bytes) -> str:
        """Write a file for the user, and return its name.

        If another program holds the old file open, the new one is written beside it.
        """
        beside = _beside(name)
        try:
            self.write(name, content)
        except PermissionError:
            self.write(beside, content)
            warn(f"{self._held(name)}; the new one is {beside}")
            return beside
        with suppress(OSError):
            self.remove(beside)
        return name

    def published(self, name: str) -> str:
        """The path of the newest version of a published file."""
        return f"{self.shown}/{_beside(name) if self.exists(_beside(name)) else name}"

    def withdraw(self, name: str) -> None:
        """Remove a published file, or warn that it is out of date if it cannot be removed."""
        for version in (name, _beside(name)):
            try:
                self.remove(version)
            except PermissionError:
                warn(self._held(version))

    def _held(self, name: str) -> str:
        return f"{self.shown}/{name} is out of date, because it is read-only or open in a program"

    @contextmanager
    def lock(self, name: str) -> Iterator[None]:
        """Hold a lock until the block or the process ends. A URL has no locks."""
        if not self.path:
            yield
            return
        with locked(self.path / WORK / name):
            yield

    def claim(self, *, holds_our_cube: bool = False) -> None:
        """Mark the folder as simstudy's, or refuse it if it holds somebody else's files."""
        try:
            names = set(self.names()) - {".DS_Store", "Thumbs.db", "desktop.ini"}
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


def _replace_all(files: Iterable[tuple[Path, bytes]], scratch: Path) -> None:
    """Write a draft of each file in the folder `scratch`, and then move them all into place."""
    drafts: dict[Path, Path] = {}
    try:
        with ExitStack() as stack:
            opened = []
            for target, content in files:
                draft = drafts[target] = scratch / f"{uuid.uuid4().hex}.draft"
                file = stack.enter_context(_in_folder(scratch, partial(_created, draft)))
                file.write(content)
                file.flush()
                opened.append(file)
            # Or a node that dies could leave a new name on no content.
            for file in opened:
                os.fsync(file.fileno())
        for target, draft in drafts.items():
            _in_folder(target.parent, partial(patiently, partial(draft.replace, target)))
    except BaseException:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
        raise


def _created(path: Path) -> BinaryIO:
    return path.open("wb")


def _in_folder(folder: Path, action: Callable[[], Result]) -> Result:
    """Make the folder only if the action misses it, since even a vain attempt locks its parent."""
    try:
        return action()
    except (FileNotFoundError, NotADirectoryError):
        folder.mkdir(parents=True, exist_ok=True)
        return action()


def _beside(name: str) -> str:
    stem, _, suffix = name.rpartition(".")
    return f"{stem}.new.{suffix}"
