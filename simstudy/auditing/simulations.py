"""The audit's simulations, each an ordinary study with a cube of its own."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import xarray as xr

from simstudy.arrays import Floats
from simstudy.cluster.workers import SharedWorkers
from simstudy.errors import RunError, warn
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.plugins.family import family_model, with_default_model
from simstudy.protocols.estimate import Status
from simstudy.protocols.evidence import (
    CATCH,
    CATCHABILITY,
    NATURAL_MORTALITY,
    OF_A_SURVEY,
    STABLE,
    Evidence,
)
from simstudy.runner.run import fill_cube
from simstudy.stock.stock import Stock
from simstudy.store.output import Output
from simstudy.store.upgrade.studies import stored_hashes
from simstudy.study.design import canonical
from simstudy.study.loading import load_study
from simstudy.waiting import announce

RIVAL = "rival"
_TRUTH = "fitted-history"
_MANY_FAILURES = 0.1


def honest_worlds(stock: Stock, evidence: Evidence) -> dict[str, StudyTable]:
    """The most probable world without a persistent change, and the most probable honest one.

    The second is left out if it is the first.
    """
    honest = (name for name in evidence.hypotheses if name != CATCH)
    leader = max(honest, key=lambda name: evidence.hypotheses[name].log_probability)
    worlds = {STABLE: STABLE, RIVAL: leader} if leader != STABLE else {STABLE: STABLE}
    return {label: _world(stock, evidence, name) for label, name in worlds.items()}


def fitted_world(stock: Stock, evidence: Evidence, cause: str, table: StudyTable) -> StudyTable:
    """The world in which this estimator's fit is true, with the year effects that it leaves."""
    options = {key: value for key, value in table.items() if key != "model"}
    truth = {"kind": _TRUTH, "model": table["model"], "options": options}
    return {"truth": truth, **_year_effects(stock, evidence, cause)}


def _world(stock: Stock, evidence: Evidence, name: str) -> StudyTable:
    background, changes = evidence.hypotheses[name].background, {}
    first = min(evidence.walking.start + 1, evidence.walking[-1])
    for of, sd in (
        (CATCHABILITY, background.q_drift_sd),
        (NATURAL_MORTALITY, background.m_drift_sd),
    ):
        if sd:
            changes[f"{of}-drift"] = {"of": of, "sd": sd, "first_year": first}
    if step := evidence.causes.get(name):
        changes["step"] = {
            "of": name if name == NATURAL_MORTALITY else CATCHABILITY,
            "multiplier": _rounded(step.multiplier.estimate),
            "first_year": step.first_year,
            "last_year": step.last_year,
            **(
                {"fleets": [name.removeprefix(OF_A_SURVEY)]} if name.startswith(OF_A_SURVEY) else {}
            ),
        }
    truth = with_default_model("truth", _TRUTH, stock)
    world = {"truth": truth, **_year_effects(stock, evidence, name)}
    return world | ({"changes": changes} if changes else {})


def _year_effects(stock: Stock, evidence: Evidence, name: str) -> dict[str, Any]:
    size, rho, *_ = evidence.hypotheses[name].background
    sampling = {
        f"survey-{number}": {
            "fleets": [survey.name],
            "year_effect_sd": _rounded(size * error),
            "year_effect_rho": rho,
        }
        for number, survey in enumerate(stock.surveys, 1)
        if size and (error := evidence.mean_errors[survey.name])
    }
    return {"sampling": sampling} if sampling else {}


def _rounded(value: float) -> float:
    """A study's folder follows from its design, which must not depend on a fit's last digits."""
    return float(f"{value:.3g}")


@dataclass(frozen=True)
class Simulated:
    """One study of an audit. `folder` lies within the audit's."""

    name: str
    title: str
    folder: str
    fits: int
    failed: int


@dataclass(eq=False, kw_only=True)
class Simulations:
    """The studies of one audit, which share their workers. `origin` would read the stock again."""

    stock: Stock
    origin: Mapping[str, Any]
    output: Output
    seed: int
    connect: SharedWorkers
    redo_changed: bool
    progress: bool
    done: list[Simulated] = field(default_factory=list)

    def start_workers(self, tasks: int) -> None:
        """Start the workers now, so that they load their libraries while the stock is fitted."""
        with self.connect(tasks) as workers:
            workers.tell(partial(_load_scan, family_model(self.stock, "scan"), os.getpid()))

    def run(
        self,
        name: str,
        title: str,
        replicates: int,
        operating_models: Mapping[str, StudyTable],
        estimators: Mapping[str, StudyTable],
        **more: Any,
    ) -> xr.Dataset:
        """Run or resume one study, and return its first `replicates`, failed fits included."""
        design = {"operating_models": operating_models, "estimators": estimators, **more}
        # Other data or another seed get a cube of their own, so no rerun fails or loses one.
        identity = canonical([design, self.seed, stored_hashes(self.stock)]).encode()
        folder = f"simulations/{name}-{hashlib.sha256(identity).hexdigest()[:8]}"
        document = {"title": title, "replicates": replicates, "seed": self.seed, **design}
        study = replace(load_study(document, stock=self.stock), origin=self.origin)
        if self.progress:
            announce(f"Simulating: {title}.")
        output = Output(f"{self.output.location}/{folder}")
        # Even a finished study is checked, since it is judged beside new fits to the real data.
        cube, _ = fill_cube(
            study,
            output,
            self.connect,
            redo_changed=self.redo_changed,
            always_check=True,
            progress=self.progress,
        )
        fits = xr.open_zarr(f"{output.location}/{cube.folder}", chunks=None)
        fits = fits.isel(replicate=slice(replicates))
        failed, count = int((fits["status"] != Status.CONVERGED).sum()), fits["status"].size
        self.done.append(Simulated(name, title, folder, count, failed))
        where = f"`simstudy summary` of {self.output.shown}/{folder} gives the causes"
        if failed == count:
            raise RunError(f"every fit to the simulated data failed; {where}")
        if failed > _MANY_FAILURES * count:
            warn(f"{failed:,} of {count:,} fits to simulated data failed; {where}")
        return fits


def _load_scan(model: str, client_pid: int) -> None:
    # Two threads of one process must not import the same libraries at once.
    if os.getpid() != client_pid:
        Assessment.of({"model": model})


def stored_statistic(fits: xr.Dataset, name: str) -> Floats:
    """One statistic in a study of the scan alone, with the replicates last. NaN if a fit failed."""
    scan = fits.isel(estimator=0)
    values = scan["statistic_value"].sel(statistic=name).where(scan["status"] == Status.CONVERGED)
    return values.transpose(..., "replicate").to_numpy()


def statistic_of(fits: xr.Dataset, cause: str) -> Floats:
    """Twice the log Bayes factor of that cause, or of any `change`."""
    return stored_statistic(fits, f"{cause} statistic")
