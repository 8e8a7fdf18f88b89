"""Decoding text files however they were saved."""

import codecs
import re
from pathlib import Path

from simstudy.errors import InputError
from simstudy.limits import check_limit
from simstudy.remarks import warn

# UTF-32's marks come first, because the little-endian one starts like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_END_OF_FILE_MARKS = "\x1a\x00"
_LINE_END = re.compile(r"\r\r?\n|\r")


def read_text(path: Path, *, guess_code_page: bool = True) -> str:
    """The file's text, with `\\n` line ends.

    A legacy code page is taken as Windows-1252, with a warning. That is safe where only titles
    can hold letters outside ASCII. Without `guess_code_page` it is refused.
    """
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file")
        check_limit("bytes", path.stat().st_size, str(path))
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding != "utf-8" or not guess_code_page:
            raise InputError(
                f"{path}, line {line}: not valid {encoding.upper()}; save the file as UTF-8"
            ) from None
        text = raw.decode("cp1252", errors="replace")
        if "\x00" not in text.rstrip(_END_OF_FILE_MARKS):
            warn(
                f"{path}, line {line}: this is not UTF-8, so its code page is guessed to be "
                "Windows-1252; that can change the letters of names, but no number"
            )
    text = text.lstrip("\ufeff").rstrip(_END_OF_FILE_MARKS)
    if "\x00" in text:
        raise InputError(f"{path}: this is not a text file")
    return _LINE_END.sub("\n", text)


def first_text(path: Path, size: int) -> str:
    """The start of a file, to tell what it is. One that cannot be read is empty."""
    try:
        with path.open("rb") as file:
            raw = file.read(size)
    except OSError:
        return ""
    return _LINE_END.sub("\n", raw.decode(_encoding(raw), errors="replace").lstrip("\ufeff"))


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if abs(even - odd) > len(raw[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
