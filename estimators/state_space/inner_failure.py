"""Naming the random effects on which an inner optimisation has failed."""

from collections.abc import Sequence

from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.declaration import state_columns
from estimators.engine.model.parameters import Vector
from estimators.estimates.sources import Source
from simstudy.remarks import listed

_WIDEST_VARIANCE = 100.0
_STATE_WORDS = {"log_n": "N", "log_scale": "the catch scale"}


def loose_random_effects(
    laplace: Laplace, point: Vector, sources: Sequence[Source], years: range
) -> str:
    """Name the random effects that are not identifiable where the inner optimisation stops."""
    variances = laplace.variances_where_search_stops(point)
    if variances is None:
        return "the likelihood is not finite at the starting values; check the units of the data"
    is_loose = variances > max(_WIDEST_VARIANCE, 0.01 * variances.max())
    places = []
    for term, columns in state_columns(laplace.problem.model).items():
        for source in [s for s in sources if s.term == term] or [Source(term, term, ())]:
            rows, cells = is_loose[:, columns][:, source.cells].nonzero()
            if not len(rows):
                continue
            labels = [source.columns[at] for at in sorted(set(cells)) if at < len(source.columns)]
            first, last = years[rows.min()], years[rows.max()]
            when = first if first == last else f"{first} to {last}"
            name = _STATE_WORDS.get(term, source.name)
            places.append(name + f" at {listed(labels)}" * bool(labels) + f" in {when}")
    if not places:
        return ""
    return (
        f"the data do not determine {listed(places)}; drop years or ages that have no "
        "observations, or couple them with others in the configuration"
    )
