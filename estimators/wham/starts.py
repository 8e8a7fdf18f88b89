"""WHAM's starting values: those of a saved fit, or rough ones from the catch at age."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jax import Array

from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import Start
from estimators.engine.model.declaration import Problem
from estimators.engine.model.layout import ArrayLayout, LaggedStates
from estimators.engine.native.xla import float64
from estimators.state_space.starting_values import rough_log_n, rough_log_ssb
from estimators.wham.observations import design_over
from estimators.wham.parameters import CURVES, Parameters, with_elements
from estimators.wham.problem import model_of, problem_of
from simstudy.arrays import ByYearAge, Floats
from simstudy.files.wham.structure import Element, SelectivityBlock, Structure
from simstudy.stock.stock import Stock

_LEVELS_OF_F = (0.4, 0.15, 1.0)
_LOG_SD, _CONCENTRATION = math.log(0.5), 40.0
# A selectivity that starts on a bound would hardly leave it.
_WIDEST_LOGIT = 3.0
_LOGISTIC_LOGITS = (-0.5, -2.0, 1.5, -1.5)
_CALIBRATIONS = 4


def saved_start(stock: Stock, problem: Problem) -> Start | None:
    """The saved fit's own estimates, if they are of this stock's years and ages."""
    saved = stock.inputs and stock.inputs.saved_fit
    if not saved or saved.replaced or "log_n" not in saved.estimates:
        return None
    found = {name: table[: problem.years] for name, table in saved.estimates.items()}
    found |= {"log_r": found["log_n"][:, :1], "log_n": found["log_n"][:, 1:]}
    structure = model_of(stock)[1]
    for fleet in structure.fleets:
        if (name := f"q_prior {fleet.name}") in found and fleet.catchability:
            found[name] = found[name] - fleet.catchability.logit.value
    sizes = {name: (problem.years, size) for name, size in problem.model.state_sizes.items()}
    states = {name: table for name, table in found.items() if table.shape == sizes.get(name)}
    if not states.keys() >= {"log_n", "log_f"}:
        return None
    return Start(states, Parameters(structure).starting_values())


def rough_starts(stock: Stock, keeps_values: bool) -> Iterator[Start]:
    """Numbers from a cohort analysis, with the F and catchabilities that give the observed totals.

    If it `keeps_values`, the first has the structure's own selectivities and variances.
    """
    structure, problem = model_of(stock)[1], problem_of(stock)
    for is_kept in (True, False) if keeps_values else (False,):
        for level in _LEVELS_OF_F[:1] if is_kept else _LEVELS_OF_F:
            log_n = _cohort_analysis(stock, level)
            guessed = _with_guesses(structure, stock, log_n, is_kept)
            states = {"log_r": log_n[:, :1], "log_n": log_n[:, 1:]}
            states["log_f"] = np.full((len(log_n), len(stock.fishing_fleets)), math.log(level))
            with float64(), np.errstate(all="ignore"):
                start = _calibrated(problem, stock, guessed, states)
            yield start


def _cohort_analysis(stock: Stock, f: float) -> ByYearAge:
    """Pope's approximation, back from numbers that yield the catch at this F.

    An age that has little catch for its cohort's size takes a lower F in the last year.
    """
    catch, m = np.nan_to_num(stock.catch_at_age), stock.natural_mortality
    levels = np.full(stock.shape, f)
    for _ in range(3):
        n = np.exp(rough_log_n(stock, levels))
        for age in range(len(stock.ages) - 3, -1, -1):
            half = np.exp(m[:-1, age] / 2)
            n[:-1, age] = n[1:, age + 1] * half**2 + catch[:-1, age] * half
        rates = (catch / n)[: max(len(n) - 3, 1)].mean(axis=0)
        levels[:] = f * np.clip(rates / rates[-2], 0.01, 1.0)
    usual = np.exp(np.log(n).mean(axis=0))
    return np.log(n.clip(usual / 30, usual * 30))


def _with_guesses(structure: Structure, stock: Stock, log_n: ByYearAge, is_kept: bool) -> Structure:
    """WHAM's own starting values of 0 suit few stocks, so they are not kept."""
    numbers, first_year, guesses = structure.numbers, structure.first_year, {}

    def guess(elements: tuple[Element | None, ...], *values: float, always: bool = False) -> None:
        for element, value in zip(elements, values, strict=False):
            if element and (always or not (is_kept and element.value)):
                guesses[element.name, element.label] = value

    curve, log_r = CURVES.get(numbers.recruitment), log_n[:, 0]
    of_curve = curve and curve.starting_values(log_r, rough_log_ssb(stock, log_n), 1)
    guess(numbers.curve, *(of_curve or (float(log_r.mean()),)), always=True)
    guess(numbers.log_sds, *[_LOG_SD] * len(numbers.log_sds))
    guess((numbers.rho, numbers.phi, numbers.recruit_phi), 0.0, 0.0, 0.0)
    if first_year.form == "equilibrium":
        guess(first_year.elements[1:], math.log(0.2))
    elif first_year.form == "random":
        guess(first_year.elements, float(log_n[0].mean()), 0.0, 0.0, always=True)
    for block in structure.blocks:
        guess(block.logits, *_logits(block, is_kept), always=True)
    for deviations in model_of(stock)[0].deviations.values():
        guess((deviations.log_sd, deviations.rho, deviations.phi), math.log(0.2), 0.0, 0.0)
    for model, fleet in zip(structure.fleets, stock.fleets, strict=True):
        sizes = design_over(fleet, stock).sample_size
        log_size = math.log(sizes[sizes > 0].mean()) if sizes.any() else 0.0
        first = {"dir-mult": log_size, "dir-mult-linear": 0.0}.get(model.likelihood)
        if first is None:
            is_normal = model.likelihood.startswith("logistic")
            first = 0.5 * log_size if is_normal else math.log(_CONCENTRATION)
        guess((*model.dispersion, model.log_sd_scale), first, 0.0, 0.0)
    return with_elements(
        structure, lambda e: replace(e, value=guesses.get((e.name, e.label), e.value))
    )


