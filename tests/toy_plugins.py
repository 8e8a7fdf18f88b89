"""Plug-ins whose results are known in closed form, and ones that misbehave on purpose."""

import os
import time
from dataclasses import dataclass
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

    def fit(self, stock):
        time.sleep(self.seconds)
        if self.log:
            with Path(self.log).open("a") as file:
                file.write("fit\n")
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
            time.sleep(600)
        if self.trouble == "exit":
            raise SystemExit(3)
        if self.trouble == "shape":
            return Estimate(quantities={"ssb": np.ones(3)})
        if self.trouble == "scribble":
            stock.catch.values[:] = 0
        if self.trouble == "give up":
            return Estimate(status=Status.NOT_CONVERGED, message="too steep")
        raise ZeroDivisionError("on purpose")
