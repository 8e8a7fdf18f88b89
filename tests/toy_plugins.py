"""Plug-ins whose results are known in closed form, and ones that misbehave on purpose."""

import json
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from simstudy import Estimate, Parameter, Replicate, Status

NOISE = 0.1


@dataclass(frozen=True)
class Flat:
    """Every series is 100. Catch is observed with one lognormal error a year."""

    def prepare(self, stock, seed):
        truth = {name: np.full(len(stock.years), 100.0) for name in ("ssb", "fbar", "catch")}

        def draw(streams):
            errors = np.exp(NOISE * streams("observation").standard_normal((len(stock.years), 1)))
            catch = np.broadcast_to(100 * errors, stock.shape).copy()
            catch[0, -1] = streams.replicate
            return Replicate(
                stock=stock.with_catch(catch), quantities=truth, parameters={"level": 1.0}
            )

        return draw


def replicate_of(stock):
    return round(stock.catch.values[0, -1])


@dataclass(frozen=True)
class Scaled:
    """Takes the first age's catch, times `factor`, for every series."""

    factor: float = 1.0
    seconds: float = 0.0
    log: str = ""

    def parameter_keys(self, stock):
        return ["level"]

    def note(self):
        if self.log:
            with Path(self.log).open("a") as file:
                file.write("fit\n")

    def fit(self, stock):
        time.sleep(self.seconds)
        self.note()
        series = self.factor * stock.catch.values[:, 0]
        return Estimate(
            quantities=dict.fromkeys(("ssb", "fbar", "catch"), series),
            log_se=dict.fromkeys(("ssb", "fbar", "catch"), np.full(len(series), NOISE)),
            nll=self.factor,
            parameters=(Parameter("level", self.factor, 0.01),),
        )


@dataclass(frozen=True)
class Troubled(Scaled):
    """Misbehaves on the second replicate, unless the file `cure` exists."""

    trouble: str = "raise"
    cure: str = "/nonexistent"

    def fit(self, stock):
        if replicate_of(stock) != 2 or Path(self.cure).exists():
            return super().fit(stock)
        if self.trouble == "die":
            os._exit(9)
        if self.trouble == "hang":
            self.note()
            while not Path(self.cure).exists():
                time.sleep(0.1)
            return super().fit(stock)
        if self.trouble == "exit":
            raise SystemExit(3)
        if self.trouble == "garble":
            raise ValueError("a\0b \udc80 å")
        if self.trouble == "shape":
            return Estimate(quantities={"ssb": np.ones(3)})
        if self.trouble == "scribble":
            stock.catch.values[:] = 0
        if self.trouble in ("nan", "inf", "one nan", "inf at age"):
            quantities = dict(super().fit(stock).quantities)
            quantities["ssb"] = quantities["ssb"].copy()
            if self.trouble == "inf at age":
                quantities["f_at_age"] = np.full(stock.shape, -np.inf)
            else:
                years = 3 if self.trouble == "one nan" else slice(None)
                quantities["ssb"][years] = float(self.trouble[-3:])
            return Estimate(quantities=quantities)
        if self.trouble == "give up":
            return Estimate(status=Status.NOT_CONVERGED, message="too steep")
        raise ZeroDivisionError("on purpose")


@dataclass(frozen=True)
class Unpeelable(Scaled):
    """Its second peel raises, and its third has no SSB."""

    def fit(self, stock):
        if stock.peeled == 2:
            raise ZeroDivisionError("too short")
        estimate = super().fit(stock)
        if stock.peeled == 3:
            return Estimate(quantities={"ssb": np.nan * estimate.quantities["ssb"]})
        return estimate


@dataclass(frozen=True)
class Labelled(Scaled):
    """Has a parameter and a statistic that the others lack."""

    statistic_names = ("spread",)

    def parameter_keys(self, stock):
        return ["slope", "level"]

    def fit(self, stock):
        estimate = super().fit(stock)
        return replace(
            estimate,
            parameters=(Parameter("slope", replicate_of(stock)), *estimate.parameters),
            statistics={"spread": stock.catch.values[:, 0].std()},
        )


@dataclass(frozen=True)
class Surroundings(Scaled):
    """Tells what its worker is like, in its message."""

    def fit(self, stock):
        from distributed import get_worker

        worker = get_worker()
        facts = {
            "address": worker.address,
            "memory_limit": worker.memory_manager.memory_limit,
            "threads": os.environ.get("PJRT_NPROC"),
            "loaded": os.environ.get("LOADED"),
            "scratch_mode": Path(worker.local_directory).parents[1].stat().st_mode & 0o777,
        }
        return replace(super().fit(stock), message=json.dumps(facts))
