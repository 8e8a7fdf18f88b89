"""An estimate and its truth as the values that the cube stores."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.arrays import ByYearAge, Floats
from simstudy.protocols.estimate import (
    AT_AGE,
    BY_FLEET,
    STORED_SERIES,
    Estimate,
    estimated_biology,
    series_names,
    with_m_multiplier,
)
from simstudy.protocols.metric import SHARED_BIOLOGY
from simstudy.protocols.operating_model import Replicate
from simstudy.runner.simulation import failure_record, fit_message
from simstudy.store.journal import Record

_TABLES = (*AT_AGE, *BY_FLEET)


@dataclass(frozen=True, eq=False)
class Recorder:
    """Records the fits to one replicate. `labels` are the cube's."""

    replicate: Replicate
    labels: Mapping[str, Sequence[Any]]

    @cached_property
    def truth(self) -> Floats:
        return self._series(self.replicate.quantities)

    @cached_property
    def of_data(self) -> Record:
        quantities = self.replicate.quantities
        return {
            **{f"true_{name}": quantities[name] for name in _TABLES if name in quantities},
            **self._labelled("true_parameter", "parameter", self.replicate.parameters),
            **simulation_record(self.replicate),
        }

    def of_failure(self, estimate: Estimate) -> Record:
        return {"truth": self.truth, **failure_record(estimate)}

    def of_fit(self, estimate: Estimate, assumed_m: ByYearAge) -> Record:
        if not estimate.converged:
            return self.of_failure(estimate)
        values, log_se = estimate.quantities, estimate.log_se
        return {
            **self.of_failure(estimate),
            "aic": estimate.aic,
            "likelihood_id": likelihood_id(estimate),
            "natural_mortality": with_m_multiplier(assumed_m, values),
            "estimate": self._series(values),
            **({"log_se": self._series(log_se)} if log_se else {}),
            **{name: values[name] for name in _TABLES if name in values},
            **({"scale_log_se": log_se["scale"]} if "scale" in log_se else {}),
            **self._peels(estimate),
            **self._intervals(estimate),
            **self._own(estimate),
        }

    def _peels(self, estimate: Estimate) -> dict[str, Any]:
        if not estimate.peels:
            return {}
        return {
            "failed_peels": sum(not peel.converged for peel in estimate.peels),
            "peel_status": np.array([peel.status for peel in estimate.peels]),
            "peel_estimate": np.stack(
                [self._series(peel.quantities if peel.converged else {}) for peel in estimate.peels]
            ),
        }

    def _intervals(self, estimate: Estimate) -> dict[str, Any]:
        """Record each kind of interval. An estimator with none of its own has the marginal one."""
        kinds = self.labels.get("interval")
        if not kinds:
            return {}
        intervals = [
            ({"marginal": estimate} | dict(estimate.intervals)).get(k, Estimate()) for k in kinds
        ]
        return {
            "interval_estimate": np.stack(
                [self._series(interval.quantities) for interval in intervals]
            ),
            "interval_log_se": np.stack([self._series(interval.log_se) for interval in intervals]),
        }

    def _own(self, estimate: Estimate) -> dict[str, Any]:
        parameters = {parameter.key: parameter for parameter in estimate.parameters}
        record = self._labelled("statistic_value", "statistic", estimate.statistics)
        for field in ("estimate", "se", "at_boundary"):
            values = {key: getattr(parameter, field) for key, parameter in parameters.items()}
            record |= self._labelled(f"parameter_{field}", "parameter", values)
        homeless = parameters.keys() - set(self.labels.get("parameter", ()))
        homeless |= estimate.statistics.keys() - set(self.labels.get("statistic", ()))
        homeless |= {*series_names(estimate.quantities)} - {
            *STORED_SERIES,
            *self.labels["quantity"],
        }
        if homeless:
            note = (
                f"not stored, because not declared by the estimator: {', '.join(sorted(homeless))}"
            )
            record["message"] = fit_message(estimate, note)
        if estimate.detection is not None:
            years = len(self.labels["year"])
            record["detection"] = np.asarray(estimate.detection, dtype=float).reshape(years)
        return record

    def _series(self, quantities: Mapping[str, Floats]) -> Floats:
        table = np.full((len(self.labels["quantity"]), len(self.labels["year"])), np.nan)
        for row, name in zip(table, self.labels["quantity"], strict=True):
            if name in quantities:
                row[: len(quantities[name])] = quantities[name]
        return table

    def _labelled(self, name: str, axis: str, values: Mapping[str, float]) -> dict[str, Any]:
        if not values or axis not in self.labels:
            return {}
        return {
            name: np.array([values.get(label, np.nan) for label in self.labels[axis]], dtype=float)
        }


def likelihood_id(estimate: Estimate) -> int:
    """It may change with the last bit of any observation, and so from machine to machine."""
    return zlib.crc32(estimate.likelihood_of.encode()) >> 1


def simulation_record(replicate: Replicate) -> Record:
    """Return the true biology and the redraws, which a cube of an earlier format lacks."""
    stock, m = replicate.stock, replicate.natural_mortality
    true = estimated_biology(stock.natural_mortality, replicate.quantities)
    tables = {name: true.get(name, getattr(stock, name)) for name in SHARED_BIOLOGY}
    return tables | {
        "true_natural_mortality": stock.natural_mortality if m is None else m,
        "redraws": float(replicate.redraws),
    }
