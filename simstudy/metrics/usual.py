"""The metrics that every summary has, in its order."""

from simstudy.metrics.advice_error import AdviceError
from simstudy.metrics.advice_error_median import AdviceErrorMedian
from simstudy.metrics.advice_mape import AdviceMape
from simstudy.metrics.aic_choice import AicChoice
from simstudy.metrics.bias import Bias
from simstudy.metrics.converged import Converged
from simstudy.metrics.coverage import Coverage
from simstudy.metrics.coverage_msd import CoverageMsd
from simstudy.metrics.detection_false_alarm_rate import DetectionFalseAlarmRate
from simstudy.metrics.detection_hit_rate import DetectionHitRate
from simstudy.metrics.failed_peels import FailedPeels
from simstudy.metrics.mape import Mape
from simstudy.metrics.medians import AdviceMapeMedian, BiasMedian, MapeMedian
from simstudy.metrics.mohn_rho import MohnRho
from simstudy.metrics.redraws import Redrawn
from simstudy.metrics.relative_bias import RelativeBias
from simstudy.metrics.relative_rmse import RelativeRmse
from simstudy.metrics.rho_adjusted_outside import RhoAdjustedOutside
from simstudy.metrics.scale_excludes_one import ScaleExcludesOne
from simstudy.metrics.scoring import UsualMetric
from simstudy.metrics.tail_shares import AdviceTailShare, MapeTailShare, RmseTailShare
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
