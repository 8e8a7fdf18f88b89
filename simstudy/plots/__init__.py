"""Figures of a study's `results`, and of one stock with its estimate.

Each function returns a Matplotlib `Figure`, which you can save with its method `savefig`.
"""

from simstudy.fits.over_scenarios import by_scenario, parameter_recovery
from simstudy.fits.over_years import by_year, interval_quality
from simstudy.plots.fit import fleet_fit, residuals, retrospective, status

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
