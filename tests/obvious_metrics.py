"""Every metric of the summary, worked from its definition, one fit and one year at a time."""

import math
from statistics import NormalDist, fmean, median, stdev

import numpy as np
from scipy.optimize import brentq

from tests.support import SERIES

AT_AGE = ("n_at_age", "f_at_age", "catch_at_age", "scale")
Z_95, Z_90 = NormalDist().inv_cdf(0.975), NormalDist().inv_cdf(0.95)


def mean(values):
    values = [each for each in values if not math.isnan(each)]
    return fmean(values) if values else math.nan


def pairs(fit, name, years):
    """Each estimate with its truth."""
    if name in AT_AGE:
        tables = fit[name][years], fit[f"true_{name}"][years]
    else:
        tables = (fit[each][SERIES.index(name), years] for each in ("estimate", "truth"))
    both = zip(*map(np.ravel, tables), strict=True)
    return [(estimate, truth) for estimate, truth in both if estimate > 0 and truth > 0]


def bias(fit, name, years):
    return mean(100 * (x / truth - 1) for x, truth in pairs(fit, name, years))


def mape(fit, name, years):
    return mean(100 * abs(x / truth - 1) for x, truth in pairs(fit, name, years))


def holds(fit, name, year):
    x, truth, se = (fit[each][SERIES.index(name), year] for each in ("estimate", "truth", "log_se"))
    return math.nan if math.isnan(se) else x / math.exp(Z_95 * se) < truth < x * math.exp(Z_95 * se)


def coverage(fit, name, years):
    return mean(holds(fit, name, year) for year in years)


def mohn_rho(fit, name, years=None):
    full, peels = fit["estimate"][SERIES.index(name)], fit["peel_estimate"][:, SERIES.index(name)]
    return fmean(peel[-1 - k] / full[-1 - k] - 1 for k, peel in enumerate(peels, 1))


def rho_adjusted_outside(fit, name, years):
    last = -2 if name == "catch" else -1
    x, se = (fit[each][SERIES.index(name), last] for each in ("estimate", "log_se"))
    adjusted, margin = x / (1 + mohn_rho(fit, name)), math.exp(Z_90 * se)
    return math.nan if math.isnan(adjusted) else 100.0 * (not x / margin < adjusted < x * margin)


def advice(fit, side, most_selected=False, step=0):
    f, m = (fit[side + name][-5:].mean(axis=0) for name in ("f_at_age", "natural_mortality"))
    selectivity, weight = f / f.max(), fit["stock_weight"][-1]

    def spawners(apical):
        z, numbers = apical * selectivity + m, [1.0]
        for each in z[:-1]:
            numbers.append(numbers[-1] * math.exp(-each))
        numbers[-1] /= 1 - math.exp(-z[f.argmax() if most_selected else -1])
        return sum(numbers * weight * fit["maturity"][-1])

    def excess(apical):
        return spawners(apical) / spawners(0) - 0.4

    apical = brentq(excess, 0, 10, xtol=1e-13)
    if step:
        apical = min(np.arange(0, 2 * apical, step), key=lambda each: abs(excess(each)))
    z = apical * selectivity + m
    return sum(fit[side + "n_at_age"][-1] * (z - m) / z * (1 - np.exp(-z)) * weight)


def advice_error(fit, *_, **rules):
    return 100 * (advice(fit, "", **rules) / advice(fit, "true_", **rules) - 1)


def advice_mape(fit, *_):
    return abs(advice_error(fit))


def aic_choice(fit, *_):
    rivals = [
        each["aic"] for each in fit["rivals"] if each["likelihood_id"] == fit["likelihood_id"]
    ]
    return 100 * (fit["aic"] == min(rivals)) / rivals.count(min(rivals)) if rivals[1:] else math.nan


def flagged(fit, underreported):
    years = zip(fit["detection"], fit["true_scale"][:, 0], strict=True)
    return mean(100.0 * (z > 1.645) for z, scale in years if (scale > 1) == underreported)


def scale_excludes_one(fit, *_):
    scale, se = fit["scale"][-1, 0], fit["scale_log_se"][-1, 0]
    return math.nan if math.isnan(se) else 100.0 * (abs(math.log(scale)) > Z_95 * se)


def tail_share(values):
    return 100 * sum(sorted(values)[-max(round(len(values) / 20), 1) :]) / sum(values)


def mean_square(fit, name, years):
    return mean(truth**2 for _, truth in pairs(fit, name, years))


def relative_rmse(fits, name, years):
    errors = (mean((x - truth) ** 2 for x, truth in pairs(fit, name, years)) for fit in fits)
    return 100 * math.sqrt(mean(errors) / mean(mean_square(fit, name, years) for fit in fits))


def coverage_msd(fits, name, years):
    return mean((mean(holds(fit, name, year) for fit in fits) - 0.95) ** 2 for year in years)


def mean_with_error(values):
    values = [each for each in values if not math.isnan(each)]
    error = stdev(map(float, values)) / math.sqrt(len(values)) if values[1:] else math.nan
    return mean(values), error, len(values)


OF_ALL, ONE = (*SERIES, *AT_AGE), ("",)
# By metric: its quantities, a fit's score, and the statistic of those scores if it is no mean.
OF_EACH_FIT = {
    "mape": (OF_ALL, mape, None),
    "bias": (OF_ALL, bias, None),
    "coverage": (SERIES, coverage, None),
    "advice_error": (ONE, advice_error, None),
    "advice_mape": (ONE, advice_mape, None),
    "aic_choice": (ONE, aic_choice, None),
    "detection_hit_rate": (ONE, lambda fit, *_: flagged(fit, True), None),
    "detection_false_alarm_rate": (ONE, lambda fit, *_: flagged(fit, False), None),
    "mohn_rho": (SERIES, mohn_rho, None),
    "rho_adjusted_outside": (SERIES, rho_adjusted_outside, None),
    "failed_peels": (ONE, lambda fit, *_: int((fit["peel_status"] != 1).sum()), None),
    "relative_bias": (SERIES, bias, None),
    "scale_excludes_one": (ONE, scale_excludes_one, None),
    "advice_error_median": (ONE, advice_error, median),
    "mape_median": (SERIES, mape, median),
    "bias_median": (SERIES, bias, median),
    "advice_mape_median": (ONE, advice_mape, median),
    "mape_tail_share": (("ssb",), mape, tail_share),
    "advice_tail_share": (ONE, advice_mape, tail_share),
    "rmse_tail_share": (("ssb",), mean_square, tail_share),
}
OF_FAILED_FITS_TOO = {
    "converged": lambda fit: 100.0 * (fit["status"] == 1),
    "redrawn": lambda fit: 100.0 * (fit["replicate"] % 3 > 0),
}
OF_ALL_FITS = {"relative_rmse": relative_rmse, "coverage_msd": coverage_msd}
