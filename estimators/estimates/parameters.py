"""The engine's parameter vector, under the keys that users know."""

from collections.abc import Sequence

import numpy as np

from estimators.engine.model.parameters import Block
from simstudy.arrays import Floats, Mask
from simstudy.errors import InputError, unknown
from simstudy.protocols.estimate import Parameter
from simstudy.protocols.estimator import Request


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
            names, *(each.tolist() for each in (*columns, on_boundary)), strict=True
        )
    )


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
