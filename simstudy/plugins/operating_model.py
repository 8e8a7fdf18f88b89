"""An operating model: a truth, its changes, its sampling, its misreporting, and catch bounds.

A replicate passes through four stages, in a study and in a closed loop alike:

    population, errors    the truth simulates a changed stock, and changed observation errors
    observed              catchability and year effects act on what the fleets find
    reported              the pattern misreports the catch, and any bounds on it are drawn
    recorded              ages are misread, and years are lost
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from simstudy.arrays import ByYearFleetAge, Floats, Mask
from simstudy.blas import one_blas_thread
from simstudy.errors import Faults, InputError, unknown
from simstudy.files.beside import files_beside
from simstudy.files.sam.cfg_option import Config
from simstudy.flaws.changes import Change, Changes
from simstudy.flaws.sampling import Sampling, SamplingFlaws
from simstudy.options import build, convert
from simstudy.plugins.building import (
    StudyTable,
    as_table,
    build_plugin,
    build_with_shared,
    idle_options,
)
from simstudy.plugins.compositions import prepared, seen_by_truth
from simstudy.protocols.detail import YearEffects
from simstudy.protocols.estimate import fleet_series
from simstudy.protocols.operating_model import (
    ChecksStock,
    Configured,
    Draw,
    FlawedDraw,
    Pattern,
    Replicate,
    Streams,
    Truth,
    WithYearEffects,
)
from simstudy.stock.fleet import (
    FleetNames,
    fleet_positions,
    reported_shares,
    scaled_sum,
    with_fields,
)
from simstudy.stock.ranges import overlap, span
from simstudy.stock.selection import Window, age_mask
from simstudy.stock.stock import CatchBounds, Stock
from simstudy.stock.true_catch import bounds_following, without_fitted_scale

_NOT_CHANGEABLE = (
    "this truth gives only finished data, so it takes changes of catchability, year effects, "
    "ageing errors and gaps, but not {}"
)


class Flaws:
    """The changes and the sampling. Building it checks them against the stock, with no fit."""

    def __init__(
        self, changes: Mapping[str, Change], sampling: Mapping[str, Sampling], stock: Stock
    ) -> None:
        faults = Faults()
        with faults.gathering():
            self.changes = Changes(changes, stock)
        with faults.gathering():
            self.sampling = SamplingFlaws(sampling, stock)
        faults.raise_any()

    def take_fitted(self, truth: Any, stock: Stock, seed: int) -> None:
        """Have the truth estimate the real `stock`'s year effects, if any table asks for them."""
        self.sampling.take_fitted(partial(_fitted_year_effects, truth, stock, seed))

    def honest_draw(self, draw: Draw) -> Callable[[Streams], Replicate]:
        """Return the truth's `draw` with the flaws that come before any misreporting."""
        labels = self.sampling.with_changed_errors
        if not (self.changes.moves_population or labels):
            return lambda streams: self.observed(draw(streams), streams)
        if isinstance(draw, FlawedDraw):
            return partial(self._flawed, draw)
        if labels:
            what = "sd_multiplier, error_rho or degrees_of_freedom"
            raise InputError(f"sampling.{labels[0]}: {_NOT_CHANGEABLE.format(what)}")
        raise InputError(f"changes: {_NOT_CHANGEABLE.format('changes of F, M or recruitment')}")

    def _flawed(self, draw: FlawedDraw, streams: Streams) -> Replicate:
        population, errors = self.changes.population(streams), self.sampling.errors(streams)
        return self.observed(draw.flawed(streams, population, errors), streams)

    def observed(self, honest: Replicate, streams: Streams) -> Replicate:
        data, multiplier = self.changes.with_catchability(honest.stock, streams)
        data = self.sampling.with_year_effects(data, streams)
        if data is honest.stock:
            return honest
        if data.catch_bounds:
            data = replace(data, catch_bounds=bounds_following(honest.stock, data))
        quantities = dict(honest.quantities)
        if "q_multiplier" in quantities:
            quantities["q_multiplier"] = quantities["q_multiplier"] * multiplier
        return replace(honest, stock=data, quantities=quantities)

    def recorded(self, reported: Stock) -> Stock:
        return self.sampling.as_recorded(reported)


def _fitted_year_effects(truth: Any, stock: Stock, seed: int) -> Mapping[int, YearEffects]:
    if stock.has_only_placeholders:
        what = "a life history" if stock.life_history else "built in"
        raise InputError(f"{stock.name} is {what}, and has no real data to estimate them from")
    if not isinstance(truth, WithYearEffects):
        raise InputError("only the truth of a state-space model can estimate them")
    fitted = truth.year_effects(seen_by_truth(truth, stock), seed)
    return {effects.fleet: effects for effects in fitted}


