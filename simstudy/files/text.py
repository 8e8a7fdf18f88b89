"""Text files as people and spreadsheets save them, in any encoding and with any line ends."""

import math
import re
from pathlib import Path

from charset_normalizer import from_bytes

from simstudy.errors import InputError, warn
from simstudy.limits import check_limit

# The strictest come first, since bytes that they accept are hardly ever anything else.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "utf_16_le"]
_SAVE_AGAIN = "save it as UTF-8 with a byte-order mark (BOM)"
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
        text, encoding = _decoded(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if not encoding:
        raise InputError(f"{path}: it is not text, or its encoding is unclear; {_SAVE_AGAIN}")
    if encoding == "cp1252" and (letter := re.search(r"[^\0-\x7f]", text)):
        line = text.count("\n", 0, letter.start()) + 1
        guess = f"{path}, line {line}: its code page is guessed to be Windows-1252"
        if not guess_code_page:
            raise InputError(f"{guess}; {_SAVE_AGAIN}")
        warn(f"{guess}; that can change the letters of names, but no number")
    return text


def first_text(path: Path, size: int = 8192) -> str:
    """The start of a file, to tell what it is. It is empty if the file cannot be read as text."""
    try:
        with path.open("rb") as file:
            raw = file.read(size)
    except OSError:
        return ""
    # The cut must not split a character, in any of the encodings.
    while len(raw) > size / 2 and raw[-1] > 0x7F:
        raw = raw[:-4]
    return _decoded(raw)[0]


def _decoded(raw: bytes) -> tuple[str, str]:
    """Return the text and its encoding, or two empty strings if the bytes are not text."""
    matches = from_bytes(
        raw,
        cp_isolation=_ENCODINGS,
        threshold=math.inf,  # A table of numbers can fail the default test, which is for prose.
        steps=1,
        chunk_size=2**16,  # In short samples, one unusual name outweighs all the rest.
        preemptive_behaviour=False,  # A comment's `coding: cp1252` outlives a saving as UTF-8.
    )
    for match in sorted(matches, key=lambda match: _ENCODINGS.index(match.encoding)):
        text = _LINE_END.sub("\n", str(match)).lstrip("\ufeff").rstrip(_END_OF_FILE_MARKS)
        # Almost any bytes are valid UTF-16, but such a misreading loses their line ends.
        if "\0" not in text and 2 * text.count("\n") >= max(map(raw.count, b"\r\n")):
            return text, match.encoding
    return "", ""
