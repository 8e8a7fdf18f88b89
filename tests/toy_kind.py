"""A kind of study as a package outside simstudy would write it: counting fish in hauls."""

from collections import Counter
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from simstudy import Status
from simstudy.options import build
from simstudy.protocols.operating_model import Streams
from simstudy.reporting.numbers import figure_of
from simstudy.reporting.report import Banner
from simstudy.reporting.results import StudyResults, read_titles
from simstudy.reporting.studies import Headlines, Reporter
from simstudy.runner.simulation import Simulation
from simstudy.store.cube import read_fit
from simstudy.store.schema import VARIABLES, Variable
from simstudy.study.design import SIDES, Side
from simstudy.study.study import StudyKind


@dataclass(frozen=True)
class Net:
    mean: float

    def idle_options(self, table, stock):
        return {}


def net_of(table, folder):
    return build(Net, table)


class Hauls(StudyKind):
    name, unit, finished = "study of hauls", "haul", "landed"
    marks, keys = ("nets",), ("minutes",)
    sides: ClassVar = {**SIDES, "net": Side("nets", "net", net_of)}
    variables: ClassVar = {
        "fish": Variable("fish in the haul"),
        **{name: VARIABLES[name] for name in ("message", "seconds", "status")},
    }

    def read(self, document, folder):
        return document.get("minutes", 1)

    def resolved(self, study):
        return {"minutes": study.options}

    def simulation(self, study):
        return Hauling(study)

    def reporter(self):
        return HaulReporter()


class Hauling(Simulation):
    def record(self, cell, replicate, labels):
        rng = Streams(self.study.settings.seed, replicate)("haul")
        fish = rng.poisson(self._plugin("net", cell).mean * self.study.options)
        return {"status": int(Status.CONVERGED), "fish": float(fish)}


class HaulReporter(Reporter):
    def read(self, cube, metrics):
        layout = cube.layout
        hauls = pd.DataFrame(
            {
                **{
                    dim: layout.labels[dim][at] for dim, at in zip(layout.fit_dims, it, strict=True)
                },
                **read_fit(cube, it),
            }
            for it in np.ndindex(*layout.sizes.values())
        )
        fish = hauls.groupby(list(layout.factors), sort=False)["fish"]
        summary = fish.agg(value="mean", mcse="sem", n="count", failed=lambda f: f.isna().sum())
        return StudyResults(
            kind=cube.kind,
            study=cube.study,
            labels=layout.labels,
            factors=layout.factors,
            counts=Counter(map(Status, hauls["status"])),
            summary=summary.reset_index().assign(metric="fish", quantity=""),
            titles=read_titles(cube),
        )

    def answer(self, results):
        best = results.summary.loc[results.summary["value"].idxmax()]
        return Banner([f"The net {best['net']} catches most."])

    def headlines(self, results):
        rows = results.summary
        return Headlines(rows[["net"]].assign(fish=rows.apply(figure_of, axis=1)))
