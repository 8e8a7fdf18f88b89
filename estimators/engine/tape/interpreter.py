"""Running a program's instructions, each on all years at once.

The years share the cost of decoding an instruction, and fill the processor's vectors. The
interpreter is compiled once, for all programs.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from estimators.engine.native.elementary import exp, expm1, log, log1p, one_by_one, sqrt
from estimators.engine.native.loops import address_of
from estimators.engine.native.routines import SIGNATURE
from estimators.engine.native.vectors import (
    LANES,
    Array,
    Value,
    Variable,
    cases,
    steps,
    traced,
    when,
    where,
    whole_vectors,
)
from estimators.engine.tape import graph as op

# These take the first operand times the first scale, the second scale, and three more operands.
_ARITHMETIC: dict[int, Callable[..., Value]] = {
    op.MULTIPLY: lambda x, t, b, c, d: x * b,
    op.ADD: lambda x, t, b, c, d: x + t * b,
    op.PRODUCT_PLUS: lambda x, t, b, c, d: x * b + t * c,
    op.TWO_PRODUCTS: lambda x, t, b, c, d: x * b + t * c * d,
}
# These take their operands, each times its scale.
_OF_TWO: dict[int, Callable[[Value, Value], Value]] = {
    op.DIVIDE: lambda x, y: x / y,
    op.GATE: lambda x, y: where(x.equals(0), 0, y),
    op.MAXIMUM: lambda x, y: where(x > y, x, where(x <= y, y, math.nan)),
    op.LESS: lambda x, y: where(x < y, 1, 0),
    op.AT_MOST: lambda x, y: where(x <= y, 1, 0),
    op.EQUAL: lambda x, y: where(x.equals(y), 1, 0),
    op.POWER: partial(one_by_one, math.pow),
}
_OF_ONE: dict[int, Callable[[Value], Value]] = {
    op.EXP: exp,
    op.LOG: log,
    op.EXPM1: expm1,
    op.LOG1P: log1p,
    op.SQRT: sqrt,
    op.RSQRT: lambda x: 1 / sqrt(x),
    op.TANH: partial(one_by_one, math.tanh),
    op.LOGISTIC: lambda x: 1 / (exp(x * -1) + 1),
    op.ERF: partial(one_by_one, math.erf),
    op.ERFC: partial(one_by_one, math.erfc),
}


def _result(operation: int, s: Value, t: Value, a: Value, b: Value, *others: Value) -> Value:
    if operation in _ARITHMETIC:
        return _ARITHMETIC[operation](s * a, t, b, *others)
    return _OF_TWO[operation](s * a, t * b) if operation in _OF_TWO else _OF_ONE[operation](s * a)


def _read(register: Array, row: Array, back: Value, years: Value) -> None:
    """Read a row that many years back. Its first value stands in for all before it."""
    for year in steps(0, back, LANES):
        register.store(year, row[0])
    for year in steps(back, years, LANES):
        register.store(year, row.load(year - back, years - year), whole_vectors(years) - year)


def _write(register: Array, row: Array, back: Value, years: Value, scale: Value) -> None:
    """Add to a row that many years back. Its first value takes all that falls before it."""
    for year in steps(back, years, LANES):
        total = row.load(year - back, years - year) + register.load(year) * scale
        row.store(year - back, total, years - year)
    # The scale is infinite for the log of an F of 0, and may not multiply an empty sum.
    with when(back > 0):
        early = Variable(row.zeros)
        for year in steps(0, back, LANES):
            early.value += register.load(year, back - year)
        row[0] += early.value.sum() * scale


@traced
def _interpret(arguments: tuple[Any, ...]) -> None:
    """A scalar is a row that lies all years back. Lanes past the last year are never output."""
    years, size, count, instructions, scales, registers, *sources, output = arguments
    output.clear(size)
    for at in steps(0, count):
        numbers, (s, t) = instructions.after(6 * at), (scales.after(2 * at)[k] for k in (0, 1))
        for code in cases(
            numbers[0], [*_ARITHMETIC, *_OF_TWO, *_OF_ONE, op.ONES, op.READ_ROW, op.ADD_TO_ROW]
        ):
            to, a, b, c, d = (numbers[k] for k in range(1, 6))
            if code == op.READ_ROW:
                first, second, third = (Value(source.first) for source in sources)
                source = Array(where(b.equals(0), first, where(b.equals(1), second, third)).llvm)
                _read(registers.after(to), source.after(a), c, years)
            elif code == op.ADD_TO_ROW:
                _write(registers.after(a), output.after(b), c, years, s)
            else:
                result, *operands = map(registers.after, (to, a, b, c, d))
                for year in steps(0, years, LANES):
                    values = (operand.load(year) for operand in operands)
                    result.store(
                        year, result.zeros + 1 if code == op.ONES else _result(code, s, t, *values)
                    )


def _run(
    years: int,
    size: int,
    count: int,
    instructions: Any,
    scales: Any,
    registers: Any,
    first: Any,
    second: Any,
    third: Any,
    output: Any,
) -> None:
    _interpret((years, size, count, instructions, scales, registers, first, second, third, output))


@cache
def address() -> int:
    """The address of the interpreter as a routine."""
    return address_of(_run, SIGNATURE)
