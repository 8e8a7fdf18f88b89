"""The errors, warnings and remarks that users are meant to read, and that a report may repeat."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

_MOST_SHOWN = 40


class InputError(ValueError):
    """A study file, a stock's data, an option or an argument is not valid.

    It is a `ValueError`. Faults are gathered, so that one error can report several of them.

    Args:
        *faults: A message for each fault.

    Attributes:
        faults (tuple[str, ...]): The messages, each of which names the file, the place and the
            cause. Printing the error shows the first 40.
    """

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        hidden = len(self.faults) - _MOST_SHOWN
        shown = "\n".join(self.faults[:_MOST_SHOWN])
        return f"{shown}\nand {hidden} more" if hidden > 0 else shown


class RunError(RuntimeError):
    """The input was valid, but the work could not be done.

    It is a `RuntimeError`, raised for instance when the workers cannot be started. A fit that fails
    in a study does not raise it, but is recorded with its `Status`.
    """


class InputWarning(UserWarning):
    """Input that was read, but deserves a look."""


class Faults:
    """Gathers faults, so that a user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, fault: str) -> None:
        if fault not in self.found:
            self.found.append(fault)

    @contextmanager
    def gathering(self, place: str = "") -> Iterator[None]:
        """Keep the faults that the block raises, with `place` before each, and go on."""
        try:
            yield
        except InputError as error:
            for fault in error.faults:
                self.add(f"{place}: {fault}" if place else fault)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    matches = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=cutoff)
    return by_lower_case[matches[0]] if matches else None


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and suggest the nearest."""
    names = sorted(known)
    if meant := nearest(name, names):
        return f"unknown {kind} {name!r}; did you mean {meant!r}?"
    choices = f"choose from {', '.join(names)}" if names else "there are none"
    return f"unknown {kind} {name!r}; {choices}"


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