@dataclass(frozen=True, kw_only=True)
class Culprits:
    """The options of any pattern that say which `fleets` misreport, and at which `ages`.

    The default of each is all. With `moved_to`, that fleet reports what the others leave out.
    """

    fleets: FleetNames = ()
    ages: tuple[int, ...] = ()
    moved_to: int | str | None = None

    def at_ages(self, stock: Stock) -> Mask:
        """By age, whether a pattern applies."""
        is_named = age_mask(stock, self.ages)
        if not is_named[overlap(stock.catch_ages, stock.ages)].any():
            raise InputError(f"ages: the catch has none of them, but only {span(stock.catch_ages)}")
        return is_named

    def misreport(
        self, honest: Replicate, scale: ByYearFleetAge
    ) -> tuple[Stock, dict[str, Floats]]:
        """Return the stock with its catch as reported, and the true catch scales.

        One row of the `scale` may serve all the fleets.
        """
        stock, (is_named, receiver) = honest.stock, self._roles(honest.stock)
        if not stock.catch_fleets:
            total = scale[:, 0] * honest.quantities.get("scale", 1.0)
            return stock.with_catch(stock.catch_at_age / scale[:, 0]), {"scale": total}
        axes = stock.years, stock.ages
        true = honest.quantities.get("fleet_catch_at_age")
        true = reported_shares(stock.catch_fleets, *axes) if true is None else np.nan_to_num(true)
        factors = np.where(is_named[:, None], 1 / scale, 1.0)
        if receiver is not None:
            # A closed fleet reports nothing, so the catch then stays with those that took it.
            factors[stock.closed_fleets[:, receiver]] = 1.0
        observed = np.stack([fleet.on_axes(*axes) for fleet in stock.catch_fleets], axis=1)
        reported = observed * factors
        if receiver is not None:
            reported[:, receiver] += np.nansum(observed - reported, axis=1)
            moved = (true * (1 - factors)).sum(axis=1)
            factors[:, receiver] += _ratio(moved, true[:, receiver], 0.0)
            if (reported < 0).any() or (factors <= 0).any():
                name = stock.catch_fleets[receiver].name
                raise ValueError(f"overreporting takes more catch from {name!r} than it has")
        fleets = [
            replace(fleet, values=fleet.own_cells(reported[:, at], *axes))
            for at, fleet in enumerate(stock.catch_fleets)
        ]
        sums = [scaled_sum(summed, factors, true, *axes) for summed in stock.catch_sums]
        by_fleet: ByYearFleetAge = honest.quantities.get("fleet_scale", 1.0) / factors
        total = 1 + _ratio((true - true / by_fleet).sum(axis=1), (true / by_fleet).sum(axis=1), 0.0)
        scales = {"scale": total, "fleet_scale": by_fleet}
        return stock.with_fleets([*fleets, *stock.surveys, *sums]), scales

    def hiding(self, stock: Stock) -> np.ndarray:
        """By catch fleet, whether what it leaves out is missing from the total too."""
        is_named, receiver = self._roles(stock)
        return is_named & (receiver is None)

    def _roles(self, stock: Stock) -> tuple[np.ndarray, int | None]:
        is_named = stock.fleet_mask(self.fleets)
        if self.moved_to is None:
            return is_named, None
        (receiver,) = fleet_positions(stock.fishing_fleets, (self.moved_to,))
        if len(is_named) == 1 or (self.fleets and is_named[receiver]):
            raise InputError("moved_to must name a catch fleet other than those that misreport")
        is_named[receiver] = False
        return is_named, receiver


def _ratio(part: Floats, whole: Floats, otherwise: float) -> Floats:
    return np.divide(part, whole, out=np.full(whole.shape, otherwise), where=whole != 0)


Part = TypeVar("Part")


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


LABELLED_PARTS: dict[str, type] = {"changes": Change, "sampling": Sampling, "bounds": BoundsOnTruth}
"""The keys under which an operating model has any number of tables, each with a user's label."""


