"""A stock's stochastic short-term forecast, with its table of catch options."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.blas import one_blas_thread
from simstudy.diagnostics.running import Advice, converged_fit
from simstudy.errors import Faults, InputError, listed, warn
from simstudy.files.beside import Location
from simstudy.files.reading import as_stock
from simstudy.limits import check_limit
from simstudy.management.catch_options import LABELS, AdviceYear, OptionBases
from simstudy.management.draws import median
from simstudy.management.forecast import (
    CATCH_KINDS,
    FishedYear,
    ForecastConstraint,
    OutOfReach,
    constrained_years,
)
from simstudy.management.projection import (
    ForecastSettings,
    Projection,
    Randomness,
    last_complete_year,
)
from simstudy.management.spr_proxy import SprProxy, check_percent, stock_status
from simstudy.management.units import refuse_other_units
from simstudy.options import build_from
from simstudy.plots.advice import fan_chart
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.plugins.family import estimator_table
from simstudy.printing import Excerpt, number
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.protocols.operating_model import Streams
from simstudy.reporting.numbers import with_interval
from simstudy.stock.biology import refuse_impossible_landings
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import last_catch_scale
from simstudy.waiting import announced

Constraints = Sequence[str | tuple[str, float]]
_USUAL_YEARS = 4
_NO_OPTIONS = (
    "There are no catch options, because the forecast ends in {}, which is already fished; give a "
    "constraint for each year up to the advice year."
)
_PARTS = {"median": 0.5, "low": 0.025, "high": 0.975}
_PRINTED = ("ssb", "fbar", "full_f", "catch")
_MOST_REPEATS, _DRAWS_OF_A_REPEAT = 1000, 1000


@one_blas_thread
def forecast(
    stock: Location | Stock,
    estimator: str | type | None = None,
    options: StudyTable | None = None,
    *,
    constraints: Constraints = ("f_multiplier=1",) * _USUAL_YEARS,
    draws: int = 1000,
    seed: int = 1,
    base_year: int | None = None,
    biology_years: int = 5,
    biology_to: int | None = None,
    recruitment_years: int = 10,
    recruitment_from: int | None = None,
    recruitment_to: int | None = None,
    recruits: str = "resampled",
    replace_recruits: bool = False,
    selectivity_years: int | None = None,
    deterministic: bool = False,
    exact_catch: bool = False,
    advice_year: int | None = None,
    further_options: Constraints = (),
    f_target: float | None = None,
    btrigger: float | None = None,
    blim: float | None = None,
    last_tac: float | None = None,
    last_advice: float | None = None,
    fmsy: float | None = None,
    fmsy_lower: float | None = None,
    fmsy_upper: float | None = None,
    fpa: float | None = None,
    flim: float | None = None,
    bpa: float | None = None,
    percent_spr: float | None = None,
    mcse_repeats: int = 20,
) -> Advice:
    """Fit a stock, and make a stochastic short-term forecast with a table of catch options.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A name from `simstudy list`, or a class. The default is the stock's own model.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.
        constraints: One constraint for each year, beginning with the base year. Each is
            `"KIND=VALUE"`, where the kind is `f_multiplier`, `fbar`, `full_f` (F at the age where
            it is greatest), `catch` or `landings` (as reported, like a total allowable catch, or
            TAC), `true_catch`, `true_landings` or `next_ssb`. In Python, a pair `(KIND, VALUE)`
            serves too. The default is `f_multiplier=1`, the status quo F, for four years.
        draws: The number of simulated futures.
        seed: The random seed.
        base_year: The year in which the forecast begins: the fit's last year or the one before. The
            default is the last year.
        biology_years: The number of last years over which weights, maturity and natural mortality
            are averaged, unless the model projects them.
        biology_to: The last year of that biology. A negative number counts back from the default.
            The default is the fit's last year, whatever the base year.
        recruitment_years: The number of last years from which recruitment is resampled.
        recruitment_from: The first year from which recruitment is resampled. The default is to go
            by `recruitment_years`.
        recruitment_to: The last year from which recruitment is resampled, given like `biology_to`.
            The default is the fit's last year.
        recruits: How future recruitment follows from those years: `resampled`, or fixed at their
            geometric mean (`geomean`), `mean` or `median`.
        replace_recruits: Whether to give the base year that recruitment too, in place of the fit's
            uncertain estimate.
        selectivity_years: Fix selectivity at its mean over this many last fished years. The
            default is that F at age continues its random walk.
        deterministic: Whether to project the estimates once, without any error. Recruitment that
            would be resampled is then its mean, as in SAM, and there are no intervals or risks.
        exact_catch: Whether to meet a constraint on catch or landings in every draw, and not only
            in the median.
        advice_year: The year of the catch options. The default is the second year after the last
            catch, or the forecast's last year if that is earlier. A year that is already fished
            has none.
        further_options: Constraints that each add a catch option.
        f_target: A target Fbar, such as that of a management plan, which adds a catch option.
        btrigger: Adds the option that leaves next year's spawning stock biomass (SSB) at Btrigger
            and, with `f_target` or `fmsy`, that of ICES's advice rule.
        blim: Adds the option that leaves next year's SSB at Blim, and each option's risk of falling
            below it.
        last_tac: The last TAC, as a reported catch. It adds options for that TAC, 20% less and 25%
            more, and each option's change from it.
        last_advice: The catch that was last advised, which need not be the last TAC. It adds each
            option's change from it, as a reported catch.
        fmsy: Adds the option of fishing at Fmsy.
        fmsy_lower: Adds the option of fishing at the lower end of the range of Fmsy.
        fmsy_upper: Adds the option of fishing at the upper end of that range.
        fpa: Adds the option of fishing at Fpa.
        flim: Adds the option of fishing at Flim.
        bpa: Adds the option that leaves next year's SSB at Bpa.
        percent_spr: Adds full F, and the options of fishing at the F that leaves this percentage of
            the unfished SSB per recruit, such as F40%, and at 75% of that F. The default is a WHAM
            stock's own percentage, and none for other stocks.
        mcse_repeats: The number of repeats of the forecast, with other random numbers, that give
            the Monte Carlo standard errors of the catch options. With 0 there are none.

    Returns:
        A `Diagnostic` whose `table` has, for each `year` and `quantity`, the `median` and the 95%
            limits `low` and `high`. It has `figures["fan_chart"]` and a `finding`. It also has the
            catch options in `further["catch_options"]`, their Monte Carlo standard errors in
            `further["catch_options_mcse"]`, what was `assumed` in words, and the command's JSON as
            the dict `document`. `catch` and `landings` are the reported ones. If the fit has a
            catch scale, there are also `reported_catch`, `reported_landings`, `true_catch` and
            `true_landings`.
    """
    given = locals()
    settings, bases = build_from(ForecastSettings, given), build_from(OptionBases, given)
    asked, further = (
        list(map(ForecastConstraint.of, texts)) for texts in (constraints, further_options)
    )
    if not asked or seed < 0:
        raise InputError("a forecast needs at least one constraint, and a seed of 0 or more")
    check_limit("years", len(asked), "constraints")
    check_percent("percent_spr", percent_spr)
    if mcse_repeats and not 2 <= mcse_repeats <= _MOST_REPEATS:
        raise InputError(
            f"mcse_repeats must be 0, or from 2 to {_MOST_REPEATS:,}, but is {mcse_repeats}"
        )
    if exact_catch and not any(constraint.kind in CATCH_KINDS for constraint in asked):
        warn("exact_catch has no effect, because no constraint is on the catch or the landings")

    table = estimator_table(data := as_stock(stock), estimator, options)
    refuse_impossible_landings(data)
    settings.check_size(data, len(asked))
    estimate = converged_fit(data, table, Request(forecast_errors=True, detail=True))
    data = Assessment.of(table).assumptions.applied_to(data)
    base_year = _base_year(data, estimate, base_year)
    if not (estimate.forecast_errors or deterministic):
        warn("this estimator gives no covariances, so only recruitment varies among the draws")
    _check_units(data, estimate, bases)
    if has_scale := bool(last_catch_scale(data, estimate.quantities)):
        asked, further = (
            [constraint.with_basis() for constraint in kinds] for kinds in (asked, further)
        )
    status = stock_status(data, estimate, percent_spr)
    proxy = status.proxy if status else None
    projection = Projection(data, estimate, settings, _randomness(seed, 0), base_year)
    fished = list(constrained_years(projection, asked, exact_catch))
    years = range(base_year, base_year + len(fished))
    advice_year = _advice_year(data, years, advice_year, bool(further) or bases != OptionBases())

    rows, errors = (pd.DataFrame(columns=["year", "basis"]) for _ in range(2))
    finding = _NO_OPTIONS.format(years[-1])
    if advice_year is not None:
        count = years.index(advice_year) + 1
        fitted = _fitted(data, estimate, projection)

        def options_in(drawn: Projection, of_years: Iterable[FishedYear]) -> pd.DataFrame:
            advice = AdviceYear(drawn, list(of_years), *fitted, proxy)
            return pd.DataFrame(advice.catch_options(bases, further))

        rows = options_in(projection, fished[:count])
        finding = _finding(rows.iloc[0], has_scale, deterministic)
        if mcse_repeats and not deterministic:
            repeats = (
                projection.redrawn(_randomness(seed, repeat), min(draws, _DRAWS_OF_A_REPEAT))
                for repeat in range(1, mcse_repeats + 1)
            )
            with announced("repeating the forecast for its Monte Carlo errors", 10):
                errors = _monte_carlo_errors(
                    rows,
                    lambda drawn: options_in(
                        drawn, constrained_years(drawn, asked[:count], exact_catch)
                    ),
                    repeats,
                    draws,
                )

    by_year = _by_year(fished, asked, bool(proxy) or any(c.kind == "full_f" for c in asked))
    document: dict[str, Any] = {"years": list(years), "constraints": list(map(vars, asked))}
    for name, of_quantity in by_year.groupby("quantity", sort=False):
        document[name] = {part: of_quantity[part].tolist() for part in (*_PARTS, "mcse")}
    tables = {"catch_options": rows, "catch_options_mcse": errors}
    document |= {"catch_basis": "reported"} | ({"spr_proxy": vars(proxy)} if proxy else {})
    document |= {name: of_options.to_dict("records") for name, of_options in tables.items()}
    return Advice(
        title=f"Forecast of {data.name}",
        dimensions=("year", "quantity"),
        excerpt=_in_brief(by_year, deterministic),
        table=by_year,
        figures={"fan_chart": fan_chart(data, estimate, fished, bases)},
        finding=finding,
        assumed=" ".join(_assumptions(data, estimate, projection, fished[0], proxy)),
        further=tables,
        document=document | {"draws": settings.draw_count, "seed": seed},
    )


def _randomness(seed: int, repeat: int) -> Randomness:
    streams = Streams(seed, repeat)
    return lambda year: streams(f"forecast {year}")


def _monte_carlo_errors(
    options: pd.DataFrame,
    options_of: Callable[[Projection], pd.DataFrame],
    repeats: Iterable[Projection],
    draws: int,
) -> pd.DataFrame:
    """The standard errors of the `options`, which rest on so many `draws`.

    Whole forecasts are repeated, because each year's F rests on medians of the same draws. A
    repeat that cannot reach an option does not count for it.
    """
    results, tables = options.drop(columns=list(LABELS)), []
    for repeat in repeats:
        with suppress(OutOfReach):
            table = options_of(repeat).reindex(columns=results.columns)
            tables.append(table * np.sqrt(repeat.settings.draws / draws))
    errors = pd.concat([results[:0], *tables]).groupby(level=0).std().reindex(results.index)
    # What a constraint fixes differs between repeats only by the root finder's last digits.
    errors = errors.mask(errors < 1e-9 * results.abs(), 0.0).where(results.notna())
    return options[["year", "basis"]].join(errors)


def _in_brief(by_year: pd.DataFrame, is_deterministic: bool) -> Excerpt:
    shown, form = by_year[by_year["quantity"].isin(_PRINTED)], partial(number, digits=3)

    def cell(row: Any) -> str:
        if is_deterministic:
            return form(row.median)
        return with_interval(row.median, row.low, row.high, form)

    rows = [
        [*labels, *map(cell, of_year.itertuples())]
        for labels, of_year in shown.groupby(["year", "constraint"])
    ]
    header = ["year", "constraint", *shown["quantity"].unique()]
    caption = "Without random errors:" if is_deterministic else "Medians, with 95% intervals:"
    return Excerpt(header, rows, caption, names=2)


def _check_units(stock: Stock, estimate: Estimate, bases: OptionBases) -> None:
    faults = Faults()
    with faults.gathering(stock.name):
        ssb = estimate.quantities.get("ssb", np.zeros(0))
        refuse_other_units(bases.given("blim", "bpa", "btrigger"), ssb, "SSB")
    with faults.gathering(stock.name):
        catches = bases.given("last_tac", "last_advice")
        refuse_other_units(catches, stock.counted_catch, "reported catch")
    faults.raise_any()


def _advice_year(stock: Stock, years: range, given: int | None, is_wanted: bool) -> int | None:
    """The year of the catch options, or None if the forecast ends with the last catch."""
    last_fished = stock.catch_years[-1]
    if given is None:
        if years[-1] > last_fished:
            return min(last_fished + 2, years[-1])
        if not is_wanted:
            return None
        raise InputError(_NO_OPTIONS.format(years[-1]))
    if given not in years:
        raise InputError(f"the advice year {given} is not within the forecast, {span(years)}")
    if given <= last_fished:
        raise InputError(
            f"the advice year {given} is already fished, since the catch runs to {last_fished}"
        )
    return given


def _fitted(stock: Stock, estimate: Estimate, projection: Projection) -> tuple[float, float]:
    """The fit's SSB and Fbar of the year before the base year."""
    values, row = estimate.quantities, stock.years.index(projection.base_year) - 1
    ssb = values["ssb"][row] if "ssb" in values else np.nan
    return float(ssb), float(values["f_at_age"][row, projection.tables.fbar_ages].mean())


