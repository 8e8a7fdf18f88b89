"""The variables that a cube holds of a fit. Stored cubes depend on them, so none may change."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import NDArray

FORMAT_VERSION = 4
FLEET_AXIS = "catch_fleet"
"""A cube has it only if its stock has several catch fleets."""

TRUTH_TOLERANCE = 1e-3
"""Within this ratio, a simulated truth is the one that a stored fit was made for."""

_OWN_UNITS = "the stock's: weight for biomass and catch, numbers for recruitment, 1/year for fbar"


@dataclass(frozen=True)
class Variable:
    """One variable of the cube, whose `axes` follow the factors and the replicate.

    One that is `of_data` belongs to the simulated data set, and so lacks the estimator's factors.
    One that `is_score` holds the scores of the metric of its name. A cube in a format before
    `since` has neither the variable nor what it would take to derive it. A metric that reads it
    there is refused, unless it `may_be_unknown`.

    Two records of one fit are the same if they agree within the relative and absolute `tolerance`.
    The default serves what is less well determined than SSB, such as the last year's recruits.
    """

    long_name: str
    units: str = "1"
    axes: tuple[str, ...] = ()
    dtype: str = "float64"
    of_data: bool = False
    is_score: bool = False
    since: int = 1
    may_be_unknown: bool = False
    is_status: bool = False
    tolerance: tuple[float, float] | None = (5e-3, 0.0)

    @property
    def fill(self) -> Any:
        return {"float64": math.nan, "str": ""}.get(self.dtype, 0)

    def is_blank(self, values: NDArray[Any]) -> bool:
        return bool((np.isnan(values) if self.dtype == "float64" else values == self.fill).all())

    def blank(self, shape: tuple[int, ...]) -> NDArray[Any]:
        return np.full(shape, self.fill, StringDType() if self.dtype == "str" else self.dtype)


Schema = Mapping[str, Variable]
"""A cube's variables in the order of writing, which must end with `status`."""


def _at_age(name: str, words: str, units: str) -> dict[str, Variable]:
    return {
        name: Variable(f"estimated {words} at age", units, ("year", "age")),
        f"true_{name}": Variable(f"true {words} at age", units, ("year", "age"), of_data=True),
    }


def _by_fleet(name: str, words: str, units: str) -> dict[str, Variable]:
    return {
        key: replace(variable, axes=("year", FLEET_AXIS, "age"), since=4)
        for key, variable in _at_age(name, words, units).items()
    }


def _score(long_name: str, units: str = "1", *axes: str) -> Variable:
    return Variable(long_name, units, axes, is_score=True, tolerance=None)


def _biology(long_name: str, units: str = "1", of_data: bool = True) -> Variable:
    return Variable(long_name, units, ("year", "age"), of_data=of_data, since=3)


