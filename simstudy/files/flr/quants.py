"""What all FLR objects are made of: a `range`, and slots that each hold an `FLQuant`.

An `FLQuant` is an array of age, year, unit, season, area and iteration. Only the first two may have
more than one element here.
"""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from simstudy.arrays import ByYearAge
from simstudy.errors import listed, note, warn
from simstudy.files.r_objects import Held, printable
from simstudy.limits import check_limit
from simstudy.stock.biology import SourceTable
from simstudy.stock.ranges import overlap, span

# After age and year: what each dimension counts, and how to be left with one.
_FURTHER_DIMENSIONS = (
    ("units", "combine them in R, as FLCore's simplify does"),
    ("seasons", "combine them in R, as FLCore's simplify does"),
    ("areas", "combine them in R, or for catch fleets, save FLSAM(..., return.fit = TRUE)"),
    ("iterations", "choose one in R, as with iter(x, 1)"),
)
_OF_ALL_AGES = (["all"], ["-1"], ["NA"])
_LARGEST = 1e100


@dataclass(frozen=True, eq=False)
class Quant:
    """The values of the slot `held`. One that is not by age has no `ages`, and one column."""

    held: Held
    years: range
    ages: range | None
    values: ByYearAge

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.values).all())

    @property
    def extent(self) -> str:
        ages = f"the ages {span(self.ages)}" if self.ages else "no ages"
        return f"{ages} and the years {span(self.years)}"

    def within(self, years: range, ages: range | None = None) -> "Quant":
        """The part of it that lies in `years`, and in `ages` if those are given."""
        rows = overlap(years, self.years)
        columns = overlap(ages, self.ages) if ages and self.ages else slice(None)
        kept_ages = self.ages[columns] if self.ages else None
        return Quant(self.held, self.years[rows], kept_ages, self.values[rows, columns])

    def times(self, factor: float) -> "Quant":
        return replace(self, values=self.values * factor)

    def table(self) -> SourceTable:
        assert self.ages is not None
        return SourceTable(self.held.place, self.years, self.ages, self.values)


def refuse_further_dimensions(owner: Held) -> None:
    """Refuse more than one unit, season, area or iteration, in whichever slot."""
    for name, value in owner.value.attributes.items():
        if value.classes[:1] == ["FLQuant"]:
            _refuse_further_dimensions(owner.slot(name))


def _refuse_further_dimensions(held: Held) -> None:
    sizes = held.value.array.shape[2:]
    for size, (counted, remedy) in zip(sizes, _FURTHER_DIMENSIONS, strict=False):
        if size > 1:
            raise held.fault(f"it has {size} {counted}, but only one is supported; {remedy}")


def read_quant(held: Held, like: Quant | None = None) -> Quant:
    """Read an `FLQuant`. If it is to be `like` another, it must have the same years and ages."""
    array, dimnames = held.value.array, held.value.attribute("dimnames")
    # The first versions of FLCore had no iterations.
    if array.ndim not in (5, 6):
        raise held.fault(
            "it must be an FLQuant: numbers by age, year, unit, season, area and iteration"
        )
    _refuse_further_dimensions(held)
    axes = [(name, labels.strings) for name, labels in dimnames.items()][:2]
    if tuple(len(labels) for _, labels in axes) != array.shape[:2]:
        raise held.fault("its dimnames must name each of its ages and years")
    (first_axis, age_labels), (_, year_labels) = axes
    if first_axis.lower() not in ("age", "ages", "quant", ""):
        raise held.fault(f"it is by {printable(first_axis)[:30]}, but it must be by age")
    ages = None if age_labels in _OF_ALL_AGES else _labels(held, "ages", age_labels)
    values = array.reshape(array.shape[:2], order="F").T.astype(float, order="C")
    quant = _finite(Quant(held, _labels(held, "years", year_labels), ages, values))
    if like and (quant.years, quant.ages) != (like.years, like.ages):
        raise held.fault(f"it has {quant.extent}, but {like.held.name} has {like.extent}")
    return quant


def _labels(held: Held, axis: str, labels: list[str]) -> range:
    check_limit(axis, len(labels), held.place)
    # A plus group may be labelled as one.
    texts = [*labels[:-1], labels[-1].removesuffix("+")]
    if all(re.fullmatch("[0-9]{1,4}", text) for text in texts):
        run = range(int(texts[0]), int(texts[0]) + len(texts))
        if list(map(int, texts)) == list(run):
            return run
    shown = listed((repr(label[:12]) for label in labels), 8)
    raise held.fault(f"its {axis} must be whole numbers that rise by 1, but they are {shown}")


def _finite(quant: Quant) -> Quant:
    for row, column in np.argwhere(np.abs(quant.values) > _LARGEST)[:1]:
        age = f" at age {quant.ages[column]}" if quant.ages else ""
        raise quant.held.fault(f"its value in {quant.years[row]}{age} is infinite or far too large")
    return quant


class Limits:
    """An object's slot `range`. A limit that it lacks is NaN."""

    def __init__(self, owner: Held) -> None:
        self.held = owner.slot("range")
        self._numbers = self.held.named_numbers()

    def __getitem__(self, name: str) -> float:
        return self._numbers.get(name, math.nan)

    def whole(self, name: str) -> int | None:
        if math.isnan(self[name]):
            return None
        if not (self[name].is_integer() and abs(self[name]) < 10_000):
            raise self.held.fault(f"its {name} is {self[name]:g}, which is no age or year")
        return int(self[name])

    def narrowed(self, labels: range, axis: str, first_name: str, last_name: str) -> range:
        """Those of the data's `labels` that lie between two of the limits."""
        first, last = self.whole(first_name), self.whole(last_name)
        stated = range(
            labels.start if first is None else first, labels.stop if last is None else last + 1
        )
        kept = labels[overlap(stated, labels)]
        both = f"{first_name} and {last_name} are {span(stated)}"
        if not kept:
            raise self.held.fault(f"its {both}, but the data have the {axis} {span(labels)}")
        if kept != labels:
            warn(
                f"{self.held.place}: its {both}, so only those of the data's {axis}, "
                f"{span(labels)}, are used; FLSAM and FLfse would use them all"
            )
        elif stated != labels:
            note(f"In {self.held.name}, {both}, but the data cover only {span(labels)}.")
        return kept

    def has_plus_group(self, ages: range) -> bool:
        return self.whole("plusgroup") == ages[-1]
