"""Where Windows differs: its paths, its shells, and files that another program holds open."""

import re
import shlex
import sys
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

Result = TypeVar("Result")

_RETRY_SECONDS = (0.01, 0.05, 0.1, 0.25, 0.5, 1, 2)


def on_windows() -> bool:
    return sys.platform == "win32"


def patiently(action: Callable[[], Result]) -> Result:
    """Try a refused file operation again, since a virus scanner or an indexer soon lets go."""
    for pause in _RETRY_SECONDS:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def command_line(words: Iterable[object]) -> str:
    """A command as the user would type it into this platform's shell."""
    quote = _double_quoted if on_windows() else shlex.quote
    return " ".join(quote(str(word)) for word in words)


def _double_quoted(word: str) -> str:
    """Both cmd and PowerShell take double quotes, before which backslashes must be doubled."""
    if re.fullmatch(r"[\w\\/:.+=-]+", word):
        return word
    escaped = re.sub(r'(\\*)("|\Z)', lambda found: 2 * found[1] + '\\"' * len(found[2]), word)
    return f'"{escaped}"'
