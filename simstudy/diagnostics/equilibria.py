"""A stock's ICES reference points, from its stochastic equilibrium."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.blas import one_blas_thread
from simstudy.diagnostics.running import Advice, converged_fit
from simstudy.errors import Faults, InputError, listed
from simstudy.files.beside import Location
from simstudy.files.reading import as_stock
from simstudy.management.draws import years_up_to
from simstudy.management.equilibrium import KEPT_YEARS, YEARS, Equilibrium, EquilibriumSettings
from simstudy.management.msy import (
    BPA_OVER_BLIM,
    PRECAUTIONARY_RISK,
    BlimBasis,
    MsyAnalysis,
    Point,
    Yield,
    blim_from,
    conditions_of,
    pooled_quantile,
)
from simstudy.management.stock_recruit import CurveName, Pairs
from simstudy.management.units import refuse_other_units
from simstudy.options import build_from, convert
from simstudy.plots.advice import equilibrium_curves, stock_recruit
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.plugins.family import estimator_table
from simstudy.printing import Excerpt
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock
from simstudy.waiting import announced

_Z_ONE_SIDED = 1.645
_OF_FLIM = "breakpoint_at_blim"
_SUFFIXES: dict[Yield, str] = {"catch": "", "landings": "_landings"}
_PRINTED = ("f_advice", "fmsy", "fmsy_landings", "fp05", "flim", "msy", "blim", "bpa", "btrigger")


@one_blas_thread
def equilibrium(
    stock: Location | Stock,
    estimator: str | type | None = None,
    options: StudyTable | None = None,
    *,
    blim: float | BlimBasis = "breakpoint",
    btrigger: float | None = None,
    bpa_from_error: bool = False,
    curves: Sequence[CurveName] = ("hockey-stick",),
    advice_on: Yield = "landings",
    recruitment_from: int | None = None,
    recruitment_to: int | None = None,
    biology_years: int = 5,
    biology_to: int | None = None,
    advice_sd: float = 0.212,
    advice_rho: float = 0.423,
    autocorrelated_recruitment: bool = True,
    replicates: int = 1000,
    seed: int = 1,
) -> Advice:
    """Estimate Fmsy and its range, Fp05, Flim, Blim and Bpa, by the method of ICES's EqSim.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A name from `simstudy list`, or a class. The default is the stock's own model.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.
        blim: Blim as a weight, or how to estimate it: `"breakpoint"` for that of a hockey stick,
            `"lowest"` for the lowest spawning stock biomass (SSB), or `"spasmodic"` for the lowest
            SSB that gave a year class in the top tenth.
        btrigger: The SSB below which the advice rule lowers F. The default is Bpa.
        bpa_from_error: Whether to derive Bpa from the standard error of the last year's SSB,
            instead of as 1.4 times Blim.
        curves: The stock-recruit curves, of which each resample keeps the best: any of
            `"hockey-stick"`, `"ricker"` and `"beverton-holt"`.
        advice_on: The yield whose Fmsy gives the advised F: `"landings"`, as in EqSim, or
            `"catch"`.
        recruitment_from: The first year of recruitment to which the curves are fitted. The default
            is the first that there is.
        recruitment_to: The last year of that recruitment. A negative number counts back from the
            default. The default is the fit's last year.
        biology_years: The number of catch years from which biology and selectivity are resampled.
        biology_to: The last year of that biology. A negative number counts back from the default.
            The default is the last year of the catch.
        advice_sd: The standard deviation of the yearly innovations of the advice error in log F.
        advice_rho: The autocorrelation of the advice error.
        autocorrelated_recruitment: Whether the recruitment residuals are autocorrelated.
        replicates: The number of bootstrap resamples of the stock-recruit pairs.
        seed: The random seed.

    Returns:
        A `Diagnostic` whose `table` has each `point` with its `value`, its Monte Carlo standard
            error `mcse` and its `basis`. Its `figures` are `equilibrium` and `stock_recruit`, and
            its `finding` gives the advised F. It also has the catch, SSB and risk at each F in
            `further["equilibrium_curves"]`, what was `assumed` in words, and the command's JSON as
            the dict `document`, such as `document["f_advice"]`.
    """
    settings, advice_on = build_from(EquilibriumSettings, locals()), convert(advice_on, Yield)
    for name, value in (("blim", convert(blim, float | BlimBasis)), ("btrigger", btrigger)):
        if isinstance(value, float | int) and not 0 <= value < math.inf:
            raise InputError(f"{name} must be 0 or more, but is {value}")
    table = estimator_table(data := as_stock(stock), estimator, options)
    estimate = converged_fit(data, table, Request())
    data = Assessment.of(table).assumptions.applied_to(data)
    conditions = conditions_of(data, estimate, settings)

    faults = Faults()
    with faults.gathering(data.name):
        refuse_other_units({"blim": blim, "btrigger": btrigger}, estimate.quantities["ssb"], "SSB")
        points = _biomass_points(conditions.pairs, estimate, blim, btrigger, bpa_from_error)
    faults.raise_any()
    with announced("simulating the equilibrium"):
        simulation = Equilibrium(conditions, settings)
        analysis = MsyAnalysis(simulation, points["blim"][0].value, points["btrigger"][0].value)
        advice_on = advice_on if analysis.has_landings else "catch"
        points = _f_points(analysis, advice_on) | points
        curve_table = _curves(analysis)
    values = {name: point.value for name, (point, _) in points.items()}
    rows = [(name, point.value, point.mcse, basis) for name, (point, basis) in points.items()]
    window = years_up_to(data.catch_years, biology_to, "biology_to")[-biology_years:]
    by_run = {
        run: rows.drop(columns="run").to_dict("list")
        for run, rows in curve_table.groupby("run", sort=False)
    }
    main = [
        (name, basis, point.value, point.mcse)
        for name, (point, basis) in points.items()
        if name in _PRINTED
    ]
    return Advice(
        title=f"Equilibrium reference points of {data.name}",
        excerpt=Excerpt(("point", "basis", "value", "mcse"), main, "The main points:", names=2),
        table=pd.DataFrame(rows, columns=["point", "value", "mcse", "basis"]),
        figures={
            "equilibrium": equilibrium_curves(curve_table, values, advice_on),
            "stock_recruit": stock_recruit(conditions.pairs, simulation.curves, values["blim"]),
        },
        finding=_finding(values, curve_table, analysis, advice_on),
        assumed=(
            f"Each of {replicates:,} replicates refits {listed(settings.curves)} to a resample of "
            f"the year classes recruited from {span(conditions.pairs.years)}, and keeps the last "
            f"{KEPT_YEARS} of {YEARS} simulated years. Biology is resampled from {span(window)}, "
            f"and selectivity from the last {len(conditions.selectivity)} fished years up to then. "
            "Every yield is a true catch, with any unreported part. The advice error in log F has "
            f"innovations with a standard deviation of {advice_sd:g}, and an autocorrelation of "
            f"{advice_rho:g}. The recruitment residuals have a mean autocorrelation of "
            f"{simulation.recruitment_rho.mean():.2f}."
        ),
        further={"equilibrium_curves": curve_table},
        document={
            **values,
            "advice_on": advice_on,
            "mcse": {name: point.mcse for name, (point, _) in points.items()},
            "flim_curve": by_run.pop(_OF_FLIM),
            "curves": by_run,
        },
    )


def _biomass_points(
    pairs: Pairs,
    estimate: Estimate,
    blim: float | BlimBasis,
    btrigger: float | None,
    bpa_from_error: bool,
) -> dict[str, tuple[Point, str]]:
    basis = "as given"
    if isinstance(blim, str):
        blim, basis = blim_from(pairs, blim)
    bpa = Point(BPA_OVER_BLIM * blim), f"{BPA_OVER_BLIM} Blim"
    if bpa_from_error:
        errors = estimate.log_se.get("ssb", np.zeros(0))
        if not len(errors := errors[np.isfinite(errors)]):
            raise InputError("this estimator gives no standard error of SSB, from which to set Bpa")
        words = f"Blim exp({_Z_ONE_SIDED} × {errors[-1]:.3f}), from the last SSB's standard error"
        bpa = Point(blim * math.exp(_Z_ONE_SIDED * errors[-1])), words
    trigger = (bpa[0], "Bpa") if btrigger is None else (Point(float(btrigger)), "as given")
    return {"blim": (Point(float(blim)), basis), "bpa": bpa, "btrigger": trigger}


def _f_points(analysis: MsyAnalysis, advice_on: Yield) -> dict[str, tuple[Point, str]]:
    points: dict[str, tuple[Point, str]] = {}
    for of, suffix in _SUFFIXES.items():
        lower, upper = analysis.fmsy_range(of)
        points |= {
            f"fmsy{suffix}": (analysis.fmsy(of), f"the greatest median {of}, with advice error"),
            f"fmsy{suffix}_lower": (lower, "the lowest F that gives 95% of that yield"),
            f"fmsy{suffix}_upper": (upper, "the highest F that gives 95% of that yield"),
            f"msy{suffix}": (analysis.at_fmsy(of, of), f"the median true {of} at that Fmsy"),
            f"ssb_at_fmsy{suffix}": (analysis.at_fmsy("ssb", of), "the median SSB at that Fmsy"),
        }
    fp05, advised = analysis.fp05(), analysis.f_advice(advice_on)
    fmsy = points[f"fmsy{_SUFFIXES[advice_on]}"][0]
    f_advice = next((point for point in (fmsy, fp05) if point.value == advised), Point(advised))
    return points | {
        "fp05": (fp05, "a 5% risk of SSB < Blim, with advice error and Btrigger"),
        "flim": (analysis.flim(), "a 50% risk, with the breakpoint at Blim and no advice error"),
        "f_advice": (f_advice, f"the lesser of Fmsy on {advice_on} and Fp05"),
    }


def _curves(analysis: MsyAnalysis) -> pd.DataFrame:
    runs = {
        "error_no_trigger": analysis.with_error,
        "error_with_trigger": analysis.with_trigger,
        "no_error_no_trigger": analysis.without_error,
        _OF_FLIM: analysis.bent_at_blim,
    }
    tables = []
    for run, outcomes in runs.items():
        table = {"run": run, "f": outcomes.f, "risk": analysis.risk(outcomes)}
        for name in ("catch", "landings", "ssb"):
            low, table[f"median_{name}"], high = pooled_quantile(outcomes, name, [0.05, 0.5, 0.95])
            table |= {f"{name}_5_percent": low, f"{name}_95_percent": high}
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def _finding(
    values: dict[str, float], curves: pd.DataFrame, analysis: MsyAnalysis, advice_on: Yield
) -> str:
    if not analysis.has_plateau:
        return (
            "Recruitment rises with SSB up to the highest SSB, so the data place no Fmsy, and no F "
            "is advised. Fp05 and Flim rest on the given Blim."
        )
    if curves["risk"].iloc[0] > PRECAUTIONARY_RISK:
        return "Even with no fishing, the risk that SSB is below Blim is above 5%."
    fmsy = f"fmsy{_SUFFIXES[advice_on]}"
    names = {
        fmsy: "Fmsy",
        f"{fmsy}_upper": "the upper end of the Fmsy range",
        "fp05": "Fp05",
        "flim": "Flim",
    }
    sentences = [] if analysis.has_landings else ["The data give no landings."]
    if absent := [word for name, word in names.items() if math.isnan(values[name])]:
        highest = curves["f"].max()
        sentences.append(
            f"The simulations, up to an F of {highest:g}, do not reach {listed(absent)}."
        )
    if not math.isnan(f := values["f_advice"]):
        which = "Fmsy" if f == values[fmsy] else "Fp05"
        sentences += [
            f"With these settings, the lesser of Fmsy on {advice_on} and Fp05 is {which}, {f:.3f}.",
            "The F that ICES has agreed for a stock rests on a benchmark's own choice of years, "
            "curves and Blim, and can be far from this.",
        ]
    return " ".join(sentences)
