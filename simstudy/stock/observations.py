"""The observations of several fleets with their labels: as a table, as an array, and in brief."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from simstudy.arrays import Floats
from simstudy.labelling import stacked, tidy
from simstudy.printing import Excerpt
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import span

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
