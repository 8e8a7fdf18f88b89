"""Figures of a study's `results`, and of one stock with its estimate.

Each function returns a Matplotlib `Figure`, which you can save with its method `savefig`.
"""

from simstudy.plots.fit import fleet_fit, residuals, retrospective, status
from simstudy.plots.over_scenarios import by_scenario, parameter_recovery
from simstudy.plots.over_years import by_year, interval_quality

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
