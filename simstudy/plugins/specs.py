"""Estimators and operating models, built from their tables in a study file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.errors import Faults, InputError, unknown
from simstudy.plugins.assess import assess
from simstudy.plugins.estimate import Estimate, Request
from simstudy.plugins.idle import idle_options
from simstudy.plugins.options import build, convert, option_types
from simstudy.plugins.protocols import Estimator, Pattern, Replicate, Streams, Truth
from simstudy.plugins.registry import Kind, load_class
from simstudy.stock.stock import CatchBounds, Stock
from simstudy.stock.window import Window

Table = Mapping[str, Any]

# For each kind of plug-in: the key that names it in its table, and the default.
NAMING: dict[Kind, tuple[str, str]] = {
    "estimator": ("model", "sam"),
    "truth": ("kind", "fresh-process"),
    "pattern": ("pattern", "none"),
}


def plugin_class(kind: Kind, table: Table, folder: Path) -> type:
    key, default = NAMING[kind]
    name = table.get(key, default)
    return name if isinstance(name, type) else load_class(kind, convert(name, str), folder)


def as_table(kind: Kind, value: Any) -> Table:
    """A plug-in with no options may be given by its name alone."""
    return {NAMING[kind][0]: value} if isinstance(value, str) else convert(value, dict)


def build_plugin(kind: Kind, table: Table, folder: Path) -> Any:
    cls = plugin_class(kind, table, folder)
    return build(cls, {key: value for key, value in table.items() if key != NAMING[kind][0]})


def estimator_of_truth(model: str, options: Table) -> Any:
    """It takes no `Assumptions`: a truth's natural mortality is the stock's."""
    return build_plugin("estimator", {**options, "model": model}, Path())


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """What any estimator can be given in place of the stock's natural mortality."""

    m_multiplier: float = 1.0
    m_shift: float = 0.0

    def applied_to(self, stock: Stock) -> Stock:
        if (self.m_multiplier, self.m_shift) == (1, 0):
            return stock
        m = stock.natural_mortality * self.m_multiplier + self.m_shift
        if not (np.isfinite(m) & (m >= 0)).all():
            raise InputError("m_multiplier and m_shift must leave natural mortality at 0 or more")
        return replace(stock, natural_mortality=m)


@dataclass(frozen=True)
class Assessment:
    """An estimator, and what it assumes."""

    estimator: Estimator
    assumptions: Assumptions

    @staticmethod
    def of(table: Table, folder: Path = Path()) -> "Assessment":
        shared = option_types(Assumptions)
        own = {key: value for key, value in table.items() if key not in shared}
        known = {"model", *shared, *option_types(plugin_class("estimator", table, folder))}
        if misspelt := [unknown("option", key, known) for key in own if key not in known]:
            raise InputError(*misspelt)
        assumptions = build(Assumptions, {key: table[key] for key in shared if key in table})
        return Assessment(build_plugin("estimator", own, folder), assumptions)

    def idle_options(self, table: Table, stock: Stock) -> dict[str, str]:
        """Those of the `table` that it was built from."""
        return idle_options(self.estimator, table, stock)

    def __call__(self, stock: Stock, request: Request) -> Estimate:
        return assess(self.estimator, self.assumptions.applied_to(stock), request)


@dataclass(frozen=True, kw_only=True)
class BoundsOnTruth(Window):
    """Catch bounds whose upper is `width` times their lower, placed at random about true catch.

    Both are then multiplied by `shift`, which can make them miss it.
    """

    width: float
    shift: float = 1.0

    def draw(self, replicate: Replicate, rng: np.random.Generator) -> CatchBounds:
        if not (1 <= self.width < math.inf and 0 < self.shift < math.inf):
            raise InputError("bounds need a finite width of 1 or more, and a shift above 0")
        stock = replicate.stock
        lower = (
            self.shift * replicate.quantities["catch"] / self.width ** rng.random(len(stock.years))
        )
        lower = np.where(self.mask(stock), lower, np.nan)
        return CatchBounds(lower, self.width * lower)


@dataclass(frozen=True)
class OperatingModel:
    """A truth times a misreporting pattern, and any catch bounds that come with the data."""

    truth: Truth
    pattern: Pattern
    bounds: Mapping[str, BoundsOnTruth]

    KEYS = ("truth", "misreporting", "bounds")

    @staticmethod
    def of(table: Table, folder: Path = Path()) -> "OperatingModel":
        faults = Faults()
        for key in table.keys() - set(OperatingModel.KEYS):
            faults.add(unknown("key", key, OperatingModel.KEYS))
        with faults.gathering("truth"):
            truth = build_plugin("truth", as_table("truth", table.get("truth", {})), folder)
        with faults.gathering("misreporting"):
            pattern = build_plugin(
                "pattern", as_table("pattern", table.get("misreporting", {})), folder
            )
        with faults.gathering("bounds"):
            bounds = convert(table.get("bounds", {}), dict[str, BoundsOnTruth])
            if not all(name.replace("-", "_").isidentifier() for name in bounds):
                raise InputError("a name may hold only letters, digits, - and _")
        faults.raise_any()
        return OperatingModel(truth, pattern, bounds)

    def idle_options(self, table: Table, stock: Stock) -> dict[str, str]:
        """Those of the `table` that it was built from."""
        idle = idle_options(self.truth, table.get("truth"), stock, "truth.")
        idle |= idle_options(self.pattern, table.get("misreporting"), stock, "misreporting.")
        for name, bounds in self.bounds.items():
            idle |= idle_options(bounds, table["bounds"][name], stock, f"bounds.{name}.")
        return idle

    def misreport(self, honest: Replicate, streams: Streams) -> Replicate:
        stock = honest.stock
        scale = np.broadcast_to(self.pattern.scale(stock, streams("misreporting")), stock.shape)
        if not ((scale > 0) & np.isfinite(scale)).all():
            raise InputError("a pattern's scale must be finite and above zero")
        reported = stock.with_catch(stock.catch_at_age / scale)
        bounds = {name: each.draw(honest, streams("bounds")) for name, each in self.bounds.items()}
        if stock.catch_bounds:
            # The stock's own bounds rest on its reported catch, and so move with it.
            shift = np.nan_to_num(reported.counted_catch / stock.counted_catch, nan=1.0)
            own = stock.catch_bounds.items()
            bounds = {
                name: CatchBounds(b.lower * shift, b.upper * shift) for name, b in own
            } | bounds
        quantities = {**honest.quantities, "scale": scale * honest.quantities.get("scale", 1.0)}
        return replace(
            honest, stock=replace(reported, catch_bounds=bounds, inputs=None), quantities=quantities
        )
