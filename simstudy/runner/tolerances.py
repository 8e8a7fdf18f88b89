"""How far two records of one fit lie apart, measured in what an optimizer leaves uncertain.

Our search stops within about 0.005 standard errors of the optimum. Another processor, or another
path to the same optimum, can therefore move an estimate by that much, and no more.
"""

import math

import numpy as np

from simstudy.arrays import Floats
from simstudy.protocols.estimate import Status
from simstudy.store.journal import Record
from simstudy.store.schema import Schema

_OF_A_STANDARD_ERROR = 0.01
_STANDARD_ERRORS = {"estimate": "log_se", "parameter_estimate": "parameter_se"}
# A value this far below the greatest of its series, such as an F on its limit, is as good as zero.
_NEGLIGIBLE = 1e-4


def is_of_truth(name: str, schema: Schema) -> bool:
    return name == "truth" or schema[name].of_data


def gaps(stored: Record, repeated: Record, schema: Schema) -> dict[str, float]:
    """Return each variable's greatest difference as a multiple of its tolerance.

    Of a fit that failed only the truth is compared, and its `status` with success.
    """
    outcomes = {_outcome(record) for record in (stored, repeated)}
    found = {"status": math.inf} if len(outcomes) > 1 else {}
    if Status.SIMULATION_FAILED not in outcomes:
        for name, variable in schema.items():
            is_number = variable.dtype == "float64" and variable.tolerance is not None
            is_known = outcomes == {Status.CONVERGED} or is_of_truth(name, schema)
            if is_number and is_known and name in stored:
                found[name] = float(excess(name, stored, repeated, schema).max(initial=0))
    return found


def _outcome(record: Record) -> Status:
    status = Status(int(record["status"]))
    is_distinct = status in (Status.CONVERGED, Status.SIMULATION_FAILED)
    return status if is_distinct else Status.NOT_CONVERGED


def excess(name: str, stored: Record, repeated: Record, schema: Schema) -> Floats:
    """Return the difference in each of a variable's values as a multiple of its tolerance."""
    old = np.atleast_1d(np.asarray(stored[name], float))
    new = np.broadcast_to(np.asarray(repeated.get(name, math.nan), float), old.shape)
    relative, absolute = schema[name].tolerance or (0.0, 0.0)
    size = np.nan_to_num(np.abs(old), posinf=0.0)
    axes = schema[name].axes
    if "year" in axes:
        size = np.maximum(size, _NEGLIGIBLE * size.max(axis=-1, keepdims=True))
    with np.errstate(all="ignore"):
        tolerance = relative * size + absolute
        if (errors := stored.get(_STANDARD_ERRORS.get(name, ""))) is not None:
            errors = errors * size if name == "estimate" else errors
            tolerance = np.fmax(tolerance, _OF_A_STANDARD_ERROR * errors)
        multiples = np.where(old == new, 0.0, np.abs(new - old) / tolerance)
    # A series that was not stored, as by an earlier format, is no difference. Nor is a parameter
    # that has another name now, or a standard error that is missing on a boundary.
    is_unknown = np.isnan(old) & np.isnan(new) | np.isnan(old).all(axis=-1, keepdims=True)
    if "year" not in axes:
        is_unknown |= np.isnan(old) | (np.isnan(new) & bool(axes))
    if "age" in axes:
        # Releases before 0.7.0 stored NaN for the first year's F and catch at an unfished age.
        is_unknown |= np.isnan(old) & (new == 0)
    if name == "parameter_estimate":
        is_unknown |= stored.get("parameter_at_boundary", 0) == 1
    return np.where(is_unknown, 0.0, np.nan_to_num(multiples, nan=math.inf, posinf=math.inf))
