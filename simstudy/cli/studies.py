"""`run` and `submit`."""

import json
import shlex
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path

from dask.utils import format_bytes

from simstudy.analysis.progress import read_progress
from simstudy.bundled import bundled_studies
from simstudy.cli.stock_input import state_agreement, state_inputs, stock_settings
from simstudy.cli.values import aligned, parse_options
from simstudy.cluster import job_arrays
from simstudy.cluster.batch_systems import Resources
from simstudy.cluster.jobqueue import cluster_class, cores_of_a_job, job_workers
from simstudy.cluster.local import connection, default_workers
from simstudy.cluster.workers import Connect
from simstudy.errors import InputError
from simstudy.platforms import command_line
from simstudy.plugins.agreement import agreement
from simstudy.remarks import warn
from simstudy.runner.batching import batch_count, batch_shape, fit_bytes
from simstudy.runner.run import checked_time_limit, fill_cube, prepare_for_shards
from simstudy.runner.trial import simulation_of, try_cells, warm_seconds
from simstudy.store.cube import find_cube
from simstudy.store.output import Output
from simstudy.store.ownership import Holding, default_folder, holding
from simstudy.study.changes import OF_THE_STOCK, differing_data
from simstudy.study.closed_loop import assumptions
from simstudy.study.loading import load_study
from simstudy.study.study import Study
from simstudy.waiting import announced, duration

_JOB_FLAGS = ("jobs", "cores", "memory", "walltime", "queue", "account", "interface")
_PASSED_ON = (
    "replicates",
    "seed",
    "peels",
    "stock",
    "config",
    "object",
    "closed_years",
    "estimator",
    "time_limit",
)
_MOST_TIMED = 12


def _load(arguments: Namespace) -> tuple[Study, Output]:
    settings = {name: getattr(arguments, name) for name in ("replicates", "seed", "peels")}
    options = parse_options(arguments.set)
    study = load_study(
        arguments.study,
        stock=arguments.stock,
        estimator=arguments.estimator,
        options=options,
        **settings,
        **stock_settings(arguments),
    )
    state_inputs(study.stock)
    if study.loop:
        rows = [("", *row) for row in assumptions(study)]
        print(f"What the closed loop assumes:\n{aligned(rows, left=3)}\n", file=sys.stderr)
    if arguments.output:
        return study, Output(arguments.output)
    name = f"{study.name}-{study.stock.name}" if arguments.stock else study.name
    identity = _place_of(study.source), study.origin
    return study, default_folder(name, identity, partial(_may_continue, study))


def _place_of(source: str) -> str:
    return source if source in bundled_studies() else str(Path(source).resolve())


def _may_continue(study: Study, output: Output) -> bool:
    """Whether the folder is free, or holds this study on this stock, though either was edited."""
    if not (cube := find_cube(output)):
        return holding(output) in (None, Holding.STUDY)
    source = _place_of(cube.attributes["study_source"])
    has_moved = source not in bundled_studies() and not Path(source).exists()
    has_same_files = all(cube.study.get(key) == study.origin.get(key) for key in OF_THE_STOCK)
    has_same_data = not differing_data(study.stock, json.loads(cube.attributes["data_hashes"]))
    return (has_moved or source == _place_of(study.source)) and (has_same_files or has_same_data)


def _resources(arguments: Namespace) -> Resources:
    given = {
        name: value for name in _JOB_FLAGS if (value := getattr(arguments, name, None)) is not None
    }
    return Resources(system=arguments.cluster, **{"jobs": 4, **given})


def _connect(arguments: Namespace, output: Output) -> Connect:
    if not arguments.cluster:
        for name in _JOB_FLAGS:
            if getattr(arguments, name) is not None:
                raise InputError(f"--{name} needs --cluster")
        return connection(arguments.workers, arguments.scheduler)
    if arguments.workers is not None or arguments.scheduler:
        raise InputError("--cluster takes --jobs and --cores, not --workers or --scheduler")
    cluster_class(arguments.cluster)
    return partial(job_workers, _resources(arguments), output)


def _cluster_cores(arguments: Namespace, output: Output) -> int:
    """The cores of all the jobs or shards together, or 1 for a run on one machine."""
    if arguments.cluster:
        resources = _resources(arguments)
        return resources.jobs * cores_of_a_job(resources) * arguments.shard[1]
    if arguments.shard[1] == 1:
        return 1
    # On a URL, no lock settles which shard makes the cube, so they must all make the same.
    return arguments.shard[1] * (arguments.workers or 1 if output.path else 1)


def _warn_of_idle_cores(study: Study, batches: int, cores: int) -> None:
    if batches < cores:
        cause = "its batch_size" if study.settings.batch_size else "one for each data set at most"
        warn(
            f"the study has {batches:,} batches ({cause}), so {cores - batches:,} of the "
            f"{cores:,} cores will be idle; ask for fewer --jobs or --cores"
        )


