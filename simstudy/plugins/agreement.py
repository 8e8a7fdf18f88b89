"""Whether our fit to a saved assessment gives the answer of the program that saved it."""

import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from simstudy.errors import warn
from simstudy.plugins.assessment import Assessment, failure
from simstudy.plugins.building import StudyTable
from simstudy.plugins.family import family_model, family_of
from simstudy.protocols.estimate import Estimate, Status
from simstudy.protocols.estimator import MirrorsSam, Request
from simstudy.stock.closures import HOW_TO_SAY, as_in_sam, closures_text
from simstudy.stock.inputs import NLL_TOLERANCE, SERIES_TOLERANCE, SavedFit
from simstudy.stock.statement import inputs_record
from simstudy.stock.stock import Stock
from simstudy.waiting import announced


@dataclass(frozen=True)
class Agreement:
    """How our fit compares with a saved fit, whose negative log likelihood is `nll`.

    `converged` is of the saved fit, and not of ours.
    """

    nll: float
    converged: bool
    agrees: bool
    sentence: str

    @property
    def record(self) -> dict[str, Any]:
        nll = self.nll if math.isfinite(self.nll) else None
        return {
            "nll": nll,
            "converged": self.converged,
            "agrees": self.agrees,
            "sentence": self.sentence,
        }


_FLSAM = "FLSAM"
_known: WeakKeyDictionary[SavedFit, Agreement] = WeakKeyDictionary()


def agreement(
    stock: Stock, assessment: Assessment | None = None, estimate: Estimate | None = None
) -> Agreement | None:
    """Compare our fit with the stock's saved fit, once, and warn of a difference.

    `estimate` is used if it comes from the saved model itself. Otherwise that model is fitted here.
    """
    if (saved := stock.saved_fit or _flsam_fit(stock)) is None:
        return None
    if saved not in _known:
        own_model, program = Assessment.of({"model": family_model(stock)}), family_of(stock).name
        if stock.saved_fit is None:
            program = _FLSAM
        if estimate is None or assessment != own_model:
            try:
                with announced(
                    f"fitting the saved model, to compare it with {program}'s own result"
                ):
                    estimate = own_model(stock, Request())
            except Exception as error:
                estimate = failure(Status.RAISED, error)
        _known[saved] = _compared(saved, estimate, program)
        if not _known[saved].agrees:
            warn(f"{stock.inputs and stock.inputs.source}: {_known[saved].sentence}")
    return _known[saved]


def _flsam_fit(stock: Stock) -> SavedFit | None:
    saved = stock.inputs and stock.inputs.flsam_fit
    return saved if saved and saved.digests == stock.digests() else None


def inputs_with_agreement(stock: Stock) -> dict[str, Any]:
    found = agreement(stock)
    return inputs_record(stock) | ({"saved_fit": found.record} if found else {})


def _compared(saved: SavedFit, estimate: Estimate, program: str) -> Agreement:
    if not estimate.converged:
        cause = estimate.message or estimate.status.explanation
        sentence = f"Our fit does not agree with {program}'s saved fit, because it failed: {cause}."
        if not saved.converged:
            sentence += f" {program}'s fit had not converged either."
        return Agreement(saved.nll, bool(saved.converged), False, sentence)
    agrees, clauses = bool(abs(estimate.nll - saved.nll) <= NLL_TOLERANCE), []
    for label, theirs in (("SSB", saved.ssb), ("Fbar", saved.fbar)):
        if np.isnan(theirs).all():
            clauses.append(f"the file holds no {label} to compare")
            continue
        with np.errstate(all="ignore"):
            # SAM has no SSB in a year whose biology is missing.
            ratios = (estimate.quantities[label.lower()] / theirs)[theirs > 0]
            difference = float(np.abs(ratios - 1).max(initial=0.0))
        agrees &= difference <= SERIES_TOLERANCE
        clauses.append(f"{label} differs by at most {max(100 * difference, 0.01):.3g}%")
    sentence = (
        f"Our fit {'agrees' if agrees else 'does not agree'} with {program}'s saved fit: the "
        f"negative log likelihood is {estimate.nll:.5f} against {program}'s {saved.nll:.5f}, "
        f"{', and '.join(clauses)}."
    )
    if not agrees:
        sentence += f" {_cause(saved, program)}"
    elif not saved.converged:
        sentence += f" {program}'s fit had not converged."
    return Agreement(saved.nll, bool(saved.converged), agrees, sentence)


def _cause(saved: SavedFit, program: str) -> str:
    if saved.replaced:
        return "A configuration or a table was given in place of the saved fit's own."
    if not saved.converged:
        return f"{program}'s fit had not converged."
    if program == _FLSAM:
        return (
            "That fit has the same control and observations, but it does not record its biology, "
            "or any catch.vars or set.pars that it was given, so those may differ. An early FLSAM "
            "may also have read the control in another way, or the likelihood have several optima."
        )
    return (
        "The likelihood may have several optima, or the object may have been changed after "
        "the fit; the results here are not those of the saved assessment."
    )


def stock_to_fit(stock: Stock, *tables: StudyTable) -> Stock:
    """Return the stock for `fit` and for SAM's diagnostics, and name any closures that it loses.

    It keeps them if the user has stated them, or if one of the estimators' `tables` is not SAM.
    """
    if stock.closures_are_stated or not (place := closures_text(stock)):
        return stock
    estimators = (Assessment.of(table).estimator for table in tables)
    if not all(isinstance(model, MirrorsSam) and model.mirrors_sam for model in estimators):
        return stock
    warn(
        f"the catch is 0 at all ages {place}. As in SAM, this fit takes it as missing, and so "
        "estimates a catch and an F there. Advice, simulations and audits take it as a closure; "
        f"to see that fit, give those years with {HOW_TO_SAY}"
    )
    return as_in_sam(stock)


def agreement_of_fit(stock: Stock, assessment: Assessment, estimate: Estimate) -> None:
    """Warn of any difference from a saved fit, unless the two have been compared before."""
    # Finding out whether the stock has changed since it was saved takes as long as a peel.
    saved = stock.inputs and (stock.inputs.saved_fit, stock.inputs.flsam_fit)
    if any(fit and fit not in _known for fit in saved or ()):
        compared_with_saved(stock, assessment, estimate)


def compared_with_saved(
    stock: Stock, assessment: Assessment, estimate: Estimate
) -> Agreement | None:
    """Compare with a saved fit. An `estimate` with closures cannot serve, so SAM's is made."""
    if stock.closed_fleets.any():
        return agreement(as_in_sam(stock))
    return agreement(stock, assessment, estimate)
