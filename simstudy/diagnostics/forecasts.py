"""A stock's stochastic short-term forecast, with its table of catch options."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from simstudy.diagnostics.running import Advice, converged_fit
from simstudy.errors import InputError
from simstudy.files.reading import Location, as_stock
from simstudy.limits import check_limit
from simstudy.management.catch_options import OptionBases, catch_options
from simstudy.management.constraints import (
    Constraint,
    FishedYear,
    constrained_years,
    unconstrained,
)
from simstudy.management.projection import ForecastSettings, Projection, last_complete_year
from simstudy.plots.advice import fan_chart
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.plugins.options import build_from
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.protocols.truth import Streams
from simstudy.remarks import warn
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock

Constraints = Sequence[str | tuple[str, float]]
_USUAL_YEARS = 4
_PARTS = {"median": 0.5, "low": 0.025, "high": 0.975}


def forecast(
    stock: Location | Stock,
    estimator: str | type = "sam",
    options: StudyTable | None = None,
    *,
    constraints: Constraints = ("f_multiplier=1",) * _USUAL_YEARS,
    draws: int = 1000,
    seed: int = 1,
    base_year: int | None = None,
    biology_years: int = 5,
    recruitment_years: int = 10,
    recruitment_from: int | None = None,
    selectivity_years: int | None = None,
    exact_catch: bool = False,
    advice_year: int | None = None,
    further_options: Constraints = (),
    f_target: float | None = None,
    btrigger: float | None = None,
    blim: float | None = None,
    last_tac: float | None = None,
) -> Advice:
    """Fit a stock, and make SAM's stochastic short-term forecast with a table of catch options.

    Args:
        stock: The stock: the path of a saved SAM fit or of a folder of input files, or a `Stock`.
        estimator: The model to fit: a name from `simstudy list`, or an estimator class of your own.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.
        constraints: One constraint for each year, beginning with the base year. Each is
            `"KIND=VALUE"` or a pair `(KIND, VALUE)`, where the kind is `f_multiplier`, `fbar`,
            `catch`, `landings` or `next_ssb`. The default is the status quo F for four years.
        draws: The number of simulated futures.
        seed: The random seed.
        base_year: The year in which the forecast begins: the fit's last year, which is the default,
            or the one before.
        biology_years: The number of last years over which weights, maturity and natural mortality
            are averaged.
        recruitment_years: The number of last years from which recruitment is resampled.
        recruitment_from: The first year from which recruitment is resampled, instead of
            `recruitment_years`.
        selectivity_years: Fix selectivity at its mean over this many last years of the catch. By
            default, F at age continues its random walk.
        exact_catch: Whether every draw meets a constraint on catch or landings, and not only their
            median.
        advice_year: The year of the catch options. The default is the second year after the last
            catch, or the forecast's last year if that is earlier.
        further_options: Constraints that each add a catch option. This is the command's
            `--options`.
        f_target: A target Fbar such as Fmsy, which adds a catch option.
        btrigger: Adds the option that leaves next year's spawning stock biomass (SSB) at Btrigger
            and, with `f_target`, that of ICES's advice rule.
        blim: Adds the option that leaves next year's SSB at Blim, and each option's risk of falling
            below it.
        last_tac: The last total allowable catch (TAC). It adds options for that TAC, 20% less and
            25% more, and each option's change from it.

    Returns:
        A `Diagnostic` whose `table` has, for each `year` and `quantity`, the `median` and the 95%
            limits `low` and `high`. It has `figures["fan_chart"]` and a `finding`. It also has the
            catch options in `further["catch_options"]`, what was `assumed` in words, and the
            command's JSON as the dict `document`.
    """
    given = locals()
    settings, bases = build_from(ForecastSettings, given), build_from(OptionBases, given)
    asked, further = (list(map(Constraint.of, each)) for each in (constraints, further_options))
    if not asked or seed < 0:
        raise InputError("a forecast needs at least one constraint, and a seed of 0 or more")
    check_limit("years", len(asked), "constraints")
    if exact_catch and not any(each.kind in ("catch", "landings") for each in asked):
        warn("exact_catch has no effect, because no constraint is on the catch or the landings")

    data, table = as_stock(stock), {**(options or {}), "model": estimator}
    estimate = converged_fit(data, table, Request(forecast_errors=True))
    data, streams = Assessment.of(table).assumptions.applied_to(data), Streams(seed, 0)
    base_year = _base_year(data, estimate, base_year)
    projection = Projection(data, estimate, settings, lambda y: streams(f"forecast {y}"), base_year)
    fished = list(constrained_years(projection, asked, exact_catch))
    years = range(base_year, base_year + len(fished))
    if advice_year is None:
        advice_year = min(data.catch_years.stop + 1, years[-1])
    elif advice_year not in years:
        raise InputError(f"the advice year {advice_year} is not within the forecast, {span(years)}")
    at = years.index(advice_year)
    inherited = unconstrained(projection, fished[at - 1] if at else None)
    rows = pd.DataFrame(catch_options(projection, inherited, fished[at], bases, further))

    by_year, first = _by_year(fished, asked), rows.iloc[0]
    document: dict[str, Any] = {"years": list(years), "constraints": list(map(vars, asked))}
    for name, own in by_year.groupby("quantity", sort=False):
        document[name] = {part: own[part].tolist() for part in (*_PARTS, "mcse")}
    document |= {"catch_options": rows.to_dict("records"), "draws": draws, "seed": seed}
    return Advice(
        table=by_year,
        figures={"fan_chart": fan_chart(data, estimate, fished, bases)},
        finding=(
            f"Under these constraints, the median catch in {advice_year} is {first['catch']:.6g} "
            f"at an Fbar of {first['fbar']:.3f}, and SSB changes by "
            f"{first['ssb_change_percent']:+.0f}% from that year to the next."
        ),
        assumed=f"The base year is {base_year}. The forecast has {settings.in_words()}",
        further={"catch_options": rows},
        document=document,
    )


def _base_year(stock: Stock, estimate: Estimate, given: int | None) -> int:
    if (last := last_complete_year(stock, estimate)) is None:
        raise InputError("a forecast needs an estimator that gives N and F at age")
    if not estimate.forecast_errors:
        warn("this estimator gives no covariances, so only recruitment varies among the draws")
    if given not in (None, last, last - 1):
        raise InputError(f"the base year must be {last} or {last - 1}, but is {given}")
    return last if given is None else given


def _by_year(fished: Sequence[FishedYear], constraints: Sequence[Constraint]) -> pd.DataFrame:
    """Summarize each year's draws.

    The median's `mcse` treats the draws as independent, which overstates it.
    """
    rows = []
    for year, constraint in zip(fished, constraints, strict=True):
        for name, values in year.quantities().items():
            reach = 0.5 / np.sqrt(len(values))
            *parts, below, above = np.quantile(values, [*_PARTS.values(), 0.5 - reach, 0.5 + reach])
            rows.append((year.draws.year, str(constraint), name, *parts, (above - below) / 2))
    return pd.DataFrame(rows, columns=["year", "constraint", "quantity", *_PARTS, "mcse"])
