"""The bookkeeping of a SAM configuration: which parameters exist, and which cells share them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np

from estimators.engine.correlation import reach_of
from estimators.engine.parameters import Block, Correlation, Logarithm, LogDistance, Plain, log_sds
from estimators.parts.constraints import ParameterMap, free_blocks
from estimators.parts.indexing import key_labels, positions, renumbered
from estimators.parts.recruitment import CURVES, HOCKEY_STICK_LABELS, block_labels, curve_parameters
from simstudy.stock.configuration import (
    NO_KEY,
    Configuration,
    FleetConfiguration,
    Keys,
)
from simstudy.stock.constraints import (
    FLEET_PARAMETERS,
    f_state_positions,
    modelled_columns,
    parameter_keys,
)
from simstudy.stock.stock import Stock, overlap


@dataclass(frozen=True)
class FleetStructure:
    """`columns` places the fleet's ages among the stock's; `pair_keys` are for each two ages."""

    name: str
    ages: range | None
    columns: tuple[int, ...]
    timing: float
    settings: FleetConfiguration
    pair_keys: Keys
    reach: int
    has_given_correlations: bool


@dataclass(frozen=True)
class Structure:
    ages: range
    configuration: Configuration
    fleets: tuple[FleetStructure, ...]
    maps: tuple[ParameterMap, ...]

    @staticmethod
    def of(stock: Stock) -> "Structure":
        settings = stock.configuration
        fleets = tuple(
            _FleetShape(
                fleet.name,
                fleet.ages,
                fleet.timing,
                reach_of(fleet.values > 0) if own.correlation == "ar" else 1,
                modelled_columns(stock.ages, settings, fleet, number)
                if own.correlation == "unstructured"
                else (),
                fleet.correlations is not None,
            )
            for number, (fleet, own) in enumerate(zip(stock.fleets, settings.fleets, strict=True))
        )
        maps: tuple[ParameterMap, ...] = ()
        if settings.constraints:
            keys = parameter_keys(stock.ages, settings, stock.fleets)
            names = sorted({each.parameter for each in settings.constraints})
            maps = tuple(ParameterMap.of(name, keys[name], settings.constraints) for name in names)
        return _structure(stock.ages, settings, fleets, maps)

    @cached_property
    def f_keys(self) -> Keys:
        return renumbered([self.configuration.f_keys])[0]

    @cached_property
    def fished(self) -> tuple[int, ...]:
        return tuple(age for age, key in enumerate(self.f_keys) if key != NO_KEY)

    @cached_property
    def f_state_ages(self) -> list[int]:
        return f_state_positions(self.f_keys)

    @cached_property
    def f_sd_keys(self) -> Keys:
        return renumbered([tuple(self.configuration.f_sd_keys[a] for a in self.f_state_ages)])[0]

    @cached_property
    def n_sd_keys(self) -> Keys:
        return renumbered([self.configuration.n_sd_keys])[0]

    @cached_property
    def scale_keys(self) -> tuple[Keys, ...]:
        return renumbered(self.configuration.scale_keys)

    @property
    def fbar(self) -> slice:
        first, last = self.configuration.fbar_ages
        return overlap(range(first, last + 1), self.ages)

    @cached_property
    def terms(self) -> dict[str, tuple[int, ...]]:
        """The fleets of each distribution. Independent ones share one, which compiles faster."""
        terms: dict[str, tuple[int, ...]] = {}
        for number, fleet in enumerate(self.fleets):
            is_correlated = (
                fleet.settings.correlation != "independent" or fleet.has_given_correlations
            )
            name = f"fleet {number}" if is_correlated else "fleets"
            terms[name] = (*terms.get(name, ()), number)
        return terms

    @cached_property
    def places(self) -> list[tuple[str, slice]]:
        """For each fleet, its term and its cells there."""
        places = {}
        for name, numbers in self.terms.items():
            start = 0
            for number in numbers:
                places[number] = (
                    name,
                    slice(start, start := start + len(self.fleets[number].columns)),
                )
        return [places[number] for number in range(len(self.fleets))]

    @cached_property
    def gaps_matter(self) -> bool:
        settings = self.configuration.fleets
        return any(each.heavy_tail or max(each.variance_link_keys) != NO_KEY for each in settings)

    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        """SAM's free parameters, under its names and in its order."""
        return tuple(free_blocks(self._all_parameters(), self.maps))

    def _all_parameters(self) -> tuple[Block, ...]:
        settings = self.configuration

        def by_fleet(keys: str) -> tuple[str, ...]:
            return key_labels([(f.name, f.ages, getattr(f.settings, keys)) for f in self.fleets])

        f_sd_by_age = tuple(NO_KEY if k == NO_KEY else self.f_sd_keys[k] for k in self.f_keys)
        is_linked = bool(by_fleet("variance_link_keys"))
        has_rho = settings.f_correlation != "independent" and max(self.f_keys) > 0
        least_rho = -1 / max(max(self.f_keys), 1) if settings.f_correlation != "ar1" else -1
        rho_link = Correlation((float(np.arctanh(least_rho + 2e-6)), 7.0))
        observation_sds = log_sds("logSdLogObs", by_fleet("sd_keys"))
        return (
            Block("logFpar", by_fleet("catchability_keys")),
            Block("logQpow", by_fleet("power_keys")),
            log_sds("logSdLogFsta", key_labels([("", self.ages, f_sd_by_age)])),
            log_sds("logSdLogN", key_labels([("", self.ages, self.n_sd_keys)])),
            # Under the link these are the logs of a variance's factor, with no natural scale.
            replace(observation_sds, link=Plain((-40, 40))) if is_linked else observation_sds,
            Block("transfIRARdist", by_fleet("gap_keys"), LogDistance(), dispersion=True),
            Block("sigmaObsParUS", self._pair_labels(), Plain((-50, 50)), dispersion=True),
            *self._recruitment_parameters(),
            Block("itrans_rho", ("",) * has_rho, rho_link, dispersion=True),
            Block("logScale", self._scale_labels()),
            Block("predVarObs", by_fleet("variance_link_keys"), Logarithm(0.5, 1e-7), True),
        )

    def _recruitment_parameters(self) -> Sequence[Block]:
        settings = self.configuration
        if settings.recruitment in HOCKEY_STICK_LABELS:
            return [Block("rec_pars", HOCKEY_STICK_LABELS[settings.recruitment])]
        if settings.recruitment in CURVES:
            return curve_parameters("rec_pars")
        if settings.recruitment == "constant":
            return [Block("rec_pars", block_labels(settings.recruitment_breaks))]
        return []

    def _pair_labels(self) -> tuple[str, ...]:
        return tuple(
            f"{fleet.name} ages {fleet.ages[column]},{fleet.ages[row]}"
            for fleet in self.fleets
            if fleet.ages and fleet.settings.correlation == "unstructured"
            for key, row, column in zip(
                fleet.pair_keys, *np.tril_indices(len(fleet.ages), -1), strict=True
            )
            if key != NO_KEY
        )

    def _scale_labels(self) -> tuple[str, ...]:
        rows = zip(self.configuration.scaled_years, self.scale_keys, strict=True)
        return key_labels([(str(year), self.ages, keys) for year, keys in rows])


