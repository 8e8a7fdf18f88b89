"""What an output folder holds, so that no command overwrites the results of another.

Studies, audits and comparisons all write `report.html`, and all commands write to `figures/`. So a
folder serves one kind of result, which is told from its mark or else from what it holds.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from enum import Enum
from pathlib import Path

from simstudy.errors import InputError
from simstudy.store.cube import NEXT_CUBE, Cube, find_root, required_root
from simstudy.store.output import CUBE, WORK, Output
from simstudy.store.upgrade.format_1 import cube_of_any_format
from simstudy.waiting import announce


def find_cube(output: Output) -> Cube | None:
    found = find_root(output)
    return cube_of_any_format(output, *found) if found else None


def stored_cube(output: Output) -> Cube:
    return cube_of_any_format(output, *required_root(output))


class Holding(Enum):
    """What a folder can hold, in the words of a message."""

    STUDY = "a study"
    AUDIT = "an audit"
    COMPARISON = "a comparison of runs"
    DIAGNOSTICS = "the fit, diagnostics or advice of a stock"

    @property
    def mark(self) -> str:
        return f"{WORK}/{self.name.lower()}"


def holding(output: Output) -> Holding | None:
    """Say what the folder holds, if it is simstudy's and holds anything."""
    try:
        names = set(output.names())
    except OSError:
        return None
    has_results = {
        Holding.STUDY: CUBE in names or output.exists(NEXT_CUBE),
        Holding.AUDIT: bool(names & {"audit.json", "simulations"}),
        Holding.DIAGNOSTICS: any(name.endswith("-inputs.txt") for name in names),
    }
    kinds = (kind for kind in Holding if has_results.get(kind) or output.exists(kind.mark))
    return next(kinds, None) if names & {WORK, CUBE} else None


def refuse_others(output: Output, kind: Holding) -> None:
    if inner := {CUBE, WORK} & set(output.location.replace("\\", "/").split("/")):
        raise InputError(
            f"{output.shown}: it lies within {inner.pop()}, which belongs to another run; "
            "choose a new or empty folder with --output"
        )
    if (found := holding(output)) and found is not kind:
        raise InputError(
            f"{output.shown}: it holds other results ({found.value}), which must not be "
            "overwritten; choose a new or empty folder with --output"
        )


def claim(output: Output, kind: Holding) -> None:
    """Take the folder for one kind of result. A folder with anything else is refused."""
    refuse_others(output, kind)
    output.claim()
    if holding(output) is None:
        output.write(kind.mark, b"")
        # Of two commands that start together, at least one sees the other's mark.
        if any(output.exists(other.mark) for other in Holding if other is not kind):
            output.remove(kind.mark)
    refuse_others(output, kind)


def release(output: Output, kind: Holding) -> None:
    """Give the folder up, if the command has ended without leaving anything in it."""
    with suppress(OSError):
        if output.names() == [WORK]:
            for name in (kind.mark, f"{WORK}/stock-of-{kind.name.lower()}"):
                output.remove(name)


@dataclass(frozen=True)
class StockMark:
    """Which stock some results are of: hashes of its `data` by part, and of its `place`."""

    data: Mapping[str, str]
    place: str

    @staticmethod
    def of(data: Mapping[str, str], *place: object) -> "StockMark":
        return StockMark(data, short_hash(place))

    @staticmethod
    def read(output: Output, name: str) -> "StockMark | None":
        with suppress(ValueError, TypeError):
            return StockMark(**json.loads(output.read(f"{WORK}/stock-of-{name}") or b""))
        return None

    def write(self, output: Output, name: str) -> None:
        output.write(f"{WORK}/stock-of-{name}", json.dumps(asdict(self)).encode())

    def is_same_stock(self, other: "StockMark") -> bool:
        """A stock stays the same if its files are moved, or if they are edited where they are."""
        return self.data == other.data or self.place == other.place


def short_hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:6]


def default_folder(name: str, identity: object, take: Callable[[Output], bool]) -> Output:
    """Return `runs/NAME`, or a folder of this `identity`'s own if other work has that one.

    `take` says whether the folder is free or already this work's.
    """
    usual, suffixed = Output(f"runs/{name}"), Output(f"runs/{name}-{short_hash(identity)}")
    if Path(suffixed.location).exists():
        return suffixed
    if take(usual):
        return usual
    announce(f"{usual.shown} holds the results of other work, so these go to {suffixed.shown}.")
    return suffixed
