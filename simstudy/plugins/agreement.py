"""Whether our fit to a saved assessment gives SAM's own answer."""

import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from simstudy.plugins.assess import failure
from simstudy.plugins.assessment import Assessment
from simstudy.protocols.estimate import Estimate, Status
from simstudy.protocols.estimator import Request
from simstudy.remarks import warn
from simstudy.stock.inputs import NLL_TOLERANCE, SERIES_TOLERANCE, SavedFit
from simstudy.stock.statement import inputs_record
from simstudy.stock.stock import Stock
from simstudy.waiting import announced


@dataclass(frozen=True)
class Agreement:
    """How our fit compares with a saved SAM fit, whose negative log likelihood is `nll`."""

    nll: float
    agrees: bool
    sentence: str

    @property
    def record(self) -> dict[str, Any]:
        nll = self.nll if math.isfinite(self.nll) else None
        return {"nll": nll, "agrees": self.agrees, "sentence": self.sentence}


_known: WeakKeyDictionary[SavedFit, Agreement] = WeakKeyDictionary()


def agreement(
    stock: Stock, assessment: Assessment | None = None, estimate: Estimate | None = None
) -> Agreement | None:
    """Compare our fit with the stock's saved SAM fit, once, and warn of a difference.

    `estimate` is used if it comes from the saved model itself. Otherwise that model is fitted here.
    """
    if (saved := stock.saved_fit) is None:
        return None
    if saved not in _known:
        own_model = Assessment.of({})
        if estimate is None or assessment != own_model:
            try:
                with announced("fitting the saved model, to compare it with SAM's own result"):
                    estimate = own_model(stock, Request())
            except Exception as error:
                estimate = failure(Status.RAISED, error)
        _known[saved] = _compared(saved, estimate)
        if not _known[saved].agrees:
            warn(f"{stock.inputs and stock.inputs.source}: {_known[saved].sentence}")
    return _known[saved]


def inputs_with_agreement(stock: Stock) -> dict[str, Any]:
    found = agreement(stock)
    return inputs_record(stock) | ({"saved_fit": found.record} if found else {})


def _compared(saved: SavedFit, estimate: Estimate) -> Agreement:
    if not estimate.converged:
        cause = estimate.message or estimate.status.explanation
        sentence = f"Our fit does not agree with SAM's saved fit, because it failed: {cause}."
        return Agreement(saved.nll, False, sentence)
    agrees, clauses = bool(abs(estimate.nll - saved.nll) <= NLL_TOLERANCE), []
    for label, sams in (("SSB", saved.ssb), ("Fbar", saved.fbar)):
        if np.isnan(sams).all():
            clauses.append(f"the file holds no {label} to compare")
            continue
        with np.errstate(all="ignore"):
            difference = float(np.abs(estimate.quantities[label.lower()] / sams - 1).max())
        agrees &= difference <= SERIES_TOLERANCE
        clauses.append(f"{label} differs by at most {max(100 * difference, 0.01):.3g}%")
    sentence = (
        f"Our fit {'agrees' if agrees else 'does not agree'} with SAM's saved fit: the negative "
        f"log likelihood is {estimate.nll:.5f} against SAM's {saved.nll:.5f}, "
        f"{', and '.join(clauses)}."
    )
    return Agreement(saved.nll, agrees, sentence if agrees else f"{sentence} {_cause(saved)}")


def _cause(saved: SavedFit) -> str:
    if saved.replaced:
        return "A configuration or a table was given in place of the saved fit's own."
    if not saved.converged:
        return "SAM's fit had not converged."
    return (
        "The likelihood may have several optima, or the object may have been changed after "
        "the fit; the results here are not those of the saved assessment."
    )
