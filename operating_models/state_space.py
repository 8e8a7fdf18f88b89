"""True stocks that are simulated from a state-space estimator's own model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from estimators.engine.inference import simulation
from estimators.engine.inference.simulation import Process
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.parameters import Vector, join
from estimators.engine.native.xla import float64
from estimators.parts.censored_catch import BoundsOptions
from estimators.sam.estimator import Sam
from estimators.state_space.estimator import StateSpaceEstimator
from operating_models.cohort import Cohort
from operating_models.state_space_draw import States, StateSpaceDraw
from simstudy.arrays import Floats
from simstudy.errors import InputError, RunError
from simstudy.files.sam.cfg_option import Config
from simstudy.flaws.changes import Change, Changes, Quantity
from simstudy.plugins.assessment import estimator_of_truth
from simstudy.plugins.building import idle_options
from simstudy.protocols.estimate import YearEffects
from simstudy.protocols.estimator import Request
from simstudy.protocols.operating_model import Streams
from simstudy.stock.stock import Stock
from simstudy.stock.window import WINDOW_OPTIONS, Window

# Replicates count from 1, so these streams are no replicate's.
_STUDY_ITSELF = 0
_MOST_DRAWS = 1000
_WITH_RECRUITS = ("log_n", "log_r")
_fits: WeakKeyDictionary[Stock, dict[Any, tuple[Stock, Fit]]] = WeakKeyDictionary()
_year_effects: WeakKeyDictionary[Fit, Sequence[YearEffects]] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True)
class _StateSpaceTruth(Window):
    """`model` and `options` name the estimator whose fit to the stock is the operating model.

    It is fitted under `config`, of which estimators are not told. Nor are they told that within the
    window `q_multiplier` changes the surveys' catchability.
    """

    model: str = "sam"
    options: Mapping[str, Any] = field(default_factory=dict)
    config: Config = field(default_factory=Config)
    q_multiplier: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, StateSpaceEstimator):
            raise InputError(f"{self.model!r} is not a state-space model; try the truth 'cohort'")
        if not 0 < self.q_multiplier < math.inf:
            raise InputError("q_multiplier must be above zero")

    @cached_property
    def estimator(self) -> Any:
        return estimator_of_truth(self.model, self.options)

    @property
    def multipliers(self) -> dict[Quantity, float]:
        return {"catchability": self.q_multiplier}

    @property
    def uses_window(self) -> bool:
        return any(multiplier != 1 for multiplier in self.multipliers.values())

    def changes(self, stock: Stock) -> Changes:
        """Return the steps that the options ask for."""
        if not self.uses_window:
            return Changes({}, stock)
        first, last = (years := self.years(stock))[0], years[-1]
        steps: dict[str, Change] = {
            of: Change(of=of, multiplier=multiplier, first_year=first, last_year=last)
            for of, multiplier in self.multipliers.items()
            if multiplier != 1
        }
        return Changes(steps, stock, may_be_idle=True)

    def idle_options(self, stock: Stock) -> dict[str, str]:
        idle = super().idle_options(stock)
        if not self.uses_window:
            why = (
                "the window applies only to m_multiplier and q_multiplier, and neither differs "
                "from 1"
            )
            idle = dict.fromkeys(WINDOW_OPTIONS, why)
        of_model = idle_options(self.estimator, self.options, stock, "options.")
        idle |= idle_options(self.estimator, {"config": self.config}, stock)
        return idle | of_model | {"options.epsilon": "the true values are never corrected for bias"}

    def source_of_built_in(self) -> "FreshProcess":
        return FreshProcess()

    def fitted(self, stock: Stock, seed: int) -> tuple[Stock, Fit]:
        """Return the data and their fit. A built-in stock's data are simulated from `seed`."""
        estimator, known = self.estimator, _fits.setdefault(stock, {})
        unconditional = self.source_of_built_in()
        key = estimator, self.config, seed, type(unconditional) if stock.known else None
        if key not in known:
            # A copy, or the entry would keep its own key alive.
            data = replace(stock)
            if stock.known:
                source = Cohort() if "survivors" in stock.known else unconditional
                data = source.prepare(stock, seed)(Streams(seed, _STUDY_ITSELF)).stock
            data = self.config.applied_to(data)
            with float64(), np.errstate(all="ignore"):
                fit = estimator.optimize(data, Request())
            if fit is None or not fit.is_converged:
                cause = estimator.failure_message(data, fit)
                raise RunError(
                    f"the operating model's fit of {self.model} to {stock.name} failed: {cause}"
                )
            known[key] = data, fit
        return known[key]

    def year_effects(self, stock: Stock, seed: int) -> Sequence[YearEffects]:
        data, fit = self.fitted(stock, seed)
        if fit not in _year_effects:
            with float64(), np.errstate(all="ignore"):
                _year_effects[fit] = self.estimator.year_effects(data, fit)
        if not _year_effects[fit]:
            raise InputError(
                f"the fit of {self.model} with year effects to {stock.name} failed, or no survey "
                "can have them; give a number"
            )
        return _year_effects[fit]

    def draw_of(
        self,
        stock: Stock,
        data: Stock,
        laplace: Laplace,
        point: Vector,
        states: States,
        **more: Any,
    ) -> StateSpaceDraw:
        """`data` are the `stock`'s, as the truth was fitted to them at the `point`."""
        return StateSpaceDraw(
            estimator=self.estimator,
            stock=data,
            assessed=stock.configuration,
            laplace=laplace,
            real_point=point,
            states=states,
            changes=self.changes(data),
            **more,
        )


