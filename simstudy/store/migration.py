"""Bringing a cube of an earlier format to the present one, in place.

Chunks are only added, and the root comes last, so a kill leaves a whole cube of the old format.
"""

from collections.abc import Callable, Mapping
from typing import Any

from simstudy.errors import InputError
from simstudy.store.batches import BatchValues, read_batch, warn_of_damage
from simstudy.store.cube import Cube
from simstudy.store.encoding import ROOT, frame_files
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
    for name in (each for each in cube.layout.variables if not cube.holds(each)):
        array = cube.layout.array_name(name)
        if cube.read_file(f"{array}/{ROOT}") not in (None, files[f"{array}/{ROOT}"]):
            raise InputError(
                f"{cube.shown}: it holds {array}, which simstudy did not write, and the present "
                "format has a variable of that name; move that out of the folder first"
            )
