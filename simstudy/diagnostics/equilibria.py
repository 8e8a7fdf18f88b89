"""A stock's ICES reference points, from its stochastic equilibrium."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.diagnostics.running import Advice, converged_fit
from simstudy.errors import InputError
from simstudy.files.reading import Location, as_stock
from simstudy.management.equilibrium import KEPT_YEARS, YEARS, Equilibrium, EquilibriumSettings
from simstudy.management.msy import (
    BPA_OVER_BLIM,
    BlimBasis,
    MsyAnalysis,
    Point,
    blim_from,
    conditions_of,
    pooled_quantile,
)
from simstudy.management.stock_recruit import CurveName, Pairs
from simstudy.plots.advice import equilibrium_curves, stock_recruit
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.plugins.options import build_from, convert
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.remarks import listed, warn
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock
from simstudy.waiting import announced

_Z_ONE_SIDED = 1.645
_BASES = {
    "breakpoint": "the breakpoint of a hockey stick",
    "lowest": "the lowest SSB",
    "spasmodic": "the lowest SSB that gave a year class in the top tenth",
}


def equilibrium(
    stock: Location | Stock,
    estimator: str | type = "sam",
    options: StudyTable | None = None,
    *,
    blim: float | BlimBasis = "breakpoint",
    btrigger: float | None = None,
    bpa_from_error: bool = False,
    curves: Sequence[CurveName] = ("hockey-stick",),
    recruitment_from: int | None = None,
    biology_years: int = 5,
    advice_sd: float = 0.212,
    advice_rho: float = 0.423,
    autocorrelated_recruitment: bool = True,
    replicates: int = 1000,
    seed: int = 1,
) -> Advice:
    """Estimate Fmsy and its range, Fp05, Flim, Blim and Bpa, by the method of ICES's EqSim.

    Args:
        stock: The stock: the path of a saved SAM fit or of a folder of input files, or a `Stock`.
        estimator: The model to fit: a name from `simstudy list`, or an estimator class of your own.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.
        blim: Blim as a weight, or how to estimate it: `"breakpoint"` for that of a hockey stick,
            `"lowest"` for the lowest spawning stock biomass (SSB), or `"spasmodic"` for the lowest
            SSB that gave a year class in the top tenth.
        btrigger: The SSB below which the advice rule lowers F. The default is Bpa.
        bpa_from_error: Whether to derive Bpa from the standard error of the last year's SSB,
            instead of as 1.4 times Blim.
        curves: The stock-recruit curves, of which each resample keeps the best: any of
            `"hockey-stick"`, `"ricker"` and `"beverton-holt"`.
        recruitment_from: The first year of recruitment to which the curves are fitted. The default
            is all years.
        biology_years: The number of last catch years from which biology and selectivity are
            resampled.
        advice_sd: The standard deviation of the yearly innovations of the advice error in log F.
        advice_rho: The autocorrelation of the advice error.
        autocorrelated_recruitment: Whether the recruitment residuals are autocorrelated. `False` is
            the command's `--independent-recruitment`.
        replicates: The number of bootstrap resamples of the stock-recruit pairs.
        seed: The random seed.

    Returns:
        A `Diagnostic` whose `table` has each `point` with its `value`, its Monte Carlo standard
            error `mcse` and its `basis`. Its `figures` are `equilibrium` and `stock_recruit`, and
            its `finding` gives the advised F. It also has the catch, SSB and risk at each F in
            `further["equilibrium_curves"]`, what was `assumed` in words, and the command's JSON as
            the dict `document`, such as `document["fmsy"]`.
    """
    settings = build_from(EquilibriumSettings, locals())
    for name, value in (("blim", convert(blim, float | BlimBasis)), ("btrigger", btrigger)):
        if isinstance(value, float | int) and not 0 <= value < math.inf:
            raise InputError(f"{name} must be 0 or more, but is {value}")
    data, table = as_stock(stock), {**(options or {}), "model": estimator}
    estimate = converged_fit(data, table, Request())
    data = Assessment.of(table).assumptions.applied_to(data)
    conditions = conditions_of(data, estimate, settings)

    points = _biomass_points(conditions.pairs, estimate, blim, btrigger, bpa_from_error)
    with announced("simulating the equilibrium"):
        simulation = Equilibrium(conditions, settings)
        analysis = MsyAnalysis(simulation, points["blim"][0].value, points["btrigger"][0].value)
        points = _f_points(analysis) | points
        curve_table = _curves(analysis)
    values = {name: point.value for name, (point, _) in points.items()}
    rows = [(name, point.value, point.mcse, basis) for name, (point, basis) in points.items()]
    return Advice(
        table=pd.DataFrame(rows, columns=["point", "value", "mcse", "basis"]),
        figures={
            "equilibrium": equilibrium_curves(curve_table, values),
            "stock_recruit": stock_recruit(conditions.pairs, simulation.curves, values["blim"]),
        },
        finding=_finding(values, curve_table),
        assumed=(
            f"Each of {replicates:,} replicates refits {listed(settings.curves)} to a resample of "
            f"the year classes recruited from {span(conditions.pairs.years)}, and keeps the last "
            f"{KEPT_YEARS} of {YEARS} simulated years. Biology and selectivity are resampled from "
            f"the last {len(conditions.biology)} catch years. The advice error in log F has "
            f"innovations with a standard deviation of {advice_sd:g}, and an autocorrelation of "
            f"{advice_rho:g}. The recruitment residuals have a mean autocorrelation of "
            f"{simulation.recruitment_rho.mean():.2f}."
        ),
        further={"equilibrium_curves": curve_table},
        document={
            **values,
            "mcse": {name: point.mcse for name, (point, _) in points.items()},
            "curves": {
                run: own.drop(columns="run").to_dict("list")
                for run, own in curve_table.groupby("run", sort=False)
            },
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
        basis, is_breakpoint, blim = _BASES[blim], blim == "breakpoint", blim_from(pairs, blim)
        if is_breakpoint and math.isclose(blim, pairs.ssb.min()):
            basis = "the lowest SSB, since recruitment shows no decline"
        elif is_breakpoint and math.isclose(blim, pairs.ssb.max()):
            warn(
                "recruitment rises with SSB throughout, so the breakpoint is the highest SSB, and "
                "the data give neither Blim nor the plateau on which Fmsy rests; give a Blim"
            )
    bpa = Point(BPA_OVER_BLIM * blim), f"{BPA_OVER_BLIM} Blim"
    if bpa_from_error:
        errors = estimate.log_se.get("ssb", np.zeros(0))
        if not len(errors := errors[np.isfinite(errors)]):
            raise InputError("this estimator gives no standard error of SSB, from which to set Bpa")
        words = f"Blim exp({_Z_ONE_SIDED} × {errors[-1]:.3f}), from the last SSB's standard error"
        bpa = Point(blim * math.exp(_Z_ONE_SIDED * errors[-1])), words
    trigger = (bpa[0], "Bpa") if btrigger is None else (Point(float(btrigger)), "as given")
    return {"blim": (Point(float(blim)), basis), "bpa": bpa, "btrigger": trigger}


def _f_points(analysis: MsyAnalysis) -> dict[str, tuple[Point, str]]:
    lower, upper = analysis.fmsy_range()
    return {
        "fmsy": (analysis.fmsy(), "the greatest median catch, with advice error"),
        "fmsy_lower": (lower, "the lowest F that gives 95% of that catch"),
        "fmsy_upper": (upper, "the highest F that gives 95% of that catch"),
        "fmsy_landings": (analysis.fmsy("landings"), "the greatest median landings"),
        "fp05": (analysis.fp05(), "a 5% risk of SSB < Blim, with advice error and Btrigger"),
        "flim": (analysis.flim(), "a 50% risk of SSB < Blim, without advice error or Btrigger"),
        "f_advice": (Point(analysis.f_advice()), "the lesser of Fmsy and Fp05"),
        "msy": (analysis.at_fmsy("catch"), "the median catch at Fmsy"),
        "ssb_at_fmsy": (analysis.at_fmsy("ssb"), "the median SSB at Fmsy"),
    }


def _curves(analysis: MsyAnalysis) -> pd.DataFrame:
    runs = {
        "error_no_trigger": analysis.with_error,
        "error_with_trigger": analysis.with_trigger,
        "no_error_no_trigger": analysis.without_error,
    }
    tables = []
    for run, outcomes in runs.items():
        table = {"run": run, "f": outcomes.f, "risk": analysis.risk(outcomes)}
        for name in ("catch", "landings", "ssb"):
            low, table[f"median_{name}"], high = pooled_quantile(outcomes, name, [0.05, 0.5, 0.95])
            table |= {f"{name}_5_percent": low, f"{name}_95_percent": high}
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def _finding(values: dict[str, float], curves: pd.DataFrame) -> str:
    if curves["risk"].iloc[0] > 0.05:
        return "Even with no fishing, the risk that SSB is below Blim is above 5%."
    names = {
        "fmsy": "Fmsy",
        "fmsy_upper": "the upper end of the Fmsy range",
        "fp05": "Fp05",
        "flim": "Flim",
    }
    absent = [word for name, word in names.items() if math.isnan(values[name])]
    words = f"The simulations, up to an F of {curves['f'].max():g}, do not reach {listed(absent)}. "
    if not math.isnan(f := values["f_advice"]):
        which = "Fmsy" if f == values["fmsy"] else "Fp05, since Fmsy is not precautionary"
        return words * bool(absent) + f"ICES would advise an F of {f:.3f}, which is {which}."
    return words.strip()