def _finding(option: pd.Series, has_scale: bool, is_deterministic: bool) -> str:
    catch = f"catch in {option['year']} is {option['catch']:.6g}"
    if has_scale:
        catch = f"reported {catch}, and the true catch {option['true_catch']:.6g},"
    if not is_deterministic:
        catch = f"median {catch}"
    return (
        f"Under these constraints, the {catch} at an Fbar of {option['fbar']:.3f}, and SSB "
        f"changes by {option['ssb_change_percent']:+.0f}% from that year to the next."
    )


def _assumptions(
    stock: Stock,
    estimate: Estimate,
    projection: Projection,
    first: FishedYear,
    proxy: SprProxy | None,
) -> Iterator[str]:
    yield f"The base year is {projection.base_year}."
    yield f"The forecast has {projection.settings.in_words()}"
    if projection.settings.replace_recruits:
        yield f"That recruitment also replaces the fit's estimate for {projection.base_year}."
    yield f"Fbar is the plain mean of F over the ages {span(stock.ages[first.draws.fbar_ages])}."
    if proxy:
        yield "Full F is the total F at the age where it is greatest."
    if proxy and proxy.full_f > 0:
        yield f"{proxy.name} is a full F of {proxy.full_f:.3g}, from the fit's last five years."
    errors = estimate.forecast_errors
    if modelled := dict.fromkeys(process.table for process in (errors.biology if errors else ())):
        tables = listed(name.replace("_", " ") for name in modelled)
        yield f"The model's own process, and not a mean, continues the {tables}."
    if not projection.first_level:
        yield "The fishery is closed, so the status quo F is 0."
        yield "Any fishing has the selectivity of the last fished year."
    if first.draws.scale is None:
        yield "The fit takes the last reported catch for the true catch, so the two are the same."
    else:
        true, reported = (median(first.draws.catch(1.0, reported=flag)) for flag in (False, True))
        yield f"The last catch scale continues: true catch is {true / reported:.3g} times reported."
        yield "A TAC, and a constraint on catch or landings, is a reported weight."
    if np.isnan(first.draws.biology.landed_weight).any():
        yield "The landings are unknown: a caught age has no landed fraction or no landed weight."


def _base_year(stock: Stock, estimate: Estimate, given: int | None) -> int:
    if (last := last_complete_year(stock, estimate)) is None:
        raise InputError("a forecast needs an estimator that gives N and F at age")
    if given not in (None, last, last - 1):
        raise InputError(f"the base year must be {last} or {last - 1}, but is {given}")
    return last if given is None else given


def _by_year(
    fished: Sequence[FishedYear], constraints: Sequence[ForecastConstraint], with_full_f: bool
) -> pd.DataFrame:
    """Summarize each year's draws.

    The median's `mcse` treats the draws as independent, which overstates it.
    """
    rows = []
    for year, constraint in zip(fished, constraints, strict=True):
        for name, values in year.quantities(with_full_f).items():
            reach = 0.5 / np.sqrt(len(values))
            *parts, below, above = np.quantile(values, [*_PARTS.values(), 0.5 - reach, 0.5 + reach])
            rows.append((year.draws.year, str(constraint), name, *parts, (above - below) / 2))
    return pd.DataFrame(rows, columns=["year", "constraint", "quantity", *_PARTS, "mcse"])
