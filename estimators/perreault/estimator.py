"""The plaice model as an estimator. The defaults are the paper's settings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from estimators.engine.distributions.correlation import reach_of
from estimators.engine.laplace.fitting import Start
from estimators.engine.model.declaration import Problem, Tables
from estimators.parts.censored_catch import TotalBounds, file_bounds
from estimators.parts.estimates import Source, age_columns
from estimators.parts.indexing import block_indicators, group_keys
from estimators.parts.population import biology_covariates, lagged
from estimators.perreault.model import SURVEY_LIKELIHOOD, PerreaultModel, RisingSurvey
from estimators.state_space.composition_estimator import CompositionEstimator, fbar_range
from estimators.state_space.starting_values import rough_log_n
from simstudy.errors import InputError
from simstudy.stock.ranges import overlap
from simstudy.stock.selection import year_mask
from simstudy.stock.stock import Stock

# Starting values of F at the oldest age and of the standard deviations, in the order tried.
_STARTS = ((0.4, 0.6), (0.15, 0.8), (0.8, 0.5))
# The reference fit makes survival errors "independent" by fixing logits at -10. Against exact
# zeros that changes no estimate by 0.01%, but the nll by 0.01.
_SWITCHED_OFF = 1 / (1 + math.exp(10))
_MOST_HELD = 0.999


@dataclass(frozen=True, kw_only=True)
class Perreault(CompositionEstimator):
    """The American plaice model of Perreault et al. (2020), with censored landings.

    F rises with age, and survey errors are normal with a constant CV. The equations are in
    `estimators.perreault.model`.

    Each of `recruitment_breaks` and `f_breaks` is the last year of a block. Age groups are given by
    their first ages. `cv_groups` and `old_gear_until` have an entry for each survey, in order; any
    further surveys have one group and one gear. Age compositions in `odd_composition_years` have a
    standard deviation of their own.

    The correlations of the process errors in survival are fixed. So are those of the compositions,
    over ages and over years, unless `estimate_composition_correlations` is set. Those of F and of
    the surveys are estimated, unless `f_correlation` or `survey_correlation` fixes them.
    """

    bounds: str = ""
    recruitment_breaks: tuple[int, ...] = (1992,)
    f_breaks: tuple[int, ...] = (1994,)
    fully_selected_age: int = 7
    old_gear_until: tuple[int, ...] = (1994, 1995)
    old_gear_last_age: int = 4
    cv_groups: tuple[tuple[int, ...], ...] = ((1, 2, 12), (1, 2, 3, 14))
    composition_groups: tuple[int, ...] = (5, 7, 12)
    odd_composition_years: tuple[int, int] = (1990, 1999)
    composition_correlation: float = 1 / (1 + math.exp(-2.2))
    composition_year_correlation: float = 0.0
    estimate_composition_correlations: bool = False
    f_correlation: float | None = None
    survey_correlation: float | None = None
    process_age_correlation: float = _SWITCHED_OFF
    process_year_correlation: float = _SWITCHED_OFF
    fbar_ages: tuple[int, int] = (9, 14)

    survey_likelihood = SURVEY_LIKELIHOOD

    def problem(self, stock: Stock) -> Problem:
        process_correlations = self.process_age_correlation, self.process_year_correlation
        if max(map(abs, (self.composition_correlation, *process_correlations))) >= 1:
            raise InputError(
                "composition_correlation, process_age_correlation and process_year_correlation "
                "must lie between -1 and 1"
            )
        if not all(abs(rho) <= _MOST_HELD for rho in self._fixed_correlations(stock).values()):
            raise InputError(f"a fixed correlation must lie within ±{_MOST_HELD}")
        if len(stock.catch_ages) < 3:
            raise InputError("the plaice model needs catch at 3 or more ages")
        all_years = range(stock.years.start, stock.years.stop + stock.peeled)
        odd_years = range(self.odd_composition_years[0], self.odd_composition_years[1] + 1)
        model = PerreaultModel(
            ages=stock.ages,
            catch_ages=stock.catch_ages,
            fbar_ages=fbar_range(stock, self.fbar_ages),
            recruitment_breaks=tuple(sorted(set(self.recruitment_breaks) & set(all_years[:-1]))),
            f_breaks=tuple(sorted(set(self.f_breaks) & set(all_years[:-1]))),
            composition_keys=group_keys(stock.catch_ages[:-1], self.composition_groups),
            has_odd_compositions=0 < len(set(odd_years) & set(all_years)) < len(all_years),
            has_serial_compositions=self._is_serial,
            surveys=tuple(self._survey(stock, number) for number in range(len(stock.surveys))),
            total_sd=self.total_sd,
            lag=2 if self.process_year_correlation else 1,
        )
        recruitment_block = block_indicators(stock.years, model.recruitment_breaks)
        f_block = block_indicators(stock.years, model.f_breaks)
        covariates = {
            **biology_covariates(stock),
            **self.shared_covariates(stock),
            "recruitment_block": recruitment_block,
            "last_recruitment_block": lagged(recruitment_block, 1),
            "f_block": f_block,
            "last_f_block": lagged(f_block, 1),
            "earlier_f_block": lagged(f_block, 2),
            "process_correlations": np.tile(process_correlations, (len(stock.years), 1)),
            "is_later": (np.arange(len(stock.years)) > 0)[:, None],
            "composition_correlation": np.full((len(stock.years), 1), self.composition_correlation),
            "is_odd": year_mask(odd_years, stock.years)[:, None],
            "was_odd": lagged(1.0 * year_mask(odd_years, stock.years), 1)[:, None],
            "is_old_gear": np.array(stock.years)[:, None] <= self._gear_changes(stock),
        }
        surveys = self.survey_observations(stock)
        always = np.ones((len(stock.years), 1))
        governed = dict.fromkeys(("log_r", "first_f_error", "f_error"), always)
        observed = {**self.catch_observations(stock), **surveys}
        serial = ("composition",) * self._is_serial
        return Problem(model, covariates, observed, governed, serial=serial)

    @property
    def _is_serial(self) -> bool:
        return bool(self.composition_year_correlation) or self.estimate_composition_correlations

    def _fixed_correlations(self, stock: Stock) -> dict[str, float]:
        fixed: dict[str, float] = {}
        if self.f_correlation is not None:
            labels = f"year at age {stock.catch_ages[0]}", "year", "age"
            fixed |= {f"f_correlation[{label}]": self.f_correlation for label in labels}
        if self.survey_correlation is not None:
            fixed |= {
                f"survey_correlation[{s.name}]": self.survey_correlation for s in stock.surveys
            }
        if self._is_serial and not self.estimate_composition_correlations:
            fixed["composition_correlation[age]"] = self.composition_correlation
            fixed["composition_correlation[year]"] = self.composition_year_correlation
        return fixed

    def fixed_parameters(self, stock: Stock) -> dict[str, float]:
        return {f"atanh_{key}": math.atanh(v) for key, v in self._fixed_correlations(stock).items()}

    def _gear_changes(self, stock: Stock) -> list[int]:
        years = dict(enumerate(self.old_gear_until))
        return [years.get(position, -1) for position in stock.survey_positions]

    def _survey(self, stock: Stock, number: int) -> RisingSurvey:
        survey = stock.surveys[number]
        if survey.ages is None:
            raise InputError(
                f"{survey.name!r} is a biomass index, but the plaice model needs indices at age"
            )
        step_ages = range(survey.ages.start, min(self.fully_selected_age, survey.ages[-1]))
        years = range(survey.years.start, survey.years.stop + stock.peeled)
        changed = self._gear_changes(stock)[number] in years[:-1]
        groups = dict(enumerate(self.cv_groups)).get(stock.survey_positions[number], ())
        return RisingSurvey(
            name=survey.name,
            ages=survey.ages,
            timing=survey.timing,
            reach=reach_of(~np.isnan(survey.values)),
            cv_keys=group_keys(survey.ages, groups),
            step_ages=step_ages,
            old_gear_ages=step_ages[
                : max(self.old_gear_last_age + 1 - step_ages.start, 0) * changed
            ],
        )

    def catch_bounds(self, stock: Stock) -> TotalBounds:
        return file_bounds(stock, self.bounds)

    def idle_options(self, stock: Stock) -> dict[str, str]:
        idle = super().idle_options(stock)
        for name in ("recruitment_breaks", "f_breaks", "old_gear_until"):
            if (years := set(getattr(self, name))) and not years & set(stock.years[:-1]):
                idle[name] = "it names none of the stock's years before the last"
        if not any(
            self._gear_changes(stock)[n] in s.years[:-1] for n, s in enumerate(stock.surveys)
        ):
            idle["old_gear_last_age"] = "no survey changes its gear"
        if self.estimate_composition_correlations:
            given = ("composition_correlation", "composition_year_correlation")
            idle |= dict.fromkeys(given, "the compositions' correlations are estimated")
        first, last = self.odd_composition_years
        if not 0 < year_mask(range(first, last + 1), stock.years).sum() < len(stock.years):
            idle["odd_composition_years"] = "it holds none of the stock's years, or all of them"
        return idle

    def sources(self, stock: Stock) -> Sequence[Source]:
        return [
            *self.observation_sources(stock),
            Source("F at the first age", "first_f_error", age_columns(stock.catch_ages[:1])),
            Source("F at older ages", "f_error", age_columns(stock.catch_ages[1:])),
        ]

    def starts(self, stock: Stock, problem: Problem) -> Iterator[Start]:
        model = problem.model
        assert isinstance(model, PerreaultModel)
        count = len(stock.catch_ages)
        for level, sd in _STARTS:
            fished = level * np.arange(1, count + 1) ** 2 / count**2
            f = np.zeros(stock.shape)
            f[:, overlap(stock.catch_ages, stock.ages)] = fished
            log_n = rough_log_n(stock, f)
            parameters = {
                **{block.name: np.log(sd) for block in model.parameters if "log_" in block.name},
                **{block.name: 0.7 for block in model.parameters if "atanh" in block.name},
                **_catchability_starts(stock, model, problem, log_n, f),
                "mean_log_recruitment": log_n[:, 0].mean(),
                "mean_log_f": np.repeat(np.log(fished[:2]), len(model.f_breaks) + 1),
                "log_sd_f": np.log(3 * sd),
                "log_sd_process": np.log(sd / 2),
            }
            f_error = np.concatenate([[0.0], np.log(np.diff(fished)[1:])])
            yield Start(
                {"log_r": log_n[:, :1], "log_n": log_n[:, 1:], "f_error": f_error}, parameters
            )


def _catchability_starts(
    stock: Stock,
    model: PerreaultModel,
    problem: Problem,
    log_n: Float[np.ndarray, "year age"],
    f: Float[np.ndarray, "year age"],
) -> Tables:
    starts = {}
    for n, survey in enumerate(model.surveys):
        alive = np.exp(log_n - survey.timing * (f + stock.natural_mortality))
        ratios = problem.observed[f"survey {n}"] / alive[:, overlap(survey.ages, stock.ages)]
        there = ~np.isnan(ratios)
        means = np.nansum(ratios, axis=0) / np.maximum(there.sum(axis=0), 1)
        log_q = np.log(np.maximum(means, 1e-3 * means.max()))
        rising = np.append(
            log_q[: len(survey.step_ages)], np.median(log_q[len(survey.step_ages) :])
        )
        steps = np.maximum(np.diff(rising), 0.05)
        starts[f"log_catchability_{n}"] = rising[-1:]
        starts[f"catchability_step_{n}"] = steps
        starts[f"old_gear_step_{n}"] = steps[: len(survey.old_gear_ages)]
    return starts
