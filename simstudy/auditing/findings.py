"""What an audit finds about each cause, from the evidence, the full fits and the simulations."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.arrays import Floats
from simstudy.auditing.power import FOUND
from simstudy.auditing.simulations import statistic_of
from simstudy.protocols.evidence import (
    CATCH,
    CATCHABILITY,
    NO_CAUSE,
    STABLE,
    Examination,
    Finding,
    Knowledge,
    Multiplier,
    all_causes,
    distinct_causes,
)
from simstudy.reporting.monte_carlo import p_value_among, share_error


def confusion_rows(true_cause: str, statistics: Floats, causes: Sequence[str]) -> pd.DataFrame:
    """The share of data sets in which each cause has the greatest Bayes factor, and one above 3.

    `statistics` are by replicate and cause. A failed fit finds nothing.
    """
    known = np.nan_to_num(statistics)
    leaders = np.where(known.max(axis=1) > FOUND, known.argmax(axis=1) + 1, 0)
    shares = np.bincount(leaders, minlength=len(causes) + 1) / len(known)
    return pd.DataFrame(
        {
            "true_cause": true_cause,
            "taken_for": [NO_CAUSE, *causes],
            "share": shares,
            "mcse": [share_error(share, len(known)) for share in shares],
            "n": len(known),
        }
    )


def p_value_if_true(observed: Floats, simulated: Floats, cause: int) -> float:
    """How often, when this cause is true, another leads it by as much as in the real data."""

    def lag(statistics: Floats) -> Floats:
        return statistics.max(axis=-1) - statistics[..., cause]

    return p_value_among(lag(simulated), float(lag(observed)))


def findings(
    examination: Examination, knowledge: Knowledge, honest: xr.Dataset | None = None
) -> dict[str, Finding]:
    """Every cause's finding. Its p-value comes from the fits to the `honest` worlds, if given."""
    assert examination.evidence
    stock, tested = examination.stock, examination.evidence.causes
    found = {}
    for cause in distinct_causes(stock):
        if cause not in tested:
            found[cause] = Finding(message="the data hold no window in which it can be tested")
            continue
        step = tested[cause]
        if honest is not None:
            step = replace(step, p_value=_p_value(honest, cause, step.statistic))
        if not step.multiplier.is_identifiable:
            step = replace(step, multiplier=Multiplier(), message="its size is not identifiable")
        remarks = step.message, *_remarks(cause, step, examination, knowledge)
        found[cause] = replace(step, message="; ".join(filter(None, remarks)))
    same = replace(found[CATCHABILITY], message="it is the only survey")
    return {cause: found.get(cause, same) for cause in all_causes(stock)}


def overall_p_value(honest: xr.Dataset, statistic: float) -> float:
    return p_value_among(statistic_of(honest.sel(operating_model=STABLE), "change"), statistic)


def _p_value(honest: xr.Dataset, cause: str, statistic: float) -> float:
    """The catch must stand out in every honest world, and a rival in that without a change."""
    worlds = honest["operating_model"].to_numpy() if cause == CATCH else [STABLE]
    simulated = (statistic_of(honest.sel(operating_model=world), cause) for world in worlds)
    return float(np.max([p_value_among(statistics, statistic) for statistics in simulated]))


def _remarks(
    cause: str, found: Finding, examination: Examination, knowledge: Knowledge
) -> Iterator[str]:
    if found.f_step_explains:
        yield "there would be evidence of it if F could not jump"
    fits: Mapping[str, Multiplier] = {
        explanation.cause: explanation.multiplier
        for explanation in examination.explanations
        if explanation.optimum == 1
    }
    if cause not in fits:
        if cause in examination.fitted_causes:
            yield "its full fit failed from every set of starting values"
    elif cause == CATCH and knowledge.bounds:
        low, high = knowledge.bounds
        if fits[cause].estimate < low or fits[cause].estimate > high:
            yield "the multiplier of its full fit, which has no bounds, lies outside yours"
