"""The surveys of an `FLIndices`, an `FLIndex` or an `FLIndexBiomass`.

As in FLSAM and FLfse, the slot `index` is the survey, and its ages tell what kind it is: one whose
only age is `all` or -1 is a biomass index.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simstudy.arrays import ByYearAge
from simstudy.errors import Faults, note, warn
from simstudy.files.assembly import observed, survey_name
from simstudy.files.flr.quants import Limits, Quant, read_quant, refuse_further_dimensions
from simstudy.files.r_objects import Held, printable
from simstudy.limits import check_limit
from simstudy.stock.fleet import Fleet

INDEX_CLASSES = ("FLIndex", "FLIndexBiomass")
_OF_NUMBERS = ("number", "numbers", "con")
_OF_BIOMASS = ("biomass", "ssb")


@dataclass(frozen=True, eq=False)
class Index:
    """A survey, with the object that it came from. A biomass index may not be `timed`."""

    fleet: Fleet
    held: Held
    limits: Limits
    is_timed: bool

    @property
    def has_plus_group(self) -> bool:
        return self.fleet.ages is not None and self.limits.has_plus_group(self.fleet.ages)


def read_indices(sources: Sequence[Held], *, weighted: bool) -> list[Index]:
    """Read single indices and lists of them. If they are `weighted`, `index.var` is the weight."""
    faults = Faults()
    indices: list[Index] = []
    members = [member for source in sources for member in _members(source)]
    check_limit("surveys", len(members), sources[0].place)
    for label, held in members:
        with faults.gathering():
            if held.r_class not in INDEX_CLASSES:
                raise held.fault("it must be an FLIndex or an FLIndexBiomass")
            own_name = "".join(held.value.attribute("name").strings[:1])
            names = (printable(text) for text in (label, own_name, held.name))
            name = next((text for text in names if text not in ("", "NA")), "survey")
            earlier = [index.fleet.name for index in indices]
            indices.append(_read_index(held, survey_name(name, earlier), weighted))
    faults.raise_any()
    return indices


def _members(source: Held) -> Iterator[tuple[str, Held]]:
    if source.r_class in INDEX_CLASSES:
        yield "", source
    elif source.value.kind == "list" and source.value.value:
        yield from source.elements()
    else:
        raise source.fault("it holds no index")


def _read_index(held: Held, name: str, weighted: bool) -> Index:
    refuse_further_dimensions(held)
    whole, limits = read_quant(held.slot("index")), Limits(held)
    _check_type(held, whole)
    years = limits.narrowed(whole.years, "years", "minyear", "maxyear")
    ages = limits.narrowed(whole.ages, "ages", "min", "max") if whole.ages else None
    index = whole.within(years, ages)
    if not (index.values > 0).any():
        raise index.held.fault(
            "it holds no value above zero; if the survey is kept as catch.n and effort, set the "
            "index to their ratio in R"
        )
    _warn_if_not_per_effort(held, whole)
    timing = _timing(limits, is_needed=ages is not None)
    fleet = observed(Fleet.survey(name, years, ages, index.values, timing or 0.0))
    if not np.isnan(held.value.attribute("index.var").numbers).all() or weighted:
        fleet = _with_weights(fleet, held.slot("index.var"), whole, weighted)
    return Index(fleet, held, limits, is_timed=timing is not None)


def _check_type(held: Held, index: Quant) -> None:
    if not held.has("type"):
        return
    slot = held.slot("type")
    if slot.value.kind != "strings":
        raise slot.fault("it must be text")
    kind = printable("".join(slot.value.strings[:1])).lower()
    if kind == "partial":
        raise slot.fault(
            "it is 'partial', but an index of a component of the stock is not supported; in R, "
            "drop it from the indices and from the control"
        )
    if kind not in ("", "na", *_OF_NUMBERS, *_OF_BIOMASS):
        raise slot.fault(f"it is {kind[:30]!r}, which is not supported; use 'number' or 'biomass'")
    if kind in _OF_BIOMASS and index.ages:
        warn(
            f"{slot.place}: it is {kind!r}, but the index has ages, so as in FLSAM it is fitted as "
            "numbers at age; a biomass index has the one age 'all'"
        )
    if kind in _OF_NUMBERS and not index.ages:
        note(f"{index.held.name} has no ages, so it is a biomass index, though its type is {kind}.")


def _timing(limits: Limits, *, is_needed: bool) -> float | None:
    start, end = limits["startf"], limits["endf"]
    if math.isnan(start) and math.isnan(end) and not is_needed:
        return None
    if not 0 <= start <= end <= 1:
        found = f"{start:g} and {end:g}".replace("nan", "NA")
        raise limits.held.fault(
            f"its startf and endf are {found}, but they must be the start and the end of the "
            "survey, as fractions of the year from 0 to 1"
        )
    return (start + end) / 2


def _warn_if_not_per_effort(held: Held, index: Quant) -> None:
    """FLCore divides by the effort as it reads a survey, and no later step does."""
    effort, caught = (held.value.attribute(slot).numbers for slot in ("effort", "catch.n"))
    is_raw = np.array_equal(caught, index.held.value.numbers, equal_nan=True)
    if is_raw and len(np.unique(effort[effort > 0])) > 1:
        warn(
            f"{index.held.place}: it equals catch.n, though the effort varies; as in FLSAM it is "
            "used as it is, so divide it by the effort in R if that has not been done"
        )


def _with_weights(fleet: Fleet, variances: Held, whole: Quant, weighted: bool) -> Fleet:
    if not weighted:
        warn(
            f"{variances.place}: it is not used, since it weights a survey only under a control of "
            "FLSAM 2.1 or later; give any weights with --file observation-weights=PATH"
        )
        return fleet
    if read_quant(variances).is_empty:
        return fleet
    note(f"As in FLSAM, {variances.name} is a weight, by which the estimated variance is divided.")
    weights = read_quant(variances, like=whole).within(fleet.years, fleet.ages)
    return replace(fleet, weights=observation_weights(weights, fleet))


def observation_weights(weights: Quant, fleet: Fleet) -> ByYearAge | None:
    """A fleet's weights, which must be above zero wherever it has an observation."""
    for row, column in np.argwhere((weights.values <= 0) & (fleet.values > 0))[:1]:
        age = f" at age {fleet.ages[column]}" if fleet.ages else ""
        raise weights.held.fault(
            f"it is {weights.values[row, column]:g} in {fleet.years[row]}{age}, but the weight of "
            "an observation must be above zero, or NA for none"
        )
    is_usable = weights.values > 0
    return np.where(is_usable, weights.values, np.nan) if is_usable.any() else None
