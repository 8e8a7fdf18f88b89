"""Finding the kind of study that a study file, or a cube's record of one, describes."""

from functools import cache
from importlib.metadata import entry_points
from typing import Any

from simstudy.errors import InputError
from simstudy.plugins.building import StudyTable
from simstudy.remarks import listed


@cache
def study_kinds() -> list[Any]:
    """The installed kinds, each a `simstudy.study.study.StudyKind`.

    A cube is data, so a kind is never loaded from a file that a study names.
    """
    return [point.load()() for point in entry_points(group="simstudy.studies")]


def kind_of(document: StudyTable) -> Any:
    """The kind whose `marks` are among the study's keys, or else the kind that has no marks."""
    marked = [kind for kind in study_kinds() if document.keys() & set(kind.marks)]
    if len(marked) > 1:
        kinds = listed(f"a {kind.name}" for kind in marked)
        raise InputError(f"it has the keys of {kinds}, but a study is of one kind")
    return marked[0] if marked else next(kind for kind in study_kinds() if not kind.marks)
