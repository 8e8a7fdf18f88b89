"""Runs of years or ages."""

from collections.abc import Sequence


def overlap(inner: range, outer: range) -> slice:
    """The positions in `outer` of the labels that it shares with `inner`."""
    start = min(max(inner.start, outer.start), outer.stop)
    return slice(start - outer.start, max(min(inner.stop, outer.stop), start) - outer.start)


def hull(ranges: Sequence[range]) -> range:
    return range(min(labels.start for labels in ranges), max(labels.stop for labels in ranges))


def span(labels: range) -> str:
    return f"{labels.start} to {labels.stop - 1}"
