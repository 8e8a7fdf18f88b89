"""Running a program's instructions, each on all years at once.

The years share the cost of decoding an instruction, and fill the processor's vectors.

Numba compiles `run` once, for all programs. Its arithmetic is written in `Lanes`, and so are the
exponential and the logarithm: Numba would call the C library's for one value at a time, which would
take half of a program's time. Those here are right to a few units in the last place.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import uint64 as index
from numba.core import cgutils
from numpy.typing import NDArray

from estimators.engine.native.loops import compiled_loop, intrinsic, spread
from estimators.engine.tape import graph as op

Vector = NDArray[np.floating]

SOURCES, LANES = 3, 8
_of_thread = threading.local()
REALS, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)

# Adding this rounds to a whole number, and leaves it in the lowest bits.
_ROUNDER = 1.5 * 2**52
# The first part of log 2 has few enough digits that its product with an exponent is exact.
_LOG_TWO_HEAD, _LOG_TWO_REST = 0.6931471803691238, 1.9082149292705877e-10
_BIAS, _FRACTION_BITS = 1023, 52


@dataclass(frozen=True)
class Lanes:
    """A vector of years. Arithmetic on it writes LLVM's instructions."""

    context: Any
    builder: Any
    value: Any

    def _of(self, other: "Lanes | float") -> Any:
        return other.value if isinstance(other, Lanes) else REALS([float(other)] * LANES)

    def _with(self, instruction: str, *operands: Any) -> "Lanes":
        return replace(self, value=getattr(self.builder, instruction)(*operands))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fadd", self.value, self._of(other))

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fsub", self.value, self._of(other))

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fmul", self.value, self._of(other))

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fdiv", self.value, self._of(other))

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._with("fdiv", self._of(other), self.value)

    def compared(
        self, relation: str, other: "Lanes | float", if_so: "Lanes | float", if_not: "Lanes | float"
    ) -> "Lanes":
        """Choose `if_so` where the relation holds, and else `if_not`. None holds with NaN."""
        holds = self.builder.fcmp_ordered(relation, self.value, self._of(other))
        return self._with("select", holds, self._of(if_so), self._of(if_not))

    def on_bits(self, *steps: tuple[str, int]) -> "Lanes":
        """Apply these integer instructions to each value's bits."""
        bits = self.builder.bitcast(self.value, _BITS)
        for instruction, operand in steps:
            bits = getattr(self.builder, instruction)(bits, _BITS([operand] * LANES))
        return self._with("bitcast", bits, REALS)


def one_by_one(function: Callable[..., float], *operands: Lanes) -> Lanes:
    """Apply Numba's version of a `math` function to each lane in turn."""
    first, real = operands[0], numba.float64
    scalar = first.context.get_function(function, real(*[real] * len(operands)))
    result = first.value
    for lane in map(ir.IntType(32), range(LANES)):
        values = [first.builder.extract_element(operand.value, lane) for operand in operands]
        result = first.builder.insert_element(result, scalar(first.builder, values), lane)
    return replace(first, value=result)


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Evaluate a polynomial with no constant term, given the coefficient of x first."""
    total = x * coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = (total + coefficient) * x
    return total


def _power_of_two(exponent: Lanes) -> Lanes:
    return (exponent + (_ROUNDER + _BIAS)).on_bits(("shl", _FRACTION_BITS))


def _reduced(x: Lanes, least: float) -> tuple[Lanes, Lanes, Lanes]:
    """Return p, j and k with exp x = (1 + p) 2ʲ 2ᵏ. A single power of two could be out of range."""
    x = x.compared("<", least, least, x.compared(">", 710.0, 710.0, x))
    exponent = x * (1 / math.log(2)) + _ROUNDER - _ROUNDER
    rest = x - exponent * _LOG_TWO_HEAD - exponent * _LOG_TWO_REST
    half = exponent * 0.5 + _ROUNDER - _ROUNDER
    series = _polynomial(rest, [1 / math.factorial(n) for n in range(2, 14)])
    return rest + rest * series, half, exponent - half


def exp(x: Lanes) -> Lanes:
    excess, first, second = _reduced(x, -746.0)
    return (excess + 1) * _power_of_two(first) * _power_of_two(second)


def expm1(x: Lanes) -> Lanes:
    excess, first, second = _reduced(x, -40.0)
    scale = _power_of_two(first)
    return (scale * excess + (scale - _power_of_two(second * -1))) * _power_of_two(second)


def log(x: Lanes) -> Lanes:
    """Write x = 2ᵏ (1 + f) with 1 + f between √½ and √2, and sum the series in s = f / (2 + f)."""
    one, root_half, rounder = np.array([1, math.sqrt(0.5), _ROUNDER]).view(np.int64).tolist()
    least_normal = 2.0 ** (1 - _BIAS)
    shifted = (x * x.compared("<", least_normal, 2.0**54, 1)).on_bits(("add", one - root_half))
    exponent = shifted.on_bits(("lshr", _FRACTION_BITS), ("add", rounder))
    exponent -= x.compared("<", least_normal, _ROUNDER + _BIAS + 54, _ROUNDER + _BIAS)
    f = shifted.on_bits(("and_", 2**_FRACTION_BITS - 1), ("add", root_half)) - 1
    s = f / (f + 2)
    series = _polynomial(s * s, [2 / (2 * n + 1) for n in range(1, 11)])
    value = exponent * _LOG_TWO_HEAD + (f - (s * (f - series) - exponent * _LOG_TWO_REST))
    of_the_rest = x.compared("==", 0, -math.inf, math.nan)
    return x.compared(">", 0, x.compared("<", math.inf, value, x), of_the_rest)


def log1p(x: Lanes) -> Lanes:
    total = x + 1
    rounding = (x - (total - 1)) / total
    return log(total) + rounding.compared("==", rounding, rounding, 0)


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
    op.EXP: exp,
    op.LOG: log,
    op.EXPM1: expm1,
    op.LOG1P: log1p,
    op.SQRT: partial(one_by_one, math.sqrt),
    op.RSQRT: lambda x: 1 / one_by_one(math.sqrt, x),
    op.TANH: partial(one_by_one, math.tanh),
    op.LOGISTIC: lambda x: 1 / (exp(x * -1) + 1),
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
        rows = [builder.gep(first, [place]) for place in cgutils.unpack_tuple(builder, places)]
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
                operands = (wrap(builder.load(source, align=8)) for source in sources)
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
            # The scale is infinite for the log of an F of 0, and may not multiply an empty sum.
            if c:
                output[index(b * years)] += scale * early
            for year in range(years - c):
                output[index(b * years + year)] += scale * registers[index(a * width + c + year)]
        else:
            total = 0.0
            for year in range(years):
                total += registers[index(a * width + year)]
            output[index(b * years + c)] += scale * total
