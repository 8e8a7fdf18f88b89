"""Phrases that several findings share. Titles may be any words, so they stand in quotes."""

from typing import Any

import pandas as pd

from simstudy.analysis.results import Results
from simstudy.analysis.winners import LEAST_REPLICATES


def only_a_trial(replicates: int) -> str:
    return (
        f"With {replicates} replicate{'s' * (replicates > 1)}, these figures are only a trial; "
        f"run at least {LEAST_REPLICATES} before you compare them."
    )


def named(results: Results, estimator: Any) -> str:
    return f"“{results.titles.estimator(estimator)}”"


def estimator_in_scenario(results: Results, row: pd.Series) -> str:
    return f"{named(results, row['estimator'])} in the scenario “{row['scenario']}”"
