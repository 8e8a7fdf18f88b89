"""The variables of a cube. Stored cubes depend on these, so they are only ever added to."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import NDArray

FORMAT_VERSION = 4
FLEET_AXIS = "catch_fleet"
"""A cube has it only if its stock has several catch fleets."""

_OWN_UNITS = "the stock's: weight for biomass and catch, numbers for recruitment, 1/year for fbar"


@dataclass(frozen=True)
class Variable:
    """One variable of the cube, whose `axes` follow the factors and the replicate.

    One that is `of_data` belongs to the simulated data set, and so lacks the estimator's factors.
    One that `is_score` holds the scores of the metric of its name. A cube in a format before
    `since` has neither the variable nor what it would take to derive it. A metric that reads it
    there is refused, unless it `may_be_unknown`.
    """

    long_name: str
    units: str = "1"
    axes: tuple[str, ...] = ()
    dtype: str = "float64"
    of_data: bool = False
    is_score: bool = False
    since: int = 1
    may_be_unknown: bool = False
    only_in_loops: bool = False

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


def _by_fleet(name: str, words: str, units: str) -> dict[str, Variable]:
    return {
        key: replace(each, axes=("year", FLEET_AXIS, "age"), since=4)
        for key, each in _at_age(name, words, units).items()
    }


def _score(long_name: str, units: str = "1", *axes: str) -> Variable:
    return Variable(long_name, units, axes, is_score=True)


def _biology(long_name: str, units: str = "1", of_data: bool = True) -> Variable:
    return Variable(long_name, units, ("year", "age"), of_data=of_data, since=3)


def _of_loop(long_name: str, units: str = "1", *axes: str, dtype: str = "float64") -> Variable:
    return Variable(long_name, units, axes, dtype, since=4, only_in_loops=True)


_WEIGHT = "the stock's weight"
_SERIES = ("quantity", "year")
VARIABLES = {
    "message": Variable("cause of failure, or a warning", dtype="str"),
    "nll": Variable("negative log marginal likelihood"),
    "aic": Variable("Akaike's information criterion"),
    "likelihood_id": Variable(
        "identifier that is equal for fits whose AIC can be compared", dtype="int32"
    ),
    "max_gradient": Variable("largest absolute gradient in a free parameter"),
    "seconds": Variable("time of the fit with its standard errors and peels", "s"),
    "truth": Variable("true value", _OWN_UNITS, _SERIES),
    "estimate": Variable("estimated value", _OWN_UNITS, _SERIES),
    "log_se": Variable("standard error of the log estimate", axes=_SERIES),
    "mape": _score("mean absolute percent error over the evaluation years", "percent", "quantity"),
    "bias": _score("mean percent error over the evaluation years", "percent", "quantity"),
    "coverage": _score(
        "share of evaluation years whose 95% confidence interval holds the truth", "1", "quantity"
    ),
    "at_age_mape": Variable(
        "mean absolute percent error over the evaluation years and all ages", "percent", ("at_age",)
    ),
    "at_age_bias": Variable(
        "mean percent error over the evaluation years and all ages", "percent", ("at_age",)
    ),
    "mohn_rho": _score("Mohn's rho", "1", "quantity"),
    "failed_peels": Variable("number of retrospective peels that did not converge", dtype="int8"),
    "peel_status": Variable(
        "how the fit of a retrospective peel ended", axes=("peel",), dtype="int8"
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
    "scale_log_se": Variable("standard error of the log catch scale", axes=("year", "age")),
    "parameter_estimate": Variable("estimated parameter", "as modelled", ("parameter",)),
    "parameter_se": Variable(
        "standard error of the parameter; NaN on a boundary", "as modelled", ("parameter",)
    ),
    "parameter_at_boundary": Variable(
        "1 if the parameter ended on a limit of its range",
        axes=("parameter",),
        since=4,
        may_be_unknown=True,
    ),
    "true_parameter": Variable("true parameter", "as modelled", ("parameter",), of_data=True),
    "statistic_value": Variable("an estimator's own statistic", "its own", ("statistic",)),
    "interval_estimate": Variable(
        "centre of a confidence interval", _OWN_UNITS, ("interval", *_SERIES)
    ),
    "interval_log_se": Variable(
        "standard error of the log estimate, for a confidence interval", axes=("interval", *_SERIES)
    ),
    "detection": Variable("detection statistic for underreporting", axes=("year",)),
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
    "metric_value": Variable("score of a study's own metric", "its own", ("score",), since=3),
    "metric_message": Variable(
        "cause of failure of a study's own metric", axes=("score",), dtype="str", since=3
    ),
    "tac": _of_loop("total allowable catch", _WEIGHT, "year"),
    "reported_catch": _of_loop("reported catch, before observation error", _WEIGHT, "year"),
    "believed_scale": _of_loop(
        "catch scale (true over reported catch) as estimated for the advice", "1", "year"
    ),
    "assessed_ssb": _of_loop(
        "terminal-year estimate of SSB, from the assessment that ends in this year", _WEIGHT, "year"
    ),
    "fit_status": _of_loop("how the fit for this year's advice ended", "1", "year", dtype="int8"),
    "is_capped": _of_loop("1 if the true Fbar was at its cap", "1", "year", dtype="int8"),
    "blim": _of_loop("Blim, the SSB limit by which risk is measured", _WEIGHT),
    "rule_f_target": _of_loop("the harvest rule's target Fbar", "1/year"),
    "rule_btrigger": _of_loop("the harvest rule's Btrigger", _WEIGHT),
    # Last, because a batch is written in this order, and a status vouches for all the rest.
    "status": Variable("how the fit ended", dtype="int8"),
}

OF_CLOSED_LOOPS = {
    *(name for name, variable in VARIABLES.items() if variable.only_in_loops),
    *("message", "seconds", "truth", "estimate", "status"),
    *("true_n_at_age", "true_f_at_age", "true_scale"),
}
"""All that the cube of a closed loop holds."""
OF_OWN_METRICS = ("metric_value", "metric_message")

# Study files that work must go on working, so a later variable gives way to a factor of its name.
RESERVED_NAMES = {
    *(name for name, variable in VARIABLES.items() if variable.since < 3),
    *(axis for variable in VARIABLES.values() for axis in variable.axes if axis != FLEET_AXIS),
    *("operating_model", "estimator", "replicate", "period", "scenario", "other_estimator"),
    *("metric", "value", "mcse", "n", "failed", "group", "score", "rank"),
}
