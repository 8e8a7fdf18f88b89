"""Running a program's instructions, each on all years at once.

The years share the cost of decoding an instruction, and fill the processor's vectors.
"""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba import uint64 as index
from numba.core import cgutils
from numpy.typing import NDArray

from estimators.engine.loops import compiled_loop, intrinsic, spread
from estimators.engine.tape import lanes
from estimators.engine.tape import operations as op
from estimators.engine.tape.lanes import LANES, REALS, Lanes, one_by_one

Vector = NDArray[np.floating]

SOURCES = 3
_of_thread = threading.local()

# These take the first operand times the first scale, the second scale, and three more operands.
_ARITHMETIC: dict[int, Callable[..., Lanes]] = {
    op.MULTIPLY: lambda x, t, b, c, d: x * b,
    op.ADD: lambda x, t, b, c, d: x + t * b,
    op.PRODUCT_PLUS: lambda x, t, b, c, d: x * b + t * c,
    op.TWO_PRODUCTS: lambda x, t, b, c, d: x * b + t * c * d,
}
# These take their operands, each times its scale.
_OF_TWO: dict[int, Callable[[Lanes, Lanes], Lanes]] = {
    op.DIVIDE: lambda x, y: x / y,
    op.GATE: lambda x, y: x.compared("==", 0, 0, y),
    op.MAXIMUM: lambda x, y: x.compared(">", y, x, x.compared("<=", y, y, math.nan)),
    op.LESS: lambda x, y: x.compared("<", y, 1, 0),
    op.AT_MOST: lambda x, y: x.compared("<=", y, 1, 0),
    op.EQUAL: lambda x, y: x.compared("==", y, 1, 0),
    op.POWER: partial(one_by_one, math.pow),
}
_OF_ONE: dict[int, Callable[[Lanes], Lanes]] = {
    op.EXP: lanes.exp,
    op.LOG: lanes.log,
    op.EXPM1: lanes.expm1,
    op.LOG1P: lanes.log1p,
    op.SQRT: partial(one_by_one, math.sqrt),
    op.RSQRT: lambda x: 1 / one_by_one(math.sqrt, x),
    op.TANH: partial(one_by_one, math.tanh),
    op.LOGISTIC: lambda x: 1 / (lanes.exp(x * -1) + 1),
    op.ERF: partial(one_by_one, math.erf),
    op.ERFC: partial(one_by_one, math.erfc),
}


def workspace(registers: int, years: int) -> Vector:
    """Room for the registers, each aligned with the processor's cache lines. A thread has one."""
    size = registers * (years + LANES)
    if len(room := getattr(_of_thread, "room", ())) < size or not size:
        spacious = np.empty(size + LANES)
        room = _of_thread.room = spacious[-spacious.ctypes.data // 8 % LANES :]
    return room  # type: ignore[return-value]


def _result(operation: int, s: Lanes, t: Lanes, a: Lanes, b: Lanes, *others: Lanes) -> Lanes:
    if operation in _ARITHMETIC:
        return _ARITHMETIC[operation](s * a, t, b, *others)
    return _OF_TWO[operation](s * a, t * b) if operation in _OF_TWO else _OF_ONE[operation](s * a)


@intrinsic
def _compute(
    typing: Any, registers: Any, width: Any, operation: Any, places: Any, scales: Any
) -> Any:
    """Apply one operation to the registers at the later `places`, and store it at the first."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, width, operation, places, scales = arguments
        first = context.make_array(registers)(context, builder, array).data
        wrap, count = partial(Lanes, context, builder), width.type
        rows = [builder.gep(first, [each]) for each in cgutils.unpack_tuple(builder, places)]
        s, t = (wrap(spread(builder, e, REALS)) for e in cgutils.unpack_tuple(builder, scales))
        done = builder.append_basic_block()
        switch = builder.switch(operation, done)
        for code in (*_ARITHMETIC, *_OF_TWO, *_OF_ONE):
            switch.add_case(code, case := builder.append_basic_block())
            builder.position_at_end(case)
            with cgutils.for_range_slice(builder, count(0), width, count(LANES)) as (lane, _):
                to, *sources = (
                    builder.bitcast(builder.gep(r, [lane]), REALS.as_pointer()) for r in rows
                )
                operands = (wrap(builder.load(each, align=8)) for each in sources)
                builder.store(_result(code, s, t, *operands).value, to, align=8)
            builder.branch(done)
        builder.position_at_end(done)

    return numba.void(registers, width, operation, places, scales), generate


@partial(compiled_loop, in_order=True)
def run(
    instructions: NDArray[np.int32],
    scales: NDArray[np.floating],
    registers: Vector,
    years: int,
    first: Vector,
    second: Vector,
    third: Vector,
    output: Vector,
) -> None:
    """Run the instructions, adding to `output`. Lanes past the last year repeat that year."""
    width = (years + LANES - 1) // LANES * LANES
    for at in range(len(instructions)):
        operation, scale = instructions[at, 0], scales[at, 0]
        to, a = instructions[at, 1] * width, instructions[at, 2]
        b, c, d = instructions[at, 3], instructions[at, 4], instructions[at, 5]
        if operation < op.ONES:
            places = to, a * width, b * width, c * width, d * width
            _compute(registers, width, operation, places, (scale, scales[at, 1]))
        elif operation < op.ADD_TO_ROW:
            place, which = b // SOURCES, b % SOURCES
            source = first if which == 0 else second if which == 1 else third
            value = 1.0
            if operation != op.ONES:
                value = source[index(a * years + place * (operation == op.READ_SCALAR))]
            if operation != op.READ_ROW or place:
                for lane in range(width):
                    registers[index(to + lane)] = value
            if operation == op.READ_ROW:
                for year in range(years - place):
                    registers[index(to + place + year)] = source[index(a * years + year)]
                for lane in range(years, width):
                    registers[index(to + lane)] = registers[index(to + years - 1)]
        elif operation == op.ADD_TO_ROW:
            early = 0.0
            for year in range(c if c < years else years):
                early += registers[index(a * width + year)]
            output[index(b * years)] += scale * early
            for year in range(years - c):
                output[index(b * years + year)] += scale * registers[index(a * width + c + year)]
        else:
            total = 0.0
            for year in range(years):
                total += registers[index(a * width + year)]
            output[index(b * years + c)] += scale * total
