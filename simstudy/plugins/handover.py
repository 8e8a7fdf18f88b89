"""Handing a fit back to SAM, as a folder whose script says all that was done to the data."""

import math
from collections.abc import Iterator

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError, listed, warn
from simstudy.files.beside import Location
from simstudy.files.sam.script import SCRIPT, write_script
from simstudy.files.sam.writer import new_folder, write_stock
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.compositions import observes_compositions
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import MirrorsSam
from simstudy.protocols.handover import Handover
from simstudy.stock.closures import years_text
from simstudy.stock.inputs import NLL_TOLERANCE, SERIES_TOLERANCE
from simstudy.stock.pruning import pruned
from simstudy.stock.stock import Stock
from simstudy.version import __version__
from simstudy.waiting import announce

_ROUNDING = 1e-12
_HOW_TO_RUN = (
    "Run it with Rscript or source(). It needs the R package stockassessment, 0.12 or later, and "
    "saves SAM's fit beside itself as refit.RData. Its last line of output is SAM's negative log "
    "likelihood (nll)."
)
_APPLIED = (
    "SAM has no parameter for the following corrections, or they are known, so they are applied to "
    "the data."
)
_AS_KNOWN = (
    "If they were estimated, SAM's standard errors leave out their uncertainty, and its AIC does "
    "not count them."
)
_SEARCHED = (
    "The years of the change are those that fit best. SAM takes them as known, so its standard "
    "errors and its AIC overstate the evidence for the change."
)


def check_handover(assessment: Assessment, folder: Location) -> None:
    """Refuse, before any work, an estimator that is not SAM or a folder that holds anything."""
    new_folder(folder)
    if observes_compositions(assessment.estimator):
        raise InputError(
            "SAM cannot repeat the fit of an estimator of totals and age compositions, such as "
            "wham; to hand over SAM's own fit to this stock, choose the estimator sam"
        )
    if not (isinstance(assessment.estimator, MirrorsSam) and assessment.estimator.mirrors_sam):
        raise InputError(
            "SAM cannot repeat the fit of this estimator; only sam and its extensions, such as "
            "sam-fixed, can be written for it"
        )


def write_to_sam(
    folder: Location,
    title: str,
    stock: Stock,
    estimate: Estimate,
    fitted: Stock | None = None,
    *,
    years_were_searched: bool = False,
) -> None:
    """Write the folder with which SAM repeats the `estimate` of the `stock`.

    The estimate was requested with its handover. If it failed before it had one, the `fitted` data
    are written, which are those that the estimator was given.
    """
    handover = estimate.handover or Handover(
        stock=pruned(fitted or stock),
        remarks=("Any change that the estimator would have estimated is left out.",),
    )
    if estimate.converged and not estimate.handover:
        raise InputError("SAM cannot repeat this fit, because its estimator gives no handover")
    header = [f"This script repeats {title} in SAM. It was written by simstudy {__version__}."]
    header += [_HOW_TO_RUN, *_left_out(stock, handover.stock)]
    if applied := list(_applied(stock, handover.stock)):
        header.append(" ".join([_APPLIED, *applied, _AS_KNOWN]))
    if years_were_searched or (estimate.search_penalty and not applied):
        header.append(_SEARCHED)
    header += [*handover.remarks, outlook := _outlook(estimate, handover)]

    folder = new_folder(folder)
    try:
        write_stock(handover.stock, folder)
        write_script(handover.stock, handover.start, handover.nll, header, folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    announce(f"Wrote {folder / SCRIPT}, which repeats {title} in SAM.")
    if estimate.converged and not _is_same_fit(estimate, handover):
        warn(f"{folder / SCRIPT}: {' '.join([*handover.remarks, outlook])}")


def _is_same_fit(estimate: Estimate, handover: Handover) -> bool:
    is_same_nll = abs(handover.nll - estimate.nll) <= NLL_TOLERANCE
    return is_same_nll and handover.ssb_difference <= SERIES_TOLERANCE


def _outlook(estimate: Estimate, handover: Handover) -> str:
    if not estimate.converged:
        cause = estimate.message or estimate.status.explanation
        return f"Our fit failed, so SAM starts from its own default values. The cause was: {cause}."
    if _is_same_fit(estimate, handover):
        return f"Our nll is {estimate.nll:.5f}, and SAM should find the same."
    if math.isnan(handover.nll):
        return f"Our nll is {estimate.nll:.5f}, and SAM's will differ."
    return (
        f"SAM cannot repeat this fit exactly. Its nll should be {handover.nll:.5f}, which cannot "
        f"be compared with our {estimate.nll:.5f}, and its SSB should differ from ours by up to "
        f"{max(100 * handover.ssb_difference, 0.01):.2g}%."
    )


def _left_out(stock: Stock, written: Stock) -> Iterator[str]:
    kept = {survey.name for survey in written.surveys}
    names = [f"the survey {survey.name!r}" for survey in stock.surveys if survey.name not in kept]
    if stock.tags and not written.tags:
        names.append("the tags")
    if any(fleet.has_stand_in.any() for fleet in stock.fleets):
        names.append("each year in which a fleet has only its total or only its age composition")
    if names:
        yield f"The data leave out {listed(names)}."


def _applied(stock: Stock, written: Stock) -> Iterator[str]:
    """Compare the data themselves, so that no correction can go unmentioned."""
    stock, axes = stock.cut(written.years), (written.years, written.ages)
    tables = [("Natural mortality", stock.natural_mortality, written.natural_mortality)]
    catches = [(*data.fishing_fleets, *data.catch_sums) for data in (stock, written)]
    of_written = {fleet.name: fleet for fleet in catches[1]}
    for fleet in (fleet for fleet in catches[0] if fleet.name in of_written):
        name = f"The catch of {fleet.name!r}" if stock.catch_fleets else "The catch"
        tables.append((name, fleet.on_axes(*axes), of_written[fleet.name].on_axes(*axes)))
    given = {survey.name: survey for survey in stock.surveys}
    for survey in written.surveys:
        name = f"The index {survey.name!r}"
        tables.append((name, given[survey.name].over(axes[0]), survey.over(axes[0])))
    for name, before, after in tables:
        is_changed = np.abs(after - before) > _ROUNDING * np.abs(before)
        if is_changed.any():
            years = years_text(written, np.asarray(is_changed.any(axis=1)))
            yield f"{name} is {_changed_by(before[is_changed], after[is_changed])} in {years}."


def _changed_by(before: Floats, after: Floats) -> str:
    if not before.all():
        return "changed"
    factors = after / before
    ends = dict.fromkeys(f"{end:.4g}" for end in (factors.min(), factors.max()))
    return f"multiplied by {' to '.join(ends)}"