class _FleetShape(NamedTuple):
    """What the model takes from a fleet's data. `paired` columns have unstructured errors."""

    name: str
    ages: range | None
    timing: float
    reach: int
    paired: Keys
    has_given_correlations: bool


@lru_cache(maxsize=64)
def _structure(
    ages: range,
    configuration: Configuration,
    fleets: tuple[_FleetShape, ...],
    maps: tuple[ParameterMap, ...],
) -> Structure:
    settings = configuration.fleets
    for keys in FLEET_PARAMETERS.values():
        rows = zip(settings, renumbered([getattr(each, keys) for each in settings]), strict=True)
        settings = tuple(replace(each, **{keys: row}) for each, row in rows)  # type: ignore[arg-type]
    structures, pairs = [], count()
    for fleet, own in zip(fleets, settings, strict=True):
        columns = positions(fleet.ages or ages[:1], ages)
        pair_keys = tuple(
            next(pairs) if row in fleet.paired and column in fleet.paired else NO_KEY
            for row, column in zip(
                *np.tril_indices(len(columns) * bool(fleet.paired), -1), strict=True
            )
        )
        structures.append(
            FleetStructure(
                fleet.name,
                fleet.ages,
                columns,
                fleet.timing,
                own,
                pair_keys,
                fleet.reach,
                fleet.has_given_correlations,
            )
        )
    return Structure(ages, configuration, tuple(structures), maps)
