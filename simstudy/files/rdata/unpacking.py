"""Telling an R file by its content, and unpacking it."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from simstudy.errors import InputError

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_SAVE_AGAIN = 'in R, load it and save the fit with saveRDS(fit, "fit.rds")'
_OTHER_FORMATS = {
    b"\x28\xb5\x2f\xfd": f"it is compressed with zstd, which is not supported; {_SAVE_AGAIN}",
    b"PK\x03\x04": "it is a zip archive; unpack it first",
    b"version https://git-lfs": "it is a Git LFS pointer; fetch the file with `git lfs pull`",
}
_CHUNK = 2**22


def unpacked(path: Path, most_bytes: int) -> bytearray:
    """The file's content, cut off after `most_bytes`."""
    content = bytearray()
    try:
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    for mark, cause in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{path}: {cause}")
    opener = next((each for mark, each in _OPENERS.items() if start.startswith(mark)), open)
    try:
        with opener(path, "rb") as stream:
            while chunk := stream.read(min(_CHUNK, most_bytes - len(content))):
                content += chunk
    except (OSError, EOFError, MemoryError, lzma.LZMAError, zlib.error) as error:
        raise InputError(
            f"{path}: it is damaged or incomplete, and cannot be unpacked ({error}); copy it again"
        ) from None
    return content


def split_header(path: Path, content: bytearray) -> tuple[bool, str, int]:
    """Whether `save` wrote it, the byte order for `struct`, and where the stream begins."""
    is_workspace = content[:2] == b"RD" and content[2:3] in b"XAB" and content[3:4].isdigit()
    start = 5 * is_workspace
    encoding = bytes(content[start : start + 2])
    if is_workspace and content[4:5] == b"\r":
        raise InputError(f"{path}: a transfer has changed its line ends; copy it again as binary")
    if encoding == b"A\n":
        raise InputError(f"{path}: it was saved with ascii = TRUE; {_SAVE_AGAIN}")
    if encoding not in (b"X\n", b"B\n"):
        raise InputError(
            f"{path}: it is neither a stock's folder nor a file that R saved (.RData or .rds)"
        )
    return is_workspace, ">" if encoding == b"X\n" else "<", start + 2