_OF_STANDARD_ERRORS, _OF_PARAMETERS = (1e-2, 1e-4), (5e-3, 1e-3)
_SERIES = ("quantity", "year")
VARIABLES = {
    "message": Variable("cause of failure, or a warning", dtype="str"),
    "nll": Variable("negative log marginal likelihood", tolerance=(0.0, 0.02)),
    "aic": Variable("Akaike's information criterion", tolerance=(0.0, 0.04)),
    "likelihood_id": Variable(
        "identifier that is equal for fits whose AIC can be compared", dtype="int32"
    ),
    "max_gradient": Variable("largest absolute gradient in a free parameter", tolerance=None),
    "seconds": Variable("time of the fit with its standard errors and peels", "s", tolerance=None),
    "truth": Variable("true value", _OWN_UNITS, _SERIES, tolerance=(TRUTH_TOLERANCE, 0.0)),
    "estimate": Variable("estimated value", _OWN_UNITS, _SERIES, tolerance=(1e-3, 0.0)),
    "log_se": Variable(
        "standard error of the log estimate", axes=_SERIES, tolerance=_OF_STANDARD_ERRORS
    ),
    "mape": _score("mean absolute percent error over the evaluation years", "percent", "quantity"),
    "bias": _score("mean percent error over the evaluation years", "percent", "quantity"),
    "coverage": _score(
        "share of evaluation years whose 95% confidence interval holds the truth", "1", "quantity"
    ),
    "at_age_mape": Variable(
        "mean absolute percent error over the evaluation years and all ages",
        "percent",
        ("at_age",),
        tolerance=None,
    ),
    "at_age_bias": Variable(
        "mean percent error over the evaluation years and all ages",
        "percent",
        ("at_age",),
        tolerance=None,
    ),
    "mohn_rho": _score("Mohn's rho", "1", "quantity"),
    "failed_peels": Variable("number of retrospective peels that did not converge", dtype="int8"),
    "peel_status": Variable(
        "how the fit of a retrospective peel ended", axes=("peel",), dtype="int8", is_status=True
    ),
    "peel_estimate": Variable("estimate of a retrospective peel", _OWN_UNITS, ("peel", *_SERIES)),
    "advice_error": _score("error of the F40% catch advice", "percent"),
    **_at_age("n_at_age", "numbers", "the stock's numbers"),
    **_at_age("f_at_age", "fishing mortality", "1/year"),
    **_at_age("catch_at_age", "catch, reported or not,", "the stock's numbers"),
    **_at_age("scale", "ratio of true to reported catch", "1"),
    **_by_fleet("fleet_f_at_age", "fishing mortality of each fleet", "1/year"),
    **_by_fleet("fleet_catch_at_age", "catch of each fleet", "the stock's numbers"),
    **_by_fleet("fleet_scale", "ratio of each fleet's true to reported catch", "1"),
    "scale_log_se": Variable(
        "standard error of the log catch scale", axes=("year", "age"), tolerance=_OF_STANDARD_ERRORS
    ),
    "parameter_estimate": Variable(
        "estimated parameter", "as modelled", ("parameter",), tolerance=_OF_PARAMETERS
    ),
    "parameter_se": Variable(
        "standard error of the parameter; NaN on a boundary",
        "as modelled",
        ("parameter",),
        tolerance=(5e-2, 1e-4),
    ),
    "parameter_at_boundary": Variable(
        "1 if the parameter ended on a limit of its range",
        axes=("parameter",),
        since=4,
        tolerance=None,
        may_be_unknown=True,
    ),
    "true_parameter": Variable(
        "true parameter", "as modelled", ("parameter",), of_data=True, tolerance=_OF_PARAMETERS
    ),
    "statistic_value": Variable(
        "an estimator's own statistic", "its own", ("statistic",), tolerance=(5e-3, 2e-3)
    ),
    "interval_estimate": Variable(
        "centre of a confidence interval", _OWN_UNITS, ("interval", *_SERIES)
    ),
    "interval_log_se": Variable(
        "standard error of the log estimate, for a confidence interval",
        axes=("interval", *_SERIES),
        tolerance=_OF_STANDARD_ERRORS,
    ),
    "detection": Variable(
        "detection statistic for underreporting", axes=("year",), tolerance=(5e-3, 1e-2)
    ),
    "detection_hit_rate": _score("share of underreported years that were flagged", "percent"),
    "detection_false_alarm_rate": _score(
        "share of years without underreporting that were flagged", "percent"
    ),
    "natural_mortality": _biology(
        "natural mortality that the estimator assumed or estimated", "1/year", of_data=False
    ),
    "true_natural_mortality": _biology("true natural mortality", "1/year"),
    "maturity": _biology("proportion mature"),
    "stock_weight": _biology("mean weight in the stock", "the stock's weight"),
    "catch_weight": _biology("mean weight in the catch", "the stock's weight"),
    "f_before_spawning": _biology("proportion of F before spawning"),
    "m_before_spawning": _biology("proportion of M before spawning"),
    "redraws": Variable(
        "number of true stocks that were drawn and rejected before this one",
        of_data=True,
        since=4,
        may_be_unknown=True,
    ),
    "metric_value": Variable(
        "score of a study's own metric", "its own", ("score",), since=3, tolerance=None
    ),
    "metric_message": Variable(
        "cause of failure of a study's own metric", axes=("score",), dtype="str", since=3
    ),
    # Last, because a batch is written in this order, and a status vouches for all the rest.
    "status": Variable("how the fit ended", dtype="int8", is_status=True),
}

OF_OWN_METRICS = ("metric_value", "metric_message")

# A stored run may have a factor with the name of a later variable, which then gives way to it.
RESERVED_NAMES = {
    *(name for name, variable in VARIABLES.items() if variable.since < 3),
    *(axis for variable in VARIABLES.values() for axis in variable.axes if axis != FLEET_AXIS),
    *("operating_model", "estimator", "replicate", "period", "scenario", "other_estimator"),
    *("metric", "value", "mcse", "n", "failed", "group", "score", "rank"),
}
