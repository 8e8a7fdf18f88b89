"""Figures of the `results` of a study or a closed loop, and of one stock with its estimate.

Each function returns a Matplotlib `Figure`, which you can save with its method `savefig`.
"""

from simstudy.closed_loop.figures import yield_against_risk
from simstudy.factorial.cell_figures import facets, heat, lolly, nested_loop
from simstudy.factorial.effect_figures import effects, main_effects
from simstudy.fits.over_scenarios import parameter_recovery
from simstudy.fits.over_years import interval_quality
from simstudy.fits.zipper import zipper
from simstudy.plots.fit import fleet_fit, residuals, retrospective, status
from simstudy.plots.study import by_scenario, by_year

__all__ = [
    "by_scenario",
    "by_year",
    "effects",
    "facets",
    "fleet_fit",
    "heat",
    "interval_quality",
    "lolly",
    "main_effects",
    "nested_loop",
    "parameter_recovery",
    "residuals",
    "retrospective",
    "status",
    "yield_against_risk",
    "zipper",
]
