"""Cohorts of the first year that are never observed, whose numbers are not identifiable."""

import numpy as np
from jaxtyping import Bool

from simstudy.remarks import listed
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock


def _seen_alone(stock: Stock) -> Bool[np.ndarray, "year age"]:
    """The cells that some fleet observes, other than within a sum over ages."""
    seen = np.zeros(stock.shape, dtype=bool)
    for fleet, settings in zip(stock.fleets, stock.configuration.fleets, strict=True):
        if fleet.ages:
            is_sum = fleet.is_survey and settings.plus_group
            ages = fleet.ages[:-1] if is_sum and fleet.ages[-1] < stock.ages[-1] else fleet.ages
            seen[:, overlap(ages, stock.ages)] |= fleet.over(stock.years)[:, : len(ages)] > 0
    return seen


def unobserved_ages(stock: Stock, year: int) -> list[int]:
    """The ages whose cohort is never observed from `year` until it joins the plus group or ends."""
    seen, settings = _seen_alone(stock)[year - stock.years.start :], stock.configuration
    if settings.plus_group:
        seen[1:, -1] = False
    # A random walk ties the first recruitment to the second.
    first = int(settings.recruitment == "random-walk")
    return [age for at, age in enumerate(stock.ages) if at >= first and not seen.diagonal(at).any()]


def first_year_cause(stock: Stock) -> str:
    """Name the first year's unobserved cohorts and a remedy, or return "" if there are none."""
    first = stock.years[0]
    if not (ages := unobserved_ages(stock, first)):
        return ""
    later = next((y for y in stock.catch.years[:-2] if not unobserved_ages(stock, y)), None)
    end = "join the plus group" if stock.configuration.plus_group else "leave the model"
    remedy = (
        f"start the assessment later, in {later}, by dropping the earlier years from the catch "
        "and the surveys"
        if later
        else "start the assessment later, or lower its oldest age"
    )
    return (
        f"the fish of age {listed(ages)} in the first year, {first}, are never observed before "
        f"they {end}. First-year N has a flat prior, so nothing determines their numbers; {remedy}"
    )
