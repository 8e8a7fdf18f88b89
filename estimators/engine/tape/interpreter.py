"""Running a program's instructions, each on all years at once.

The years share the cost of decoding an instruction, and fill the processor's vectors.
"""

import math
import threading
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import uint64 as index
from numba.extending import intrinsic
from numpy.typing import NDArray

from estimators.engine.loops import compiled_loop
from estimators.engine.tape import operations as op

Vector = NDArray[np.floating]

SOURCES = 3
_LANES = 8
_of_thread = threading.local()


def workspace(registers: int, years: int) -> Vector:
    """Room for the registers, each aligned with the processor's cache lines. A thread has one."""
    size = registers * (years + _LANES)
    if len(room := getattr(_of_thread, "room", ())) < size or not size:
        spacious = np.empty(size + _LANES)
        room = _of_thread.room = spacious[-spacious.ctypes.data // 8 % _LANES :]
    return room  # type: ignore[return-value]


@intrinsic
def _combine(
    typing: Any, registers: Any, at: Any, to: Any, scale: Any, factors: Any, other: Any, others: Any
) -> Any:
    """On one vector of lanes: to = scale × the product of `factors` + other × that of `others`.

    Numba's own loops check their lengths and overlaps first, which takes half as long again.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, at, to, *terms = arguments
        vector = ir.VectorType(ir.DoubleType(), _LANES)
        first = builder.gep(context.make_array(registers)(context, builder, array).data, [at])

        def address(offset: Any) -> Any:
            return builder.bitcast(builder.gep(first, [offset]), vector.as_pointer())

        total = None
        for scale, offsets, count in ((*terms[:2], len(factors)), (*terms[2:], len(others))):
            product = ir.Constant(vector, ir.Undefined)
            for lane in range(_LANES):
                product = builder.insert_element(product, scale, ir.IntType(32)(lane))
            for position in range(count):
                factor = builder.load(address(builder.extract_value(offsets, position)), align=8)
                product = builder.fmul(product, factor)
            if count:
                total = product if total is None else builder.fadd(total, product)
        builder.store(total, address(to), align=8)

    return numba.void(registers, at, to, scale, factors, other, others), generate


@compiled_loop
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
    """Lanes past the last year repeat it."""
    lanes = (years + _LANES - 1) // _LANES * _LANES
    for at in range(len(instructions)):
        operation, s, t = instructions[at, 0], scales[at, 0], scales[at, 1]
        to, a, b = (
            instructions[at, 1] * lanes,
            instructions[at, 2] * lanes,
            instructions[at, 3] * lanes,
        )
        c, d = instructions[at, 4] * lanes, instructions[at, 5] * lanes
        if operation == op.MULTIPLY:
            for lane in range(0, lanes, _LANES):
                _combine(registers, lane, to, s, (a, b), t, ())
        elif operation == op.PRODUCT_PLUS:
            for lane in range(0, lanes, _LANES):
                _combine(registers, lane, to, s, (a, b), t, (c,))
        elif operation == op.TWO_PRODUCTS:
            for lane in range(0, lanes, _LANES):
                _combine(registers, lane, to, s, (a, b), t, (c, d))
        elif operation == op.ADD:
            for lane in range(0, lanes, _LANES):
                _combine(registers, lane, to, s, (a,), t, (b,))
        elif operation == op.READ_ROW or operation == op.READ_SCALAR or operation == op.ONES:
            place, which = divmod(instructions[at, 3], SOURCES)
            source = first if which == 0 else second if which == 1 else third
            start, value, filled = instructions[at, 2] * years, 1.0, 0
            if operation == op.READ_SCALAR:
                value = source[index(start + place)]
            elif operation == op.READ_ROW:
                for year in range(min(place, years)):
                    registers[index(to + year)] = source[index(start)]
                for year in range(years - place):
                    registers[index(to + place + year)] = source[index(start + year)]
                value, filled = registers[index(to + years - 1)], years
            for lane in range(filled, lanes):
                registers[index(to + lane)] = value
        elif operation == op.ADD_TO_ROW:
            start, back = instructions[at, 3] * years, min(instructions[at, 4], years)
            for year in range(back):
                output[index(start)] += s * registers[index(a + year)]
            for year in range(years - back):
                output[index(start + year)] += s * registers[index(a + back + year)]
        elif operation == op.ADD_TO_SCALAR:
            total = 0.0
            for year in range(years):
                total += registers[index(a + year)]
            output[index(instructions[at, 3] * years + instructions[at, 4])] += s * total
        elif operation == op.DIVIDE:
            for lane in range(lanes):
                x, y = s * registers[index(a + lane)], t * registers[index(b + lane)]
                registers[index(to + lane)] = x / y
        elif operation < op.EXP:
            for lane in range(lanes):
                x, y = s * registers[index(a + lane)], t * registers[index(b + lane)]
                if operation == op.GATE:
                    value = y if x != 0 else 0.0
                elif operation == op.MAXIMUM:
                    value = x if x > y or x != x else y
                elif operation == op.POWER:
                    value = x**y
                else:
                    is_less, is_equal = (
                        x < y and operation != op.EQUAL,
                        x == y and operation != op.LESS,
                    )
                    value = 1.0 if is_less or is_equal else 0.0
                registers[index(to + lane)] = value
        else:
            last, value = np.nan, np.nan
            for lane in range(lanes):
                # Most functions of the parameters alone are worked out once.
                x = s * registers[index(a + lane)]
                if x != last:
                    last = x
                    if operation == op.EXP:
                        value = math.exp(x)
                    elif operation == op.LOG:
                        value = math.log(x)
                    elif operation == op.EXPM1:
                        value = math.expm1(x)
                    elif operation == op.LOG1P:
                        value = math.log1p(x)
                    elif operation == op.SQRT:
                        value = math.sqrt(x)
                    elif operation == op.RSQRT:
                        value = 1 / math.sqrt(x)
                    elif operation == op.TANH:
                        value = math.tanh(x)
                    elif operation == op.LOGISTIC:
                        value = 1 / (1 + math.exp(-x))
                    else:
                        value = math.erf(x) if operation == op.ERF else math.erfc(x)
                registers[index(to + lane)] = value
