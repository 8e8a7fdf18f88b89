"""The arrays of a saved WHAM fit, checked as they are taken, and its parameters under their map.

From version 2.0 most arrays have dimensions for the stocks and the regions. Those are of length 1
here, so a caller gives a shape without them, and gets the same array from every layout.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from simstudy.arrays import Floats, Integers, Mask
from simstudy.errors import InputError
from simstudy.files.r_objects import as_word
from simstudy.files.rdata import RObject
from simstudy.files.wham.structure import Element
from simstudy.stock.ranges import in_runs

ANY = -1
"""In a shape, the one length that is taken as it comes."""

_COUNTS = range(10**6)

Shape = tuple[int, ...]
Place = tuple[str, int | None]
"""What an element of a parameter belongs to, and its age if it has one."""


class Layout(Enum):
    VERSION_1 = "1.0.x"
    EARLY_2 = "2.0 to 2.1.0.9005"
    LATE_2 = "from 2.1.0.9006"


@dataclass(frozen=True, eq=False)
class Parameter:
    """One of WHAM's parameter arrays. `levels` are those of its map, and NaN where it is fixed."""

    name: str
    values: Floats
    levels: Floats
    place: Callable[..., Place]
    correlation_scale: float
    _roles: dict[float, str] = field(default_factory=dict)

    @property
    def is_free(self) -> Mask:
        return ~np.isnan(self.levels)

    def element(self, *at: int, is_used: bool = True, may_be_infinite: bool = False) -> Element:
        """The element at a position. One that the model does not use is never estimated."""
        return self._element(at, self.name if is_used else "", 1.0, may_be_infinite)

    def correlation(self, name: str, *at: int) -> Element:
        """A correlation as its atanh, which is not WHAM's scale from 2.0, and so has a new name."""
        return self._element(at, name, self.correlation_scale, False)

    def _element(self, at: Shape, name: str, scale: float, may_be_infinite: bool) -> Element:
        value, level = float(self.values[at]), float(self.levels[at])
        is_estimated = bool(name) and not math.isnan(level)
        if math.isnan(value) or (math.isinf(value) and (is_estimated or not may_be_infinite)):
            label = _label([self.place(*at)])
            raise InputError(
                f"{self.name} ({label}) must be a finite number, but it is {as_word(value)}"
            )
        if not is_estimated:
            return Element(value * scale)
        if self._roles.setdefault(level, name) != name:
            raise InputError(
                f"input$map${self.name} ties a correlation to a parameter of another kind, "
                "which is not supported"
            )
        tied = np.argwhere(self.levels == level).tolist()
        return Element(value * scale, name, _label([self.place(*position) for position in tied]))


def _label(places: Sequence[Place]) -> str:
    ages: dict[str, list[int]] = defaultdict(list)
    for owner, age in places:
        ages[owner] += [] if age is None else [age]
    return ", ".join(f"{owner} {_ages_text(own)}".strip() for owner, own in ages.items())


def _ages_text(ages: Sequence[int]) -> str:
    if len(ages) < 2:
        return "".join(f"age {age}" for age in ages)
    return f"ages {in_runs(ages)}"