@dataclass(frozen=True, kw_only=True)
class ProcessTruth(_StateSpaceTruth):
    """Within the window, `m_multiplier` changes natural mortality, unknown to estimators."""

    m_multiplier: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.m_multiplier < math.inf:
            raise InputError("m_multiplier must be 0 or more")

    @property
    def multipliers(self) -> dict[Quantity, float]:
        return super().multipliers | {"natural_mortality": self.m_multiplier}

    def laplace_of(self, data: Stock) -> Laplace:
        with float64():
            return Laplace(self.estimator.problem(data))


@dataclass(frozen=True, kw_only=True)
class FittedHistory(ProcessTruth):
    """Recruitment and F keep their fitted values; survival and observation errors are redrawn.

    The stock stays like the fitted one, but carries none of the misfit that the fitted process
    errors in survival have absorbed.
    """

    def source_of_built_in(self) -> "FreshProcess":
        """Use a mean-reverting stock, since a random walk would stray far from the given one."""
        return MeanReverting()

    def prepare(self, stock: Stock, seed: int) -> StateSpaceDraw:
        data, fit = self.fitted(stock, seed)
        laplace, point = self.laplace_of(data), fit.point
        process = Process(held=tuple(n for n in laplace.problem.model.state_sizes if n != "log_n"))

        def states(streams: Streams) -> tuple[Vector, int]:
            return simulation.fresh_states(laplace, point, streams("process"), process), 0

        return self.draw_of(stock, data, laplace, point, states)


@dataclass(frozen=True, kw_only=True)
class FreshProcess(ProcessTruth):
    """Unconditional simulation: all process errors are redrawn for each replicate.

    A stock whose F exceeds `max_f` is drawn again, and such redraws are counted, because a random
    walk in F can make the numbers underflow. With `redraw_first_year`, first-year N and F gain one
    year's process error.
    """

    max_f: float = 30.0
    redraw_first_year: bool = False

    def process(self, laplace: Laplace) -> Process:
        return Process(redraw_first_year=self.redraw_first_year)

    def prepare(self, stock: Stock, seed: int) -> StateSpaceDraw:
        if self.max_f <= 0:
            raise InputError("max_f must be above 0")
        given = stock.known or {}
        is_given = "log_f" in given and self.estimator == Sam() and self.config.is_own
        if is_given and "hockey_stick" in given:
            return self._with_given_history(stock, given)
        data, fit = (stock, None) if is_given else self.fitted(stock, seed)
        laplace = self.laplace_of(data)
        start = fit.point if fit else _given_point(laplace, given)
        states = partial(self._states, laplace, start, self.process(laplace))
        return self.draw_of(stock, data, laplace, start, states, respond=_WITH_RECRUITS)

    def _with_given_history(self, stock: Stock, given: Mapping[str, Floats]) -> StateSpaceDraw:
        """F varies about a given trend, and recruitment about a curve that SAM is not told of."""
        years, multipliers = given["f_trend"].T
        trend = np.interp(stock.years, years, np.log(multipliers))[:, None]
        data = replace(
            stock, configuration=replace(stock.configuration, recruitment="hockey-stick")
        )
        laplace = self.laplace_of(data)
        start, process = _given_point(laplace, given), self.process(laplace)

        def states(streams: Streams) -> tuple[Vector, int]:
            point, redraws = self._states(laplace, start, process, streams)
            laplace.states(point)[:, laplace.layout.state_columns["log_f"]] += trend
            rng, at_this_f = streams("process given F"), replace(process, held=("log_f",))
            return simulation.fresh_states(laplace, point, rng, at_this_f), redraws

        return self.draw_of(
            stock, data, laplace, start, states, respond=_WITH_RECRUITS, unscored=("stock_recruit",)
        )

    def _states(
        self, laplace: Laplace, start: Vector, process: Process, streams: Streams
    ) -> tuple[Vector, int]:
        rng = streams("process")
        for redraws in range(_MOST_DRAWS):
            point = simulation.fresh_states(laplace, start, rng, process)
            log_f = laplace.report(point)["f_at_age"]
            if log_f.max() <= math.log(self.max_f):
                return point, redraws
        raise RuntimeError(
            f"the simulated F exceeded max_f in all {_MOST_DRAWS} draws of the process errors; "
            "raise max_f, or try the truth 'mean-reverting'"
        )


