"""Fits that mirror SAM's own, which knows no closures and takes a catch of 0 as missing."""

from simstudy.plugins.agreement import Agreement, agreement
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.protocols.estimate import Estimate
from simstudy.remarks import warn
from simstudy.stock.closures import HOW_TO_SAY, as_in_sam, closures_text
from simstudy.stock.stock import Stock


def stock_to_fit(stock: Stock, *tables: StudyTable) -> Stock:
    """Return the stock for `fit` and for SAM's diagnostics, and name any closures that it loses.

    It keeps them if the user has stated them, or if one of the estimators' `tables` is not SAM.
    """
    if stock.closures_are_stated or not (place := closures_text(stock)):
        return stock
    if not all(getattr(Assessment.of(table).estimator, "mirrors_sam", False) for table in tables):
        return stock
    warn(
        f"the catch is 0 at all ages {place}. As in SAM, this fit takes it as missing, and so "
        "estimates a catch and an F there. Advice, simulations and audits take it as a closure; "
        f"to see that fit, give those years with {HOW_TO_SAY}"
    )
    return as_in_sam(stock)


def agreement_of_fit(stock: Stock, assessment: Assessment, estimate: Estimate) -> Agreement | None:
    """Compare with a saved SAM fit. An `estimate` with closures cannot serve, so SAM's is made."""
    if stock.closed_fleets.any():
        return agreement(as_in_sam(stock))
    return agreement(stock, assessment, estimate)
