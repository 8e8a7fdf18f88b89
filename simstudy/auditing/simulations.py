"""The audit's simulations, each an ordinary study with a cube of its own."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import xarray as xr

from simstudy.arrays import Floats
from simstudy.errors import RunError
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.protocols.estimate import Status
from simstudy.remarks import warn
from simstudy.runner.run import fill_cube
from simstudy.runner.workers import SharedWorkers
from simstudy.stock.stock import Stock
from simstudy.store.output import Output
from simstudy.study.design import canonical
from simstudy.study.loading import load_study
from simstudy.waiting import announce

SCAN = "sam-scan"
_MANY_FAILURES = 0.1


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
            workers.tell(partial(_load_scan, os.getpid()))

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
        identity = canonical([design, self.seed, self.stock.digests()]).encode()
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


def _load_scan(client_pid: int) -> None:
    # Two threads of one process must not import the same libraries at once.
    if os.getpid() != client_pid:
        Assessment.of({"model": SCAN})


def stored_statistic(fits: xr.Dataset, name: str) -> Floats:
    """One statistic in a study of the scan alone, with the replicates last. NaN if a fit failed."""
    scan = fits.isel(estimator=0)
    values = scan["statistic_value"].sel(statistic=name).where(scan["status"] == Status.CONVERGED)
    return values.transpose(..., "replicate").to_numpy()


def statistic_of(fits: xr.Dataset, cause: str) -> Floats:
    """Twice the log Bayes factor of that cause, or of any `change`."""
    return stored_statistic(fits, f"{cause} statistic")