@dataclass(frozen=True)
class OperatingModel:
    """A truth, its changes and sampling, a misreporting pattern, and any bounds on the catch.

    A truth may have a fitted catch scale. If the study `states_pattern`, that takes its place.
    """

    truth: Truth
    changes: Mapping[str, Change]
    sampling: Mapping[str, Sampling]
    pattern: Pattern
    bounds: Mapping[str, BoundsOnTruth]
    culprits: Culprits
    states_pattern: bool

    KEYS = ("truth", "changes", "sampling", "misreporting", "bounds")

    @staticmethod
    def of(table: StudyTable, folder: Path = Path()) -> "OperatingModel":
        faults = Faults()
        for key in table.keys() - set(OperatingModel.KEYS):
            faults.add(unknown("key", key, OperatingModel.KEYS))
        with faults.gathering("truth"):
            truth = build_plugin("truth", as_table("truth", table.get("truth", {})), folder)
        with faults.gathering():
            changes = _labelled(table, "changes", Change, folder)
        with faults.gathering():
            sampling = _labelled(table, "sampling", Sampling, folder)
        with faults.gathering("misreporting"):
            own = as_table("pattern", table.get("misreporting", {}))
            pattern, culprits = build_with_shared("pattern", own, Culprits, folder)
        with faults.gathering("bounds"):
            bounds = convert(table.get("bounds", {}), dict[str, BoundsOnTruth])
            if not all(name.replace("-", "_").isidentifier() for name in bounds):
                raise InputError("a name may hold only letters, digits, - and _")
        faults.raise_any()
        states_pattern = "misreporting" in table
        return OperatingModel(truth, changes, sampling, pattern, bounds, culprits, states_pattern)

    @property
    def labelled_parts(self) -> Iterator[tuple[str, str, Any]]:
        """Each change, table of sampling and set of bounds, after its key and its label."""
        for key in LABELLED_PARTS:
            yield from ((key, label, part) for label, part in getattr(self, key).items())

    def check(self, stock: Stock, has_all_years: bool = True) -> None:
        """Refuse what does not suit the stock, as far as that needs no fit."""
        faults = Faults()
        if isinstance(self.truth, Configured) and isinstance(config := self.truth.config, Config):
            with faults.gathering("truth: config"):
                config.applied_to(stock)
        if isinstance(self.truth, ChecksStock):
            with faults.gathering("truth"):
                self.truth.check_stock(stock)
        with faults.gathering("misreporting"):
            self.culprits.hiding(stock)
            self.culprits.at_ages(stock)
        if has_all_years:
            with faults.gathering():
                self.flaws(stock)
        faults.raise_any()

    def flaws(self, stock: Stock) -> Flaws:
        return Flaws(self.changes, self.sampling, stock)

    @one_blas_thread
    def prepare(self, stock: Stock, seed: int, of_truth: Draw | None = None) -> Draw:
        """Return the function that draws a replicate as its estimators get it.

        Operating models with the same truth may share the draw that it has prepared, `of_truth`.
        """
        flaws = self.flaws(stock)
        flaws.take_fitted(self.truth, stock, seed)
        honest = flaws.honest_draw(of_truth or prepared(self.truth, stock, seed))

        @one_blas_thread
        def draw(streams: Streams) -> Replicate:
            reported = self.misreport(honest(streams), streams)
            return replace(reported, stock=flaws.recorded(reported.stock))

        return draw

    def idle_options(self, table: StudyTable, stock: Stock) -> dict[str, str]:
        """Return the options without effect in the `table` that it was built from."""
        idle = idle_options(self.truth, table.get("truth"), stock, "truth.")
        idle |= idle_options(self.pattern, table.get("misreporting"), stock, "misreporting.")
        idle |= self._idle_in_closure(table.get("misreporting"), stock)
        for key, label, part in self.labelled_parts:
            given, place = table[key][label], f"{key}.{label}"
            idle |= idle_options(part, given, stock, f"{place}.")
            if key == "changes" and not given.keys() & {"multiplier", "add", "sd"}:
                idle[place] = "it has no multiplier, add or sd"
            if key == "sampling" and given.keys() == {"fleets"}:
                idle[place] = "it states no flaw"
        if isinstance(given := table.get("misreporting"), Mapping) and self.culprits.ages:
            is_honest = given.get("pattern", "none") == "none"
            idle |= {"misreporting.ages": "the pattern is none"} if is_honest else {}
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

    def scale(self, stock: Stock, streams: Streams) -> ByYearFleetAge:
        """Return the pattern's catch scale. One row serves all fleets, unless it is by fleet."""
        faults = Faults()
        with faults.gathering("misreporting"):
            scale = np.asarray(self.pattern.scale(stock, streams("misreporting")))
        faults.raise_any()
        if scale.ndim < 3:
            scale = (scale * np.ones(stock.shape))[:, None]
        if not ((scale > 0) & np.isfinite(scale)).all():
            raise InputError("a pattern's catch scale must be finite and above zero")
        if not self.culprits.ages:
            return scale
        at_ages = np.where(self.culprits.at_ages(stock), scale, 1.0)
        if (at_ages == 1).all() and (scale != 1).any():
            raise InputError("misreporting: ages: the pattern's scale is 1 at all of them")
        return at_ages

    def reported(self, honest: Replicate, scale: ByYearFleetAge, streams: Streams) -> Replicate:
        reported, scales = self.culprits.misreport(honest, scale)
        bounds = {
            name: bounds.draw(honest, streams("bounds")) for name, bounds in self.bounds.items()
        }
        if honest.stock.catch_bounds:
            bounds = bounds_following(honest.stock, reported) | bounds
        quantities = {**honest.quantities, **scales}
        reported = with_fields(reported, catch_bounds=bounds, inputs=None)
        return replace(honest, stock=reported, quantities=quantities)


def _labelled(table: StudyTable, key: str, cls: type[Part], folder: Path) -> dict[str, Part]:
    """Build the tables under the user's labels. An empty one, as a factor's level, is left out."""
    given, faults, parts = table.get(key, {}), Faults(), {}
    if not isinstance(given, Mapping) or not all(isinstance(t, Mapping) for t in given.values()):
        raise InputError(f"{key}: each needs a label of your own, as in {key}.LABEL = {{ ... }}")
    for label, options in given.items():
        with faults.gathering(f"{key}.{label}"), files_beside(folder):
            if not (label and all(letter.isalnum() or letter in "-_" for letter in label)):
                raise InputError("a label may hold only letters, digits, - and _")
            if options:
                parts[label] = build(cls, options)
    faults.raise_any()
    return parts
