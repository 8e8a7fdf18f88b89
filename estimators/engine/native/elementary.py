"""Elementary functions on vectors, for `traced` loops.

Numba would call the C library's exponential and logarithm for one value at a time, which would
take half of a tape's time. Those here are right to a few units in the last place.
"""

import math
from collections.abc import Callable, Sequence

import numba
import numpy as np
from llvmlite import ir

from estimators.engine.native.vectors import LANES, REALS, WHOLE, Value, call_llvm, now, where

# Adding this rounds to a whole number, and leaves it in the lowest bits.
_ROUNDER = 1.5 * 2**52
# The first part of log 2 has few enough digits that its product with an exponent is exact.
_LOG_TWO_HEAD, _LOG_TWO_REST = 0.6931471803691238, 1.9082149292705877e-10
_BIAS, _FRACTION_BITS = 1023, 52


def _on_bits(x: Value, *steps: tuple[str, int]) -> Value:
    """Apply these integer instructions to each value's bits."""
    bits = now.builder.bitcast(x.llvm, kind := ir.VectorType(WHOLE, LANES))
    for instruction, operand in steps:
        bits = getattr(now.builder, instruction)(bits, kind([operand] * LANES))
    return Value(now.builder.bitcast(bits, REALS))


def one_by_one(function: Callable[..., float], *operands: Value) -> Value:
    """Apply Numba's version of a `math` function to each lane in turn."""
    real, result = numba.float64, operands[0].llvm
    scalar = now.context.get_function(function, real(*[real] * len(operands)))
    for lane in range(LANES):
        value = scalar(now.builder, [operand[lane].llvm for operand in operands])
        result = now.builder.insert_element(result, value, WHOLE(lane))
    return Value(result)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate a polynomial with no constant term, given the coefficient of x first."""
    total = x * coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = (total + coefficient) * x
    return total


def _power_of_two(exponent: Value) -> Value:
    return _on_bits(exponent + (_ROUNDER + _BIAS), ("shl", _FRACTION_BITS))


def _reduced(x: Value, least: float) -> tuple[Value, Value, Value]:
    """Return p, j and k with exp x = (1 + p) 2ʲ 2ᵏ. A single power of two could be out of range."""
    x = where(x < least, least, where(x > 710.0, 710.0, x))
    exponent = x * (1 / math.log(2)) + _ROUNDER - _ROUNDER
    rest = x - exponent * _LOG_TWO_HEAD - exponent * _LOG_TWO_REST
    half = exponent * 0.5 + _ROUNDER - _ROUNDER
    series = _polynomial(rest, [1 / math.factorial(n) for n in range(2, 14)])
    return rest + rest * series, half, exponent - half


def exp(x: Value) -> Value:
    excess, first, second = _reduced(x, -746.0)
    return (excess + 1) * _power_of_two(first) * _power_of_two(second)


def expm1(x: Value) -> Value:
    excess, first, second = _reduced(x, -40.0)
    scale = _power_of_two(first)
    return (scale * excess + (scale - _power_of_two(second * -1))) * _power_of_two(second)


def log(x: Value) -> Value:
    """Write x = 2ᵏ (1 + f) with 1 + f between √½ and √2, and sum the series in s = f / (2 + f)."""
    one, root_half, rounder = np.array([1, math.sqrt(0.5), _ROUNDER]).view(np.int64).tolist()
    least_normal = 2.0 ** (1 - _BIAS)
    shifted = _on_bits(x * where(x < least_normal, 2.0**54, 1), ("add", one - root_half))
    exponent = _on_bits(shifted, ("lshr", _FRACTION_BITS), ("add", rounder))
    exponent -= where(x < least_normal, _ROUNDER + _BIAS + 54, _ROUNDER + _BIAS)
    f = _on_bits(shifted, ("and_", 2**_FRACTION_BITS - 1), ("add", root_half)) - 1
    s = f / (f + 2)
    series = _polynomial(s * s, [2 / (2 * n + 1) for n in range(1, 11)])
    value = exponent * _LOG_TWO_HEAD + (f - (s * (f - series) - exponent * _LOG_TWO_REST))
    of_the_rest = where(x.equals(0), -math.inf, math.nan)
    return where(x > 0, where(x < math.inf, value, x), of_the_rest)


def sqrt(x: Value) -> Value:
    return Value(call_llvm(f"llvm.sqrt.v{LANES}f64", REALS, x.llvm))


def log1p(x: Value) -> Value:
    total = x + 1
    rounding = (x - (total - 1)) / total
    return log(total) + where(rounding.equals(rounding), rounding, 0)
