"""What a plug-in sees of a stock of totals and age compositions."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

from simstudy.protocols.estimator import WithCompositions
from simstudy.protocols.operating_model import (
    Draw,
    ErrorChanges,
    FlawedDraw,
    PopulationChange,
    Replicate,
    Streams,
    Truth,
)
from simstudy.stock.numbers_at_age import as_numbers_at_age, with_designs_of
from simstudy.stock.stock import Stock

# Truths share their fits by the identity of the stock.
_without_stand_ins: WeakKeyDictionary[Stock, Stock] = WeakKeyDictionary()


def observes_compositions(plugin: object) -> bool:
    return isinstance(plugin, WithCompositions) and plugin.observes_compositions


def seen_by_estimator(estimator: object, stock: Stock) -> Stock:
    if not stock.has_designs or observes_compositions(estimator):
        return stock
    return as_numbers_at_age(stock)


def seen_by_truth(truth: object, stock: Stock) -> Stock:
    """No parameter is fixed yet, since a truth may give the stock another configuration."""
    if not stock.has_designs or observes_compositions(truth):
        return stock
    if stock not in _without_stand_ins:
        _without_stand_ins[stock] = replace(stock.without_stand_ins())
    return _without_stand_ins[stock]


def prepared(truth: Truth, stock: Stock, seed: int) -> Draw:
    """Prepare the truth, so that its data have the stock's designs whatever it observes."""
    draw = truth.prepare(seen := seen_by_truth(truth, stock), seed)
    if seen is stock:
        return draw
    return (_FlawedWithDesigns if isinstance(draw, FlawedDraw) else _WithDesigns)(draw, stock)


@dataclass(frozen=True, eq=False)
class _WithDesigns:
    draw: Draw
    real: Stock

    def __call__(self, streams: Streams) -> Replicate:
        return self._restored(self.draw(streams), streams)

    def _restored(self, drawn: Replicate, streams: Streams) -> Replicate:
        data = with_designs_of(self.real, drawn.stock, drawn.quantities, streams("unaged catch"))
        return replace(drawn, stock=data)


class _FlawedWithDesigns(_WithDesigns):
    def flawed(
        self, streams: Streams, population: PopulationChange | None, errors: ErrorChanges
    ) -> Replicate:
        assert isinstance(self.draw, FlawedDraw)
        return self._restored(self.draw.flawed(streams, population, errors), streams)
