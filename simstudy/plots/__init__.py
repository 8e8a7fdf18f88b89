"""Figures of a study's `Results` and of one fit. Each function returns a Matplotlib `Figure`."""

from simstudy.plots.fit import fleet_fit, residuals, retrospective, status
from simstudy.plots.study import by_scenario, by_year, interval_quality, parameter_recovery

__all__ = [
    "by_scenario",
    "by_year",
    "fleet_fit",
    "interval_quality",
    "parameter_recovery",
    "residuals",
    "retrospective",
    "status",
]
