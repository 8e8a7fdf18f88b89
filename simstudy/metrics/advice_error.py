"""The error of catch advice at F40% (Perretti et al. 2020)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.arrays import Floats
from simstudy.management.per_recruit import Biology, catch_advice
from simstudy.metrics.percent_error import percent_error
from simstudy.metrics.scoring import Scores, UsualMetric
from simstudy.protocols.metric import SHARED_BIOLOGY, StoredFit


class AdviceError(UsualMetric):
    """The percent error of the catch that F40% would take from the last catch year's numbers."""

    label = "Mean advice error (%)"

    def score(self, fit: StoredFit) -> Scores:
        if not {"n_at_age", "f_at_age"} <= set(fit.estimated):
            return {}
        return {"": advice_error(fit)}


def advice_error(fit: StoredFit, **rules: Any) -> Floats:
    """The `rules` are those of `catch_advice`, and hold for the truth too."""
    return percent_error(_advice(fit, "", rules), _advice(fit, "true_", rules))


def _advice(fit: StoredFit, side: str, rules: Mapping[str, Any]) -> Floats:
    """The advised catch, which for an estimate uses the natural mortality that it assumed."""

    def of_one(n: Floats, f: Floats, m: Floats, *shared: Floats) -> float:
        if np.isnan(n).all() or np.isnan(m).all():
            return np.nan
        tables = dict(zip(SHARED_BIOLOGY, shared, strict=True))
        biology = Biology(fit.years, fit.catch_years, fit.plus_group, m, **tables)
        return catch_advice(biology, n, f, **rules)

    own = (side + name for name in ("n_at_age", "f_at_age", "natural_mortality"))
    names = (*own, *SHARED_BIOLOGY)
    signature = ",".join(["(year,age)"] * len(names)) + "->()"
    return np.vectorize(of_one, signature=signature)(*(fit[name] for name in names))
