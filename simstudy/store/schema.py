"""The variables of a cube. Stored cubes depend on these, so they are only ever added to."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import NDArray

FORMAT_VERSION = 2

_OWN_UNITS = "the stock's: weight for ssb and catch, numbers for recruitment, 1/year for fbar"


@dataclass(frozen=True)
class Variable:
    """`axes` follow the factors and the replicate. One `of_data` has no estimator's factors."""

    long_name: str
    units: str = "1"
    axes: tuple[str, ...] = ()
    dtype: str = "float64"
    of_data: bool = False

    @property
    def fill(self) -> Any:
        return {"float64": math.nan, "str": ""}.get(self.dtype, 0)

    def blank(self, shape: tuple[int, ...]) -> NDArray[Any]:
        return np.full(shape, self.fill, StringDType() if self.dtype == "str" else self.dtype)


def _at_age(name: str, words: str, units: str) -> dict[str, Variable]:
    return {
        name: Variable(f"estimated {words} at age", units, ("year", "age")),
        f"true_{name}": Variable(f"true {words} at age", units, ("year", "age"), of_data=True),
    }


_SERIES = ("quantity", "year")
VARIABLES = {
    "message": Variable("cause of failure, or a warning", dtype="str"),
    "nll": Variable("negative log marginal likelihood"),
    "aic": Variable("Akaike's information criterion"),
    "likelihood_id": Variable("equal where two fits' AIC can be compared", dtype="int32"),
    "max_gradient": Variable("largest gradient in a free parameter"),
    "seconds": Variable("time of the fit with its standard errors and peels", "s"),
    "truth": Variable("true value", _OWN_UNITS, _SERIES),
    "estimate": Variable("estimated value", _OWN_UNITS, _SERIES),
    "log_se": Variable("standard error of the log estimate", axes=_SERIES),
    "mape": Variable("mean absolute error over the evaluation years", "percent", ("quantity",)),
    "bias": Variable("mean error over the evaluation years", "percent", ("quantity",)),
    "coverage": Variable("share of evaluation years within the 95% interval", axes=("quantity",)),
    "at_age_mape": Variable("mape over those years and all ages", "percent", ("at_age",)),
    "at_age_bias": Variable("bias over those years and all ages", "percent", ("at_age",)),
    "mohn_rho": Variable("Mohn's rho", axes=("quantity",)),
    "failed_peels": Variable("peels that did not converge", dtype="int8"),
    "peel_status": Variable("how a peel ended", axes=("peel",), dtype="int8"),
    "peel_estimate": Variable("estimate of a peel", _OWN_UNITS, ("peel", *_SERIES)),
    "advice_error": Variable("error of the F40% catch advice", "percent"),
    **_at_age("n_at_age", "numbers", "the stock's numbers"),
    **_at_age("f_at_age", "fishing mortality", "1/year"),
    **_at_age("catch_at_age", "catch, reported or not,", "the stock's numbers"),
    **_at_age("scale", "ratio of true to reported catch", "1"),
    "scale_log_se": Variable("standard error of the log scale", axes=("year", "age")),
    "parameter_estimate": Variable("estimated parameter", "as modelled", ("parameter",)),
    "parameter_se": Variable(
        "its standard error; NaN on a boundary", "as modelled", ("parameter",)
    ),
    "true_parameter": Variable("true parameter", "as modelled", ("parameter",), of_data=True),
    "statistic_value": Variable("an estimator's own statistic", "its own", ("statistic",)),
    "interval_estimate": Variable("centre of an interval", _OWN_UNITS, ("interval", *_SERIES)),
    "interval_log_se": Variable("log standard error of an interval", axes=("interval", *_SERIES)),
    "detection": Variable("detection statistic for underreporting", axes=("year",)),
    "detection_hit_rate": Variable("underreported years that were flagged", "percent"),
    "detection_false_alarm_rate": Variable("other years that were flagged", "percent"),
    # Last, because a batch is written in this order, and a status vouches for all the rest.
    "status": Variable("how the fit ended", dtype="int8"),
}

RESERVED_NAMES = {
    *VARIABLES,
    *(axis for variable in VARIABLES.values() for axis in variable.axes),
    *("operating_model", "estimator", "replicate", "period", "scenario", "other_estimator"),
    *("metric", "value", "mcse", "n", "failed", "group", "score", "rank"),
}
