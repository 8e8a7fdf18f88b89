"""Diagnostics and advice for one stock, with a function for each command of the same name.

Each returns a `Diagnostic`, which holds a `table`, its `figures` and a `finding`.
"""

from simstudy.diagnostics.equilibria import equilibrium
from simstudy.diagnostics.forecasts import forecast
from simstudy.diagnostics.many_fits import compare, jitter, profile, sensitivity
from simstudy.diagnostics.one_fit import reference_points, residuals, retrospective
from simstudy.diagnostics.running import Diagnostic
from simstudy.diagnostics.surveys import leave_out, year_effects
from simstudy.diagnostics.underreporting import detection

__all__ = [
    "Diagnostic",
    "compare",
    "detection",
    "equilibrium",
    "forecast",
    "jitter",
    "leave_out",
    "profile",
    "reference_points",
    "residuals",
    "retrospective",
    "sensitivity",
    "year_effects",
]
