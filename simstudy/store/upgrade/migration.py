"""Bringing the cube or the audit of an earlier release up to date, in place.

Chunks are only added, and the root comes last, so a kill leaves a whole cube of the old format.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from simstudy.errors import InputError, warn
from simstudy.protocols.estimate import Status
from simstudy.store.cube import BatchValues, Cube, read_batch, warn_of_damage
from simstudy.store.journal import Record
from simstudy.store.layout import ROOT, frame_files
from simstudy.store.output import Output
from simstudy.store.schema import TRUTH_TOLERANCE
from simstudy.store.upgrade.format_1 import add_peel_status
from simstudy.store.upkeep import update_cube

_OTHER_METHOD = "earlier-method"


def migrate_cube(
    cube: Cube, attributes: Mapping[str, Any], complete: Callable[[BatchValues], None]
) -> Cube:
    """Convert a cube to the present format. The caller holds the cube's lock.

    `complete` fills the variables that the old format lacks.
    """
    layout, damage = cube.layout, []
    _refuse_to_overwrite(cube, frame_files(layout, attributes))
    for batch in layout.batches():
        with cube.output.lock(f"batch-{batch.number}"):
            values = read_batch(cube, batch)
            if values.damage:
                damage.append(values.damage)
                cube.reset(batch)
            elif values["status"].any():
                complete(values)
                # Format 1 also leaves out the chunks that hold no value.
                new = (
                    n for n in layout.variables if not (cube.holds(n) and cube.has_chunk(n, batch))
                )
                cube.write_chunks(batch, {name: values[name] for name in new})
    warn_of_damage(cube, damage, "will be run again")
    return update_cube(cube, layout, attributes)


def _refuse_to_overwrite(cube: Cube, files: Mapping[str, bytes]) -> None:
    for name in (variable for variable in cube.layout.variables if not cube.holds(variable)):
        array = cube.layout.array_name(name)
        if cube.read_file(f"{array}/{ROOT}") not in (None, files[f"{array}/{ROOT}"]):
            raise InputError(
                f"{cube.shown}: it holds {array}, which simstudy did not write, and the present "
                "format has a variable of that name; move that out of the folder first"
            )


def backfill(values: BatchValues, resimulate: Callable[[tuple[int, ...], int], Record]) -> int:
    """Add what fits of an earlier format lack: the biology, the redraws and the peels' status.

    `resimulate` gives those of a cell's replicate, with its truth. Return the number of fits whose
    truth it does not give again.
    """
    add_peel_status(values.arrays)
    lacks = np.isnan(values["natural_mortality"]).all(axis=(-2, -1))
    lacks |= np.isnan(values["redraws"][values.index("redraws", np.indices(lacks.shape))])
    positions = np.argwhere(lacks & (values["status"] == Status.CONVERGED))
    starts = [values.batch.region[dim].start for dim in values.layout.fit_dims]
    left = len(positions)
    # Data set by data set, since the simulation keeps its last draw.
    for position in map(tuple, positions[np.lexsort(positions.T[values.data_axes])]):
        *cell, replicate = np.add(position, starts).tolist()
        with suppress(Exception), np.errstate(all="ignore"):
            record = dict(resimulate(tuple(cell), replicate + 1))
            gaps = np.abs(record.pop("truth") / values["truth"][position] - 1)
            if np.nanmax(gaps, initial=0.0) <= TRUTH_TOLERANCE:
                for name, table in record.items():
                    if np.isnan(values[name][index := values.index(name, position)]).all():
                        values[name][index] = table
                left -= 1
    return left


def set_aside_other_method(output: Output) -> None:
    """Move the page, tables and figures of an audit without Bayes factors to a folder of their own.

    They must not be lost, nor be taken for this audit's. Its simulations stay where they are.
    """
    with output.lock("report"):
        stored = output.read("audit.json")
        if stored is None or b'"bayes_factor":' in stored:
            return
        in_folders = (f"{f}/{name}" for f in ("tables", "figures") for name in output.names(f))
        # The JSON goes last, so that a move that is interrupted is taken up again.
        for name in (*in_folders, "report.html", "audit.json"):
            if (content := output.read(name)) is not None:
                output.write(f"{_OTHER_METHOD}/{name}", content)
                output.withdraw(name)
    warn(
        f"{output.shown} held an audit by an earlier method, which often accused honest catch. "
        f"Its page and tables are now in {_OTHER_METHOD}, and should not be relied on"
    )
