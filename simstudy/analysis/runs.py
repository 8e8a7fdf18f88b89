"""Several runs read together: their one table, and how their studies differ."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import pandas as pd

from simstudy.analysis.any_study import AnyResults, read_any
from simstudy.analysis.titles import Titles
from simstudy.closed_loop.procedure import LoopSettings
from simstudy.errors import InputError
from simstudy.management.projection import ForecastSettings
from simstudy.plugins.options import option_defaults
from simstudy.remarks import listed
from simstudy.store.cube import Cube
from simstudy.study.changes import OF_THE_STOCK
from simstudy.study.defaults import Defaults, whole
from simstudy.study.design import canonical, sides_of

_OF_ALL_ROWS = {"interval": "marginal", "period": "all"}
_STOCK = "the stock"
_NOT_SETTINGS = ("title", "description", "stock")
_MEANINGS = {
    "closed_loop.years": "the number of managed years",
    "peels": "the number of retrospective peels",
}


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
        studies = {name: _settings(cube) for name, cube in self.cubes.items()}
        # The same data may have been read from other places.
        if len({cube.attributes["data_hash"] for cube in self.cubes.values()}) == 1:
            for settings in studies.values():
                for what in [w for w in settings if w.split(".")[0] in (_STOCK, *OF_THE_STOCK)]:
                    del settings[what]
        for what in dict.fromkeys(what for settings in studies.values() for what in settings):
            runs: dict[str, list[str]] = {}
            for name, settings in studies.items():
                runs.setdefault(settings.get(what, "absent"), []).append(name)
            if len(runs) > 1:
                values = "; ".join(f"{value} in {listed(names)}" for value, names in runs.items())
                yield f"The runs differ in {what}: {values}."


def _settings(cube: Cube) -> dict[str, str]:
    """Every setting of a run's study as text, by its name in a sentence, and what it was run on."""
    study, attributes = dict(cube.study), cube.attributes
    defaults = Defaults(study.get("closed_loop"))
    settings: dict[str, Any] = {}
    if "closed_loop" in study:
        study["closed_loop"] = {**option_defaults(LoopSettings), **study["closed_loop"]}
        forecast = study["closed_loop"]["forecast"]
        study["closed_loop"]["forecast"] = {**option_defaults(ForecastSettings), **forecast}
    for side, section in sides_of(study).items():
        for label, table in study.pop(section).items():
            stated = {k: v for k, v in defaults.left_out(side, table).items() if v != {}}
            # Even this default replaces a catch scale that the truth's model has fitted.
            if "misreporting" in table and "model" in stated.get("truth", {}):
                stated.setdefault("misreporting", "none")
            settings[f"the options of the {side.replace('_', ' ')} “{label}”"] = stated
    for label, table in study.pop("metrics", {}).items():
        settings[f"the options of the metric “{label}”"] = table
    for name, levels in study.pop("factors").items():
        is_plain = all(str(level) == label for label, level in levels.items())
        settings[f"the levels of {name}"] = (
            sorted(levels.values(), key=canonical) if is_plain else levels
        )
    facts = {key: value for key, value in study.items() if key not in _NOT_SETTINGS and value != ""}
    facts["replicates"] = cube.layout.sizes["replicate"]
    facts["the version of simstudy"] = attributes["simstudy_version"]
    for key, value in _flattened(facts):
        settings[_MEANINGS.get(key, key)] = value
    texts = {
        what: "the defaults" if value == {} else canonical(whole(value))
        for what, value in settings.items()
    }
    # Two stocks may have one name.
    stock = f"{attributes['stock_name']} (data {attributes['data_hash'][:8]})"
    return {_STOCK: stock} | texts


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value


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
        # As few of the last folders as tell the runs apart.
        paths = [PurePath(os.path.normpath(cube.output.location)).parts[1:] for cube in cubes]
        for count in range(1, max(map(len, paths)) + 1):
            if len({*(names := ["/".join(parts[-count:]) for parts in paths])}) == len(paths):
                return names
        return [f"run {number}" for number in range(1, len(cubes) + 1)]
    if len(given) != len(cubes):
        raise InputError(f"--names: there are {len(cubes)} runs, but {len(given)} names")
    if len({name.strip() for name in given} - {""}) < len(given):
        raise InputError("--names: each run needs a name of its own")
    return given
