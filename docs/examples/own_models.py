"""An estimator and a misreporting pattern of one's own."""

from dataclasses import dataclass

import numpy as np

from simstudy import Estimate, Stock, Window


@dataclass(frozen=True)
class CatchOverHarvestRate:
    """Takes SSB to be the mature part of the catch, over an assumed harvest rate."""

    harvest_rate: float = 0.35

    def fit(self, stock: Stock) -> Estimate:
        mature = np.nansum(stock.catch_at_age * stock.maturity * stock.stock_weight, axis=1)
        return Estimate(
            quantities={"ssb": mature / self.harvest_rate, "catch": stock.reported_catch}
        )


@dataclass(frozen=True, kw_only=True)
class Highgrading(Window):
    """A share of the youngest age is discarded unreported. `Window` adds the years as options."""

    discarded: float = 0.5

    def scale(self, stock: Stock, rng: np.random.Generator) -> np.ndarray:
        scale = np.ones(stock.shape)
        scale[self.mask(stock), 0] = 1 / (1 - self.discarded)
        return scale
