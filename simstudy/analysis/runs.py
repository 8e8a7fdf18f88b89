"""Several runs read together: their one table, and how their studies differ."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import pandas as pd

from simstudy.analysis.any_study import AnyResults, read_any
from simstudy.analysis.titles import Titles
from simstudy.errors import InputError
from simstudy.remarks import listed
from simstudy.store.cube import Cube
from simstudy.study.design import canonical, sides_of

_OF_ALL_ROWS = {"interval": "marginal", "period": "all"}


@dataclass(frozen=True, eq=False)
class Runs:
    """The cubes and the results of several runs, by the name of the run."""

    cubes: Mapping[str, Cube]
    results: Mapping[str, AnyResults]

    @property
    def is_closed_loop(self) -> bool:
        return next(iter(self.cubes.values())).layout.is_closed_loop

    @property
    def summary(self) -> pd.DataFrame:
        """Each run's summary under its name. A factor that a run lacks is empty in its rows."""
        factors = dict.fromkeys(name for each in self.results.values() for name in each.factors)
        parts = [
            each.summary.astype(dict.fromkeys(each.factors, object))
            for each in self.results.values()
        ]
        table = pd.concat(parts, ignore_index=True)
        shared = [name for name in _OF_ALL_ROWS if name in table]
        table = table.fillna(_OF_ALL_ROWS)[
            [*factors, *shared, "metric", "quantity", "value", "mcse", "n", "failed"]
        ]
        names = [name for name, part in zip(self.results, parts, strict=True) for _ in part.index]
        table.insert(0, "name of run" if "run" in factors else "run", names)
        return table

    def differences(self) -> Iterator[str]:
        """Sentences on whatever makes a row mean one thing in one run, and another in the next."""
        settings: dict[str, dict[str, list[str]]] = {}
        for name, results in self.results.items():
            for what, value in _settings(results.study):
                settings.setdefault(what, {}).setdefault(canonical(value), []).append(name)
        for what, runs in settings.items():
            if len(runs) > 1:
                values = "; ".join(f"{value} in {listed(names)}" for value, names in runs.items())
                yield f"The runs differ in {what}: {values}."


def _settings(study: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    if years := study.get("evaluation_years"):
        yield "the number of evaluation years", years["last_year"] - years["first_year"] + 1
        yield "the number of retrospective peels", study["peels"]
    else:
        yield "the number of managed years", study["closed_loop"]["years"]
    sections = {side.replace("_", " "): study[section] for side, section in sides_of(study).items()}
    factors = {f"{name} level": levels for name, levels in study["factors"].items()}
    for kind, tables in (sections | factors | {"metric": study.get("metrics", {})}).items():
        for label, table in tables.items():
            yield f"the options of the {kind} “{label}”", table


def read_runs(cubes: Sequence[Cube], names: Sequence[str] = ()) -> Runs:
    """Read runs of one kind. Without `names`, each goes by the name of its folder."""
    if len(cubes) < 2:
        raise InputError("a comparison needs the folders of at least two runs")
    places = Counter(
        cube.output.path.resolve() if cube.output.path else cube.output.location for cube in cubes
    )
    if twice := [place for place, count in places.items() if count > 1]:
        raise InputError(f"{twice[0]}: this run is given twice")
    loops = [cube for cube in cubes if cube.layout.is_closed_loop]
    if 0 < len(loops) < len(cubes):
        other = next(cube for cube in cubes if not cube.layout.is_closed_loop)
        raise InputError(
            f"{loops[0].output.shown} is a closed loop, but {other.output.shown} is a study of "
            "single fits; they have no metric in common, so compare runs of one kind"
        )
    named = dict(zip(_names(cubes, names), cubes, strict=True))
    results = {name: read_any(cube) for name, cube in named.items()}
    # A run without titles borrows those of the others, so that the same labels share a row.
    borrowed = {k: v for each in reversed(results.values()) for k, v in each.titles.given.items()}
    return Runs(
        named,
        {
            name: each if each.titles.given else replace(each, titles=Titles(borrowed))
            for name, each in results.items()
        },
    )


def _names(cubes: Sequence[Cube], given: Sequence[str]) -> Sequence[str]:
    if not given:
        short = [PurePath(cube.output.location).name for cube in cubes]
        return short if len(set(short)) == len(short) else [cube.output.shown for cube in cubes]
    if len(given) != len(cubes):
        raise InputError(f"--names: there are {len(cubes)} runs, but {len(given)} names")
    if len({name.strip() for name in given} - {""}) < len(given):
        raise InputError("--names: each run needs a name of its own")
    return given
