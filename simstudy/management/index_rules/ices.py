"""ICES's rfb and chr rules for stocks of category 3 (ICES 2022, technical guidelines).

Both have the biomass safeguard b = min(1, I / Itrigger), where I is the last index. While b is 1,
a stability clause limits the change in the advice.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from simstudy.arrays import Floats, Integers, Mask
from simstudy.errors import InputError
from simstudy.management.harvest_rules import check_tac_limits
from simstudy.management.index_rules.lengths import Growth, fitted_growth, length_key
from simstudy.management.index_rules.rule import SurveyRule, check_at_least, check_positive
from simstudy.management.index_rules.series import Series, require_years
from simstudy.protocols.index_rule import IndexData
from simstudy.stock.stock import Stock

_OF_LENGTHS = ("asymptotic_weight", "growth_rate", "weight_exponent", "length_cv", "lc_years")


@dataclass(frozen=True, kw_only=True)
class CategoryThreeRule(SurveyRule):
    """The safeguard, the stability clause and the length indicator f of both rules.

    Itrigger is `trigger_ratio` times the lowest index before management. Lc comes from the catch of
    the last `lc_years` before management. The `asymptotic_weight` and the von Bertalanffy
    `growth_rate` are fitted to the stock's weights, unless they are given.
    """

    trigger_ratio: float = 1.4
    tac_limits: tuple[float, float] = (0.7, 1.2)
    length_indicator: bool = True
    asymptotic_weight: float | None = None
    growth_rate: float | None = None
    weight_exponent: float = 3.0
    length_cv: float = 0.1
    lc_years: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "trigger_ratio", "precautionary_multiplier", *_OF_LENGTHS)
        check_at_least(self, 1, "weight_exponent")
        check_tac_limits(self.tac_limits)

    def idle_options(self, stock: Stock) -> dict[str, str]:
        if self.length_indicator:
            return {}
        return dict.fromkeys(_OF_LENGTHS, "length_indicator is false")

    def safeguarded(self, catch: Floats, series: Series) -> Floats:
        """Apply b and the stability clause, which lapses after a TAC of 0."""
        count = len(series.years_before_management)
        require_years(count, 1, "the index before management", "surveys")
        trigger = self.trigger_ratio * series.index[..., :count].min(axis=-1)
        b = np.minimum(1.0, series.index[..., -1] / trigger)
        last = np.where(series.data.last_advice > 0, series.data.last_advice, np.nan)
        limited = np.clip(catch, self.tac_limits[0] * last, self.tac_limits[1] * last)
        return np.where((b < 1) | np.isnan(last), catch * b, limited)

    def growth(self, stock: Stock) -> Growth:
        return fitted_growth(stock, self.weight_exponent, self.asymptotic_weight, self.growth_rate)

    def indicator(self, data: IndexData) -> Floats:
        """The length indicator f by year, which is NaN in a year without catch at age."""
        linf = self.growth(data.stock).linf
        key = length_key(data.stock, self.weight_exponent, self.length_cv)
        numbers = np.fmax(data.catch_at_age(), 0.0)
        past = numbers[..., : data.first_managed_year - data.years.start, :]
        has_catch = past @ np.ones(past.shape[-1]) > 0
        if not has_catch.any():
            raise InputError(
                "length_indicator: the rule needs catch at age from before management, but the "
                "stock has none; set it to false"
            )
        is_pooled = has_catch & (_count_from_the_end(has_catch) <= self.lc_years)
        first_class = key.first_capture((is_pooled[..., None, :].astype(float) @ past)[..., 0, :])
        lc = np.where(has_catch.any(axis=-1), key.edges[first_class], np.nan)
        return key.mean_length(numbers, first_class) / (0.75 * lc + 0.25 * linf)[..., None]


@dataclass(frozen=True, kw_only=True)
class Rfb(CategoryThreeRule):
    """ICES's rfb rule: the last advice, times the index's trend and the catch's length indicator.

        advice = last advice × r f b m

    r is the mean index of the last `recent_years` over that of the `earlier_years` before them, and
    f is that of the last year with catch at age. The `precautionary_multiplier` m is 0.95 if k is
    below 0.2, and otherwise 0.9. Without the `length_indicator` this is ICES's rb rule, in which f
    is 1 and m is 0.5 (Fischer et al. 2020, 2021).
    """

    recent_years: int = 2
    earlier_years: int = 3
    precautionary_multiplier: float | None = None

    usual_interval: ClassVar[int] = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_at_least(self, 1, "recent_years", "earlier_years")

    def advice(self, series: Series) -> Floats:
        data, earlier = series.data, self.earlier_years
        index = series.last_index(earlier + self.recent_years, "recent_years and earlier_years")
        r = index[..., earlier:].mean(axis=-1) / index[..., :earlier].mean(axis=-1)
        f = _latest(self.indicator(data)) if self.length_indicator else 1.0
        m = self.precautionary_multiplier or self._usual_multiplier(data.stock)
        return self.safeguarded(data.last_advice * r * f * m, series)

    def _usual_multiplier(self, stock: Stock) -> float:
        if not self.length_indicator:
            return 0.5
        return 0.95 if self.growth(stock).k < 0.2 else 0.9


@dataclass(frozen=True, kw_only=True)
class Chr(CategoryThreeRule):
    """ICES's chr rule: the last index, times a constant harvest rate.

        advice = I × target × b m

    The target is the mean of catch over index in the years before management in which f is above 1,
    or without the `length_indicator` in all of them that have catch. `target_years` are the first
    and the last year that may count. m is the `precautionary_multiplier` (Fischer et al. 2022).
    """

    target_years: tuple[int, int] | None = None
    precautionary_multiplier: float = 0.5

    usual_interval: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target_years and self.target_years[0] > self.target_years[1]:
            raise InputError("target_years are a first and a last year, such as [1990, 1999]")

    def advice(self, series: Series) -> Floats:
        catch = series.index[..., -1] * self._target(series) * self.precautionary_multiplier
        return self.safeguarded(catch, series)

    def _target(self, series: Series) -> Floats:
        data = series.data
        years, catch, index = series.pairs(catch_lag=0)
        first, last = self.target_years or (data.years.start, data.years.stop)
        is_counted = (years >= first) & (years <= min(last, data.first_managed_year - 1))
        is_counted = is_counted & (catch > 0)
        if not is_counted.any():
            raise InputError(
                "target_years: none of them lies before management and has both catch and index"
            )
        if self.length_indicator:
            is_counted &= self.indicator(data)[..., years - data.years.start] > 1
        if not is_counted.any():
            raise InputError(
                "length_indicator: it is above 1 in no year with an index before management, so "
                "there is no target harvest rate; set it to false, and give target_years"
            )
        count = is_counted.sum(axis=-1)
        return (catch / index * is_counted).sum(axis=-1) / np.where(count > 0, count, np.nan)


def _count_from_the_end(is_counted: Mask) -> Integers:
    return is_counted[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _latest(values: Floats) -> Floats:
    backward = values[..., ::-1]
    return np.take_along_axis(backward, np.isnan(backward).argmin(axis=-1)[..., None], -1)[..., 0]