def run(arguments: Namespace) -> int:
    study, output = _load(arguments)
    connect = _connect(arguments, output)
    # Each shard would repeat this fit, which the one that makes the cube does for all.
    if arguments.shard[1] == 1:
        state_agreement(agreement(study.stock))
    cores = _cluster_cores(arguments, output)
    if arguments.dry_run:
        workers = cores if arguments.cluster else arguments.workers or default_workers()
        print(_forecast(study, workers, cores))
        return 0
    cube, _ = fill_cube(
        study,
        output,
        connect,
        shard=arguments.shard,
        cores=cores,
        retry_failed=arguments.retry_failed,
        redo_changed=arguments.redo_changed,
        time_limit=arguments.time_limit,
    )
    with announced("counting the finished fits"):
        progress = read_progress(cube, quick=True)
    if arguments.no_report or (arguments.shard[1] > 1 and progress.pending):
        print(
            f"{progress.pending:,} fits are pending. "
            f"For the report: simstudy report {command_line([output.shown])}",
            file=sys.stderr,
        )
    else:
        from simstudy.cli.outputs import publish, show_comparison

        show_comparison(publish(cube))
    # A closed loop reaches its horizon even if every assessment fails.
    years = study.loop.years if study.loop else 1
    failures = years * progress.failed + progress.failed_assessments
    return int(0 < failures == years * (progress.total - progress.pending))


def _forecast(study: Study, workers: int, cores: int) -> str:
    """Time one fit in a few cells, spread through the design."""
    simulation, design = simulation_of(study), study.design
    try_cells(simulation)
    cells, replicates = list(design.cells()), study.settings.replicates
    by_estimator = [[cell for cell in cells if cell[1] == at] for at in range(design.shape[1])]
    timed = [own[len(own) // 2] for own in by_estimator[:_MOST_TIMED]]
    unit = "replicate" if study.loop else "fit"
    print(f"The study is valid. Timing {len(timed)} {unit}s...", file=sys.stderr)
    seconds = sum(warm_seconds(simulation, cell) for cell in timed) / len(timed)
    fits, batches = len(cells) * replicates, batch_count(study, batch_shape(study, cores))
    workers = min(workers, batches)
    work = f"{fits:,}, each with {study.settings.peels} retrospective peels"
    if study.loop:
        work = f"one a year for {study.loop.years} years, in each of {fits:,} replicates"
    rows = [
        *(
            (name, f"{len(f.labels)}: {', '.join(map(str, f.labels))}")
            for name, f in design.factors.items()
        ),
        ("replicates", f"{replicates:,}"),
        ("fits", f"{work}, in {batches:,} batches"),
        (
            "time",
            f"about {duration(fits * seconds / workers)} on {workers} workers, "
            f"at {seconds:.2g} s a {unit}",
        ),
        ("disk", f"at most {format_bytes(fits * fit_bytes(study))}"),
    ]
    return aligned(rows, left=2)


def submit(arguments: Namespace) -> None:
    study, output = _load(arguments)
    resources, system = _resources(arguments), arguments.cluster
    cores = resources.jobs * (resources.cores or 1)
    checked_time_limit(arguments.time_limit)
    job_arrays.warn_of_size(resources)
    flags = [
        f"--{name.replace('_', '-')}={value}"
        for name in _PASSED_ON
        if (value := getattr(arguments, name)) is not None
    ]
    flags += [f"--{name}={pair}" for name in ("file", "set") for pair in getattr(arguments, name)]
    flags += ["--retry-failed"] * arguments.retry_failed
    scripts = job_arrays.scripts(
        resources, [f"--output={output.location}", *flags, "--", arguments.study], output.location
    )
    if arguments.dry_run:
        _warn_of_idle_cores(study, batch_count(study, batch_shape(study, cores)), cores)
        for (name, text), after in zip(scripts.items(), (None, "ARRAY_ID"), strict=True):
            command = shlex.join(job_arrays.submit_command(system, name, after))
            print(f"# {name}, submitted by: {command}{f' < {name}' * (system == 'lsf')}\n{text}")
        return
    job_arrays.require_submitter(system)
    state_agreement(agreement(study.stock))
    # A fault is better found now than after the queue, and a shard never divides the batches anew.
    cube = prepare_for_shards(
        study,
        output,
        # This may be a login node, which others share.
        connection(workers=1),
        cores=cores,
        retry_failed=arguments.retry_failed,
        redo_changed=arguments.redo_changed,
        time_limit=arguments.time_limit,
    )
    _warn_of_idle_cores(study, batch_count(study, cube.layout.chunks), cores)
    folder = output.path / "jobs" if output.path else Path("simstudy-jobs").absolute()
    folder.mkdir(exist_ok=True)
    job = None
    for name, text in scripts.items():
        (folder / name).write_text(text, encoding="utf-8")
        job = job_arrays.submit(system, folder / name, job)
        print(f"{name} {job}")
    print(
        f"Logs go to {folder}. To watch: simstudy status {command_line([output.shown])}",
        file=sys.stderr,
    )
