"""Arithmetic on one vector of years, which writes LLVM's instructions as it runs.

Numba calls the C library's exponential and logarithm for one value at a time, which would take half
of a program's time. Those here are right to a few units in the last place.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np
from llvmlite import ir

LANES = 8
REALS, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)

# Adding this rounds to a whole number, and leaves it in the lowest bits.
_ROUNDER = 1.5 * 2**52
# The first part of log 2 has few enough digits that its product with an exponent is exact.
_LOG_TWO_HEAD, _LOG_TWO_REST = 0.6931471803691238, 1.9082149292705877e-10
_BIAS, _FRACTION_BITS = 1023, 52


@dataclass(frozen=True)
class Lanes:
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
    scalar, result = (
        first.context.get_function(function, real(*[real] * len(operands))),
        first.value,
    )
    for lane in map(ir.IntType(32), range(LANES)):
        values = [first.builder.extract_element(each.value, lane) for each in operands]
        result = first.builder.insert_element(result, scalar(first.builder, values), lane)
    return replace(first, value=result)


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Evaluate a polynomial with no constant term, given the coefficient of x first."""
    total = x * coefficients[-1]
    for each in coefficients[-2::-1]:
        total = (total + each) * x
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
