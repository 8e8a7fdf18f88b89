"""Decoding text files however they were saved."""

import codecs
import re
from pathlib import Path

from simstudy.errors import InputError
from simstudy.limits import check_limit

# UTF-32's marks come first, because the little-endian one starts like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_END_OF_FILE_MARKS = "\x1a\x00"


def read_text(path: Path, *, guess_code_page: bool = True) -> str:
    """The file's text, with `\\n` line ends.

    A legacy code page is taken as Windows-1252, which is safe where only titles can hold
    letters outside ASCII. Without `guess_code_page` it is refused.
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
        if encoding != "utf-8" or not guess_code_page:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: not valid {encoding.upper()}; save the file as UTF-8"
            ) from None
        text = raw.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip(_END_OF_FILE_MARKS)
    if "\x00" in text:
        raise InputError(f"{path}: this is not a text file")
    return re.sub(r"\r\r?\n|\r", "\n", text)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if abs(even - odd) > len(raw[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
