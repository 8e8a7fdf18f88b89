"""`replay`: one fit of a study again, in the foreground."""

import json
import sys
import traceback
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.cli.estimates import describe
from simstudy.cli.stock_input import state_inputs, stock_settings
from simstudy.cli.values import parse_options, split_pairs
from simstudy.errors import InputError, unknown
from simstudy.files.writer import write_stock
from simstudy.platforms import command_line
from simstudy.plugins.estimate import Status
from simstudy.remarks import listed
from simstudy.runner.workbench import Workbench
from simstudy.store.creation import refuse_changes
from simstudy.store.cube import Cube
from simstudy.store.output import Output
from simstudy.study.loading import load_study
from simstudy.study.study import Study


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def replay(arguments: Namespace) -> int:
    cube = Cube(Output(arguments.output))
    *cell, replicate = position = _choose(cube, arguments)
    study = _study_of(cube, arguments)
    state_inputs(study.stock)
    region = {dim: slice(at, at + 1) for dim, at in zip(cube.fit_dims, position, strict=True)}
    labels = ", ".join(f"{dim} {cube.labels[dim][at.start]}" for dim, at in region.items())
    status, message = (
        Status(cube.read("status", region).item()),
        cube.read("message", region).item(),
    )
    _say(f"Replaying {labels}. In the cube: {status.label}{f' ({message})' if message else ''}.")
    bench = Workbench(study)
    try:
        data = bench.generate(tuple(cell), replicate + 1)
        if arguments.export:
            write_stock(data.stock, arguments.export)
            _say(f"Wrote its data to {arguments.export}")
            if tables := sorted(path.name for path in Path(arguments.export).glob("*.csv")):
                _say(f"SAM does not read {listed(tables)}, so its fit to that folder may differ.")
        estimate = bench.analyse(tuple(cell), data, replace(study.request, trace=_say))
    except InputError:
        raise
    except Exception:
        # Here the traceback is what the user has asked to see.
        traceback.print_exc()
        return 1
    print(describe(data.stock, estimate))
    return int(not estimate.converged)


def _choose(cube: Cube, arguments: Namespace) -> list[int]:
    """The first failed fit that matches the flags, or else the first that does."""
    wanted = {
        "operating_model": arguments.operating_model,
        "estimator": arguments.estimator,
        "replicate": arguments.replicate,
    }
    chosen = {}
    for dim, label in (wanted | split_pairs(arguments.level)).items():
        if dim not in cube.fit_dims:
            raise InputError(unknown("factor", dim, cube.factors))
        labels = [str(each) for each in cube.labels[dim]]
        if label is not None and str(label) not in labels:
            raise InputError(
                f"the replicates run from 1 to {len(labels)}"
                if dim == "replicate"
                else unknown(dim, label, labels)
            )
        if label is not None:
            chosen[dim] = labels.index(str(label))
    for batch in cube.batches():
        starts = [batch.region[dim].start for dim in cube.fit_dims]
        for position in (
            np.argwhere(cube.read("status", cube.within(batch.region)) > Status.CONVERGED) + starts
        ):
            if all(position[cube.fit_dims.index(dim)] == at for dim, at in chosen.items()):
                return position.tolist()
    return [chosen.get(dim, 0) for dim in cube.fit_dims]


def _study_of(cube: Cube, arguments: Namespace) -> Study:
    """The cube's own record of the study, or its file, which plug-ins of a user's must come by.

    A cube is data, so the plug-in files that it names are never run on its word alone.
    """
    stored = {key: value for key, value in cube.study.items() if key != "stock"}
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
    elif _names_code({key: stored[key] for key in ("operating_models", "estimators", "factors")}):
        flag = command_line(["--study", cube.attributes["study_source"]])
        raise InputError(f"this study has plug-ins of its own; add {flag}")
    stock = arguments.stock or cube.study["stock"]
    for key, value in stock_settings(arguments).items():
        changes[key] = value or stored.get(key) or None
    study = load_study(source, stock=stock, seed=stored["seed"], peels=stored["peels"], **changes)
    refuse_changes(cube.output, cube.attributes, study)
    return study


def _names_code(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(_names_code, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and ":" in value
