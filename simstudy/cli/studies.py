"""`run`, `submit` and `replay`."""

import shlex
import sys
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from simstudy import api
from simstudy.cli.parser import keywords
from simstudy.cli.stock_input import name_the_page, state_agreement, state_inputs, stock_settings
from simstudy.cluster import batch_systems
from simstudy.cluster.batch_systems import Resources
from simstudy.cluster.local import connection
from simstudy.errors import InputError
from simstudy.platforms import command_line
from simstudy.plugins.agreement import agreement
from simstudy.printing import aligned
from simstudy.reporting.progress import read_progress
from simstudy.runner.batching import batch_count, batch_shape
from simstudy.runner.cost import dry_run
from simstudy.runner.launching import Venue, default_output, launch, warn_of_idle_cores
from simstudy.runner.replay import choose, replay, stored_study, without_study_file
from simstudy.runner.run import checked_time_limit, prepare_for_shards
from simstudy.runner.stages import at_present_stage
from simstudy.store.output import Output
from simstudy.store.ownership import stored_cube
from simstudy.study.loading import load_study
from simstudy.study.study import Study
from simstudy.study.typed import parse_options, split_pairs
from simstudy.waiting import announced

_JOB_FLAGS = ("jobs", "cores", "memory", "walltime", "queue", "account", "interface")
_HOW = ("retry_failed", "redo_changed", "time_limit")
_PASSED_ON = (
    "replicates",
    "seed",
    "peels",
    "stock",
    "config",
    "closed_years",
    "estimator",
    "time_limit",
)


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
    if assumptions := study.kind.assumptions(study):
        rows = aligned([("", *row) for row in assumptions], left=3)
        print(f"What the {study.kind.name} assumes:\n{rows}\n", file=sys.stderr)
    if arguments.output:
        return study, Output(arguments.output)
    name = f"{study.name}-{study.stock.name}" if arguments.stock else study.name
    return study, default_output(study, name)


def _resources(arguments: Namespace) -> Resources | None:
    given = {name: value for name in _JOB_FLAGS if (value := vars(arguments).get(name)) is not None}
    if given and not arguments.cluster:
        raise InputError(f"--{next(iter(given))} needs --cluster")
    return arguments.cluster and Resources(system=arguments.cluster, **{"jobs": 4, **given})


def _how(arguments: Namespace) -> dict[str, Any]:
    """The flags that a run heeds wherever it is made."""
    return {name: it for name, it in keywords(arguments).items() if name in _HOW}


def run(arguments: Namespace) -> int:
    study, output = _load(arguments)
    venue = Venue(arguments.workers, arguments.client, _resources(arguments), arguments.shard)
    # Each shard would repeat this fit, which the one that makes the cube does for all.
    if arguments.shard[1] == 1:
        state_agreement(agreement(study.stock))
    if arguments.dry_run:
        print(dry_run(study, output, venue, arguments.retry_failed))
        return 0
    cube = launch(study, output, venue, **_how(arguments))
    with announced("counting the finished fits"):
        progress = read_progress(cube, quick=True)
    if arguments.no_report or (arguments.shard[1] > 1 and progress.pending):
        print(
            f"{progress.pending:,} fits are pending. "
            f"For the report: simstudy report {command_line([output.shown])}",
            file=sys.stderr,
        )
    else:
        from simstudy.reporting.studies import in_a_terminal

        results = api.report(output.shown)
        name_the_page(output.shown)
        print(in_a_terminal(results))
    # A replicate may reach its end though every part of it has failed.
    useless = progress.failed + progress.failed_parts / study.kind.parts_needed(study)
    return int(0 < useless == progress.total - progress.pending)


def submit(arguments: Namespace) -> None:
    study, output = _load(arguments)
    resources, system = _resources(arguments), arguments.cluster
    assert resources
    cores = resources.jobs * (resources.cores or 1)
    checked_time_limit(arguments.time_limit)
    batch_systems.warn_of_size(resources)
    flags = [
        f"--{name.replace('_', '-')}={value}"
        for name in _PASSED_ON
        if (value := getattr(arguments, name)) is not None
    ]
    for name in ("file", "object", "set"):
        flags += [f"--{name}={value}" for value in getattr(arguments, name)]
    flags += ["--retry-failed"] if arguments.retry_failed else []
    scripts = batch_systems.scripts(
        resources, [f"--output={output.location}", *flags, "--", arguments.study], output.location
    )
    if arguments.dry_run:
        warn_of_idle_cores(study, batch_count(study, batch_shape(study, cores)), cores)
        for (name, text), after in zip(scripts.items(), (None, "ARRAY_ID"), strict=True):
            command = shlex.join(batch_systems.submit_command(system, name, after))
            command += f" < {name}" if system == "lsf" else ""
            print(f"# {name}, submitted by: {command}\n{text}")
        return
    batch_systems.require_submitter(system)
    state_agreement(agreement(study.stock))
    # A fault is better found now than after the queue, and a shard never divides the batches anew.
    cube = prepare_for_shards(
        study,
        output,
        # This may be a login node, which others share.
        connection(workers=1),
        cores=cores,
        **_how(arguments),
    )
    if study.grows:
        study = at_present_stage(study, cube)
        if not (arguments.retry_failed or read_progress(cube, quick=True).pending):
            print("No fit is left to make, so no job was submitted.", file=sys.stderr)
            return
        if resources.jobs > 1:
            print(
                f"The jobs do one stage, to {study.settings.replicates:,} replicates. When they "
                "have ended, submit again for the next. `run --cluster` does all the stages.",
                file=sys.stderr,
            )
    warn_of_idle_cores(study, batch_count(study, cube.layout.chunks), cores)
    folder = output.path / "jobs" if output.path else Path("simstudy-jobs").absolute()
    folder.mkdir(exist_ok=True)
    job = None
    for name, text in scripts.items():
        (folder / name).write_text(text, encoding="utf-8")
        job = batch_systems.submit(system, folder / name, job)
        print(f"{name} {job}")
    print(
        f"Logs go to {folder}. To watch: simstudy status {command_line([output.shown])}",
        file=sys.stderr,
    )


def replay_fit(arguments: Namespace) -> int:
    cube = stored_cube(Output(arguments.output))
    wanted = {
        name: getattr(arguments, name) for name in ("operating_model", "estimator", "replicate")
    }
    with nullcontext() if arguments.study else without_study_file(cube):
        position = choose(cube, wanted | split_pairs(arguments.level))
        study = stored_study(cube, arguments.study, arguments.stock, **stock_settings(arguments))
        state_inputs(study.stock)
        return int(not replay(cube, study, position, arguments.export, arguments.to_sam))
