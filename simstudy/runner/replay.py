"""Choosing one fit of a stored run, and making it again in the foreground."""

import json
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from simstudy.arrays import Mask
from simstudy.errors import InputError, listed, unknown, warn
from simstudy.files.beside import Location
from simstudy.platforms import command_line
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import only_registered
from simstudy.plugins.handover import check_handover, write_to_sam
from simstudy.protocols.estimate import Status
from simstudy.protocols.estimator import Request
from simstudy.runner.changed_code import edited_files
from simstudy.runner.preparation import cells_in
from simstudy.stock.stock import Stock
from simstudy.store.cube import BatchValues, Cube, read_batches, read_fit
from simstudy.store.upgrade.studies import with_windows_once
from simstudy.study.changes import counterparts, position_of
from simstudy.study.loading import load_study
from simstudy.study.study import Study
from simstudy.study.typed import parse_options
from simstudy.waiting import announce


def choose(cube: Cube, wanted: Mapping[str, Any]) -> list[int]:
    """Among the fits with those labels, prefer a failed one, then one with a failed part."""
    dims, chosen = cube.layout.fit_dims, {}
    for dim, label in wanted.items():
        if dim not in dims:
            raise InputError(unknown("factor", dim, cube.layout.factors))
        if label is not None:
            labels = [str(level) for level in cube.layout.labels[dim]]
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
    for values in read_batches(cube, only=cube.layout.counts):
        if failed := matching(values, values.within("status") > Status.CONVERGED):
            return failed[0]
        has_failure = cube.kind.failed_parts(values.within) > 0
        with_failed_part = with_failed_part or matching(values, has_failure)
    return (with_failed_part or [[chosen.get(axis, 0) for axis in range(len(dims))]])[0]


def stored_study(cube: Cube, source: Location | None, stock: Location | None, **keys: Any) -> Study:
    """Load the run's study from its `source`, or else from the cube's record of it.

    `stock` and the `keys` that read it replace the stored ones.
    """
    stored = {key: value for key, value in cube.study.items() if key not in ("stock", "metrics")}
    changes: dict[str, Any] = {key: value or stored.get(key) or None for key, value in keys.items()}
    changes |= {"seed": stored["seed"], "peels": stored.get("peels"), "has_run": True}
    stock = stock or cube.study["stock"]
    if source:
        flags = json.loads(cube.attributes["study_overrides"])
        pairs = list(zip(flags[::2], flags[1::2], strict=True))
        options = parse_options([value for flag, value in pairs if flag == "--set"])
        estimator = dict(pairs).get("--estimator")
        return load_study(source, stock=stock, estimator=estimator, options=options, **changes)
    return load_study(with_windows_once(stored), stock=stock, **changes)


@contextmanager
def without_study_file(cube: Cube) -> Iterator[None]:
    """Refuse what only the study's file can vouch for, since a cube is data."""
    flag = command_line(["--study", cube.attributes["study_source"]])
    hashes = json.loads(cube.attributes["plugin_hashes"])
    if tables := sorted(name for name in hashes if not name.endswith(".py")):
        raise InputError(
            f"this study reads {listed(tables)}, and so needs its study file; add {flag}"
        )
    with only_registered(f"this study has Python plug-ins, which need its study file; add {flag}"):
        yield


def replay(
    cube: Cube, study: Study, position: Sequence[int], export: str | None, to_sam: str | None
) -> bool:
    """Make the fit at that position again, and say whether it succeeded."""
    cells_in(cube, study)
    if edited := edited_files(cube, study):
        warn(f"{listed(sorted(edited))} has been edited since the run, so this fit may differ")
    # The study's file may have gained cells since the cube was filled.
    cell = counterparts(study, cube.study)[tuple(position[:-1])]
    places = zip(cube.layout.fit_dims, position, strict=True)
    labels = ", ".join(f"{dim} {cube.layout.labels[dim][at]}" for dim, at in places)
    fit = read_fit(cube, position)
    status, message = Status(fit["status"]), fit["message"]
    stored = f"{status.label} ({message})" if message else status.label
    announce(f"Replaying {labels}. Its status in the run: {stored}.")
    simulation, replicate = study.kind.simulation(study), position[-1] + 1
    try:
        if to_sam is not None:
            stock, assessment = simulation.assessed(cell, replicate)
            _hand_over(stock, assessment, labels, to_sam)
        return simulation.replay(cell, replicate, export)
    except InputError:
        raise
    except Exception:
        # Here the traceback is what the user has asked to see.
        traceback.print_exc()
        return False


def _hand_over(stock: Stock, assessment: Assessment, labels: str, folder: str) -> None:
    check_handover(assessment, folder)
    estimate = assessment(stock, Request(handover=True))
    title = f"the fit to simulated data ({labels})"
    write_to_sam(folder, title, stock, estimate, assessment.to_fit(stock))
