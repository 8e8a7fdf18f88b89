"""Writing loops over vectors of eight numbers, in Python that traces LLVM's instructions.

Numba would leave rows as short as a band's without vectors, and it takes several times as long to
compile such loops. A `traced` function runs once, while the loop that calls it is compiled, as a
function does under `jax.jit`. Arithmetic on its `Value`s writes instructions, `for ... in steps`
writes a loop, and Python's own loops are unrolled. Nothing checks an index.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partialmethod, wraps
from types import SimpleNamespace
from typing import Any, cast

import numba
from llvmlite import ir
from numba import extending
from numba.core import cgutils

LANES = 8
WHOLE, REAL, _SHORT = ir.IntType(64), ir.DoubleType(), ir.IntType(32)
REALS = ir.VectorType(REAL, LANES)

# Numba compiles one function at a time, in all threads together.
now = SimpleNamespace(context=None, builder=None)


def whole_vectors(count: Any) -> Any:
    """The least length that holds `count` values in whole vectors."""
    return (count + (LANES - 1)) & -LANES


class Value:
    """A whole number, a real number or a truth value, or a vector of those."""

    def __init__(self, llvm: Any) -> None:
        self.llvm = llvm

    def _with(self, of_whole: str, of_real: str, other: Any, swap: bool = False) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        a, b = _alike(other, self) if swap else _alike(self, other)
        return Value(getattr(now.builder, of_real if _is_real(a) else of_whole)(a, b))

    def _compared(self, relation: str, other: Any) -> "Value":
        """No relation holds with NaN."""
        a, b = _alike(self, other)
        compare = now.builder.fcmp_ordered if _is_real(a) else now.builder.icmp_signed
        return Value(compare(relation, a, b))

    __add__ = __radd__ = partialmethod(_with, "add", "fadd")
    __mul__ = __rmul__ = partialmethod(_with, "mul", "fmul")
    __sub__ = partialmethod(_with, "sub", "fsub")
    __rsub__ = partialmethod(_with, "sub", "fsub", swap=True)
    __truediv__ = partialmethod(_with, "", "fdiv")
    __rtruediv__ = partialmethod(_with, "", "fdiv", swap=True)
    __mod__ = partialmethod(_with, "urem", "")
    __and__ = partialmethod(_with, "and_", "")
    __lt__, __le__ = partialmethod(_compared, "<"), partialmethod(_compared, "<=")
    __gt__, __ge__ = partialmethod(_compared, ">"), partialmethod(_compared, ">=")
    equals = partialmethod(_compared, "==")

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known until the loop runs")

    def __getitem__(self, lane: int) -> "Value":
        return Value(now.builder.extract_element(self.llvm, _SHORT(lane)))

    @property
    def parts(self) -> tuple["Value", ...]:
        return (self,)

    def sum(self) -> "Value":
        lanes = self.llvm
        while half := lanes.type.count // 2:
            lanes = now.builder.fadd(
                *(_shuffled(lanes, lanes, range(k, k + half)) for k in (0, half))
            )
        return Value(lanes)[0]

    def reciprocal(self) -> "Value":
        """One over the number, or zero for zero."""
        return where(self.equals(0), 0, 1 / self)


@dataclass(frozen=True)
class Complex:
    """A complex number, or a vector of those."""

    real: Any
    imaginary: Any

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imaginary + other.imaginary)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imaginary - other.imaginary)

    def __mul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imaginary * other)
        (a, b), (c, d) = self.parts, other.parts
        return Complex(a * c - b * d, a * d + b * c)

    __rmul__ = __mul__

    def __getitem__(self, lane: int) -> "Complex":
        return Complex(self.real[lane], self.imaginary[lane])

    @property
    def parts(self) -> tuple[Value, ...]:
        return self.real, self.imaginary

    def sum(self) -> "Complex":
        return Complex(self.real.sum(), self.imaginary.sum())

    def reciprocal(self) -> "Complex":
        size = self.real * self.real + self.imaginary * self.imaginary
        return Complex(self.real, self.imaginary * -1) * size.reciprocal()

    def __rtruediv__(self, other: float) -> "Complex":
        return self.reciprocal() * other


def _joined(parts: Sequence[Any]) -> Any:
    return Complex(*map(Value, parts)) if len(parts) == 2 else Value(*parts)


def _is_real(llvm: Any) -> bool:
    return getattr(llvm.type, "element", llvm.type) == REAL


def _shuffled(first: Any, second: Any, order: Sequence[int]) -> Any:
    return now.builder.shuffle_vector(first, second, ir.VectorType(_SHORT, len(order))(list(order)))


def _as(kind: Any, number: Any) -> Any:
    """LLVM's value of that kind. One number fills all the lanes of a vector."""
    is_vector = isinstance(kind, ir.VectorType)
    if not isinstance(number, Value):
        number = (float if getattr(kind, "element", kind) == REAL else int)(number)
        return kind([number] * kind.count if is_vector else number)
    if is_vector and number.llvm.type != kind:
        first = now.builder.insert_element(kind(ir.Undefined), number.llvm, _SHORT(0))
        return _shuffled(first, first, [0] * kind.count)
    return number.llvm


