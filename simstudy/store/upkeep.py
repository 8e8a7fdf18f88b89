"""Putting a cube in place, and bringing it up to date. The caller holds the cube's lock."""

from collections.abc import Mapping
from typing import Any

from simstudy.errors import InputError, RunError
from simstudy.store.cube import NEXT_CUBE, Cube, stored_cube
from simstudy.store.encoding import ROOT, frame_files
from simstudy.store.layout import Layout
from simstudy.store.output import CUBE, WORK, Output

_LAYOUT_IN_FORCE = f"{WORK}/layout"
_OLD_CUBE = f"{WORK}/old-cube"


def create_cube(output: Output, layout: Layout, attributes: Mapping[str, Any]) -> Cube:
    files = frame_files(layout, attributes)
    if output.path:
        if (output.path / CUBE).exists():
            raise InputError(f"{output.shown}/{CUBE}: it is damaged, or not simstudy's")
        output.remove_folder(NEXT_CUBE)
        write_frame(output, NEXT_CUBE, files)
        install_next_cube(output)
    else:
        # A URL has no lock, but shards that start together write the same files.
        write_frame(output, CUBE, files)
    return stored_cube(output)


def write_frame(output: Output, folder: str, files: Mapping[str, bytes]) -> None:
    """Write those files that differ, and the root only when all the others are on the disk."""
    changed = [name for name in files if output.read(f"{folder}/{name}") != files[name]]
    for name in changed:
        if name == ROOT:
            for each in {other.rpartition("/")[0] for other in changed}:
                output.sync(f"{folder}/{each}")
        output.write(f"{folder}/{name}", files[name])
    if changed:
        output.sync(folder)


def install_next_cube(output: Output) -> None:
    """Replace the cube with the next one, which is whole. After a kill, it can be called again."""
    # They number their fits by the old layout.
    for name in output.names(WORK):
        if name.endswith((".journal", ".hang")):
            output.remove(f"{WORK}/{name}")
    output.sync(WORK)
    if output.path:
        if (output.path / CUBE).exists():
            output.remove_folder(_OLD_CUBE)
            output.rename(CUBE, _OLD_CUBE)
        output.rename(NEXT_CUBE, CUBE)
        output.sync("")
        output.sync(WORK)
    else:
        output.remove(f"{CUBE}/{ROOT}")
        output.remove_folder(CUBE)
        arrays = [name for name in output.names(NEXT_CUBE) if name != ROOT]
        files = [
            f"{each}/{name}" for each in arrays for name in output.names(f"{NEXT_CUBE}/{each}")
        ]
        for name in (*files, ROOT):
            output.write(f"{CUBE}/{name}", output.read(f"{NEXT_CUBE}/{name}") or b"")
        output.remove(f"{NEXT_CUBE}/{ROOT}")
    remove_leftovers(output)


def remove_leftovers(output: Output) -> None:
    """Remove the folders of a rebuild that has ended, or was cut short before it had a root."""
    for folder in (NEXT_CUBE, _OLD_CUBE):
        output.remove_folder(folder, must=False)


def update_cube(cube: Cube, layout: Layout, attributes: Mapping[str, Any]) -> Cube:
    """Give the cube more replicates and other attributes, and repair its metadata."""
    write_frame(cube.output, CUBE, frame_files(layout, attributes))
    return stored_cube(cube.output)


def suspend_batches(output: Output) -> None:
    """Stop all runs from starting batches until a layout is declared, and wait for the rest."""
    output.write(_LAYOUT_IN_FORCE, b"none")
    for name in output.names(WORK):
        if name.startswith("batch-") and name.endswith((".lock", ".lease")):
            with output.lock(name.partition(".")[0]):
                pass


def declare_layout(cube: Cube) -> None:
    """Record the edition in force, so that no run that began with another starts a batch."""
    if cube.output.read(_LAYOUT_IN_FORCE) != cube.edition.encode():
        cube.output.write(_LAYOUT_IN_FORCE, cube.edition.encode())


def confirm_layout(cube: Cube, edition: str) -> None:
    """Raise if another run has rebuilt the cube. The caller holds the batch's lock."""
    declared = (cube.output.read(_LAYOUT_IN_FORCE) or edition.encode()).decode(errors="replace")
    if {declared, cube.edition} != {edition} or cube.folder != CUBE:
        raise RunError(f"{cube.shown}: a later run has rebuilt it, and continues the study")
