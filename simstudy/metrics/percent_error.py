"""The percent error 100 (x̂ − x) / x of an estimate x̂, on which several metrics rest."""

import numpy as np

from simstudy.arrays import Floats
from simstudy.metrics.scoring import Scores, mean_present, once, positive
from simstudy.protocols.estimate import AT_AGE
from simstudy.protocols.metric import StoredFit


def percent_error(estimate: Floats, truth: Floats) -> Floats:
    """NaN where the truth is zero, as F is at an unfished age and in a closed year."""
    return 100 * (estimate - truth) / positive(truth)


@once
def percent_errors(fit: StoredFit) -> Scores:
    """The percent errors by year, and also by age for a quantity at age."""
    errors = {name: percent_error(fit.estimate[name], fit.truth[name]) for name in fit.estimated}
    if "scale" in errors:
        # A closed year has no catch to scale.
        errors["scale"] = np.where(fit.truth["catch"][..., None] == 0, np.nan, errors["scale"])
    return errors


def over_evaluated(fit: StoredFit, errors: Scores) -> Scores:
    """The means over the evaluation years and all ages."""
    return {
        name: mean_present(values[..., fit.evaluated, :], (-2, -1))
        if name in AT_AGE
        else mean_present(values[..., fit.evaluated])
        for name, values in errors.items()
    }


def over_ages(errors: Scores) -> Scores:
    return {name: mean_present(each) if name in AT_AGE else each for name, each in errors.items()}
