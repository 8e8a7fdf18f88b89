"""The results of a study of either kind: of single fits, or of a closed loop."""

from collections.abc import Sequence

import pandas as pd

from simstudy.analysis.comparison import tables
from simstudy.analysis.results import Results, read_results
from simstudy.closed_loop.results import LoopResults, read_loop_results
from simstudy.errors import InputError
from simstudy.plugins.metric import NamedMetric
from simstudy.store.cube import Cube

AnyResults = Results | LoopResults


def read_any(cube: Cube, added: Sequence[NamedMetric] = ()) -> AnyResults:
    if not cube.layout.is_closed_loop:
        return read_results(cube, added)
    if added:
        raise InputError(f"{cube.shown}: a metric scores single fits, and this is a closed loop")
    return read_loop_results(cube)


def tables_of(results: AnyResults) -> dict[str, pd.DataFrame]:
    return results.tables if isinstance(results, LoopResults) else tables(results)
