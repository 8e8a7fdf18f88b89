"""Reading format 1, which has no `peel_status` and leaves out the chunks that hold no value.

So an absent chunk is known to be lost only where the chunks beside it prove that it held one.
"""

import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.errors import InputError
from simstudy.protocols.estimate import AT_AGE, Status
from simstudy.store.cube import Cube, DamagedChunk, required_root
from simstudy.store.layout import Batch, decode_chunk
from simstudy.store.output import Output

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


def cube_of_any_format(output: Output, folder: str, root: bytes) -> Cube:
    """Later formats only lack some variables, which their schema says."""
    reader = Cube
    with suppress(ValueError, KeyError, TypeError):  # `Cube` says what is wrong with the file.
        if json.loads(root)["attributes"]["format_version"] == 1:
            reader = Format1Cube
    return reader(output, folder, root)


class Format1Cube(Cube):
    def _labels(self, arrays: Mapping[str, Any]) -> dict[str, list[Any]]:
        ours = (name for name in self.kind.variables if name in arrays and self.holds(name))
        dims = {dim for name in ours for dim in arrays[name]["dimension_names"]}
        return {dim: self._coordinate(dim, arrays[dim]) for dim in dims - {"replicate"}}

    def _coordinate(self, dim: str, array: Mapping[str, Any]) -> list[Any]:
        """The labels are held only as a coordinate, whose chunk is left out if it is a lone 0."""
        content = self.read_file(f"{dim}/c.0")
        if content is None and array["shape"] == [1] and array["data_type"] != "string":
            return [array["fill_value"]]
        values = decode_chunk(content or b"", array["data_type"], array["shape"])
        if values is None:
            raise InputError(
                f"{self.shown}/{dim}/c.0: these labels are lost or damaged; restore the file "
                "from a copy, or from a new run of the same study with one replicate"
            )
        return values.tolist()

    def read_values(self, batch: Batch, only: Collection[str] | None) -> Arrays:
        names = filter(self.holds, self.layout.variables)
        arrays = {n: chunk for n in names if (chunk := self.read_chunk(n, batch)) is not None}
        window, years = self.study["evaluation_years"], np.array(self.layout.labels["year"])
        evaluated = (years >= window["first_year"]) & (years <= window["last_year"])
        for name in _implied(arrays, evaluated):
            if name not in arrays:
                raise DamagedChunk(self.layout.chunk_file(name, batch))
        add_peel_status(arrays)
        return arrays

    def lost_labels(self) -> list[str]:
        return []

    def has_moved(self) -> bool:
        now = cube_of_any_format(self.output, *required_root(self.output))
        return (now.folder, now.edition) != (self.folder, self.edition)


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
        if scored.any():
            yield "mape"
        if (scored & known("log_se")).any():
            yield "coverage"
    if {"estimate", "peel_estimate"} <= arrays.keys():
        whole = known("peel_estimate").any(axis=-1).all(axis=1)
        positive = (arrays["estimate"][converged] > 0).all(axis=-1)
        bounded = ~np.isinf(arrays["peel_estimate"][converged]).any(axis=(1, -1))
        if (whole & positive & bounded).any():
            yield "mohn_rho"


def add_peel_status(arrays: Arrays) -> None:
    """Mark the peels that have estimates as converged.

    Format 1 did not keep the cause of a failed peel, so its status stays 0.
    """
    if "peel_estimate" in arrays:
        has_estimates = ~np.isnan(arrays["peel_estimate"]).all(axis=(-2, -1))
        status = arrays.setdefault("peel_status", np.zeros(has_estimates.shape, np.int8))
        status[has_estimates & (status == Status.PENDING)] = Status.CONVERGED
