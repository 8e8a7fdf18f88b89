"""Closed loops of the built-in cod, run in this process, and plug-ins for them."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from simstudy import Estimate, Status
from simstudy.closed_loop.simulation import LoopSimulation
from simstudy.protocols.estimate import STORED_SERIES
from simstudy.study.loading import load_study
from tests.support import built_in

# One horizon and one stock for most tests, so that they share the truth's fit and compiled code.
YEARS, FIRST = 6, 2016
RULE = {"f_target": 0.4, "btrigger": 400_000.0}
cod = cache(built_in)


def document(model=None, estimator=None, rule=None, years=YEARS, **closed_loop):
    return {
        "operating_models": {"truth": model or {}},
        "estimators": {"estimator": estimator or {"model": "perfect"}},
        "management": {"rule": RULE if rule is None else rule},
        "closed_loop": {"years": years, "blim": 200_000, **closed_loop},
    }


def simulation(*tables, stock=None, **more):
    made = LoopSimulation(load_study(document(*tables, **more), stock=stock or cod()))
    made.try_cells()
    return made


def finished(*tables, replicate=1, **more):
    """A loop that has run, and its record with each series cut to the managed years."""
    loop = simulation(*tables, **more).loop((0, 0, 0), replicate)
    record, count = loop.run(), len(loop.scenario.managed_years)
    for prefix, name in (("", "truth"), ("believed_", "estimate")):
        rows = zip(STORED_SERIES, record.pop(name), strict=True)
        record |= {prefix + quantity: row for quantity, row in rows}
    return loop, {name: each[-count:] if np.ndim(each) else each for name, each in record.items()}


def run(*tables, **more):
    return finished(*tables, **more)[1]


def constant(scale, **window):
    return {"misreporting": {"pattern": "fixed", "low": scale, "high": scale, **window}}


@dataclass(frozen=True)
class FromSurvey:
    """SSB from the first survey's last index. It fails or raises when the catch ends in `bad`."""

    bad: tuple[int, ...] = ()
    raises: bool = False

    def fit(self, stock):
        if stock.catch_years[-1] in self.bad:
            if self.raises:
                raise RuntimeError("no licence")
            return Estimate(status=Status.NOT_CONVERGED)
        index = stock.surveys[0].over(stock.years)[:, 2:].sum(axis=1)
        return Estimate(quantities={"ssb": 50 * np.nan_to_num(index, nan=1.0)})


@dataclass(frozen=True)
class FixedTac:
    tac: float

    def advise(self, situation):
        return self.tac
