"""One cell of a closed-loop study, with all that its replicates share."""

import math
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

from simstudy.closed_loop.procedure import LoopSettings, Procedure
from simstudy.errors import InputError
from simstudy.management.equilibrium import Equilibrium
from simstudy.management.msy import BPA_OVER_BLIM, MsyAnalysis, blim_from, conditions_of, pairs_of
from simstudy.management.projection import ForecastSettings
from simstudy.management.world import Conditioned
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.operating_model import Flaws, OperatingModel
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.harvest_rule import ReferencePoints, WithControlPoints
from simstudy.stock.true_catch import with_true_catch
from simstudy.waiting import announced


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


def estimated_blim(truth: Conditioned) -> tuple[float, str]:
    """Return Blim from the operating model's fit, and the words for its basis."""
    pairs = pairs_of(truth.history, truth.estimate, truth.equilibrium)
    try:
        blim, basis = blim_from(pairs)
    except InputError as error:
        raise InputError(f"{error}, in [closed_loop]") from None
    return _rounded(blim), basis


def reference_points(truth: Conditioned, given_blim: float | None) -> ReferencePoints:
    """Compute the reference points from the operating model's fit.

    They are rounded to three significant digits, as ICES gives them.
    """
    blim = estimated_blim(truth)[0] if given_blim is None else given_blim
    bpa = _rounded(BPA_OVER_BLIM * blim)

    @cache
    def f_advice() -> float:
        conditions = conditions_of(truth.history, truth.estimate, truth.equilibrium)
        analysis = MsyAnalysis(Equilibrium(conditions, truth.equilibrium), blim, bpa)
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
