"""What our estimators share in saying how a search ended."""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np

from estimators.engine.parameters import Block
from estimators.engine.search import Optimum
from simstudy.arrays import Floats, Mask
from simstudy.errors import InputError, unknown
from simstudy.plugins.estimate import Parameter, Request, Status


def named_parameters(
    blocks: Sequence[Block], values: Floats | None = None, errors: Floats | None = None
) -> tuple[Parameter, ...]:
    """With `errors`, a parameter that has none is taken to be on its boundary."""
    names = [(block.name, label) for block in blocks for label in block.labels]
    nothing = np.full(len(names), np.nan)
    on_boundary = np.zeros(len(names), bool) if errors is None else np.isnan(errors)
    columns = (nothing if values is None else values, nothing if errors is None else errors)
    return tuple(
        Parameter(name, value, se, label, flag)
        for (name, label), value, se, flag in zip(
            names, *(each.tolist() for each in (*columns, on_boundary)), strict=True
        )
    )


def requested_start(
    blocks: Sequence[Block], theta: Floats, request: Request
) -> tuple[Floats, Mask]:
    """`theta` with the request's own values put in, and which of them are held."""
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
            f"the data cannot determine {', '.join(keys[at] for at in undetermined[:4])}; "
            "let it share a key with a neighbour, shorten the window, or drop it from the model"
        )
    steepest = keys[np.abs(optimum.at.gradient * optimum.free).argmax()]
    return Status.NOT_CONVERGED, (
        f"the gradient in {steepest} is still {optimum.max_gradient:.2g}; try a simpler model"
    )


def fingerprint(tables: Iterable[Floats]) -> str:
    """An identifier of the observations that a likelihood is a density of."""
    values = np.concatenate([table[~np.isnan(table)] for table in tables])
    return hashlib.sha256(np.sort(values).tobytes()).hexdigest()[:16]
