"""A closed loop's operating model, as in ICES's evaluation of North Sea stocks (2019, WKNSMSE)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from operating_models.projected.world import ProjectedWorld, WorldSettings
from operating_models.truths.state_space import FreshProcess, MeanReverting, ProcessTruth
from simstudy.errors import InputError
from simstudy.management.equilibrium import EquilibriumSettings
from simstudy.management.msy import pairs_of, resampled_years
from simstudy.management.stock_recruit import CurveName
from simstudy.management.world import Conditioned, Projects
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.operating_model import Draw
from simstudy.stock.configuration import Configuration
from simstudy.stock.extension import extended
from simstudy.stock.selection import Window
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import SCALES, with_true_catch


@dataclass(frozen=True, kw_only=True)
class Projected(ProcessTruth):
    """For a closed loop: a stock drawn from the uncertainty of a fit, and projected forward.

    Each replicate fits the curve `recruitment` to its own recruits from `recruitment_from` to
    `recruitment_to`, and resamples the residuals, with the autocorrelation `recruitment_rho`.
    Biology is resampled from `biology_years` of the catch, up to `biology_to`, and selectivity from
    as many fished years. The `model` may have a catch scale.

    With `start_from_survivors`, the numbers of the year after the last catch are the survivors of
    the year before, whatever a survey has seen of them. With `settle_scaled_catch`, assessments get
    the real catch already corrected by the fitted catch scales, and estimate no scales for it.
    A `deterministic` truth has the fit's own estimates, and no process errors.
    """

    recruitment: CurveName = "hockey-stick"
    recruitment_from: int | None = None
    recruitment_to: int | None = None
    recruitment_rho: float = 0.0
    biology_years: int = 5
    biology_to: int | None = None
    start_from_survivors: bool = False
    settle_scaled_catch: bool = False
    deterministic: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.estimator, Projects) and self.estimator.is_projectable):
            raise InputError(
                "the operating model of a closed loop must be a family's assessment, as it is or "
                f"with a fixed or random-walk catch scale, but {self.model!r} is none of these"
            )
        if not -1 < self.recruitment_rho < 1:
            raise InputError("recruitment_rho must lie between -1 and 1")
        if self.biology_years < 1:
            raise InputError("biology_years must be at least 1")

    def source_of_built_in(self) -> FreshProcess:
        """Use a mean-reverting stock, since a random walk would stray far from the given one."""
        return MeanReverting()

    def idle_options(self, stock: Stock) -> dict[str, str]:
        idle = super().idle_options(stock)
        is_scaled = self.config.applied_to(stock).configuration.scaled_years
        if not is_scaled and not isinstance(self.estimator, Window):
            idle["settle_scaled_catch"] = "the configuration estimates no catch scale in any year"
        if self.deterministic:
            idle["recruitment_rho"] = "a deterministic operating model has no recruitment residuals"
        if stock.years == stock.catch_years:
            idle["start_from_survivors"] = "no survey reaches past the last catch"
        return idle

    def prepare(self, stock: Stock, seed: int) -> Draw:
        raise InputError(
            "the truth 'projected' works only in a closed loop, which is a study with "
            "[management.NAME] tables"
        )

    def condition(
        self, stock: Stock, seed: int, last_year: int, survey_intervals: Mapping[str, int] | None
    ) -> Conditioned:
        assert isinstance(self.estimator, Projects)
        model = self.fitted(stock, seed)
        data, values = model.stock, model.quantities
        if stock.has_designs and not self.observes_compositions:
            # Assessments get the real totals and compositions, of which this model saw only some.
            data = data.with_fleets(stock.fleets)
        history, assessed = data, stock.configuration
        if self.settle_scaled_catch:
            history = replace(with_true_catch(data, values), configuration=_unscaled(data))
            assessed = _unscaled(stock)
            values = {name: table for name, table in values.items() if name not in SCALES}
        equilibrium = EquilibriumSettings(
            curves=(self.recruitment,),
            recruitment_from=self.recruitment_from,
            recruitment_to=self.recruitment_to,
            biology_years=self.biology_years,
            biology_to=self.biology_to,
        )
        pairs_of(data, estimate := Estimate(quantities=values), equilibrium)
        years, fished = resampled_years(data, estimate, equilibrium, data.catch_years)
        observed = extended(history, last_year, years, survey_intervals)
        self._refuse_changed_past(data, observed)
        settings = WorldSettings(
            trajectory=partial(self.estimator.trajectory, model),
            history=history,
            observed=observed,
            true=replace(observed, configuration=data.configuration),
            assessed=assessed,
            changes=self.changes(observed),
            curve=self.recruitment,
            recruitment_years=(self.recruitment_from, self.recruitment_to),
            recruitment_rho=self.recruitment_rho,
            biology_years=years,
            fished=fished,
            start_from_survivors=self.start_from_survivors,
            is_settled=self.settle_scaled_catch,
            deterministic=self.deterministic,
            draws_compositions=self.observes_compositions,
        )
        return Conditioned(
            history=history,
            layout=observed,
            estimate=estimate,
            equilibrium=equilibrium,
            draw=partial(ProjectedWorld, settings),
        )

    def _refuse_changed_past(self, data: Stock, longer: Stock) -> None:
        years = self.years(longer) if self.uses_window else range(0)
        if years and years.start < data.years.stop:
            raise InputError(
                f"the window begins in {years.start}, but natural mortality and catchability can "
                f"change only after the fitted years, which end in {data.years[-1]}; give a later "
                "first_year"
            )


def _unscaled(stock: Stock) -> Configuration:
    usual = stock.configuration
    constraints = tuple(rule for rule in usual.constraints if rule.parameter != "logScale")
    return replace(usual, scaled_years=(), scale_keys=(), constraints=constraints)
