"""`replay`: one fit of a study again, in the foreground."""

import json
import sys
import traceback
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.arrays import Mask
from simstudy.cli.estimates import describe
from simstudy.cli.stock_input import state_inputs, stock_settings
from simstudy.cli.values import parse_options, split_pairs
from simstudy.closed_loop.loop import Loop
from simstudy.closed_loop.simulation import LoopSimulation
from simstudy.errors import InputError, unknown
from simstudy.files.sam.writer import write_stock
from simstudy.platforms import command_line
from simstudy.plugins.building import only_registered
from simstudy.protocols.estimate import Status
from simstudy.remarks import listed, warn
from simstudy.runner.changed_code import edited_files
from simstudy.runner.preparation import cells_in
from simstudy.runner.trial import simulation_of
from simstudy.stock.pruning import within_fleets_years
from simstudy.store.batches import BatchValues, read_batches, read_fit
from simstudy.store.cube import Cube, stored_cube
from simstudy.store.output import Output
from simstudy.study.changes import counterparts, position_of
from simstudy.study.design import Cell
from simstudy.study.loading import load_study
from simstudy.study.study import Study


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def replay(arguments: Namespace) -> int:
    cube = stored_cube(Output(arguments.output))
    if arguments.study:
        return _replay(cube, arguments)
    flag = command_line(["--study", cube.attributes["study_source"]])
    hashes = json.loads(cube.attributes["plugin_hashes"])
    if tables := sorted(name for name in hashes if not name.endswith(".py")):
        raise InputError(
            f"this study reads {listed(tables)}, and so needs its study file; add {flag}"
        )
    with only_registered(f"this study has Python plug-ins, which need its study file; add {flag}"):
        return _replay(cube, arguments)


def _replay(cube: Cube, arguments: Namespace) -> int:
    position = _choose(cube, arguments)
    study = _study_of(cube, arguments)
    cell = _cell_of(study, cube, tuple(position[:-1]))
    state_inputs(study.stock)
    places = zip(cube.layout.fit_dims, position, strict=True)
    labels = ", ".join(f"{dim} {cube.layout.labels[dim][at]}" for dim, at in places)
    fit = read_fit(cube, position)
    status, message = Status(fit["status"]), fit["message"]
    stored = f"{status.label} ({message})" if message else status.label
    _say(f"Replaying {labels}. Its status in the run: {stored}.")
    simulation = simulation_of(study)
    try:
        if isinstance(simulation, LoopSimulation):
            return _replay_loop(simulation.loop(cell, position[-1] + 1, print), arguments.export)
        data = simulation.generate(cell, position[-1] + 1)
        if arguments.export:
            write_stock(within_fleets_years(data.stock), arguments.export)
            _say(f"Wrote its data to {arguments.export}")
            if tables := sorted(path.name for path in Path(arguments.export).glob("*.csv")):
                _say(f"SAM does not read {listed(tables)}, so its fit to that folder may differ.")
        estimate = simulation.analyse(cell, data, replace(study.request, trace=_say))
    except InputError:
        raise
    except Exception:
        # Here the traceback is what the user has asked to see.
        traceback.print_exc()
        return 1
    print(describe(data.stock, estimate))
    return int(not estimate.converged)


def _replay_loop(loop: Loop, folder: str | None) -> int:
    """Run the loop, which prints each year, and export its first failed or else last assessment."""
    loop.run()
    if folder:
        years = loop.scenario.managed_years
        failed = np.flatnonzero(loop.fit_status[-len(years) :] > Status.CONVERGED)
        years_on = int(failed[0]) if len(failed) else len(years) - 1
        write_stock(within_fleets_years(loop.data(years_on)), folder)
        _say(f"Wrote the data behind the advice for {years[years_on]} to {folder}")
    return 0


def _choose(cube: Cube, arguments: Namespace) -> list[int]:
    """Among the fits that match the flags, prefer a failed one, then one with a failed part."""
    wanted = {
        "operating_model": arguments.operating_model,
        "estimator": arguments.estimator,
        "replicate": arguments.replicate,
    }
    dims, chosen = cube.layout.fit_dims, {}
    for dim, label in (wanted | split_pairs(arguments.level)).items():
        if dim not in dims:
            raise InputError(unknown("factor", dim, cube.layout.factors))
        if label is not None:
            labels = [str(each) for each in cube.layout.labels[dim]]
            if (at := position_of(label, labels)) is None:
                raise InputError(
                    f"the replicates run from 1 to {len(labels)}"
                    if dim == "replicate"
                    else unknown(dim, label, labels)
                )
            chosen[dims.index(dim)] = at

    def matching(values: BatchValues, is_candidate: Mask) -> list[list[int]]:
        positions = np.argwhere(is_candidate) + [values.batch.region[dim].start for dim in dims]
        return [p.tolist() for p in positions if all(p[axis] == at for axis, at in chosen.items())]

    with_failed_part: list[list[int]] = []
    for values in read_batches(cube, only=["failed_peels", "fit_status"]):
        if failed := matching(values, values.within("status") > Status.CONVERGED):
            return failed[0]
        if cube.layout.is_closed_loop:
            has_failure = values.within("fit_status").max(axis=-1) > Status.CONVERGED
        else:
            has_failure = values.within("failed_peels") > 0
        with_failed_part = with_failed_part or matching(values, has_failure)
    return (with_failed_part or [[chosen.get(axis, 0) for axis in range(len(dims))]])[0]


def _study_of(cube: Cube, arguments: Namespace) -> Study:
    """Load the study from the cube's record, or from its file if that is given."""
    stored = {key: value for key, value in cube.study.items() if key not in ("stock", "metrics")}
    source: Any = stored
    flags = json.loads(cube.attributes["study_overrides"])
    pairs = list(zip(flags[::2], flags[1::2], strict=True))
    changes: dict[str, Any] = {}
    if arguments.study:
        options = parse_options([value for flag, value in pairs if flag == "--set"])
        source, changes = (
            arguments.study,
            {"estimator": dict(pairs).get("--estimator"), "options": options},
        )
    stock = arguments.stock or cube.study["stock"]
    for key, value in stock_settings(arguments).items():
        changes[key] = value or stored.get(key) or None
    changes |= {"seed": stored["seed"], "peels": stored.get("peels")}
    return load_study(source, stock=stock, **changes)


def _cell_of(study: Study, cube: Cube, stored: Cell) -> Cell:
    """The study's file may have gained cells since the cube was filled."""
    cells_in(cube, study)
    if edited := edited_files(cube, study):
        warn(f"{listed(sorted(edited))} has been edited since the run, so this fit may differ")
    return counterparts(study, cube.study)[stored]