def _alike(*numbers: Any, otherwise: Any = WHOLE) -> list[Any]:
    kinds = [number.llvm.type for number in numbers if isinstance(number, Value)]
    kind = max(kinds, key=lambda kind: isinstance(kind, ir.VectorType), default=otherwise)
    return [_as(kind, number) for number in numbers]


def where(condition: Value, if_so: Any, if_not: Any) -> Any:
    is_vector = isinstance(condition.llvm.type, ir.VectorType)
    choices = _alike(if_so, if_not, otherwise=REALS if is_vector else WHOLE)
    return Value(now.builder.select(condition.llvm, *choices))


def least(a: Value, b: Any) -> Any:
    return where(a < b, a, b)


def most(a: Value, b: Any) -> Any:
    return where(a > b, a, b)


def call_llvm(name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return now.builder.call(
        cgutils.get_or_insert_function(now.builder.module, kind, name), arguments
    )


class Variable:
    """A number or a vector that a loop changes."""

    def __init__(self, first: Any) -> None:
        parts = [part.llvm for part in first.parts]
        self._places = [cgutils.alloca_once_value(now.builder, part) for part in parts]

    @property
    def value(self) -> Any:
        return _joined([now.builder.load(place) for place in self._places])

    @value.setter
    def value(self, new: Any) -> None:
        for part, place in zip(new.parts, self._places, strict=True):
            now.builder.store(part.llvm, place)


def steps(start: Any, stop: Any, step: int = 1) -> Iterator[Value]:
    """A `range` whose length is known only when the loop runs."""
    first, end, stride = (_as(WHOLE, number) for number in (start, stop, step))
    with cgutils.for_range_slice(now.builder, first, end, stride, inc=step > 0) as (index, _):
        yield Value(index)


def cases(choice: Value, codes: Sequence[int]) -> Iterator[int]:
    """Write what is done for each code that the choice may have."""
    builder = now.builder
    switch = builder.switch(choice.llvm, done := builder.append_basic_block())
    for code in codes:
        switch.add_case(code, case := builder.append_basic_block())
        builder.position_at_end(case)
        yield code
        builder.branch(done)
    builder.position_at_end(done)


def when(condition: Value) -> Any:
    """A context for what is done only under the condition."""
    return now.builder.if_then(condition.llvm)


class Array:
    """A contiguous array, or a pointer to one. Places count through it as if it were flat."""

    def __init__(self, first: Any, shape: Sequence[Value] = (), parts: int = 1) -> None:
        self.first, self.shape, self._parts = first, shape, parts

    def after(self, at: Any) -> "Array":
        """The rest of the array, from that place."""
        offset = _as(WHOLE, at * self._parts if self._parts > 1 else at)
        return Array(now.builder.gep(self.first, [offset]), (), self._parts)

    def _part_places(self, at: Any) -> list[Any]:
        first = self.after(at).first
        return [first, now.builder.gep(first, [WHOLE(1)])] if self._parts > 1 else [first]

    def __getitem__(self, at: Any) -> Any:
        parts = [now.builder.load(place) for place in self._part_places(at)]
        return (
            Value(now.builder.sext(parts[0], WHOLE)) if parts[0].type == _SHORT else _joined(parts)
        )

    def __setitem__(self, at: Any, number: Any) -> None:
        for part, place in zip(number.parts, self._part_places(at), strict=True):
            now.builder.store(part.llvm, place)

    @property
    def zeros(self) -> Any:
        """A vector of zeros, real or complex as the array is."""
        return _joined([REALS(None)] * self._parts)

    def clear(self, count: Any) -> None:
        cgutils.memset(now.builder, self.first, _as(WHOLE, count * (8 * self._parts)), 0)

    def load(self, at: Any, stop: Any = None, start: Any = None) -> Any:
        """The vector at that place. Only the lanes from `start` to before `stop` are read."""
        place, kind = self._vector_place(at)
        if stop is None:
            values = now.builder.load(place, align=8)
        else:
            name, mask = f"llvm.masked.load.v{kind.count}f64.p0", self._mask(start, stop)
            values = call_llvm(name, kind, place, _SHORT(8), mask, kind(None))
        if self._parts == 1:
            return Value(values)
        return _joined([_shuffled(values, values, range(k, 2 * LANES, 2)) for k in (0, 1)])

    def store(self, at: Any, vector: Any, stop: Value | None = None) -> None:
        """Write the vector, or only its lanes before `stop`. One real number fills them all."""
        (place, kind), builder = self._vector_place(at), now.builder
        values, *imaginary = (_as(REALS, part) for part in vector.parts)
        if imaginary:
            order = [k // 2 + k % 2 * LANES for k in range(2 * LANES)]
            values = _shuffled(values, imaginary[0], order)
        if stop is None:
            builder.store(values, place, align=8)
            return
        # On many processors a store with a mask is several times as slow.
        with builder.if_else((stop >= LANES).llvm) as (whole, part):
            with whole:
                builder.store(values, place, align=8)
            with part:
                name, mask = f"llvm.masked.store.v{kind.count}f64.p0", self._mask(None, stop)
                call_llvm(name, ir.VoidType(), values, place, _SHORT(8), mask)

    def _vector_place(self, at: Any) -> tuple[Any, Any]:
        kind = ir.VectorType(REAL, LANES * self._parts)
        return now.builder.bitcast(self.after(at).first, kind.as_pointer()), kind

    def _mask(self, start: Any, stop: Any) -> Any:
        lanes = [k // self._parts for k in range(LANES * self._parts)]
        if start is None:
            return (Value(ir.VectorType(WHOLE, len(lanes))(lanes)) < stop).llvm
        # One comparison with the middle: for AVX2, LLVM 22 miscompiles the conjunction of two.
        middle, reach = (
            Value(now.builder.sitofp(n.llvm, REAL)) for n in (stop + start, stop - start)
        )
        away = Value(ir.VectorType(REAL, len(lanes))([2.0 * k + 1 for k in lanes])) - middle
        kind = away.llvm.type
        return (Value(call_llvm(f"llvm.fabs.v{kind.count}f64", kind, away.llvm)) < reach).llvm


def _traced_argument(kind: Any, value: Any) -> Any:
    builder = now.builder
    if isinstance(kind, numba.types.BaseTuple):
        return tuple(map(_traced_argument, cast(Any, kind), cgutils.unpack_tuple(builder, value)))
    if isinstance(kind, numba.types.CPointer):
        return Array(value)
    if not isinstance(kind, numba.types.Array):
        return Value(value)
    assert kind.layout == "C", "a compiled loop was given an array with gaps"
    array = now.context.make_array(kind)(now.context, builder, value)
    shape = [Value(length) for length in cgutils.unpack_tuple(builder, array.shape)]
    if kind.dtype == numba.complex128:
        return Array(builder.bitcast(array.data, REAL.as_pointer()), shape, 2)
    return Array(array.data, shape)


def traced(function: Callable[..., Any]) -> Any:
    """Let a compiled loop call the function, which returns a whole number or nothing."""

    @wraps(function)
    def typed(typing: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            now.context, now.builder = context, builder
            # LLVM would unroll the loops, which are too short to repay it.
            builder.function.attributes.add("optsize")
            result = function(*map(_traced_argument, signature.args, arguments))
            return _as(WHOLE, 0 if result is None else result)

        return numba.intp(*map(numba.types.unliteral, kinds)), generate

    names = "typing", *inspect.signature(function).parameters
    parameters = [
        inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names
    ]
    typed.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return extending.intrinsic(typed)
