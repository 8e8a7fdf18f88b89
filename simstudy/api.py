"""The Python interface, which does what the commands of the same names do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.files.reading import Location, as_stock
from simstudy.plugins.agreement import agreement
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.idle import warn_of_idle
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.stock.stock import Stock

# `fit` has no need of these, and they take seconds to import.
if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client

    from simstudy.analysis.any_study import AnyResults
    from simstudy.analysis.progress import Progress
    from simstudy.auditing.result import Audit
    from simstudy.store.cube import Cube

Metrics = Sequence[str | type] | Mapping[str, Any]


def run(
    study: Location | Mapping[str, Any],
    output: Location,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    stock: Location | Stock | None = None,
    workers: int | None = None,
    client: Client | str | None = None,
    retry_failed: bool = False,
    progress: bool = True,
    time_limit: float | None = None,
) -> xr.Dataset:
    """Run or resume a study, and return its cube. `report` then writes its tables and page.

    `study` is a bundled name, a file, or a dict in the same grammar. The work goes to `client`,
    which may be a scheduler's address, or else to `workers` local processes. `time_limit` is for
    one fit, in seconds, and is 1800 unless given.
    """
    from simstudy.runner.clusters import connection
    from simstudy.runner.run import fill_cube
    from simstudy.store.output import Output
    from simstudy.study.loading import load_study

    loaded = load_study(study, stock=stock, replicates=replicates, seed=seed)
    connect = connection(workers, client)
    fill_cube(
        loaded,
        Output(output),
        connect,
        retry_failed=retry_failed,
        time_limit=time_limit,
        progress=progress,
    )
    return open_cube(output)


def _cube(output: Location) -> Cube:
    from simstudy.store.cube import stored_cube
    from simstudy.store.output import Output

    return stored_cube(Output(output))


def open_cube(output: Location) -> xr.Dataset:
    """A run's cube, loaded lazily."""
    import xarray as xr

    from simstudy.store.batches import warn_of_losses

    stored = _cube(output)
    warn_of_losses(stored)
    cube = xr.open_zarr(f"{stored.output.location}/{stored.folder}")
    # `where` cannot put a NaN into NumPy's own strings.
    return cube.assign({n: cube[n].astype(object) for n in cube if cube[n].dtype.kind == "T"})


def status(output: Location) -> Progress:
    """A run's fits counted by status, and the time left."""
    from simstudy.analysis.progress import read_progress

    return read_progress(_cube(output))


def results(output: Location, *, metrics: Metrics = ()) -> AnyResults:
    """All of a run's tables, which the functions of `simstudy.plots` draw.

    `metrics` are added to its study's own, in the same grammar, and need no refit. A closed loop
    has tables of its own, which those functions do not draw.
    """
    return _results(_cube(output), metrics)


def _results(cube: Cube, metrics: Metrics) -> AnyResults:
    from simstudy.analysis.any_study import read_any
    from simstudy.study.metrics import added_metrics

    return read_any(cube, added_metrics(metrics))


def summary(output: Location, *, metrics: Metrics = ()) -> pd.DataFrame:
    """The table of `summary.csv`. Its `attrs["partial"]` says whether fits are pending."""
    found = results(output, metrics=metrics)
    found.summary.attrs["partial"] = found.is_partial
    return found.summary


def report(output: Location, *, metrics: Metrics = ()) -> AnyResults:
    """Write `summary.csv`, `tables/`, `figures/` and `report.html`."""
    from simstudy.reporting.report import write_report

    cube = _cube(output)
    found = _results(cube, metrics)
    cube.output.claim(holds_our_cube=True)
    write_report(cube, found)
    return found


def fit(
    stock: Location | Stock,
    estimator: str | type = "sam",
    options: Mapping[str, Any] | None = None,
    *,
    peels: int = 0,
    interval_thresholds: tuple[float, ...] = (),
) -> Estimate:
    """Fit one estimator to one stock, with the detail that `simstudy.plots` draws.

    A fit that fails is returned, with its `status` and `message`. With a saved SAM fit for a
    stock, a warning says if our fit of that model does not agree with SAM's.
    """
    data = as_stock(stock)
    request = Request(peels=peels, thresholds=tuple(interval_thresholds), detail=True)
    table = {**(options or {}), "model": estimator}
    assessment = Assessment.of(table)
    warn_of_idle(assessment.idle_options(table, data))
    estimate = assessment(data, request.checked(data))
    agreement(data, assessment, estimate)
    return estimate


def audit(
    stock: Location | Stock,
    output: Location | None = None,
    *,
    quick: bool = False,
    replicates: int | None = None,
    seed: int = 1,
    window: tuple[int, int] | None = None,
    fbar: float | None = None,
    fleets: tuple[int | str, ...] = (),
    workers: int | None = None,
    client: Client | str | None = None,
    progress: bool = True,
) -> Audit:
    """Test one stock for misreported catch and its rivals, and write the page to `output`.

    `quick` makes the tests alone. `replicates` are the honest simulations, and the others grow
    with them. `window` is a first and a last year to test in place of a search, and `fbar` takes
    the place of F40% in the advice. `fleets` names the catch fleets whose catch is in doubt, if
    not all. The simulations resume, and use `client` or `workers`.
    """
    from simstudy.auditing.result import Settings
    from simstudy.auditing.run import audit_output, run_audit
    from simstudy.plugins.options import build
    from simstudy.runner.clusters import connection
    from simstudy.study.origin import load_stock

    given = {"quick": quick, "replicates": replicates, "seed": seed, "window": window, "fbar": fbar}
    settings, connect = build(Settings, given | {"fleets": fleets}), connection(workers, client)
    data, origin = load_stock(stock, {}, {}, Path(), "audit")
    return run_audit(data, origin, audit_output(data, output), settings, connect, progress)
