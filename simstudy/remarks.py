"""What a reader has to say beside its result, gathered so that a report can repeat it."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from simstudy.errors import InputWarning


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    are_silent: bool = False


_gathering: ContextVar[Remarks | None] = ContextVar("remarks", default=None)


@contextmanager
def gathered_remarks(*, silent: bool = False) -> Iterator[Remarks]:
    """Keep the block's remarks. Unless it is `silent`, its warnings are shown too."""
    remarks = Remarks(are_silent=silent)
    token = _gathering.set(remarks)
    try:
        yield remarks
    finally:
        _gathering.reset(token)


def note(sentence: str) -> None:
    """State a default or a choice that was taken."""
    if (remarks := _gathering.get()) and sentence not in remarks.notes:
        remarks.notes.append(sentence)


def warn(message: str) -> None:
    """Point to input that was read, but may not give the result that its owner expects."""
    if remarks := _gathering.get():
        if remarks.are_silent or message in remarks.warnings:
            return
        remarks.warnings.append(message)
    warnings.warn(message, InputWarning, stacklevel=2)


def listed(items: Iterable[object], most: int = 12) -> str:
    """Join the items as in a sentence: a, b and c."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