class Saved:
    """What `fit_wham` returns, or the input of `prepare_wham_input` alone."""

    def __init__(self, value: RObject, source: str) -> None:
        self.fit, self.source = value, source
        self.input = value if is_input(value) else value["input"]
        self.data = self.input["data"]
        self.is_fitted = value["opt"].kind != "null"
        self.random = self.input["random"].strings
        has_list = self.is_fitted or value["parList"].kind != "null"
        self._values = value["parList"] if has_list else self.input["par"]
        self._values_name = "parList" if has_list else "input$par"
        if not self.has("n_stocks"):
            self.layout = Layout.VERSION_1
        else:
            self.layout = Layout.LATE_2 if self.has("selpars_re_index") else Layout.EARLY_2

    def has(self, name: str) -> bool:
        return self.data[name].kind != "null"

    def switches(self, name: str) -> Mask:
        """Which elements of a switch of any shape are set. Versions that lack it have none."""
        if self.data[name].kind not in ("null", "numbers"):
            raise InputError(f"input$data${name} does not hold numbers")
        return whole(self.data[name].numbers, _COUNTS, name) > 0

    def is_on(self, name: str) -> bool:
        return bool(self.switches(name).any())

    def table(self, name: str, shape: Shape) -> Floats:
        return shaped(self.data[name], shape, f"input$data${name}")

    def codes(self, name: str, shape: Shape, allowed: range = _COUNTS) -> Integers:
        return whole(self.table(name, shape), allowed, name)

    def code(self, name: str, allowed: range = _COUNTS) -> int:
        return int(self.codes(name, (1,), allowed)[0])

    def flags(self, name: str, shape: Shape) -> Mask:
        return self.codes(name, shape, range(2)).astype(bool)

    def parameter(
        self, name: str, shape: Shape, place: Callable[..., Place] = lambda *_: ("", None)
    ) -> Parameter:
        """`place` is given the position of an element, and says what to call it."""
        values = shaped(self._values[name], shape, f"{self._values_name}${name}")
        levels = self._levels(name, values.size).reshape(values.shape, order="F")
        if self._values_name == "input$par":
            values = _with_tied_means(values, levels)
        scale = 1.0 if self.layout is Layout.VERSION_1 else 0.5
        return Parameter(name, values, levels, place, scale)

    def free_parameters(self) -> list[str]:
        sizes = {name: value.numbers.size for name, value in self._values.items()}
        return [
            name for name, size in sizes.items() if not np.isnan(self._levels(name, size)).all()
        ]

    def _levels(self, name: str, size: int) -> Floats:
        if self.input["map"].kind != "list":
            raise InputError("input$map is missing, or is not a list")
        factor = self.input["map"][name]
        if factor.kind == "null" or not size:
            return np.arange(size, dtype=float)
        if factor.numbers.size != size:
            raise InputError(
                f"input$map${name} must be a factor with {size} elements, as "
                f"{self._values_name}${name} has"
            )
        return factor.numbers


def is_input(value: RObject) -> bool:
    return value.kind == "list" and value["data"]["n_years_model"].kind != "null"


def shaped(value: RObject, shape: Shape, place: str) -> Floats:
    """The numbers in that shape, which must be their own but for dimensions of length 1."""
    if value.kind != "numbers":
        raise InputError(f"{place} is missing, or does not hold numbers")
    array = value.array
    others = math.prod(length for length in shape if length != ANY)
    full = tuple(array.size // max(others, 1) if length == ANY else length for length in shape)
    if [n for n in array.shape if n != 1] != [n for n in full if n != 1]:
        wanted = " by ".join("any" if length == ANY else str(length) for length in shape)
        found = " by ".join(map(str, array.shape))
        raise InputError(f"{place} must have the size {wanted}, but it has {found}")
    return array.reshape(full)


def whole(values: Floats, allowed: range, name: str) -> Integers:
    is_valid = (values == np.floor(values)) & (values >= allowed.start) & (values < allowed.stop)
    if not is_valid.all():
        most = "" if allowed.stop == _COUNTS.stop else f" to {allowed.stop - 1}"
        raise InputError(
            f"input$data${name} must hold whole numbers from {allowed.start}{most}, but it has "
            f"{as_word(float(values[~is_valid][0]))}"
        )
    return values.astype(int)


def _with_tied_means(values: Floats, levels: Floats) -> Floats:
    """TMB starts tied elements at their mean."""
    is_free, means = ~np.isnan(levels), values.copy()
    groups = np.unique(levels[is_free], return_inverse=True)[1]
    means[is_free] = (np.bincount(groups, values[is_free]) / np.bincount(groups))[groups]
    return means
