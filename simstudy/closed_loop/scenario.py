"""One cell of a closed-loop study, with all that its replicates share."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from simstudy.closed_loop.procedure import LoopSettings, Procedure
from simstudy.closed_loop.variables import AT_MSY
from simstudy.errors import InputError
from simstudy.management.equilibrium import Equilibrium, EquilibriumSettings
from simstudy.management.index_data import fitted_catchabilities
from simstudy.management.msy import BPA_OVER_BLIM, MsyAnalysis, blim_from, conditions_of, pairs_of
from simstudy.management.projection import ForecastSettings
from simstudy.management.spr_proxy import spr_proxy
from simstudy.management.steady_state import Msy
from simstudy.management.world import Conditioned
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.operating_model import Flaws, OperatingModel
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.harvest_rule import ReferencePoints, WithControlPoints
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import with_true_catch
from simstudy.waiting import announced

# Below this, a stock counts as overfished in the United States.
_BLIM_OVER_SSB_AT_MSY = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """What all the replicates of one closed-loop cell share.

    `first_fits` holds the first assessment, which most replicates have in common.
    """

    settings: LoopSettings
    managed_years: range
    truth: Conditioned
    model: OperatingModel
    flaws: Flaws
    assessment: Assessment
    procedure: Procedure
    reference: ReferencePoints
    first_fits: dict[bytes, tuple[Estimate, Any]] = field(default_factory=dict)

    @property
    def years(self) -> range:
        return range(self.truth.history.years.start, self.managed_years.stop)

    def at(self, year: int) -> int:
        """The position of that year among the `years`."""
        return year - self.truth.history.years.start

    @cached_property
    def advice_years(self) -> range:
        return self.managed_years[:: self.procedure.interval]

    @cached_property
    def lags(self) -> dict[int, int]:
        return self.procedure.advice.lags(self.truth.history)

    @cached_property
    def catchabilities(self) -> Mapping[str, float]:
        """What an index rule is told of each survey: the true value, or else the fitted one."""
        truth = self.truth
        if truth.simulated:
            return truth.simulated.catchabilities
        return fitted_catchabilities(truth.history, truth.estimate.quantities)

    @cached_property
    def f_at_spr(self) -> Callable[[float], float]:
        history, quantities = self.truth.history, self.truth.estimate.quantities
        return cache(lambda percent: spr_proxy(history, quantities, percent).full_f)

    @cached_property
    def forecast(self) -> ForecastSettings:
        return self.procedure.forecast_settings(self.settings)

    @property
    def first_catch(self) -> float:
        """The true catch of the year before the first managed one."""
        if self.settings.first_catch is not None:
            return self.settings.first_catch
        history, fitted = self.truth.history, self.truth.estimate.quantities
        last = history.last_catch_row
        catch = float(with_true_catch(history, fitted).reported_catch[last])
        catch = float(fitted["catch"][last]) if math.isnan(catch) else catch
        if math.isnan(catch):
            raise InputError("the last year has no total catch; give first_catch in [closed_loop]")
        return catch

    @property
    def control_points(self) -> tuple[float, float]:
        """The rule's target F and Btrigger, if it has them."""
        if isinstance(rule := self.procedure.rule, WithControlPoints):
            return rule.control_points(self.reference)
        return math.nan, math.nan

    def reference_record(self, msy: Msy | None) -> dict[str, Any]:
        """The reference points that a replicate stores. Its own `msy` may set the limit of risk."""
        f_target, btrigger = map(float, self.control_points)
        record = {"blim": self.reference.blim, "rule_f_target": f_target, "rule_btrigger": btrigger}
        if msy is None:
            return record
        if self.settings.blim is None and not math.isnan(msy.ssb):
            record["blim"] = _rounded(_BLIM_OVER_SSB_AT_MSY * msy.ssb)
        return {**record, "at_msy": np.array([getattr(msy, name) for name in AT_MSY])}


def estimated_blim(
    stock: Stock, estimate: Estimate, settings: EquilibriumSettings
) -> tuple[float, str]:
    """Return Blim from a fit, and the words for its basis."""
    pairs = pairs_of(stock, estimate, settings)
    try:
        blim, basis = blim_from(pairs)
    except InputError as error:
        raise InputError(f"{error}, in [closed_loop]") from None
    return _rounded(blim), basis


def first_reference_points(truth: Conditioned, given_blim: float | None) -> ReferencePoints:
    """Those of the operating model's fit, or of a life history before any change."""
    if not truth.simulated:
        return reference_points(truth.history, truth.estimate, truth.equilibrium, given_blim)
    msy = truth.simulated.stated.msy

    def known(value: float, key: str) -> float:
        if math.isnan(value):
            raise InputError(f"this stock's yield has no maximum; give {key} a number")
        return _rounded(value)

    blim = given_blim
    if blim is None:
        blim = known(_BLIM_OVER_SSB_AT_MSY * msy.ssb, "blim in [closed_loop]")
    return ReferencePoints(
        blim, _rounded(BPA_OVER_BLIM * blim), partial(known, msy.fbar, "f_target")
    )


def reference_points(
    stock: Stock, estimate: Estimate, settings: EquilibriumSettings, given_blim: float | None
) -> ReferencePoints:
    """Compute the reference points from a fit.

    They are rounded to three significant digits, as ICES gives them.
    """
    blim = estimated_blim(stock, estimate, settings)[0] if given_blim is None else given_blim
    bpa = _rounded(BPA_OVER_BLIM * blim)

    @cache
    def f_advice() -> float:
        conditions = conditions_of(stock, estimate, settings)
        analysis = MsyAnalysis(Equilibrium(conditions, settings), blim, bpa)
        if not analysis.has_plateau:
            raise InputError(
                "recruitment rises with SSB up to the highest SSB, so the data place no Fmsy; "
                "give f_target a number"
            )
        with announced("simulating the equilibrium, for Fmsy"):
            f = analysis.f_advice()
        if math.isnan(f):
            raise InputError("this stock has neither an Fmsy nor an Fp05; give f_target a number")
        return _rounded(f)

    return ReferencePoints(blim, bpa, f_advice)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
