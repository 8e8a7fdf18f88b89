"""Functions of three flat arrays that a compiled loop calls by their address.

So one compiled search serves every model, whether a tape or XLA computes its derivatives.
"""

import ctypes
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from estimators.engine.native.loops import compiled_loop
from estimators.engine.native.scratch import scratch, scratch_table
from estimators.engine.native.vectors import Array, now, traced

Vector = NDArray[np.floating]

NOTHING = np.empty(0)
_REALS = numba.types.CPointer(numba.float64)
SIGNATURE = numba.void(*[numba.intp] * 3, numba.types.CPointer(numba.int32), *[_REALS] * 6)
"""A routine's years, size and count of instructions, its two tables, and the arrays of `call`."""

_raised = threading.local()


class Routine(NamedTuple):
    """It writes `size` values, and needs a work array of `room` values."""

    address: int
    years: int
    size: int
    room: int
    instructions: NDArray[np.int32]
    scales: NDArray[np.floating]


@traced
def call(
    routine: tuple[Any, ...], room: Array, first: Array, second: Array, third: Array, output: Array
) -> None:
    """Have the routine overwrite the `output`."""
    address, years, size, _, instructions, scales = routine
    values = [number.llvm for number in (years, size, instructions.shape[0])]
    values += [array.first for array in (instructions, scales, room, first, second, third, output)]
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    now.builder.call(now.builder.inttoptr(address.llvm, kind.as_pointer()), values)


def evaluate(
    routine: Routine, first: Vector, second: Vector, third: Vector = NOTHING, use: str = ""
) -> Vector:
    """The routine's output: a new array, or the `scratch` array of that `use`."""
    output = scratch_table(use, routine.size) if use else np.empty(routine.size)
    _run(routine, scratch("loops", routine.room), first, second, third, output)
    raise_any_error()
    return output


@compiled_loop
def _run(
    routine: Routine, room: Vector, first: Vector, second: Vector, third: Vector, output: Vector
) -> None:
    call(routine, room, first, second, third, output)


class PythonRoutine:
    """A routine that calls Python. It serves only as long as this object is kept.

    An error cannot pass through compiled code. The output is then NaN, and the caller of the loop
    must `raise_any_error` afterwards.
    """

    def __init__(
        self, function: Callable[..., Vector], shapes: Sequence[tuple[int, ...]], size: int
    ) -> None:
        def called(*arguments: Any) -> None:
            *sources, output = arguments[-4:]
            try:
                raise_any_error()
                arrays = (
                    np.ctypeslib.as_array(*pair).copy()
                    for pair in zip(sources, shapes, strict=False)
                )
                np.ctypeslib.as_array(output, (size,))[:] = function(*arrays)
            except BaseException as error:
                _raised.error = error
                np.ctypeslib.as_array(output, (size,))[:] = np.nan

        kinds: list[Any] = [ctypes.c_ssize_t] * 3 + [ctypes.c_void_p]
        kinds += [ctypes.POINTER(ctypes.c_double)] * 6
        self._callback = ctypes.CFUNCTYPE(None, *kinds)(called)
        address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.routine = Routine(address, 0, size, 0, np.empty((0, 0), np.int32), np.empty((0, 0)))


def raise_any_error() -> None:
    if error := _raised.__dict__.pop("error", None):
        raise error
