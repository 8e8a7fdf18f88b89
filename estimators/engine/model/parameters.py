"""Parameters as a model states them, and the coordinates in which the optimizer searches.

A log standard deviation reaches zero variance only at minus infinity, where its gradient vanishes
whether or not that is the optimum. Each link therefore gives a search coordinate that is like the
parameter in the usual range, but meets its boundary at a finite point with a slope.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Vector = NDArray[np.floating]
Matrix = NDArray[np.floating]


class Link(Protocol):
    def search(self, value: Vector) -> Vector: ...

    def value(self, search: Vector) -> tuple[Vector, Vector]:
        """The parameter, and its derivative in the search coordinate."""

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value of the parameter."""


@dataclass(frozen=True)
class Plain:
    limits: tuple[float, float] = (-math.inf, math.inf)

    def search(self, value: Vector) -> Vector:
        return value

    def value(self, search: Vector) -> tuple[Vector, Vector]:
        return search, np.ones_like(search)


@dataclass(frozen=True)
class Logarithm:
    """The log of x, searched as log(x^power + knee^power) / power, with x at least `floor`."""

    knee: float
    floor: float
    power: float = 1.0
    ceiling: float = math.inf

    @property
    def limits(self) -> tuple[float, float]:
        return math.log(self.floor), math.log(self.ceiling)

    def search(self, value: Vector) -> Vector:
        return np.log(np.exp(self.power * value) + self.knee**self.power) / self.power

    def value(self, search: Vector) -> tuple[Vector, Vector]:
        total = np.exp(self.power * search)
        part = total - self.knee**self.power
        return np.log(part) / self.power, total / part


@dataclass(frozen=True)
class Correlation:
    """atanh of a correlation, which may come as near to ±1 as `limits` allow."""

    limits: tuple[float, float] = (-7.0, 7.0)

    def search(self, value: Vector) -> Vector:
        return np.arctanh(np.tanh(value) / 1.01)

    def value(self, search: Vector) -> tuple[Vector, Vector]:
        shrunk = np.tanh(search)
        correlation = 1.01 * shrunk
        return np.arctanh(correlation), 1.01 * (1 - shrunk**2) / (1 - correlation**2)


@dataclass(frozen=True)
class LogDistance:
    """The log of a distance whose correlation is 0.5^distance."""

    limits: tuple[float, float] = (-9.0, 3.0)

    def search(self, value: Vector) -> Vector:
        return -np.arctanh(0.5 ** np.exp(value) / 1.01)

    def value(self, search: Vector) -> tuple[Vector, Vector]:
        shrunk = -np.tanh(search)
        log_correlation = np.log(1.01 * shrunk)
        slope = -(1 - shrunk**2) / (shrunk * log_correlation)
        return np.log(log_correlation / math.log(0.5)), slope


@dataclass(frozen=True)
class Share:
    """The logit of a share that may reach 1, searched as the log of the share."""

    limits: tuple[float, float] = (-25.0, 14.0)

    def search(self, value: Vector) -> Vector:
        return -np.log1p(np.exp(-value))

    def value(self, search: Vector) -> tuple[Vector, Vector]:
        rest = -np.expm1(search)
        return search - np.log(rest), 1 / rest


@dataclass(frozen=True)
class Odds:
    """The log of odds x that may reach 0 or infinity, searched as log((x + low) / (1 + high x))."""

    low: float
    high: float
    limits: tuple[float, float]

    def search(self, value: Vector) -> Vector:
        return np.log((np.exp(value) + self.low) / (1 + self.high * np.exp(value)))

    def value(self, search: Vector) -> tuple[Vector, Vector]:
        ratio = np.exp(search)
        above, below = ratio - self.low, 1 - self.high * ratio
        return np.log(above / below), ratio / above + self.high * ratio / below


# Below this floor, rounding in the states' Hessian drowns the gradient.
LOG_SD = Logarithm(knee=0.05, floor=2e-4, power=2.0)


@dataclass(frozen=True)
class Block:
    """A named vector of parameters.

    A `dispersion` parameter sets a spread or a correlation, not a mean. A `relative` parameter has
    the data's units, so its link applies to its distance from its starting value.
    """

    name: str
    labels: tuple[str, ...]
    link: Link = Plain()
    dispersion: bool = False
    relative: bool = False


def log_sds(name: str, labels: Sequence[str]) -> Block:
    return Block(name, tuple(labels), LOG_SD, dispersion=True)


def sizes_by_name(blocks: Sequence[Block]) -> dict[str, int]:
    """Count the parameters of each name. Neighbouring blocks of one name form one vector."""
    sizes: dict[str, int] = {}
    for block in sorted(blocks, key=lambda block: not block.labels):
        sizes[block.name] = sizes.get(block.name, 0) + len(block.labels)
    return sizes


def join(blocks: Sequence[Block], values: Mapping[str, ArrayLike]) -> Vector:
    """Build the parameter vector. A name may have one value for all elements, or none for zero."""
    sizes = sizes_by_name(blocks)
    refuse_unknown("parameter", values, sizes)
    pieces = [np.full(size, values.get(name, 0.0)) for name, size in sizes.items() if size]
    return np.concatenate(pieces, dtype=float)


def refuse_unknown(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    """Raise an error for a misspelt name, which would otherwise leave a default in force."""
    if strays := [name for name in names if name not in known]:
        raise ValueError(f"the model has no {kind} {strays[0]!r}; it has {', '.join(known)}")


class SearchSpace:
    """All of a model's parameters as one vector, in a box of search coordinates."""

    def __init__(self, blocks: Sequence[Block], start: Vector) -> None:
        owners = [block for block in blocks for _ in block.labels]
        self.dispersion = np.array([block.dispersion for block in owners], dtype=bool)
        self._links = [
            (link, np.flatnonzero([block.link == link for block in owners]))
            for link in {block.link for block in owners}
            if not isinstance(link, Plain)
        ]
        self.origin = np.where([block.relative for block in owners], start, 0.0)
        self._ones = np.ones(len(owners))
        self._limits = np.array([block.link.limits for block in owners]).T
        self.lower, self.upper = (self.search(limit + self.origin) for limit in self._limits)

    def search(self, values: Vector) -> Vector:
        point = np.clip(values - self.origin, *self._limits)
        for link, positions in self._links:
            point[positions] = link.search(point[positions])
        return point

    def values(self, point: Vector) -> tuple[Vector, Vector]:
        """The parameters at a point, and their derivatives in its coordinates."""
        values, slopes = point.copy(), self._ones.copy()
        for link, positions in self._links:
            values[positions], slopes[positions] = link.value(point[positions])
        return values + self.origin, slopes

    def curvatures(self, point: Vector) -> Vector:
        """The parameters' second derivatives in a point's coordinates, by the complex step."""
        curvatures, step = np.zeros(len(point)), 1e-30
        moved: NDArray[Any] = point + step * 1j
        for link, positions in self._links:
            curvatures[positions] = link.value(moved[positions])[1].imag / step
        return curvatures