@dataclass(frozen=True, kw_only=True)
class MeanReverting(FreshProcess):
    """Unconditional simulation in which recruitment and F return to their fitted means.

    Where the model has a random walk, the log is instead an AR(1) with the autocorrelation
    `recruitment_rho` or `f_rho`. Its steps from year to year have the random walk's variance.
    """

    recruitment_rho: float = 0.5
    f_rho: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 <= self.recruitment_rho < 1 and 0 <= self.f_rho < 1):
            raise InputError("recruitment_rho and f_rho must be at least 0 and below 1")

    def process(self, laplace: Laplace) -> Process:
        walks = getattr(laplace.problem.model, "random_walks", {})
        rhos = {state: getattr(self, f"{name}_rho") for name, state in walks.items()}
        return replace(super().process(laplace), persistence=rhos)

    def idle_options(self, stock: Stock) -> dict[str, str]:
        model = self.estimator.problem(self.config.applied_to(stock)).model
        walks = getattr(model, "random_walks", {})
        idle = [f"{name}_rho" for name in ("recruitment", "f") if name not in walks]
        return super().idle_options(stock) | dict.fromkeys(
            idle, "the model has no random walk in that quantity"
        )


def _given_point(laplace: Laplace, known: Mapping[str, Any]) -> Vector:
    first_year = {"log_r": known["log_n"][:1], "log_n": known["log_n"][1:], "log_f": known["log_f"]}
    parameters = {
        "logFpar": np.log(known["catchability"]),
        "logSdLogFsta": np.log(known["sd_f"]),
        "logSdLogN": np.log(known["sd_n"]),
        "logSdLogObs": np.log(known["sd_observation"]),
    }
    if "hockey_stick" in known:
        parameters["rec_pars"] = np.log(known["hockey_stick"])
    if "logit_release_survival" in known:
        parameters["logitReleaseSurvival"] = known["logit_release_survival"]
        parameters["logitRecapturePhi"] = known["logit_recapture_phi"]
    problem = laplace.problem
    return laplace.point(
        problem.state_table(first_year), join(problem.model.parameters, parameters)
    )


@dataclass(frozen=True, kw_only=True)
class Conditional(_StateSpaceTruth):
    """Conditional simulation: N and F keep their fitted values; only observations are redrawn.

    A censored catch keeps its real bounds, as in the papers, unless `redraw_bounds` is set.
    """

    redraw_bounds: bool = False

    def states(self, fit: Fit, seed: int) -> Vector:
        return fit.point

    def prepare(self, stock: Stock, seed: int) -> StateSpaceDraw:
        data, fit = self.fitted(stock, seed)
        point, keeps_bounds = self.states(fit, seed), not self.redraw_bounds
        return self.draw_of(
            stock, data, fit.laplace, point, lambda _: (point, 0), keeps_bounds=keeps_bounds
        )

    def idle_options(self, stock: Stock) -> dict[str, str]:
        is_censored = isinstance(self.estimator, BoundsOptions)
        idle = {} if is_censored else {"redraw_bounds": "the model does not censor the catch"}
        return super().idle_options(stock) | idle


@dataclass(frozen=True, kw_only=True)
class PosteriorDraw(Conditional):
    """Conditional simulation from one draw of the random effects, given the data.

    They are drawn once from their fitted joint distribution, and then held fixed. Each value of
    `draw` gives a different true stock.
    """

    draw: int = 1

    def states(self, fit: Fit, seed: int) -> Vector:
        return simulation.posterior_states(fit, Streams(seed, _STUDY_ITSELF)(f"draw {self.draw}"))
