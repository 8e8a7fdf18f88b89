"""The metrics that every summary has, in its order, with those that count how the fits went."""

import numpy as np

from simstudy.metrics.advice import (
    AdviceError,
    AdviceErrorMedian,
    AdviceMape,
    AdviceMapeMedian,
    AdviceTailShare,
)
from simstudy.metrics.coverage import Coverage, CoverageMsd
from simstudy.metrics.detection import (
    AicChoice,
    DetectionFalseAlarmRate,
    DetectionHitRate,
    ScaleExcludesOne,
)
from simstudy.metrics.errors import (
    Bias,
    BiasMedian,
    Mape,
    MapeMedian,
    MapeTailShare,
    RelativeBias,
    RelativeRmse,
    RmseTailShare,
)
from simstudy.metrics.retrospective import FailedPeels, MohnRho, RhoAdjustedOutside
from simstudy.metrics.scoring import Scores, UsualMetric, indicator
from simstudy.protocols.estimate import SERIES, Status
from simstudy.protocols.metric import StoredFit


class Converged(UsualMetric):
    """The percentage of the finished fits that converged."""

    label = "Converged (%)"
    ideal = 100.0

    def score(self, fit: StoredFit) -> Scores:
        status = fit["status"]
        return {"": np.where(status == Status.PENDING, np.nan, 100 * (status == Status.CONVERGED))}


class Redrawn(UsualMetric):
    """The percentage of the data sets whose first true stock was rejected and drawn again."""

    label = "True stocks that were drawn again (%)"

    def score(self, fit: StoredFit) -> Scores:
        redraws = np.broadcast_to(fit["redraws"], fit["status"].shape)
        return {"": 100 * indicator(redraws > 0, np.where(fit["status"], redraws, np.nan))}


USUAL_METRICS: dict[str, UsualMetric] = {
    "mape": Mape(),
    "bias": Bias(),
    "coverage": Coverage(),
    "converged": Converged(),
    "advice_error": AdviceError(),
    "advice_mape": AdviceMape(),
    "aic_choice": AicChoice(),
    "detection_hit_rate": DetectionHitRate(),
    "detection_false_alarm_rate": DetectionFalseAlarmRate(),
    "mohn_rho": MohnRho(),
    "rho_adjusted_outside": RhoAdjustedOutside(),
    "failed_peels": FailedPeels(),
    "advice_error_median": AdviceErrorMedian(),
    "relative_bias": RelativeBias(),
    "relative_rmse": RelativeRmse(),
    "coverage_msd": CoverageMsd(),
    "mape_median": MapeMedian(),
    "bias_median": BiasMedian(),
    "advice_mape_median": AdviceMapeMedian(),
    "mape_tail_share": MapeTailShare(),
    "advice_tail_share": AdviceTailShare(),
    "rmse_tail_share": RmseTailShare(),
    "scale_excludes_one": ScaleExcludesOne(),
    "redrawn": Redrawn(),
}


USUALLY_COMPARED = (*(("mape", name) for name in SERIES), ("advice_mape", ""))
"""The metrics and quantities on which estimators are paired and ranked, beside a study's own."""
