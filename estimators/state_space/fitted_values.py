"""The fitted values and residuals of a state-space fit, by source of data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimators.engine.derivatives import kernels
from estimators.engine.inference.delta_method import DeltaMethod
from estimators.engine.inference.residuals import one_step_ahead
from estimators.engine.model.declaration import state_columns
from estimators.estimates.sources import Source
from simstudy.arrays import Floats
from simstudy.protocols.estimate import Detail, SourceFit


def describe(delta: DeltaMethod, sources: Sequence[Source]) -> Detail:
    fit = delta.fit
    laplace, problem = fit.laplace, fit.laplace.problem
    cells = laplace.kernels.by_year(kernels.cells, fit.point, laplace.data)
    one_step = one_step_ahead(fit)
    governed = problem.governed_states()[: problem.years]
    states = np.where(governed, laplace.states(fit.point)[: problem.years], np.nan)
    values = {name: states[:, at] for name, at in state_columns(problem.model).items()}
    values |= problem.observed

    observations: list[SourceFit] = []
    process_errors: list[SourceFit] = []
    nll = dict.fromkeys((s.name for s in sources), 0.0)
    for source in sources:
        means, errors, cell_nll = (
            each[: problem.years, source.cells] for each in cells[source.term]
        )
        nll[source.name] += float(cell_nll.sum())
        observed = values[source.term][..., source.cells]
        # An interval has no residual.
        if observed.ndim == 3 or np.isnan(observed).all():
            continue
        is_observation = source.term in problem.observed
        shown = SourceFit(
            name=source.name,
            unit=source.unit,
            columns=source.columns,
            observed=observed,
            predicted=means,
            decorrelated=np.where(np.isnan(observed), np.nan, errors),
            one_step_ahead=one_step[source.term][:, source.cells] if is_observation else None,
        )
        shown = _summed(shown, source.groups) if source.groups else shown
        (observations if is_observation else process_errors).append(shown)
    nll["integration over states"] = fit.nll - sum(nll.values())
    return Detail(
        sources=tuple(observations),
        process_errors=tuple(process_errors),
        nll_by_source=nll,
        variance=delta.variance,
        stock_recruit_curve=getattr(problem.model, "stock_recruit_curve", None),
    )


def _summed(cells: SourceFit, groups: Sequence[int]) -> SourceFit:
    """Sum the cells of each group. The sum of n independent residuals is divided by √n."""
    design = np.eye(len(cells.columns))[list(groups)]

    def total(table: Floats, power: float = 0.0) -> Floats:
        is_there = ~np.isnan(table + cells.observed)
        counts = is_there @ design
        sums = np.where(is_there, table, 0.0) @ design
        return np.where(counts > 0, sums / np.maximum(counts, 1) ** power, np.nan)

    assert cells.one_step_ahead is not None
    return replace(
        cells,
        observed=total(cells.observed),
        predicted=total(cells.predicted),
        decorrelated=total(cells.decorrelated, 0.5),
        one_step_ahead=total(cells.one_step_ahead, 0.5),
    )
