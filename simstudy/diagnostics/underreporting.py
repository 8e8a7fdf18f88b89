"""Whether any years' catch looks underreported, judged against simulations of honest catch."""

from itertools import groupby

import numpy as np
import pandas as pd

from simstudy.arrays import YearMask
from simstudy.diagnostics.running import Diagnostic, converged_fit
from simstudy.errors import InputError, RunError
from simstudy.files.beside import Location
from simstudy.files.reading import as_stock
from simstudy.plots import fit as draw
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.plugins.compositions import seen_by_estimator
from simstudy.printing import Excerpt
from simstudy.protocols.estimate import DETECTION_LEVEL, DETECTION_THRESHOLD, Detection
from simstudy.protocols.estimator import Detects, Request
from simstudy.stock.stock import Stock
from simstudy.waiting import announced

_UNCALIBRATED = (
    "This estimator cannot simulate honest catch, so its statistic has no calibrated threshold, "
    "and no year is flagged."
)


def detection(
    stock: Location | Stock,
    estimator: str | type = "censored-fa",
    options: StudyTable | None = None,
    *,
    replicates: int = 999,
    seed: int = 1,
) -> Diagnostic:
    """Flag the years whose catch looks underreported, against simulations of honest catch.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: An estimator that gives a detection statistic, by name or as a class.
        options: The estimator's options. By default, `censored-fa` treats the catch of all years as
            censored.
        replicates: The number of data sets simulated from this stock with honest catch.
        seed: The random seed.

    Returns:
        A `Diagnostic`. For each `year` that the surveys inform, its `table` says whether it is
            `flagged`. It also has the statistic `z` of Bousquet et al. (2010, equation 15), and the
            range from `honest_z_low` to `honest_z_high` that holds 95% of its values under honest
            catch. `figures["detection"]` draws them, and the `finding` gives the p-value.
    """
    if seed < 0:
        raise InputError("the seed must be 0 or more")
    data, defaults = as_stock(stock), {"censor": "all"} if estimator == "censored-fa" else {}
    given = {**defaults, **(options or {}), "model": estimator}
    statistic = converged_fit(data, given, Request()).detection
    if statistic is None:
        raise InputError("this estimator gives no detection statistic; try censored-fa")
    found = _calibrated(Assessment.of(given), data, replicates, seed)
    flagged = found.flagged if found else False
    table = pd.DataFrame({"year": data.years, "z": statistic}).assign(
        flagged=flagged,
        honest_z_low=found.honest_low if found else np.nan,
        honest_z_high=found.honest_high if found else np.nan,
        z_above_normal_95=lambda rows: rows["z"] > DETECTION_THRESHOLD,
    )
    finding = _finding(data, found) if found else _UNCALIBRATED
    if (is_untested := np.isnan(statistic) & np.isin(data.years, data.catch_years)).any():
        finding += (
            f" The catch of {_spans(data, is_untested)} is not tested, since no survey informs it "
            "or none is reported."
        )
    table = table.dropna(subset="z")
    return Diagnostic(
        table,
        {"detection": draw.detection(data, statistic, found)},
        finding,
        title=f"Detection of underreported years in {data.name}",
        excerpt=Excerpt.of(
            table.sort_values("z", ascending=False), "The years, by their statistic:"
        ),
    )


def _calibrated(
    assessment: Assessment, stock: Stock, replicates: int, seed: int
) -> Detection | None:
    if not isinstance(assessment.estimator, Detects):
        return None
    try:
        with announced("simulating honest catch"):
            assumed = seen_by_estimator(
                assessment.estimator, assessment.assumptions.corrected(stock)
            )
            return assessment.estimator.detect(assumed, replicates, seed)
    except RuntimeError as error:
        raise RunError(f"{stock.name}: {error}") from None


def _spans(stock: Stock, chosen: YearMask) -> str:
    flags = dict(zip(stock.years, chosen, strict=True))
    runs = (list(years) for is_chosen, years in groupby(flags, flags.get) if is_chosen)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _finding(stock: Stock, found: Detection) -> str:
    basis = (
        f"(p = {found.p_value:.3f}, from {found.replicates:,} simulations of honest catch with a "
        f"CV of {found.catch_cv:.2f})"
    )
    if not found.flagged.any():
        return (
            f"No years stand out as underreported {basis}. That does not show that the catch is "
            "honest: the test misses small or very long underreporting."
        )
    spans = _spans(stock, found.flagged)
    return (
        f"The surveys suggest more deaths than the reported catch explains in {spans} "
        f"{basis}. The test gives a false alarm in {DETECTION_LEVEL:.0%} of those simulations, "
        "and more often where the model fits poorly. A change in natural mortality or "
        "catchability gives the same signal as underreporting."
    )
