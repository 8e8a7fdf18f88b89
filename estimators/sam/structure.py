"""The bookkeeping of a SAM configuration: which parameters exist, and which cells share them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np

from estimators.engine.distributions.correlation import reach_of
from estimators.engine.model.declaration import hashed_once
from estimators.engine.model.parameters import Block, Logarithm, LogDistance, Plain, log_sds
from estimators.parts.estimates import age_columns
from estimators.parts.fishing import FWalks, SeparableF
from estimators.parts.indexing import ParameterMap, free_blocks, key_labels, positions, renumbered
from estimators.sam.biology import BiologyModel
from estimators.sam.fleets import FLEET_MODELS, CatchAtAge, FleetModel
from estimators.sam.likelihood_option import LOGNORMAL, NamedLikelihood, SurveyLikelihood
from estimators.sam.likelihoods import FleetTerm, SumOverAges, SumOverFleets
from estimators.sam.recruitment import Recruitment, recruitment_of
from estimators.sam.tags import TagTerm
from simstudy.stock.configuration import FROM_THE_CATCH, NO_KEY, Configuration, Keys
from simstudy.stock.constraints import (
    FLEET_PARAMETERS,
    keys_in_use,
    modelled_columns,
    parameter_keys,
)
from simstudy.stock.fleet import FleetKind
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock


@hashed_once
@dataclass(frozen=True)
class Structure:
    """The shape of a SAM model. It `is_by_fleet` with several catch fleets, or a sum of them."""

    ages: range
    configuration: Configuration
    fleets: tuple[FleetModel, ...]
    terms: tuple[FleetTerm, ...]
    maps: tuple[ParameterMap, ...]
    is_by_fleet: bool
    tags: TagTerm | None

    @staticmethod
    def of(stock: Stock, survey_likelihood: SurveyLikelihood) -> "Structure":
        settings, likelihoods = stock.configuration, survey_likelihood.by_fleet(stock)
        modelled: Sequence[Keys] = [()] * len(stock.fleets)
        if any(fleet.correlation == "unstructured" for fleet in settings.fleets):
            modelled = modelled_columns(stock.ages, settings, stock.fleets)
        fleets = tuple(
            _FleetShape(
                fleet.kind,
                fleet.name,
                fleet.ages,
                fleet.timing,
                fleet.sum_of,
                likelihood,
                reach_of(~np.isnan(likelihood.transform(fleet.values)))
                if setting.correlation == "ar"
                else 1,
                columns if setting.correlation == "unstructured" else (),
                setting.correlation != "independent" or fleet.correlations is not None,
            )
            for fleet, setting, likelihood, columns in zip(
                stock.fleets, settings.fleets, likelihoods, modelled, strict=True
            )
        )
        maps: tuple[ParameterMap, ...] = ()
        if settings.constraints:
            keys = parameter_keys(stock.ages, settings, stock.fleets)
            names = sorted({constraint.parameter for constraint in settings.constraints})
            maps = tuple(ParameterMap.of(name, keys[name], settings.constraints) for name in names)
        tags = stock.tags and TagTerm.of(stock.tags, stock.ages)
        # Two plug-ins with the same options may have read different files when they were created.
        plugins = tuple([id(likelihood.plugin) for likelihood in likelihoods])
        return _structure(
            stock.ages, settings, fleets, maps, bool(stock.catch_fleets), tags, plugins
        )

    @cached_property
    def f_keys(self) -> tuple[Keys, ...]:
        """For each catch fleet, the keys that give each age its random effect of log F."""
        return renumbered([fishing.keys for fishing in self.configuration.fishing])

    @cached_property
    def f_state_fleets(self) -> Keys:
        """For each random effect of log F, the catch fleet that it belongs to."""
        fleet_of = {key: fleet for fleet, keys in enumerate(self.f_keys) for key in keys}
        return tuple(fleet_of[key] for key in keys_in_use(self.f_keys))

    @cached_property
    def fished(self) -> tuple[int, ...]:
        return tuple(age for age, is_fished in enumerate(self.configuration.is_fished) if is_fished)

    @cached_property
    def fleet_labels(self) -> tuple[str, ...]:
        """The catch fleets' names, where a parameter's label needs them."""
        return tuple(fleet.name * self.is_by_fleet for fleet in self.fleets[: len(self.f_keys)])

    @cached_property
    def f_state_labels(self) -> tuple[str, ...]:
        owners = zip(self.fleet_labels, self.f_keys, strict=True)
        return key_labels([(name, self.ages, keys) for name, keys in owners])

    @cached_property
    def fishing(self) -> FWalks | SeparableF:
        settings = self.configuration
        if settings.f_correlation == "separable":
            return SeparableF(self.f_state_labels)
        return FWalks(self.ages, settings.fishing, self.fleet_labels, settings.f_heavy_tail)

    @cached_property
    def biology(self) -> BiologyModel:
        return BiologyModel.of(self.ages, self.configuration.biology, self.fleet_labels, self.maps)

    @cached_property
    def states_with_first_mean(self) -> tuple[str, ...]:
        """The random effects whose first year is centred on a parameter, not given a flat prior."""
        states = ("log_r", "log_n", *["log_f"] * self.fishing.is_random_walk)
        return states if self.configuration.estimates_first_year else ()

    @cached_property
    def n_sd_keys(self) -> Keys:
        return renumbered([self.configuration.n_sd_keys])[0]

    @cached_property
    def scale_keys(self) -> tuple[Keys, ...]:
        return renumbered(self.configuration.scale_keys)

    @property
    def fbar(self) -> slice:
        return _fbar(self.configuration, self.ages)

    @cached_property
    def recruitment(self) -> Recruitment:
        return recruitment_of(self.configuration, self.ages)

    def gaps_matter(self, term: FleetTerm) -> bool:
        """Whether SAM's treatment of missing observations differs from leaving them out."""
        if _sums_the_catch(term.fleets[0]):
            return True
        return self._has_tails_or_links and term.likelihood == LOGNORMAL

    @cached_property
    def _has_tails_or_links(self) -> bool:
        settings = self.configuration.fleets
        return any(
            setting.heavy_tail or max(setting.variance_link_keys) != NO_KEY for setting in settings
        )

    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        """SAM's free parameters, under its names and in its order."""
        return tuple(free_blocks(self._all_parameters(), self.maps))

    def _all_parameters(self) -> tuple[Block, ...]:
        settings = self.configuration

        def by_fleet(keys: str) -> tuple[str, ...]:
            return key_labels([(f.name, f.ages, getattr(f.settings, keys)) for f in self.fleets])

        of_f = self.fishing.parameters
        is_linked = bool(by_fleet("variance_link_keys"))
        observation_sds = log_sds("logSdLogObs", by_fleet("sd_keys"))
        return (
            Block("logFpar", by_fleet("catchability_keys")),
            Block("logQpow", by_fleet("power_keys")),
            *(block for block in of_f if block.name == "logSdLogFsta"),
            log_sds("logSdLogN", key_labels([("", self.ages, self.n_sd_keys)])),
            # Under the link these are the logs of a variance's factor, with no natural scale.
            replace(observation_sds, link=Plain((-40, 40))) if is_linked else observation_sds,
            Block("transfIRARdist", by_fleet("gap_keys"), LogDistance(), dispersion=True),
            Block("sigmaObsParUS", self._pair_labels(), Plain((-50, 50)), dispersion=True),
            *self.recruitment.parameters,
            *(block for block in of_f if block.name == "itrans_rho"),
            Block("logScale", self._scale_labels()),
            *(self.tags.parameters if self.tags else ()),
            *(block for block in of_f if block.name.startswith("sepF")),
            Block("predVarObs", by_fleet("variance_link_keys"), Logarithm(0.5, 1e-7), True),
            *self.biology.parameters,
            Block("logXtraSd", self._extra_sd_labels(), Plain((-10, 10)), dispersion=True),
            Block("initF", self.f_state_labels * ("log_f" in self.states_with_first_mean)),
            Block("initN", age_columns(self.ages) * settings.estimates_first_year),
        )

    def _extra_sd_labels(self) -> tuple[str, ...]:
        rows = (row[2:] for fleet in self.fleets for row in fleet.settings.extra_sd_keys)
        return tuple(f"key {key}" for key in keys_in_use(rows))

    def _pair_labels(self) -> tuple[str, ...]:
        return tuple(
            f"{term.fleets[0].name} ages {ages[column]},{ages[row]}"
            for term in self.terms
            if term.pair_keys and (ages := term.fleets[0].ages)
            for key, row, column in zip(
                term.pair_keys, *np.tril_indices(len(ages), -1), strict=True
            )
            if key != NO_KEY
        )

    def _scale_labels(self) -> tuple[str, ...]:
        rows = zip(self.configuration.scaled_years, self.scale_keys, strict=True)
        return key_labels([(str(year), self.ages, keys) for year, keys in rows])


