"""Reading format 1, which has no `peel_status` and leaves out the chunks that hold no value.

So an absent chunk is known to be lost only where the chunks beside it prove that it held one.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.protocols.estimate import AT_AGE, Status
from simstudy.store.cube import Cube, DamagedChunk
from simstudy.store.layout import Batch

Arrays = dict[str, NDArray[Any]]

_MADE_FROM = {
    "mape": ("bias", "estimate", "truth"),
    "bias": ("mape",),
    "coverage": ("log_se",),
    "aic": ("nll",),
    "nll": ("aic",),
    "at_age_mape": ("at_age_bias",),
    "at_age_bias": ("at_age_mape",),
    "mohn_rho": ("peel_estimate",),
    "advice_error": ("n_at_age", "f_at_age", "true_n_at_age", "true_f_at_age"),
    "parameter_se": ("parameter_estimate",),
    "interval_log_se": ("interval_estimate",),
    "detection_hit_rate": ("detection",),
    "detection_false_alarm_rate": ("detection",),
}


def check_and_complete(cube: Cube, batch: Batch, arrays: Arrays) -> None:
    window, years = cube.study["evaluation_years"], np.array(cube.layout.labels["year"])
    evaluated = (years >= window["first_year"]) & (years <= window["last_year"])
    for name in _implied(arrays, evaluated):
        if name not in arrays:
            raise DamagedChunk(cube.layout.chunk_file(name, batch))
    add_peel_status(arrays)


def _implied(arrays: Mapping[str, NDArray[Any]], evaluated: NDArray[np.bool_]) -> Iterator[str]:
    converged = arrays["status"] == Status.CONVERGED

    def known(name: str) -> Any:
        return np.isfinite(arrays[name][converged]) if name in arrays else np.zeros(1, bool)

    if (arrays["status"] > Status.CONVERGED).any():
        yield "message"
    if converged.any():
        yield from ("seconds", "true_scale")
    for name, sources in _MADE_FROM.items():
        if known(name).any():
            yield from sources
    for at, name in enumerate(AT_AGE):
        if "at_age_mape" in arrays and known("at_age_mape")[:, at].any():
            yield from (name, f"true_{name}")
    if {"estimate", "truth"} <= arrays.keys():
        scored = known("estimate") & known("truth") & evaluated
        scored &= (arrays["estimate"][converged] > 0) & (arrays["truth"][converged] > 0)
        yield from ["mape"] * bool(scored.any())
        yield from ["coverage"] * bool((scored & known("log_se")).any())
    if {"estimate", "peel_estimate"} <= arrays.keys():
        whole = known("peel_estimate").any(axis=-1).all(axis=1)
        positive = (arrays["estimate"][converged] > 0).all(axis=-1)
        bounded = ~np.isinf(arrays["peel_estimate"][converged]).any(axis=(1, -1))
        yield from ["mohn_rho"] * bool((whole & positive & bounded).any())


def add_peel_status(arrays: Arrays) -> None:
    """Mark the peels that have estimates as converged.

    Format 1 did not keep the cause of a failed peel, so its status stays 0.
    """
    if "peel_estimate" in arrays:
        has_estimates = ~np.isnan(arrays["peel_estimate"]).all(axis=(-2, -1))
        status = arrays.setdefault("peel_status", np.zeros(has_estimates.shape, np.int8))
        status[has_estimates & (status == Status.PENDING)] = Status.CONVERGED
