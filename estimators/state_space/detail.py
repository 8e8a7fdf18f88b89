"""What a state-space fit gives on request: its residuals, and the errors for a forecast."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimators.engine.derivatives import kernels
from estimators.engine.inference.intervals import DeltaMethod
from estimators.engine.inference.residuals import fitted_cells, one_step_ahead
from estimators.engine.inference.simulation import lagged_pieces, last_states, yearly_kernels
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import state_columns
from estimators.engine.native import banded
from estimators.parts.estimates import Source
from estimators.parts.stock_recruit import Curve
from simstudy.arrays import Floats
from simstudy.blas import one_blas_thread
from simstudy.protocols.detail import Detail, ForecastErrors, SourceFit, StockRecruitCurve
from simstudy.stock.stock import Stock


def describe(delta: DeltaMethod, sources: Sequence[Source], curve: Curve | None) -> Detail:
    """Return the fitted values and the residuals, by source of data."""
    fit = delta.fit
    laplace, problem = fit.laplace, fit.laplace.problem
    cells = fitted_cells(fit)
    one_step = one_step_ahead(fit, cells)
    governed = problem.governed_states()[: problem.years]
    states = np.where(governed, laplace.states(fit.point)[: problem.years], np.nan)
    values = {name: states[:, at] for name, at in state_columns(problem.model).items()}
    values |= problem.observed

    observations: list[SourceFit] = []
    process_errors: list[SourceFit] = []
    nll = dict.fromkeys((s.name for s in sources), 0.0)
    for source in sources:
        means, errors, cell_nll = (table[:, source.cells] for table in cells[source.term][:3])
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
        variance=one_blas_thread(delta.variance),
        stock_recruit_curve=cast(StockRecruitCurve | None, curve),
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


def forecast_errors(stock: Stock, fit: Fit) -> ForecastErrors:
    """Use the delta method, which is exact where log N and log F are the random effects."""
    laplace, workings, ages = fit.laplace, fit.optimum.at.workings, len(stock.ages)
    table, data = laplace.states(fit.point), laplace.data
    of_parameters, covariances = fit.optimum.covariance(), {}
    compiled, yearly = yearly_kernels(laplace.layout), laplace.yearly
    for at in (len(stock.years) - 2, len(stock.years) - 1):
        states = last_states(table, at, laplace.layout.model.lag)
        by_state, by_parameter, by_error = compiled.in_one_year(
            _slopes, states, fit.model_theta, np.ascontiguousarray(data[:, at])
        )
        if yearly.count:
            own_keys = yearly.of_lags[at, -laplace.layout.state_count :, None]
            by_parameter = np.hstack(
                [by_state @ (own_keys == np.arange(yearly.count)), by_parameter]
            )
        positions = laplace.own_positions[at]
        (given_parameters,) = banded.diagonal_blocks(fit.mode.covariance, positions[None])
        drift = workings.drift[positions] * (positions >= 0)[:, None]
        total = by_state @ drift + by_parameter * workings.slopes
        covariances[stock.years[at]] = (
            by_state @ given_parameters @ by_state.T + total @ of_parameters @ total.T
        )
    steps = by_error @ by_error.T
    return ForecastErrors(
        states=covariances, survival=steps[1:ages, 1:ages], f_steps=steps[ages:, ages:]
    )


def _slopes(
    compiled: kernels.Kernels, states: Array, theta: Array, row: Array
) -> tuple[Array, Array, Array]:
    """The derivatives of a year's log N and log F in its states, parameters and process errors."""

    def logs(now: Array, theta: Array) -> Array:
        report = kernels.yearly_report(compiled)(now, theta, row)
        log_f = report.get("fleet_f_at_age", report["f_at_age"])
        return jnp.concatenate([report["n_at_age"], log_f])

    def drawn(normal: Array) -> Array:
        layout, now = compiled.layout, states[0]
        # A uniform variate of 1 leaves out any heavy tail.
        noise = jnp.stack([normal, jnp.ones_like(normal), normal])
        for name, term in layout.terms(theta, lagged_pieces(layout, states), row).items():
            if term.is_transition:
                at = layout.state_columns[name]
                now = now.at[at].set(term.distribution.draw(noise[:, at], term.value, None))
        return now

    by_state, by_parameter = jax.jacfwd(logs, argnums=(0, 1))(states[0], theta)
    return by_state, by_parameter, by_state @ jax.jacfwd(drawn)(jnp.zeros(states.shape[1]))
