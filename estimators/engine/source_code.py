"""A hash of our own code that comments, docstrings and blank lines do not change."""

import hashlib
import re
from functools import cache
from pathlib import Path

# The packages whose code a model may run while it is traced.
HASHED_PACKAGES = ("estimators", "simstudy.stock", "simstudy.management", "simstudy.protocols")
_OUR_SOURCE = (*(f"{name.replace('.', '/')}/**/*.py" for name in HASHED_PACKAGES), "simstudy/*.py")

# Parsing the files would take ten times as long. Strings are matched so that a # in one stays.
_LONG = r'"""[^"\\]*(?:(?:\\.|"(?!""))[^"\\]*)*"""'
_SHORT = "|".join(rf"{q}[^{q}\\\n]*(?:\\.[^{q}\\\n]*)*{q}" for q in "'\"")
_PROSE = re.compile(rf"\n *{_LONG}(?=\n)|({_LONG}|{_SHORT})|#[^\n]*", re.DOTALL)


def without_prose(source: str) -> list[str]:
    code = _PROSE.sub(r"\1", "\n" + source)
    return [kept for line in code.splitlines() if (kept := line.rstrip())]


@cache
def source_digest(patterns: tuple[str, ...] = _OUR_SOURCE) -> str:
    root = Path(__file__).parents[2]
    paths = sorted(path for pattern in patterns for path in root.glob(pattern))
    code = [without_prose(path.read_text(encoding="utf-8")) for path in paths]
    return hashlib.sha256("\n".join(map("\n".join, code)).encode()).hexdigest()
