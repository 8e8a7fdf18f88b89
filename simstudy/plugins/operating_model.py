"""An operating model: a truth, a pattern of misreporting, and catch bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYearAge
from simstudy.errors import Faults, InputError, unknown
from simstudy.plugins.building import StudyTable, as_table, build_plugin, plugin_class
from simstudy.plugins.idle import idle_options
from simstudy.plugins.misreporting import Culprits
from simstudy.plugins.options import build, convert, option_types
from simstudy.protocols.estimate import fleet_series
from simstudy.protocols.pattern import Pattern
from simstudy.protocols.truth import Replicate, Streams, Truth
from simstudy.stock.catch_fleets import FleetNames
from simstudy.stock.catch_scale import without_fitted_scale
from simstudy.stock.ranges import span
from simstudy.stock.stock import CatchBounds, Stock
from simstudy.stock.window import Window


@dataclass(frozen=True, kw_only=True)
class BoundsOnTruth(Window):
    """Catch bounds whose upper is `width` times their lower, placed at random about true catch.

    Both are then multiplied by `shift`, which can make them miss it. With `fleets`, they are about
    the true catch of those alone.
    """

    width: float
    shift: float = 1.0
    fleets: FleetNames = ()

    def draw(self, replicate: Replicate, rng: np.random.Generator) -> CatchBounds:
        if not (1 <= self.width < math.inf and 0 < self.shift < math.inf):
            raise InputError("catch bounds need a finite width of 1 or more, and a shift above 0")
        stock, true = replicate.stock, replicate.quantities["catch"]
        if not (is_named := stock.fleet_mask(self.fleets)).all():
            names = [fleet_series(at)[0] for at in np.flatnonzero(is_named).tolist()]
            if not set(names) <= replicate.quantities.keys():
                raise InputError("bounds on some fleets need a truth that gives each fleet's catch")
            true = np.sum([replicate.quantities[name] for name in names], axis=0)
        lower = self.shift * true / self.width ** rng.random(len(stock.years))
        lower = np.where(self.mask(stock) & (true > 0), lower, np.nan)
        return CatchBounds(lower, self.width * lower)


@dataclass(frozen=True)
class OperatingModel:
    """A truth times a misreporting pattern, and any catch bounds that come with the data.

    A truth may have a fitted catch scale. If the study `states_pattern`, that takes its place.
    """

    truth: Truth
    pattern: Pattern
    bounds: Mapping[str, BoundsOnTruth]
    culprits: Culprits
    states_pattern: bool

    KEYS = ("truth", "misreporting", "bounds")

    @staticmethod
    def of(table: StudyTable, folder: Path = Path()) -> "OperatingModel":
        faults = Faults()
        for key in table.keys() - set(OperatingModel.KEYS):
            faults.add(unknown("key", key, OperatingModel.KEYS))
        with faults.gathering("truth"):
            truth = build_plugin("truth", as_table("truth", table.get("truth", {})), folder)
        with faults.gathering("misreporting"):
            own = dict(as_table("pattern", table.get("misreporting", {})))
            # A pattern of a user's own keeps any option that it declares.
            shared = option_types(Culprits).keys() - option_types(
                plugin_class("pattern", own, folder)
            )
            culprits = build(Culprits, {key: own.pop(key) for key in shared & own.keys()})
            pattern = build_plugin("pattern", own, folder)
        with faults.gathering("bounds"):
            bounds = convert(table.get("bounds", {}), dict[str, BoundsOnTruth])
            if not all(name.replace("-", "_").isidentifier() for name in bounds):
                raise InputError("a name may hold only letters, digits, - and _")
        faults.raise_any()
        return OperatingModel(truth, pattern, bounds, culprits, "misreporting" in table)

    def idle_options(self, table: StudyTable, stock: Stock) -> dict[str, str]:
        """Return the options without effect in the `table` that it was built from."""
        idle = idle_options(self.truth, table.get("truth"), stock, "truth.")
        idle |= idle_options(self.pattern, table.get("misreporting"), stock, "misreporting.")
        idle |= self._idle_in_closure(table.get("misreporting"), stock)
        for name, bounds in self.bounds.items():
            idle |= idle_options(bounds, table["bounds"][name], stock, f"bounds.{name}.")
        return idle

    def _idle_in_closure(self, given: object, stock: Stock) -> dict[str, str]:
        """A pattern whose whole window is closed leaves the catch honest, whatever its options."""
        if not (isinstance(self.pattern, Window) and stock.closed_fleets.any()):
            return {}
        years = self.pattern.years_before(stock.catch_years.stop)
        is_closed = stock.all_closed(self.culprits.fleets)
        if not set(years) <= set(compress(stock.years, is_closed)):
            return {}
        why = f"the fishery was closed throughout its window, {span(years)}"
        options = [f"misreporting.{key}" for key in given] if isinstance(given, Mapping) else []
        return dict.fromkeys(options or ["misreporting"], why)

    def misreport(self, honest: Replicate, streams: Streams) -> Replicate:
        if self.states_pattern:
            stock, scales = without_fitted_scale(honest.stock, honest.quantities)
            honest = replace(honest, stock=stock, quantities={**honest.quantities, **scales})
        return self.reported(honest, self.scale(honest.stock, streams), streams)

    def scale(self, stock: Stock, streams: Streams) -> ByYearAge:
        scale = np.broadcast_to(self.pattern.scale(stock, streams("misreporting")), stock.shape)
        if not ((scale > 0) & np.isfinite(scale)).all():
            raise InputError("a pattern's catch scale must be finite and above zero")
        return scale

    def reported(self, honest: Replicate, scale: ByYearAge, streams: Streams) -> Replicate:
        stock = honest.stock
        reported, scales = self.culprits.misreport(honest, scale)
        bounds = {name: each.draw(honest, streams("bounds")) for name, each in self.bounds.items()}
        if stock.catch_bounds:
            # The stock's own bounds rest on its reported catch, and so move with it.
            counted = np.where(stock.closed_years, np.nan, stock.counted_catch)
            shift = np.nan_to_num(reported.counted_catch / counted, nan=1.0)
            own = stock.catch_bounds.items()
            bounds = {
                name: CatchBounds(b.lower * shift, b.upper * shift) for name, b in own
            } | bounds
        quantities = {**honest.quantities, **scales}
        return replace(
            honest, stock=replace(reported, catch_bounds=bounds, inputs=None), quantities=quantities
        )
