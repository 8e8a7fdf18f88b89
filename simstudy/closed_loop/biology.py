"""The true biology of a stored closed loop, derived again for its export.

A cube keeps N and F, but not the weights, maturity and natural mortality that each replicate drew.
Those depend on the seed, the replicate and the operating model, and not on any advice. So each
operating model is projected again without assessments, once for all the cells that share it. The
result counts only if, with the stored N and F, it gives the stored SSB, biomass and catch.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYearAge, Floats
from simstudy.closed_loop.loop import Loop
from simstudy.closed_loop.simulation import LoopSimulation
from simstudy.errors import InputError, RunError, gathered_remarks, listed
from simstudy.files.beside import Location
from simstudy.management import dynamics
from simstudy.management.one_fleet import reported_tables, true_tables
from simstudy.management.world import WithTrueStock
from simstudy.plugins.building import StudyTable, only_registered
from simstudy.protocols.estimate import Status
from simstudy.runner.preparation import cells_in
from simstudy.runner.replay import stored_study
from simstudy.stock.stock import Stock
from simstudy.store.cube import BatchValues, Cube, read_batch
from simstudy.store.layout import Batch
from simstudy.store.netcdf import Derived
from simstudy.store.schema import VARIABLES, Variable
from simstudy.store.upgrade.studies import differing_data, with_windows_once
from simstudy.study.changes import OF_THE_STOCK, counterparts, stored_design
from simstudy.study.design import Cell, canonical
from simstudy.study.loading import load_study
from simstudy.waiting import announce

_STORED = ("truth", "true_n_at_age", "true_f_at_age", "true_scale")
# An operating model's fit may stop elsewhere on another processor, which moves modelled biology.
_TOLERANCE = 5e-3
_NEEDS_STUDY = "give the study file with --study"


def _by_age(long_name: str, units: str = "1") -> Variable:
    return Variable(long_name, units, ("year", "age"))


_OF_THE_CATCH = {
    "catch_weight": VARIABLES["catch_weight"],
    "landed_fraction": _by_age("share of the catch in numbers that is landed"),
    "landed_weight": _by_age("mean weight in the landings", "the stock's weight"),
    "discard_weight": _by_age("mean weight in the discards", "the stock's weight"),
}
_VARIABLES = {
    "natural_mortality": VARIABLES["true_natural_mortality"],
    **{name: VARIABLES[name] for name in ("maturity", "stock_weight")},
    **{name: VARIABLES[name] for name in ("f_before_spawning", "m_before_spawning")},
    **_OF_THE_CATCH,
    "is_fbar_age": _by_age("1 at the ages of Fbar"),
    "is_plus_group": _by_age("1 at the oldest age, if that is a plus group"),
    "reported_share": _by_age("share of the catch in numbers that is reported"),
    **{
        f"reported_{name}": replace(variable, long_name=f"{variable.long_name}, as reported")
        for name, variable in _OF_THE_CATCH.items()
    },
}


class StoredBiology:
    """`study` is the run's study file and `stock` its stock, if the cube cannot lead to them."""

    def __init__(self, cube: Cube, study: Location | None, stock: Location | Stock | None) -> None:
        self.cube, self._study, self._stock = cube, study, stock
        self._has_fleets = bool(json.loads(cube.attributes["inputs"]).get("catch_fleets"))
        design = stored_design(with_windows_once(cube.study), cube.kind.sides)
        # With one fleet, the stored catch scale says all that there is to say of misreporting.
        parts = ("truth", "changes", *(["misreporting"] if self._has_fleets else []))
        tables = ((cell, design.table("operating_model", cell)) for cell in design.cells())
        self._worlds = {
            cell: canonical({part: table[part] for part in parts if part in table})
            for cell, table in tables
        }
        worlds = np.reshape(list(self._worlds.values()), design.shape)
        self._factors = tuple(
            factor
            for axis, factor in enumerate(cube.layout.factors)
            if (worlds != worlds.take([0], axis)).any()
        )

    def blocks(self) -> Iterator[Derived]:
        layout = self.cube.layout
        for _, batches in groupby(layout.batches(), lambda batch: batch.region["replicate"].start):
            yield from self._of_same_replicates(list(batches))
        self.cube.confirm_unmoved()

    def _of_same_replicates(self, batches: list[Batch]) -> Iterator[Derived]:
        layout, projections = self.cube.layout, {}
        replicates = layout.within(batches[0].region)["replicate"]
        shape = (*(layout.sizes[f] for f in self._factors), replicates.stop - replicates.start)
        shared: dict[str, Floats] = {}
        for batch in batches:
            values = read_batch(self.cube, batch, only=_STORED).trimmed()
            status, reported = values["status"], dict[str, Floats]()
            starts = [values.batch.region[dim].start for dim in layout.fit_dims]
            for position in map(tuple, np.argwhere(status == Status.CONVERGED)):
                *cell, replicate = np.add(position, starts).tolist()
                if (key := (self._worlds[tuple(cell)], replicate)) not in projections:
                    projections[key] = self._projected(tuple(cell), replicate + 1)
                projection = projections[key]
                self._confirm(projection.tables, values, position, replicate + 1)
                levels = (cell[layout.factors.index(factor)] for factor in self._factors)
                _put(shared, shape, (*levels, position[-1]), projection.tables)
                if self._has_fleets:
                    tables = projection.reported(values["true_scale"][position])
                    _put(reported, status.shape, position, tables)
            for name, array in reported.items():
                yield Derived(name, _VARIABLES[name], layout.factors, values.batch.region, array)
        for name, array in shared.items():
            yield Derived(name, _VARIABLES[name], self._factors, {"replicate": replicates}, array)

    def _projected(self, cell: Cell, replicate: int) -> "_Projection":
        try:
            return _Projection(self._loop_of(cell, replicate))
        except (InputError, RunError):
            raise
        except Exception as error:
            raise RunError(f"the operating model raised {type(error).__name__}: {error}") from None

    @cached_property
    def _loop_of(self) -> Callable[[Cell, int], Loop]:
        stock = self._found_stock()
        announce("Projecting each replicate again, without assessments, to export its biology.")
        with gathered_remarks(silent=True):
            if self._study:
                keys = dict.fromkeys(key for key in OF_THE_STOCK if key != "stock")
                study = stored_study(self.cube, self._study, stock, **keys)  # type: ignore[arg-type]
                cells_in(self.cube, study)
                cells = counterparts(study, self.cube.study)
            else:
                worlds = list(dict.fromkeys(self._worlds.values()))
                cells = {cell: (worlds.index(world), 0, 0) for cell, world in self._worlds.items()}
                with only_registered(f"an operating model has Python plug-ins; {_NEEDS_STUDY}"):
                    study = load_study(self._study_of(worlds), stock=stock)
        if parts := differing_data(study.stock, json.loads(self.cube.attributes["data_hashes"])):
            raise InputError(
                f"the stock's data are no longer those of the run, and differ in {listed(parts)}; "
                "give the run's own with --stock"
            )
        simulation = LoopSimulation(study)
        return lambda cell, replicate: simulation.loop(cells[cell], replicate)

    def _found_stock(self) -> Location | Stock:
        stored = self.cube.study["stock"]
        is_built_in = json.loads(self.cube.attributes["inputs"])["built_in"]
        if self._stock is None and not (is_built_in or Path(stored).exists()):
            raise InputError(f"the run's stock {stored} is not there; give its place with --stock")
        return self._stock or stored

    def _study_of(self, worlds: list[str]) -> StudyTable:
        """A study of those operating models alone, which needs no plug-in of the other sides."""
        files = json.loads(self.cube.attributes["plugin_hashes"])
        if read := [name for name in files if any(Path(name).name in world for world in worlds)]:
            raise InputError(f"an operating model reads {listed(read)}; {_NEEDS_STUDY}")
        stored = self.cube.study
        return {
            **{key: stored[key] for key in OF_THE_STOCK if stored.get(key)},
            **({"stock": self._stock} if isinstance(self._stock, str | Path) else {}),
            "seed": stored["seed"],
            "closed_loop": stored["closed_loop"],
            "operating_models": {f"world-{at}": json.loads(w) for at, w in enumerate(worlds, 1)},
            "estimators": {"perfect": {"model": "perfect"}},
            "management": {"ices": {}},
        }

    def _confirm(
        self,
        tables: Mapping[str, ByYearAge],
        values: BatchValues,
        position: tuple[int, ...],
        replicate: int,
    ) -> None:
        # A cube may hold NaN for the first year's F at an age that is never fished.
        n, f = (np.nan_to_num(values[f"true_{name}_at_age"][position].T) for name in "nf")
        by_age = {name: table.T for name, table in tables.items()}
        m, weight = by_age["natural_mortality"], by_age["stock_weight"]
        spawning = dynamics.spawning_weight(
            by_age["maturity"] * weight, by_age["m_before_spawning"] * m
        )
        catch = dynamics.catch_numbers(n, f, np.maximum(f + m, dynamics.LEAST_Z))
        derived = {
            "ssb": dynamics.ssb(n, by_age["f_before_spawning"] * f, spawning),
            "total_biomass": (n * weight).sum(axis=0),
            "catch": np.nansum(catch * by_age["catch_weight"], axis=0),
        }
        labels = self.cube.layout.labels
        for name, series in derived.items():
            stored = values["truth"][position][labels["quantity"].index(name)]
            is_off = ~np.isclose(series, stored, rtol=_TOLERANCE, atol=0) & np.isfinite(stored)
            for row in np.flatnonzero(is_off):
                raise InputError(
                    f"the operating model no longer gives the stored truth: in replicate "
                    f"{replicate}, {name} in {labels['year'][row]} was {stored[row]:.6g}, and is "
                    f"now {series[row]:.6g}; run the study again with --redo-changed"
                )


class _Projection:
    """One replicate of one operating model, fished at its last real Fbar."""

    def __init__(self, loop: Loop) -> None:
        if not isinstance(world := loop.world, WithTrueStock):
            raise InputError("its operating model does not give its `true_stock`")
        loop.fish_unmanaged()
        self._loop, self._stock = loop, world.true_stock
        self.tables = true_tables(self._stock, world.quantities)

    def reported(self, true_scale: ByYearAge) -> dict[str, ByYearAge]:
        scale = self._loop.fleet_scale(true_scale)
        return reported_tables(self._stock, self._loop.world.quantities, scale)


def _put(
    arrays: dict[str, Floats],
    shape: tuple[int, ...],
    position: tuple[int, ...],
    tables: Mapping[str, ByYearAge],
) -> None:
    for name, table in tables.items():
        if name not in arrays:
            arrays[name] = np.full((*shape, *table.shape), np.nan)
        arrays[name][position] = table
