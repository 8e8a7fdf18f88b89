"""The result of an FLSAM fit, with which our fit to the same objects can be compared.

A fit keeps its control, and its observations among its residuals. It is taken to be of a stock only
if both are the stock's.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from simstudy.arrays import ByYear
from simstudy.errors import InputError, gathered_remarks, listed, note
from simstudy.files.flr.quants import Limits
from simstudy.files.flr.stocks import StockData
from simstudy.files.r_objects import Held, as_words
from simstudy.files.sam.r_settings import control_of, is_for_admb, settings_of
from simstudy.stock.inputs import SavedFit
from simstudy.stock.stock import Stock

_BIOMASS_AGE = -1
# Observations are compared as logs, which the fit keeps to full precision.
_TOLERANCE = 1e-6

Observations = Mapping[tuple[int, int, int], float]
"""Logs of the observations, by the fleet's position, the year and the age."""


def matching_fit(
    fits: Sequence[Held], control: Held, stock: Stock, data: StockData
) -> tuple[Held, SavedFit] | None:
    """The one fit that has the stock's control and observations, with its result."""
    matches, causes = [], []
    for fit in fits:
        try:
            _check_control(fit, control)
            _check_observations(fit, _observations(stock, data.numbers_factor))
            matches.append((fit, _result(fit, stock, data.biomass_factor)))
        except InputError as error:
            causes.append(error.faults[0].replace(str(fit.path), fit.path.name))
    if len(matches) == 1:
        return matches[0]
    if matches:
        names = listed(fit.name for fit, _ in matches)
        note(f"{names} may each be FLSAM's fit; to compare ours with one, name it with --object.")
    elif causes:
        note(f"Our fit is not compared with FLSAM's ({causes[0]}).")
    return None


def _check_control(fit: Held, control: Held) -> None:
    own_control = control_of(fit)
    assert own_control is not None
    if is_for_admb(own_control):
        raise fit.fault("it was made with SAM in ADMB, whose likelihood is another")
    with gathered_remarks(silent=True):
        theirs, ours = settings_of(own_control), settings_of(control)
    for name in sorted(theirs.keys() & ours.keys()):
        if theirs[name].rows != ours[name].rows:
            raise InputError(f"{theirs[name].place}: it differs from that of {control.name}")


def _observations(stock: Stock, numbers_factor: float) -> Observations:
    logs = {}
    for number, fleet in enumerate(stock.fleets):
        shift = math.log(numbers_factor) if fleet.is_catch else 0.0
        for row, column in np.argwhere(fleet.values > 0).tolist():
            age = fleet.ages[column] if fleet.ages else _BIOMASS_AGE
            logs[number, fleet.years[row], age] = math.log(fleet.values[row, column]) - shift
    return logs


def _texts(table: Held, column: str) -> list[str]:
    return [word for row in as_words(table.value[column]) for word in row]


def _check_observations(fit: Held, ours: Observations) -> None:
    """Compare the observations. The residuals also have a row for each value that was missing."""
    residuals = fit.slot("residuals")
    names = fit.slot("control").slot("fleets").value.attribute("names").strings
    positions = {" ".join(name.split()): at for at, name in enumerate(names)}
    fleets = [positions.get(name, -1) for name in _texts(residuals, "fleet")]
    years, ages, logs = (residuals.value[name].numbers for name in ("year", "age", "log.obs"))
    theirs = dict(zip(zip(fleets, years, ages, strict=False), logs, strict=False))
    count = np.isfinite(logs).sum() - _texts(fit.slot("params"), "name").count("missing")
    for (fleet, year, age), value in ours.items():
        if not abs(theirs.get((fleet, year, age), math.nan) - value) < _TOLERANCE:
            raise residuals.fault(f"it lacks or differs from one of our observations of {year}")
    if count > len(ours):
        raise residuals.fault(f"it has {count} observations, but the stock has {len(ours)}")


def _result(fit: Held, stock: Stock, biomass_factor: float) -> SavedFit:
    nll = fit.slot("nlogl")
    if nll.value.numbers.size != 1 or not np.isfinite(nll.value.numbers[0]):
        raise nll.fault("it must be one number")
    covariances = fit.value.attribute("vcov").numbers
    return SavedFit(
        version="",
        nll=float(nll.value.numbers[0]),
        ssb=_series(fit, "logssb", stock.years) * biomass_factor,
        fbar=_series(fit, "logfbar", stock.years),
        converged=bool(np.isfinite(covariances).all()),
        estimates={},
        replaced=False,
        digests=stock.digests(),
    )


def _series(fit: Held, name: str, years: range) -> ByYear:
    """A series that the fit reports as logs, or NaN if it does not hold all the `years`."""
    params = fit.slot("params")
    rows = zip(_texts(params, "name"), params.value["value"].numbers, strict=False)
    logs = np.array([value for label, value in rows if label == name])
    if Limits(fit).whole("minyear") != years[0] or len(logs) < len(years):
        return np.full(len(years), np.nan)
    return np.exp(logs[: len(years)].clip(max=600))