class _FleetShape(NamedTuple):
    """What the model takes from a fleet's data. `paired` columns have unstructured errors."""

    kind: FleetKind
    name: str
    ages: range | None
    timing: float
    sum_of: Keys
    likelihood: NamedLikelihood
    reach: int
    paired: Keys
    is_correlated: bool


@lru_cache(maxsize=64)
def _structure(
    ages: range,
    configuration: Configuration,
    fleets: tuple[_FleetShape, ...],
    maps: tuple[ParameterMap, ...],
    is_by_fleet: bool,
    tags: TagTerm | None,
    plugins: tuple[int, ...],
) -> Structure:
    """The identities of the `plugins` tell apart the cache's entries, which hold on to them."""
    settings = configuration.fleets
    for keys in FLEET_PARAMETERS.values():
        rows = zip(
            settings, renumbered([getattr(setting, keys) for setting in settings]), strict=True
        )
        settings = tuple(replace(setting, **{keys: row}) for setting, row in rows)  # type: ignore[arg-type]
    models = tuple(
        FLEET_MODELS[fleet.kind](
            number=number,
            name=fleet.name,
            ages=fleet.ages,
            columns=positions(fleet.ages or ages[:1], ages),
            timing=fleet.timing,
            sum_of=fleet.sum_of,
            fbar=positions(ages[_fbar(configuration, ages)], ages),
            settings=setting,
        )
        for number, (fleet, setting) in enumerate(zip(fleets, settings, strict=True))
    )
    terms = tuple(_terms(fleets, models))
    terms += tuple(_catch_sums(models, terms))
    return Structure(ages, configuration, models, terms, maps, is_by_fleet, tags)


