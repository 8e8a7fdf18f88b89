"""Bringing a cube of an earlier format to the present one, in place.

Chunks are only added, and the root comes last, so a kill leaves a whole cube of the old format.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.protocols.estimate import Status
from simstudy.store.batches import BatchValues, read_batch, warn_of_damage
from simstudy.store.cube import Cube
from simstudy.store.journal import Record
from simstudy.store.layout import ROOT, frame_files
from simstudy.store.schema import TRUTH_TOLERANCE
from simstudy.store.upgrade.format_1 import add_peel_status
from simstudy.store.upkeep import update_cube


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
