"""What the comparison of cells must know of each metric of single fits."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from simstudy.arrays import Floats, Mask
from simstudy.factorial.responses import Cells, Estimates, Response
from simstudy.fits.kept_scores import SUMMARIES, KeptScores
from simstudy.fits.tally import Tally
from simstudy.metrics.usual import USUAL_METRICS, USUALLY_COMPARED
from simstudy.protocols.metric import MetricFacts
from simstudy.reporting.numbers import in_words
from simstudy.study.precision import SummaryRow

GREATEST = {
    **dict.fromkeys(("coverage", "coverage_msd", "truth_above", "truth_below"), 1.0),
    **dict.fromkeys(("converged", "aic_choice", "redrawn", "scale_excludes_one"), 100.0),
    **dict.fromkeys(("detection_hit_rate", "detection_false_alarm_rate"), 100.0),
    **dict.fromkeys(("mape_tail_share", "advice_tail_share", "rmse_tail_share"), 100.0),
    "rho_adjusted_outside": 100.0,
    **dict.fromkeys(("mape", "mape_median", "advice_mape", "advice_mape_median"), np.inf),
    **dict.fromkeys(("relative_rmse", "regret", "failed_peels"), np.inf),
    **dict.fromkeys(("mean_log_se", "sd_log_error"), np.inf),
}
"""The greatest value of each of our metrics that cannot be negative."""

_MAIN = {
    *USUALLY_COMPARED,
    *(("bias", quantity) for quantity in ("ssb", "fbar", "catch")),
    *((metric, "ssb") for metric in ("coverage", "mohn_rho")),
    *((metric, "") for metric in ("advice_error", "scale_excludes_one", "converged")),
}


def response_of(
    key: SummaryRow, scores: KeptScores | Tally, facts: MetricFacts | None, failed: Any
) -> Response:
    """`facts` are those of a metric that the study names."""
    metric, is_usual = facts or USUAL_METRICS[key.metric], facts is None or facts.is_usual
    is_plain = key == SummaryRow(key.metric, key.quantity)
    estimate: Callable[[Cells, Mask | None], Estimates]
    if isinstance(scores, KeptScores):
        estimate = partial(scores.estimate, SUMMARIES[metric.summarized_by])
    else:
        estimate = partial(_at, _jackknifed(scores, USUAL_METRICS[key.metric].of_means))
    is_bounded = is_usual and key.metric in GREATEST
    return Response(
        key=key,
        label=_label(key, metric.label, is_usual),
        ideal=metric.ideal,
        limits=(0, GREATEST[key.metric]) if is_bounded else (-math.inf, math.inf),
        estimate=estimate,
        has_score=scores.has_score if isinstance(scores, KeptScores) else None,
        # A failed fit has a score for these two.
        failed=0 * failed if is_usual and key.metric in ("converged", "redrawn") else failed,
        is_main=is_plain and (facts is not None or key[:2] in _MAIN),
        decides=is_plain and (facts is not None or key[:2] in USUALLY_COMPARED),
    )


def _jackknifed(tally: Tally, function: Callable[[Floats], Floats]) -> Estimates:
    statistic, by_group = tally.of_means(function), np.nan_to_num(tally.jackknife(function))
    deviations = by_group.reshape(len(by_group), -1).T
    return Estimates(statistic.value.ravel(), deviations, statistic.n.ravel())


def _at(estimates: Estimates, cells: Cells, among: Mask | None) -> Estimates:
    return estimates[cells]


def _label(key: SummaryRow, label: str, is_usual: bool) -> str:
    if key.quantity:
        is_name = not is_usual or label.startswith(("MAPE", "Mohn"))
        label = f"{in_words(key.quantity)} {label if is_name else label[0].lower() + label[1:]}"
    if key == SummaryRow(key.metric, key.quantity):
        return label
    name, bracket, unit = label.partition(" (")
    scope = f"{key.interval} interval" if key.period == "all" else key.period
    return f"{name}, {scope}{bracket}{unit}"
