"""A stock that has only numbers at age, as one of totals and age compositions for WHAM.

Each fleet's total and composition are those of its numbers at age: the catch's total is in weight,
and a survey's in numbers. All numbers at age are random effects, independent, about a constant mean
recruitment. The compositions are logistic normal, with zeros as missing and an estimated variance
for each fleet. The total catch has a CV of 0.1, and each survey's error is estimated.

Each fleet has one selectivity by age. It is 1 at the middle one of the fleet's ages, and may be far
above 1 at others, so that no estimate runs to a bound and no fully selected age has to be known.
Ages are tied as SAM's configuration ties their F or their catchability, and the catch's two oldest
are always tied. A year without catch has the F of the year before. Nothing else depends on the
values of the data, except on which ages are ever seen, so the peels and the replicates of a stock
share one model.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from simstudy.arrays import ByYear, ByYearAge
from simstudy.errors import InputError
from simstudy.files.wham import defaults
from simstudy.files.wham.structure import (
    Catchability,
    Element,
    FixedF,
    FleetModel,
    Numbers,
    SelectivityBlock,
    Structure,
    WhamConfiguration,
)
from simstudy.stock.configuration import NO_KEY, FleetConfiguration
from simstudy.stock.fleet import Design, Fleet
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock

CATCH_CV, START_OF_SURVEY_CV, SAMPLE_SIZE = 0.1, 0.3, 100.0
# These bounds are so far off that the logits are in effect logs, whatever the units of an index.
MOST_SELECTIVITY, MOST_CATCHABILITY = 1e4, 1e9
_OF_THE_STOCK = ("ssb", "total", "numbers", "fishable")


def with_totals_and_compositions(stock: Stock) -> Stock:
    """Give each fleet a design, and the stock WHAM's structure beside SAM's configuration."""
    if faults := [f"WHAM cannot be fitted to {stock.name}: {fault}" for fault in _obstacles(stock)]:
        raise InputError(*faults)
    first = len(stock.fishing_fleets)
    positions = [*range(first), *(first + at for at in stock.survey_positions)]
    models, blocks, fleets = {}, {}, []
    for at, (position, fleet) in enumerate(zip(positions, stock.fleets, strict=True)):
        design = _design(stock, at, position)
        fleets.append(replace(fleet, design=design))
        models[position] = _fleet_model(fleet, design)
        if fleet.is_catch:
            models[position] = replace(models[position], fixed_f=_f_without_catch(stock, at))
        blocks[position] = _block(stock, at, position)
    # A survey that is left out keeps its place, since options list the surveys and blocks in order.
    for at, name in stock.left_out.items():
        models[first + at] = FleetModel(name=name, catchability=Catchability(logit=Element()))
        blocks[first + at] = _flat_block(stock.ages)
    first_year = defaults.first_year("age-specific-fe", stock.ages)
    structure = Structure(
        fleets=tuple(models[position] for position in sorted(models)),
        blocks=tuple(blocks[position] for position in sorted(blocks)),
        numbers=Numbers(
            random="all",
            curve=defaults.recruitment_curve("constant", first_year.elements[0].value, True),
            log_sds=defaults.numbers_sds("all", stock.ages),
        ),
        first_year=first_year,
    )
    sams = stock.configuration.common_fields()
    stock = replace(stock, configuration=WhamConfiguration(**sams, structure=structure))
    if stock.m_factor is not None:
        known = stock.natural_mortality * stock.m_factor[:, None]
        stock = replace(stock, natural_mortality=known, m_factor=None)
    return stock.with_fleets(fleets)


def _obstacles(stock: Stock) -> Iterator[str]:
    configuration = stock.configuration
    if any(fleet.design for fleet in stock.fleets):
        yield "it has been given to another family, and so has lost WHAM's structure"
    if stock.tags:
        yield "it has tag recaptures; set use_tags = false to do without them"
    for summed in stock.catch_sums:
        yield f"{summed.name!r} is a sum of several fleets' catch; give each fleet its own catch"
    if not configuration.plus_group:
        yield "its oldest age is not a plus group, as WHAM's always is; set $maxAgePlusGroup to 1"
    for fleet, settings in zip(stock.fishing_fleets, configuration.fleets, strict=False):
        if fleet.ages and settings.plus_group and fleet.ages[-1] < stock.ages[-1]:
            yield f"the plus group of {fleet.name!r} is not the stock's; give all the same last age"
    if configuration.scaled_years:
        yield (
            "its configuration estimates catch scales, which WHAM lacks; set $noScaledYears to 0, "
            "or use a model that adds a catch scale to WHAM"
        )
    for table in sorted(configuration.modelled_tables):
        values = stock.by_fleet(table) if table == "catch_weight" else getattr(stock, table)
        if np.isnan(values[: stock.last_catch_row + 1 if table == "catch_weight" else None]).any():
            yield (
                f"its {table.replace('_', ' ')} is modelled and has gaps, but WHAM takes it as "
                "known; fill the gaps"
            )
    names = [fleet.name for fleet in stock.fleets]
    for name in sorted({name for name in names if names.count(name) > 1}):
        yield f"two fleets are named {name!r}; rename one"
    for survey, settings in zip(stock.surveys, stock.survey_settings, strict=True):
        if cause := _obstacle_of_survey(stock, survey, settings):
            yield f"{survey.name!r} {cause}; leave it out with the option without_surveys"


def _obstacle_of_survey(stock: Stock, survey: Fleet, settings: FleetConfiguration) -> str:
    if survey.ages is not None:
        is_early = settings.plus_group and survey.ages[-1] < stock.ages[-1]
        is_empty = is_early and not (survey.values[:, -1] > 0).any()
        return f"has a plus group of its own at age {survey.ages[-1]}, which is empty" * is_empty
    if settings.biomass not in _OF_THE_STOCK:
        subject = "Fbar" if settings.biomass == "fbar" else "the catch"
        return f"is an index of {subject}, and WHAM's indices are all of the stock"
    if settings.biomass == "fishable" and stock.catch_fleets:
        return "is an index of the biomass that several fleets can fish, which WHAM lacks"
    return ""


def _design(stock: Stock, at: int, block: int) -> Design:
    fleet, kind = stock.fleets[at], stock.configuration.fleets[at].biomass
    rows, count = overlap(fleet.years, stock.years), len(fleet.years)
    weights, timing = _weights_and_timing(stock, at)
    weights = np.nan_to_num(weights[rows])
    is_counted = fleet.values > 0
    is_aged = is_counted.sum(axis=1) >= 2
    if fleet.ages is not None:
        is_counted &= weights[:, overlap(fleet.ages, stock.ages)] > 0
    total_sd = defaults.log_sd_of(CATCH_CV if fleet.is_catch else START_OF_SURVEY_CV)
    is_fishable = fleet.ages is None and kind == "fishable"
    return Design(
        total_sd=np.where(is_counted.any(axis=1), total_sd, np.nan),
        sample_size=np.where(is_aged, SAMPLE_SIZE, 0.0),
        total_weights=weights,
        share_weights=np.ones(weights.shape),
        share_total=np.ones(count),
        timing=timing[rows],
        blocks=np.full(count, 0 if is_fishable else block),
    )


def _weights_and_timing(stock: Stock, at: int) -> tuple[ByYearAge, ByYear]:
    fleet, count = stock.fleets[at], len(stock.years)
    if fleet.is_catch:
        return stock.by_fleet("catch_weight")[:, at], np.zeros(count)
    match None if fleet.ages else stock.configuration.fleets[at].biomass:
        case "ssb":
            # WHAM has one time of spawning for F and M and for all ages.
            before = np.nan_to_num(stock.f_before_spawning + stock.m_before_spawning) / 2
            return stock.maturity * stock.stock_weight, before.mean(axis=1)
        case "fishable":
            return stock.catch_weight, np.full(count, 0.5)
        case "total":
            return stock.stock_weight, np.full(count, fleet.timing)
    return np.ones(stock.shape), np.full(count, fleet.timing)


def _fleet_model(fleet: Fleet, design: Design) -> FleetModel:
    size = float(design.sample_size.max(initial=0))
    model = FleetModel(
        name=fleet.name,
        likelihood="logistic-normal-miss0",
        dispersion=defaults.dispersion("logistic-normal-miss0", fleet.name, fleet.is_catch, size),
    )
    if fleet.is_catch:
        return model
    logit = Element(defaults.logit(0.3, 0, MOST_CATCHABILITY), "logit_q", fleet.name)
    return replace(
        model,
        log_sd_scale=Element(0.0, "log_index_sig_scale", fleet.name),
        catchability=Catchability(logit=logit, upper=MOST_CATCHABILITY),
    )


def _f_without_catch(stock: Stock, at: int) -> tuple[FixedF, ...]:
    """A year without catch takes the F of the year before, or else that of the first catch."""
    is_caught = stock.has_catch_by_fleet[:, at]
    is_tied = ~is_caught | (np.arange(len(is_caught)) <= is_caught.argmax())
    return tuple(FixedF(stock.years[row], 0.0, True) for row in np.flatnonzero(is_tied)[1:])


def _flat_block(ages: range) -> SelectivityBlock:
    lower, upper = defaults.default_bounds("age-specific", ages)
    logits = (Element(math.inf),) * len(ages)
    return SelectivityBlock(form="age-specific", logits=logits, lower=lower, upper=upper)


def _block(stock: Stock, at: int, position: int) -> SelectivityBlock:
    if stock.fleets[at].ages is None:
        return _flat_block(stock.ages)
    groups = _tied_ages(stock, at)
    seen = sorted(age for group in groups for age in group)
    full = defaults.logit(1, 0, MOST_SELECTIVITY)
    by_age: dict[int, Element] = {}
    for group in groups:
        words = f"age {group[0]}" if len(group) == 1 else f"ages {', '.join(map(str, group))}"
        is_free = seen[len(seen) // 2] not in group
        own = defaults.element("logit_selpars", f"block {position + 1}, {words}", is_free, full)
        by_age |= dict.fromkeys(group, own)
    if stock.configuration.fleets[at].plus_group:
        by_age |= dict.fromkeys(range(seen[-1], stock.ages.stop), by_age[seen[-1]])
    return SelectivityBlock(
        form="age-specific",
        logits=tuple(by_age.get(age, Element(-math.inf)) for age in stock.ages),
        lower=(0.0,) * len(stock.ages),
        upper=(MOST_SELECTIVITY,) * len(stock.ages),
    )


def _tied_ages(stock: Stock, at: int) -> list[list[int]]:
    """The ages that the fleet ever sees, in groups that share a selectivity."""
    fleet, configuration = stock.fleets[at], stock.configuration
    assert fleet.ages is not None
    if fleet.is_catch:
        keys = dict(zip(stock.ages, configuration.fishing[at].keys, strict=True))
        keys[stock.ages[-1]] = keys[stock.ages[-2:][0]]
    else:
        keys = dict(zip(fleet.ages, configuration.fleets[at].catchability_keys, strict=True))
    groups: dict[tuple[int, int], list[int]] = {}
    for age, is_seen in zip(fleet.ages, np.asarray((fleet.values > 0).any(axis=0)), strict=True):
        if is_seen:
            groups.setdefault((keys[age], age if keys[age] == NO_KEY else 0), []).append(age)
    return list(groups.values())