def _logits(block: SelectivityBlock, is_kept: bool) -> Floats:
    """A selectivity by age starts halfway between its bounds, or at 1 if that is lower."""
    usual = middle = np.zeros(len(block.logits))
    if block.form == "age-specific":
        usual = middle = -np.log(np.maximum(np.subtract(block.upper, block.lower) - 1, 1))
    elif not is_kept:
        usual = np.array(_LOGISTIC_LOGITS[: len(middle)])
    own = np.array([element.value for element in block.logits])
    return own.clip(middle - _WIDEST_LOGIT, middle + _WIDEST_LOGIT) if is_kept else usual


def _calibrated(
    problem: Problem, stock: Stock, structure: Structure, states: dict[str, ByYearAge]
) -> Start:
    parameters, laplace = Parameters(structure), Laplace(problem)
    values, catch_fleets = parameters.starting_values(), len(stock.fishing_fleets)
    for _ in range(_CALIBRATIONS):
        table = problem.state_table(states)
        point = laplace.point(table, problem.theta(table, values))
        predicted = laplace.kernels.by_year(_log_totals, point, laplace.data)
        for at, fleet in enumerate(structure.fleets):
            gaps = (problem.observed[f"total {at}"] - predicted[f"total {at}"])[:, 0]
            if at < catch_fleets:
                log_f = states["log_f"][:, at] + np.nan_to_num(gaps)
                states["log_f"][:, at] = log_f.clip(-8.0, 1.0)
            elif fleet.catchability and (logit := fleet.catchability.logit).name:
                gap = np.nan_to_num(np.ma.masked_invalid(gaps).mean())
                values[logit.name][parameters.position(logit)] += gap
    return Start(states, values)


def _log_totals(
    layout: ArrayLayout, theta: Array, lagged: LaggedStates, row: Array
) -> dict[str, Array]:
    (now, *_), parameters, year = layout.named(theta, lagged, row)
    terms = layout.model.observation(now, parameters, year).items()
    return {name: term.mean for name, term in terms if name.startswith("total")}
