"""The observations of several fleets with their labels: as a table, as an array, and in brief."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from simstudy.arrays import Floats
from simstudy.labelling import stacked, tidy
from simstudy.printing import Excerpt
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import overlap, span

if TYPE_CHECKING:
    import pandas as pd


def survey_table(surveys: Sequence[Fleet]) -> pd.DataFrame:
    """A row for each of a survey's own years and ages. A biomass index has no age."""
    parts = [
        tidy(
            {"survey": [survey.name], "year": survey.years, "age": survey.ages or [np.nan]},
            {"timing": survey.timing, "index": survey.values},
        )
        for survey in surveys
    ]
    return stacked(parts, ["survey", "timing", "year", "age", "index"]).astype({"age": "Int64"})


def total_table(fleets: Sequence[Fleet], ages: range) -> pd.DataFrame:
    """A row for each year of each fleet with a design. A total that was not observed is NaN."""
    parts = [
        tidy(
            {"fleet": [fleet.name], "year": fleet.years},
            {
                "total": np.where(fleet.has_stand_in_total, np.nan, fleet.totals(ages)),
                "log_sd": fleet.design.total_sd,
                "sample_size": fleet.design.sample_size,
            },
        )
        for fleet in fleets
        if fleet.design
    ]
    return stacked(parts, ["fleet", "year", "total", "log_sd", "sample_size"])


def composition_table(fleets: Sequence[Fleet], ages: range) -> pd.DataFrame:
    """A row for each age of each composition that was observed."""
    parts = []
    for fleet in fleets:
        if fleet.design and fleet.ages:
            is_aged = (fleet.design.sample_size > 0) & (fleet.values > 0).any(axis=1)
            weights = fleet.design.share_weights[:, overlap(fleet.ages, ages)]
            amounts = np.nan_to_num(fleet.values * weights)[is_aged]
            years = np.array(fleet.years)[is_aged].tolist()
            axes = {"fleet": [fleet.name], "year": years, "age": fleet.ages}
            parts.append(tidy(axes, {"proportion": amounts / amounts.sum(axis=1, keepdims=True)}))
    return stacked(parts, ["fleet", "year", "age", "proportion"])


def by_fleet_and_age(fleets: Sequence[Fleet], years: range, ages: range) -> Floats:
    """The observations by year, fleet and age. They are NaN for a biomass index."""
    values = np.full((len(years), len(fleets), len(ages)), np.nan)
    for at, fleet in enumerate(fleets):
        if fleet.ages:
            values[:, at] = fleet.on_axes(years, ages)
    return values


def biomass_indices(surveys: Sequence[Fleet], years: range) -> Floats:
    """The indices by year and survey. They are NaN for a survey by age."""
    values = np.full((len(years), len(surveys)), np.nan)
    for at, survey in enumerate(surveys):
        if survey.ages is None:
            values[:, at] = survey.over(years)[:, 0]
    return values


def fleets_in_brief(fleets: Sequence[Fleet]) -> Excerpt:
    rows = [
        (
            fleet.name,
            fleet.kind.value,
            span(fleet.years),
            span(fleet.ages) if fleet.ages else "-",
            fleet.timing if fleet.is_survey else "-",
            int(np.isnan(fleet.values).sum()),
        )
        for fleet in fleets
    ]
    return Excerpt(["fleet", "kind", "years", "ages", "timing", "missing values"], rows, names=4)
