"""Runs of years or ages."""

from collections.abc import Sequence
from itertools import groupby

from simstudy.errors import listed


def overlap(inner: range, outer: range) -> slice:
    """The positions in `outer` of the labels that it shares with `inner`."""
    start = min(max(inner.start, outer.start), outer.stop)
    return slice(start - outer.start, max(min(inner.stop, outer.stop), start) - outer.start)


def hull(ranges: Sequence[range]) -> range:
    return range(min(labels.start for labels in ranges), max(labels.stop for labels in ranges))


def span(labels: range) -> str:
    return f"{labels.start} to {labels.stop - 1}"


def in_runs(years: Sequence[int]) -> str:
    """Name rising years, as in "1978 and 2021 to 2024"."""
    groups = groupby(enumerate(years), lambda pair: pair[1] - pair[0])
    runs = ([year for _, year in pairs] for _, pairs in groups)
    return listed(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)