def _fbar(configuration: Configuration, ages: range) -> slice:
    first, last = configuration.fbar_ages
    return overlap(range(first, last + 1), ages)


def _sums_the_catch(fleet: FleetModel) -> bool:
    return bool(fleet.sum_of) or fleet.settings.biomass in FROM_THE_CATCH


def _terms(fleets: Sequence[_FleetShape], models: Sequence[FleetModel]) -> Iterator[FleetTerm]:
    members: dict[str, list[int]] = {}
    for number, fleet in enumerate(fleets):
        shared = "fleets" if fleet.likelihood == LOGNORMAL else "surveys"
        if not _sums_the_catch(models[number]):
            name = f"fleet {number}" if fleet.is_correlated else shared
            members.setdefault(name, []).append(number)
    pairs = count()
    for name, numbers in members.items():
        first = fleets[numbers[0]]
        size = len(models[numbers[0]].columns) * bool(first.paired)
        yield FleetTerm(
            name=name,
            numbers=tuple(numbers),
            fleets=tuple(models[number] for number in numbers),
            likelihood=first.likelihood,
            reach=first.reach,
            pair_keys=tuple(
                next(pairs) if row in first.paired and column in first.paired else NO_KEY
                for row, column in zip(*np.tril_indices(size, -1), strict=True)
            ),
        )


def _catch_sums(models: Sequence[FleetModel], terms: Sequence[FleetTerm]) -> Iterator[FleetTerm]:
    term_of = {number: term for term in terms for number in term.numbers}
    catches = [model.number for model in models if isinstance(model, CatchAtAge)]
    for fleet in filter(_sums_the_catch, models):
        yield (SumOverFleets if fleet.sum_of else SumOverAges)(
            name=f"fleet {fleet.number}",
            numbers=(fleet.number,),
            fleets=(fleet,),
            likelihood=LOGNORMAL,
            reach=1,
            pair_keys=(),
            members=tuple((models[at], term_of[at]) for at in fleet.sum_of or catches),
        )
