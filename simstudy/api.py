"""The Python interface, which does what the commands of the same names do."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.errors import warn
from simstudy.files.beside import Location
from simstudy.files.reading import as_stock
from simstudy.plugins.agreement import agreement_of_fit, stock_to_fit
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import warn_of_idle
from simstudy.plugins.family import estimator_table
from simstudy.plugins.handover import check_handover, write_to_sam
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.stock.stock import Stock
from simstudy.waiting import announced

# `fit` has no need of these, and they take seconds to import.
if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client

    from simstudy.auditing.result import Audit
    from simstudy.reporting.progress import Progress
    from simstudy.reporting.results import StudyResults
    from simstudy.reporting.runs import Runs
    from simstudy.runner.cost import DryRun
    from simstudy.store.cube import Cube

Metrics = Sequence[str | type] | Mapping[str, Any]
Weights = Mapping[Any, Any] | None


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
    redo_changed: bool = False,
) -> xr.Dataset:
    """Run a simulation study, or resume it, and return its results.

    The fits are stored in `output`. Call `report` afterwards to write the tables and the page. A
    study with a `precision` table grows until it has that precision, and warns if it does not.

    Args:
        study: The name of a bundled study, the path of a study file, or a dict with the same keys
            as a study file. In a dict, a model may be a class.
        output: The folder or fsspec URL for the results. Fits that are already there are kept.
        replicates: The number of simulated data sets for each scenario, past which the run does not
            grow for the study's precision. The default is as in the study.
        seed: The random seed. The default is as in the study.
        stock: The stock on which the operating models are conditioned, in place of the study's own:
            a saved fit, an ASAP3 file, a life history, a folder or a `Stock`.
        workers: The number of processes on this computer. The default is one for each core, as far
            as memory allows.
        client: Any `distributed.Client`, or the address of a Dask scheduler, to use instead of
            `workers`.
        retry_failed: Whether to repeat the fits that failed in an earlier run.
        progress: Whether to show progress on standard error.
        time_limit: The seconds after which one fit is stopped and counted as failed. The default is
            1800.
        redo_changed: Whether to discard and run again the stored fits of any cell in which the code
            no longer gives the same results. By default, the run is refused.

    Returns:
        The cube of results as an xarray `Dataset`, as from `open_cube`.
    """
    from simstudy.runner.launching import Venue, launch
    from simstudy.store.output import Output
    from simstudy.study.loading import load_study

    loaded = load_study(study, stock=stock, replicates=replicates, seed=seed)
    launch(
        loaded,
        Output(output),
        Venue(workers, client),
        retry_failed=retry_failed,
        redo_changed=redo_changed,
        time_limit=time_limit,
        progress=progress,
    )
    return open_cube(output)


def dry_run(
    study: Location | Mapping[str, Any],
    output: Location,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    stock: Location | Stock | None = None,
    workers: int | None = None,
    client: Client | str | None = None,
    retry_failed: bool = False,
) -> DryRun:
    """Check a study, and estimate the fits, the time and the disk that `run` would take.

    It times a few fits in this process, and writes nothing to `output`.

    Args:
        study: The name of a bundled study, the path of a study file, or a dict, as for `run`.
        output: The folder or fsspec URL for the results. Fits that are already there cost nothing.
        replicates: The number of simulated data sets for each scenario, as for `run`.
        seed: The random seed. The default is as in the study.
        stock: The stock on which the operating models are conditioned, in place of the study's own.
        workers: The number of processes on this computer. The default is as for `run`.
        client: Any `distributed.Client`, or the address of a Dask scheduler, to use instead of
            `workers`.
        retry_failed: Whether the fits that failed in an earlier run count as still to run.

    Returns:
        An object that prints as a table. Its `first_stage` and its `ceiling` are the same unless
            the study grows for its precision. Each has the `replicates`; the `total` of fits in all
            cells, of which some are `stored`, some `shared` by cells and some `to_run`; the model
            `fits` in those, with every peel or yearly assessment; the `seconds` on its `workers`,
            and their `core_seconds`; and the cube's `disk_bytes` and `files`.
    """
    from simstudy.runner import cost
    from simstudy.runner.launching import Venue
    from simstudy.store.output import Output
    from simstudy.study.loading import load_study

    loaded = load_study(study, stock=stock, replicates=replicates, seed=seed)
    return cost.dry_run(loaded, Output(output), Venue(workers, client), retry_failed)


def _cube(output: Location) -> Cube:
    from simstudy.store.output import Output
    from simstudy.store.ownership import stored_cube

    return stored_cube(Output(output))


def open_cube(output: Location) -> xr.Dataset:
    """Open the stored results of a run, which are read from disk only when they are used.

    Args:
        output: The folder or fsspec URL that the study was run into.

    Returns:
        The cube, as an xarray `Dataset` with a dimension for each factor and for `replicate`. Its
            variables include `status`, `truth`, `estimate`, `log_se`, `mape`, `bias` and
            `coverage`.
    """
    import xarray as xr

    from simstudy.store.cube import warn_of_losses

    stored = _cube(output)
    warn_of_losses(stored)
    cube = xr.open_zarr(f"{stored.output.location}/{stored.folder}")
    # `where` cannot put a NaN into NumPy's own strings.
    return cube.assign({n: cube[n].astype(object) for n in cube if cube[n].dtype.kind == "T"})


def status(output: Location) -> Progress:
    """Count the fits of a run by their status, and estimate the time left.

    Args:
        output: The folder or fsspec URL that the study was run into.

    Returns:
        An object with `counts` of the fits by status, their `total`, the numbers `pending` and
            `failed`, `failed_peels`, and `seconds_left`, which is NaN if it is not known. For a
            closed loop the counts are of replicates, and `failed_assessments` counts the yearly
            assessments that failed.
    """
    from simstudy.reporting.progress import read_progress

    return read_progress(_cube(output))


def results(output: Location, *, metrics: Metrics = (), weights: Weights = None) -> StudyResults:
    """Compute all the tables of a run, which the functions of `simstudy.plots` can draw.

    Args:
        output: The folder or fsspec URL that the study was run into.
        metrics: Further metrics by which to score the stored fits, without refitting. Give a list
            of classes or names, or a dict of tables as in a study file.
        weights: How likely each operating model is, for the decision table, such as
            `{"honest": 3, "fixed": 1}`. The default is equal weights.

    Returns:
        An object with the pandas tables `summary`, `effects`, `main_effects`, `contrasts`,
            `decisions`, `by_year`, `paired` and `failures`, and the methods `contrast` and
            `decision`. Single fits also have `parameters`, `statistics`, `complete_cases`, and
            `failed_peels`, which counts the failed retrospective peels by cause. A closed loop also
            has `control_points`.
    """
    cube = _cube(output)
    with announced("reading the stored results"):
        return _read(cube, metrics, weights)


def _read(cube: Cube, metrics: Metrics, weights: Weights) -> StudyResults:
    from simstudy.factorial.results import weighted

    found = cube.kind.reporter().results(cube, metrics)
    return found if weights is None else weighted(found, weights)


def summary(output: Location, *, metrics: Metrics = ()) -> pd.DataFrame:
    """Compute the table that compares the estimators, as in `summary.csv`.

    Args:
        output: The folder or fsspec URL that the study was run into.
        metrics: Further metrics by which to score the stored fits, without refitting. Give a list
            of classes or names, or a dict of tables as in a study file.

    Returns:
        A pandas table with a column for each factor, then `metric`, `quantity`, `value`, its Monte
            Carlo standard error `mcse`, `n` and `failed`. Its `attrs["partial"]` is true if some
            fits are still pending.
    """
    found = results(output, metrics=metrics)
    found.summary.attrs["partial"] = found.is_partial
    return found.summary


def report(output: Location, *, metrics: Metrics = (), weights: Weights = None) -> StudyResults:
    """Write a run's `summary.csv`, `tables/`, `figures/` and `report.html` to its folder.

    Args:
        output: The folder or fsspec URL that the study was run into.
        metrics: Further metrics by which to score the stored fits, without refitting. Give a list
            of classes or names, or a dict of tables as in a study file.
        weights: How likely each operating model is, for the decision table, such as
            `{"honest": 3, "fixed": 1}`. The default is equal weights.

    Returns:
        The same tables as `results`.
    """
    from simstudy.reporting.drawing import assistant_if_useful

    cube = _cube(output)
    fits = math.prod(cube.layout.sizes[dim] for dim in cube.layout.fit_dims)
    with announced("writing the report"), assistant_if_useful(cube.output, fits) as assistant:
        from simstudy.reporting.report import publish
        from simstudy.reporting.studies import study_report

        found = _read(cube, metrics, weights)
        cube.output.claim(holds_our_cube=True)
        publish(cube.output, study_report(cube, found), assistant)
    return found


def compare_runs(
    runs: Sequence[Location], *, names: Sequence[str] = (), output: Location = "runs/comparison"
) -> Runs:
    """Put several runs of one kind in one table and one report. Nothing is refitted.

    Args:
        runs: The folders of two or more runs.
        names: A name for each run, in the same order. The default is the names of their folders.
        output: The folder for the report.

    Returns:
        An object whose pandas table `summary` has every run's summary under its name.
    """
    from simstudy.reporting.report import publish
    from simstudy.reporting.runs import comparison_report, read_runs
    from simstudy.store.output import Output
    from simstudy.store.ownership import Holding, claim

    with announced("reading the stored results"):
        found = read_runs(list(map(_cube, runs)), names)
    claim(folder := Output(output), Holding.COMPARISON)
    for sentence in found.differences():
        warn(sentence[0].lower() + sentence[1:-1])
    with announced("writing the report"):
        publish(folder, comparison_report(found))
    return found


def export(
    output: Location,
    netcdf: Location,
    *,
    study: Location | None = None,
    stock: Location | Stock | None = None,
) -> int:
    """Write all the stored results of a run to one netCDF-4 file, which R can read.

    Args:
        output: The folder or fsspec URL that the study was run into.
        netcdf: The file to write. A closed loop's has its true biology too, and the R function
            `read_flstock.R` is written beside it.
        study: A closed loop's study file, which is needed if an operating model has Python code or
            a file of your own.
        stock: Where a closed loop's stock is now, if it has moved.

    Returns:
        The number of fits that are still pending, and so have no values in the file.
    """
    from simstudy.store.netcdf import export_netcdf

    with announced(f"writing {netcdf}"):
        return export_netcdf(_cube(output), Path(netcdf).expanduser(), study, stock)


def fit(
    stock: Location | Stock,
    estimator: str | type | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    peels: int = 0,
    interval_thresholds: tuple[float, ...] = (),
    year_effects: bool = False,
    detail: bool = True,
    to_sam: Location | None = None,
) -> Estimate:
    """Fit one estimator to one stock.

    A fit that fails is returned too, so check `converged` first. If the stock is a saved fit, a
    warning says when simstudy's fit of that model does not agree with it. For `sam`, as in SAM, a
    year of zero catch is missing, and a warning names it. To fit it as closed, pass the stock
    through `with_closed_years`.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A name from `simstudy list`, or a class. The default is the stock's own model.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.
        peels: The number of retrospective peels.
        interval_thresholds: The eigenvalue thresholds for bias-corrected confidence intervals, such
            as `(0.1,)`. With any, the result's `intervals` holds the marginal, the conditional and
            the bias-corrected ones.
        year_effects: Whether to estimate each survey's year effects too, by a further fit. The
            result's `year_effects` then have each `survey` with its `sd` and `rho`.
        detail: Whether to compute the fitted values and residuals too.
        to_sam: A new or empty folder for the data, the configuration and the R script `assess.R`,
            with which SAM repeats this fit. The default is to write none.

    Returns:
        An `Estimate`. Its `converged`, `status` and `message` say how the fit ended. `quantities`
            holds the estimates by name, such as `"ssb"`, and `log_se` the standard errors of their
            logs. It also has the negative log likelihood `nll`, `aic`, `bic`, `parameters`,
            `statistics`, `peels`, `intervals`, and the `detail` that `simstudy.plots` draws.
    """
    table = estimator_table(data := as_stock(stock), estimator, options)
    data = stock_to_fit(data, table)
    thresholds = tuple(interval_thresholds)
    request = Request(
        peels=peels,
        thresholds=thresholds,
        detail=detail,
        year_effects=year_effects,
        handover=to_sam is not None,
    )
    assessment = Assessment.of(table)
    warn_of_idle(assessment.idle_options(table, data))
    if to_sam is not None:
        check_handover(assessment, to_sam)
    estimate = assessment(data, request.checked(data))
    agreement_of_fit(data, assessment, estimate)
    if to_sam is not None:
        title = f"the fit of {_model_name(table['model'])} to {data.name}"
        write_to_sam(to_sam, title, data, estimate, assessment.to_fit(data))
    return estimate


def _model_name(model: str | type) -> str:
    return model.rpartition(":")[2] if isinstance(model, str) else model.__name__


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
    trusted: Sequence[int] | Sequence[tuple[int, int]] = (),
    suspected: tuple[int, int] | None = None,
    ages: Sequence[int] = (),
    bounds: tuple[float, float] | None = None,
    accepted: Sequence[Mapping[str, Any]] = (),
    workers: int | None = None,
    client: Client | str | None = None,
    progress: bool = True,
    redo_changed: bool = False,
    to_sam: Location | None = None,
) -> Audit:
    """Weigh misreported catch against honest explanations of one stock's data.

    It does what `simstudy audit` does, and writes the same page. Call it again to resume. What you
    state of the misreporting counts only if it comes from outside the assessment's data.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        output: The folder for the page and the simulations. The default is `runs/audit-NAME`, after
            the stock's name, with a suffix if another stock has that folder.
        quick: Whether to skip the simulations that give the power, tell the causes apart and show
            the effect on advice.
        replicates: The number of data sets simulated from each honest world. The default is 299,
            or 99 if `quick`. The other simulations grow in proportion.
        seed: The random seed.
        window: The first and the last year of any misreporting. The default is to search for them.
        fbar: The mean fishing mortality at which catch is advised. The default is F40%, which
            leaves 40% of the unfished spawning biomass per recruit.
        fleets: The catch fleets whose catch is in doubt, by name or number. The default is all.
        trusted: The first and the last year in which the catch was reported in full. Several such
            periods may be given.
        suspected: The first and the last year within which any misreporting lay. The default is
            all years.
        ages: The ages whose catch is in doubt. The default is all.
        bounds: The least and the greatest ratio of true to reported catch in misreported years.
        accepted: Changes that are not in question, after which the audit looks for another. Each
            is a dict with a `cause`, a `first_year`, a `last_year` and, if known, a `multiplier`.
        workers: The number of processes on this computer. The default is one for each core, as far
            as memory allows.
        client: Any `distributed.Client`, or the address of a Dask scheduler, to use instead of
            `workers`.
        progress: Whether to show progress on standard error.
        redo_changed: Whether to discard and run again the stored fits of any cell in which the code
            no longer gives the same results. By default, the run is refused.
        to_sam: A new or empty folder that gets a folder for each explanation, with the data and the
            R script `assess.R` with which SAM repeats its full fit. The default is to write none.

    Returns:
        An object with the `verdict` as three answers, the `bayes_factor` and the `p_value` for any
            persistent change, the pandas `tables` by the names of their files, and `causes` by
            name. Each cause has a `bayes_factor`, a `p_value`, a `first_year`, a `last_year`, and a
            `multiplier` with its `estimate` and the 95% limits `low` and `high`. If you stated
            anything, `without_knowledge` has the verdict and the Bayes factors without it. Its
            `folder` holds the page.
    """
    from simstudy.auditing.result import AuditSettings
    from simstudy.auditing.run import run_audit
    from simstudy.cluster.local import connection
    from simstudy.options import build_from
    from simstudy.study.origin import load_stock

    settings, connect = build_from(AuditSettings, locals()), connection(workers, client)
    data, origin = load_stock(stock, {}, {}, Path(), "audit")
    return run_audit(data, origin, output, settings, connect, progress, redo_changed, to_sam)
