"""Functions of three flat arrays that a compiled loop calls by their address.

So one compiled search serves every model, whether a tape or XLA computes its derivatives.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import NDArray

from estimators.engine.native.loops import compiled_loop
from estimators.engine.native.scratch import scratch, scratch_table
from estimators.engine.native.vectors import WHOLE, Array, Value, now, traced, when

Vector = NDArray[np.floating]

NOTHING = np.empty(0)
_REALS = numba.types.CPointer(numba.float64)
SIGNATURE = numba.void(*[numba.intp] * 3, numba.types.CPointer(numba.int32), *[_REALS] * 6)
"""A routine's years, size and count of instructions, its two tables, and the arrays of `call`."""


class Routine(NamedTuple):
    """It writes `size` values, and needs a work array of `room` values.

    The address is that of a function with the `SIGNATURE`, or with no `years` a `PythonRoutine`.
    """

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
    with when(years > 0):
        values = [number.llvm for number in (years, size, instructions.shape[0])]
        values += [
            each.first for each in (instructions, scales, room, first, second, third, output)
        ]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        now.builder.call(now.builder.inttoptr(address.llvm, kind.as_pointer()), values)
    with when(years.equals(0)):
        _call_python(address, output, first, second, third)


def _call_python(function: Value, *arrays: Array) -> None:
    """A callback of ctypes would lose an error, or Ctrl-C. This ends the loop with it."""
    builder, python = now.builder, now.context.get_python_api(now.builder)
    addresses = [python.long_from_ssize_t(builder.ptrtoint(each.first, WHOLE)) for each in arrays]
    result = python.call_function_objargs(builder.inttoptr(function.llvm, python.pyobj), addresses)
    for each in (*addresses, result):
        python.decref(each)
    with builder.if_then(cgutils.is_null(builder, result)):
        now.context.call_conv.return_exc(builder)


def evaluate(
    routine: Routine, first: Vector, second: Vector, third: Vector = NOTHING, use: str = ""
) -> Vector:
    """The routine's output: a new array, or the `scratch` array of that `use`."""
    output = scratch_table(use, routine.size) if use else np.empty(routine.size)
    _run(routine, scratch("loops", routine.room), first, second, third, output)
    return output


@compiled_loop
def _run(
    routine: Routine, room: Vector, first: Vector, second: Vector, third: Vector, output: Vector
) -> None:
    call(routine, room, first, second, third, output)


class PythonRoutine:
    """A function of arrays of these shapes as a routine, which lasts as long as this object."""

    def __init__(
        self, function: Callable[..., Vector], shapes: Sequence[tuple[int, ...]], size: int
    ) -> None:
        self._function, self._shapes = function, shapes
        self.routine = Routine(id(self), 0, size, 0, np.empty((0, 0), np.int32), np.empty((0, 0)))

    def __call__(self, output: int, *sources: int) -> None:
        arrays = (array.copy() for array in map(_array_at, sources, self._shapes))
        _array_at(output, (self.routine.size,))[:] = self._function(*arrays)


def _array_at(address: int, shape: tuple[int, ...]) -> Vector:
    return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(ctypes.c_double)), shape)
