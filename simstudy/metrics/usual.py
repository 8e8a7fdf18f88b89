"""The metrics that every summary has, in its order."""

from simstudy.metrics.advice import AdviceError, AdviceErrorMedian, AdviceMape
from simstudy.metrics.coverage import Coverage, CoverageMsd
from simstudy.metrics.detection import (
    AicChoice,
    DetectionFalseAlarmRate,
    DetectionHitRate,
    ScaleExcludesOne,
)
from simstudy.metrics.errors import Bias, Mape, RelativeBias, RelativeRmse
from simstudy.metrics.outcomes import Converged, Redrawn
from simstudy.metrics.retrospective import FailedPeels, MohnRho, RhoAdjustedOutside
from simstudy.metrics.scoring import UsualMetric
from simstudy.metrics.tails import (
    AdviceMapeMedian,
    AdviceTailShare,
    BiasMedian,
    MapeMedian,
    MapeTailShare,
    RmseTailShare,
)
from simstudy.protocols.estimate import SERIES

GIVING_WAY: dict[str, UsualMetric] = {
    "mape_median": MapeMedian(),
    "bias_median": BiasMedian(),
    "advice_mape_median": AdviceMapeMedian(),
    "mape_tail_share": MapeTailShare(),
    "advice_tail_share": AdviceTailShare(),
    "rmse_tail_share": RmseTailShare(),
    "scale_excludes_one": ScaleExcludesOne(),
    "redrawn": Redrawn(),
}
"""A study's own metric may have one of these names, and then takes that metric's place."""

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
    **GIVING_WAY,
}

USUALLY_COMPARED = (*(("mape", name) for name in SERIES), ("advice_mape", ""))
"""The metrics and quantities on which estimators are paired and ranked, beside a study's own."""
