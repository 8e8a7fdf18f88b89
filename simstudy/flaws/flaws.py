"""An operating model's changes and sampling together, as studies and closed loops apply them.

A replicate passes through them in three stages:

    population, errors    the truth simulates a changed stock, and changed observation errors
    observed              catchability and year effects act on what the fleets find
    recorded              after any misreporting, ages are misread and years are lost
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from simstudy.errors import Faults, InputError
from simstudy.flaws.changes import Change, Changes
from simstudy.flaws.sampling import Sampling, SamplingFlaws
from simstudy.protocols.estimate import YearEffects
from simstudy.protocols.operating_model import Draw, FlawedDraw, Replicate, Streams, WithYearEffects
from simstudy.stock.bounds import bounds_following
from simstudy.stock.stock import Stock

_NOT_CHANGEABLE = (
    "this truth gives only finished data, so it takes changes of catchability, year effects, "
    "ageing errors and gaps, but not {}"
)


class Flaws:
    """Building it checks the changes and the sampling against the stock, and needs no fit."""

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
    if stock.known:
        raise InputError(f"{stock.name} is built in, and has no real data to estimate them from")
    if not isinstance(truth, WithYearEffects):
        raise InputError("only the truth of a state-space model can estimate them")
    return {effects.fleet: effects for effects in truth.year_effects(stock, seed)}
