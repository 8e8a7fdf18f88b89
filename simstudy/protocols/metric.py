"""What is measured of a fit, and the fit as a metric sees it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from simstudy.arrays import Floats
from simstudy.errors import listed
from simstudy.printing import Brief, Facts, Printed
from simstudy.protocols.estimate import AT_AGE
from simstudy.stock.ranges import span

SHARED_BIOLOGY = (
    "maturity",
    "stock_weight",
    "catch_weight",
    "f_before_spawning",
    "m_before_spawning",
)
"""The tables that a truth shares with its estimators. Each has its own natural mortality."""


class Metric(Protocol):
    """A score of each fit, which is summarized over replicates.

    A class needs only `score`, and need not derive from this one. It may set any attribute.

    Attributes:
        label: The words for its axis and its table. The default is its name in the study.
        ideal: The value to which the best estimator's mean is nearest.
        quantities: The keys of the scores, if `score` returns a dict of several.
        summarized_by: Estimators are paired and ranked only by a mean. A "tail share" is the
            percentage of the scores' sum that their largest twentieth holds. For "of means", a
            score has a last axis of parts, whose means `of_means` combines.
        vectorized: Whether `score` is given many fits at once.
    """

    label: str = ""
    ideal: float = 0.0
    quantities: tuple[str, ...] = ()
    summarized_by: Literal["mean", "median", "tail share", "of means"] = "mean"
    vectorized: bool = False

    def score(self, fit: "StoredFit") -> Any: ...


@dataclass(frozen=True, kw_only=True)
class MetricFacts:
    """What the tables need of a metric that a study names. A cube stores these, and no code.

    `source` is its table in the study file, and `file_hash` is that of its file.
    """

    name: str
    label: str
    ideal: float
    quantities: tuple[str, ...]
    source: str
    file_hash: str
    is_usual: bool
    summarized_by: str = "mean"

    @property
    def scores(self) -> list[str]:
        return [score_label(self.name, quantity) for quantity in self.quantities]


def score_label(metric: str, quantity: str) -> str:
    """Name a score as the tables that compare estimators do, such as `ssb mape`."""
    return "advice mape" if metric == "advice_mape" else f"{quantity} {metric}".strip()


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredFit(Printed):
    """A converged fit with its truth, as a metric's `score` method receives it from the cube.

    `estimate`, `truth`, `log_se` and `peels` are mappings from a quantity's name to an array, in
    which NaN is a value that is not given. `fit[name]` is any variable of the cube, such as
    `fit["stock_weight"]` or `fit["aic"]`.

    For a vectorized metric it holds many fits. Every array then begins with an axis for each factor
    and one for the replicate, of length 1 where the array does not vary along that axis.

    Attributes:
        labels: The labels of each of the cube's dimensions, such as `labels["parameter"]`.
        evaluated: The slice of `years` over which the study averages.
        plus_group: Whether the oldest age also holds all older fish.
    """

    read: Callable[[str], NDArray[Any]]
    labels: Mapping[str, Sequence[Any]]
    evaluated: slice
    read_catch_years: Callable[[], range]
    plus_group: bool = True
    memo: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __getitem__(self, name: str) -> Any:
        return self.read(name)

    @property
    def years(self) -> range:
        """The years of the cube."""
        return range(self.labels["year"][0], self.labels["year"][-1] + 1)

    @property
    def catch_years(self) -> range:
        """The years of the catch. A survey may run past the last of them."""
        return self.read_catch_years()

    @property
    def ages(self) -> range:
        """The ages of the cube."""
        return range(self.labels["age"][0], self.labels["age"][-1] + 1)

    @property
    def estimate(self) -> Mapping[str, Floats]:
        """The estimates, such as `"ssb"` by year, or `"n_at_age"` by year and age."""
        return _ByQuantity(self, "estimate", {name: name for name in AT_AGE})

    @property
    def truth(self) -> Mapping[str, Floats]:
        """The true values, with the same names and shapes as `estimate`."""
        return _ByQuantity(self, "truth", {name: f"true_{name}" for name in AT_AGE})

    @property
    def log_se(self) -> Mapping[str, Floats]:
        """The standard errors of the log estimates, of each yearly quantity and of `"scale"`."""
        return _ByQuantity(self, "log_se", {"scale": "scale_log_se"})

    @property
    def peels(self) -> Mapping[str, Floats]:
        """The retrospective estimates of each yearly quantity, by peel and year."""
        return _ByQuantity(self, "peel_estimate", {})

    @cached_property
    def estimated(self) -> list[str]:
        """The quantities of which there is any estimate."""
        return [name for name, values in self.estimate.items() if not np.isnan(values).all()]

    @property
    def estimated_series(self) -> list[str]:
        return [name for name in self.estimated if name not in AT_AGE]

    def one(self, position: Sequence[int]) -> "StoredFit":
        """Return the fit at that position, where this object holds many."""

        def read(name: str) -> NDArray[Any]:
            values = self.read(name)
            return values[tuple(map(min, position, (size - 1 for size in values.shape)))]

        return replace(self, read=read, memo={})

    def over(self, years: slice) -> "StoredFit":
        return replace(self, evaluated=years)

    def with_interval(self, kind: str) -> "StoredFit":
        """Return a copy whose `estimate` and `log_se` are those of that kind of interval."""
        at = self.labels["interval"].index(kind)

        def read(name: str) -> NDArray[Any]:
            is_replaced = name in ("estimate", "log_se")
            return self.read(f"interval_{name}")[..., at, :, :] if is_replaced else self.read(name)

        return replace(self, read=read, memo={})

    def _brief(self) -> Brief:
        count = np.size(self["status"])
        facts = {
            "years and ages": f"{span(self.years)}, ages {span(self.ages)}",
            "evaluation years": span(self.years[self.evaluated]),
            "quantities": ", ".join(self.estimate),
            "parameters": listed(self.labels.get("parameter", ()), 6),
            "retrospective peels": len(self.labels.get("peel", ())) or "",
        }
        return Brief("Stored fit" if count == 1 else f"{count:,} stored fits", [Facts(facts)])


class _ByQuantity(Printed, Mapping[str, Floats]):
    """The series of one variable, and the variables that hold its tables by age."""

    def __init__(self, fit: StoredFit, variable: str, at_age: Mapping[str, str]) -> None:
        self.fit, self.variable, self.at_age = fit, variable, at_age
        self.series = fit.labels["quantity"]

    def __getitem__(self, name: str) -> Floats:
        if name in self.at_age:
            return self.fit[self.at_age[name]]
        if name not in self.series:
            raise KeyError(f"there is no quantity {name!r} here; choose from {', '.join(self)}")
        return self.fit[self.variable][..., self.series.index(name), :]

    def __iter__(self) -> Iterator[str]:
        return iter([*self.series, *self.at_age])

    def __len__(self) -> int:
        return len(self.series) + len(self.at_age)

    def _brief(self) -> Brief:
        return Brief(f"The {self.variable} of a stored fit", [Facts({"keys": ", ".join(self)})])
