"""From the engine's terms and optimum to the sources, parameters and status of an `Estimate`."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from estimators.engine.laplace.fitting import Fit
from estimators.engine.laplace.search import Optimum
from estimators.engine.model.parameters import Block
from simstudy.arrays import Floats, Mask
from simstudy.errors import InputError, listed, unknown
from simstudy.protocols.estimate import Parameter, Status
from simstudy.protocols.estimator import Request


@dataclass(frozen=True)
class Source:
    """A source of data or process errors: some cells of a model's term, with their labels.

    With `groups`, which give each cell's column, the cells of a column are shown as their sum.
    `fleet` is the position of the fleet that is observed, if one is. Errors that are `by_quantile`
    are drawn from a uniform variate, and not from a normal one. `inverse` takes the cells back to
    the fleet's own values.
    """

    name: str
    term: str
    columns: tuple[str, ...] = ("total",)
    unit: str = "log"
    cells: slice = field(default_factory=lambda: slice(None))
    groups: tuple[int, ...] = ()
    fleet: int | None = None
    by_quantile: bool = False
    inverse: Callable[[Floats], Floats] = np.exp


def age_columns(ages: Iterable[int] | None) -> tuple[str, ...]:
    return ("biomass",) if ages is None else tuple(f"age {age}" for age in ages)


def fingerprint(tables: Iterable[Floats]) -> str:
    """An identifier of the observations that a likelihood is a density of."""
    values = np.concatenate([table[~np.isnan(table)] for table in tables])
    return hashlib.sha256(np.sort(values).tobytes()).hexdigest()[:16]


def named_parameters(
    blocks: Sequence[Block], values: Floats | None = None, errors: Floats | None = None
) -> tuple[Parameter, ...]:
    """Name the parameters. One whose standard error in `errors` is NaN is on its boundary."""
    names = [(block.name, label) for block in blocks for label in block.labels]
    nothing = np.full(len(names), np.nan)
    on_boundary = np.zeros(len(names), bool) if errors is None else np.isnan(errors)
    columns = (nothing if values is None else values, nothing if errors is None else errors)
    return tuple(
        Parameter(name, value, se, label, flag)
        for (name, label), value, se, flag in zip(
            names, *(column.tolist() for column in (*columns, on_boundary)), strict=True
        )
    )


@lru_cache(maxsize=64)
def keys_of(blocks: tuple[Block, ...]) -> tuple[str, ...]:
    return tuple(parameter.key for parameter in named_parameters(blocks))


def requested_start(
    blocks: Sequence[Block], theta: Floats, request: Request
) -> tuple[Floats, Mask]:
    """Put the request's starting and fixed values into `theta`, and mark those that are fixed."""
    theta, held = theta.copy(), np.zeros(len(theta), dtype=bool)
    if request.start or request.hold:
        keys = [parameter.key for parameter in named_parameters(blocks)]
        for key, value in {**request.start, **request.hold}.items():
            if key not in keys:
                raise InputError(unknown("parameter", key, keys))
            theta[keys.index(key)], held[keys.index(key)] = value, key in request.hold
    return theta, held


def verdict(optimum: Optimum, blocks: Sequence[Block]) -> tuple[Status, str]:
    """The status of a confirmed optimum, and what to try if it is a failure."""
    undetermined = optimum.undetermined()
    if optimum.is_stationary and not undetermined:
        return Status.CONVERGED, ""
    keys = [parameter.key for parameter in named_parameters(blocks)]
    if optimum.is_stationary:
        return Status.UNDETERMINED, (
            "the model is not identifiable, because the data cannot determine "
            f"{', '.join(keys[at] for at in undetermined[:4])}; couple the parameter with another "
            "in the configuration, drop it from the model, or shorten the window"
        )
    steepest = keys[np.abs(optimum.at.gradient * optimum.free).argmax()]
    return Status.NOT_CONVERGED, (
        f"the optimizer did not converge: the gradient for {steepest} is still "
        f"{optimum.max_gradient:.2g}; try a simpler model"
    )


def limit_remark(fit: Fit) -> str:
    """Return a note that names the estimates which are only a limit of the optimizer.

    A variance of zero, or a correlation or a step at the end of its range, is a real estimate and
    is not named.
    """
    if fit.optimum.free.all():
        return ""
    blocks, box = fit.laplace.problem.parameters, fit.box
    is_ours = np.array([block.relative for block in blocks for _ in block.labels])
    is_ours[: fit.laplace.yearly.count] = True
    limited = ~fit.optimum.free & (box.lower < box.upper) & is_ours
    keys = [
        parameter.key for parameter, at in zip(named_parameters(blocks), limited, strict=True) if at
    ]
    if not keys:
        return ""
    return (
        f"the estimate of {listed(keys)} ended on a limit of the optimizer, and is not "
        "identifiable from the data"
    )
