"""An estimate from trimmed or corrected data, restated for the stock that those came from."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from simstudy.arrays import ByYearFleetAge, Floats
from simstudy.protocols.estimate import Detail, Estimate, Interval, SourceFit
from simstudy.stock.catch_fleets import reported_shares
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock

_OF_A_SOURCE = ("observed", "predicted", "decorrelated", "one_step_ahead")


def over_years(estimate: Estimate, own: range, years: range) -> Estimate:
    """Extend an estimate of its `own` years to more `years`, in which it is NaN."""
    if own == years:
        return estimate
    margins = own.start - years.start, years.stop - own.stop

    def table(values: Floats) -> Floats:
        values = np.asarray(values, dtype=float)
        return np.pad(values, [margins, *[(0, 0)] * (values.ndim - 1)], constant_values=np.nan)

    def tables(named: Mapping[str, Floats]) -> dict[str, Floats]:
        return {name: table(values) for name, values in named.items()}

    def source(fit: SourceFit) -> SourceFit:
        given = {name: getattr(fit, name) for name in _OF_A_SOURCE}
        return replace(fit, **tables({n: v for n, v in given.items() if v is not None}))  # type: ignore[arg-type]

    def detail(short: Detail) -> Detail:
        def variance(weights: Mapping[str, Floats]) -> float:
            assert short.variance
            return short.variance({n: w[overlap(own, years)] for n, w in weights.items()})

        return replace(
            short,
            sources=tuple(map(source, short.sources)),
            process_errors=tuple(map(source, short.process_errors)),
            variance=short.variance and variance,
        )

    return replace(
        estimate,
        quantities=tables(estimate.quantities),
        log_se=tables(estimate.log_se),
        peels=tuple(over_years(peel, own, years) for peel in estimate.peels),
        intervals={
            kind: Interval(tables(interval.quantities), tables(interval.log_se))
            for kind, interval in estimate.intervals.items()
        },
        detection=None if estimate.detection is None else table(estimate.detection),
        detail=estimate.detail and detail(estimate.detail),
    )


def with_known_scales(estimate: Estimate, stock: Stock, known: ByYearFleetAge) -> Estimate:
    """Multiply in the `known` scales, so that each is the true catch over the `stock`'s own."""
    if not estimate.converged:
        return estimate
    values = dict(estimate.quantities)
    shares = reported_shares(stock.fishing_fleets, stock.years, stock.ages)
    own = values.get("scale", np.ones(stock.shape))
    values["scale"] = own * (shares * known).sum(axis=1)
    if stock.catch_fleets:
        values["fleet_scale"] = values.get("fleet_scale", own[:, None]) * known
    return replace(estimate, quantities=values)
