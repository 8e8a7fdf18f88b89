"""Scalar expressions, in which nothing is computed twice and nothing is multiplied by zero.

A node is a number, and its negative stands for minus its value. Its arguments have lower numbers.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial, reduce
from typing import NamedTuple

# Sums and products. The last two only arise when a tape becomes a program.
ADD, MULTIPLY, PRODUCT_PLUS, TWO_PRODUCTS = range(4)
# Other functions of two values. A gate passes its second if its first is not zero, and else zero.
DIVIDE, GATE, MAXIMUM, LESS, AT_MOST, EQUAL, POWER = range(4, 11)
# Functions of one value.
EXP, LOG, EXPM1, LOG1P, SQRT, RSQRT, TANH, LOGISTIC, ERF, ERFC = range(11, 21)
# Moving values in and out: a row with a value for each year, or one value for all years.
ONES, READ_ROW, READ_SCALAR, ADD_TO_ROW, ADD_TO_SCALAR = range(21, 26)
# These never reach the interpreter. The last two pass a value on, but change its derivative.
CONSTANT, PLACEHOLDER, STOP_GRADIENT, CUSTOM_DERIVATIVE = range(26, 30)


Node = int
ZERO, ONE = 0, 1

# A tape this long takes about as long to make as XLA takes to compile.
MOST_NODES = 1_000_000


class Unrecordable(Exception):
    """The function has an operation that a tape lacks, or is too long for one."""


class CustomDerivative(NamedTuple):
    arguments: Collection[Node]
    slopes: Callable[[], Mapping[Node, Node]]


class Graph:
    """A sketch is never run. It has placeholders for the results of what a tape cannot do."""

    def __init__(self, is_sketch: bool = False) -> None:
        self.is_sketch = is_sketch
        self.nodes: list[tuple[int, Node, Node]] = [(CONSTANT, 0, 0)] * 2
        self.constants: dict[Node, float] = {ZERO: 0.0, ONE: 1.0, -ONE: -1.0}
        self.multiples: dict[Node, tuple[float, Node]] = {}
        """The nodes that are a constant times another."""
        self.custom: dict[Node, CustomDerivative] = {}
        self._known: dict[tuple[int, Node, Node] | float, Node] = {0.0: ZERO, 1.0: ONE}

    def new(self, operation: int, first: Node = 0, second: Node = 0) -> Node:
        """A node that is distinct from all others."""
        self.nodes.append((operation, first, second))
        return len(self.nodes) - 1

    def node(self, operation: int, first: Node, second: Node = 0) -> Node:
        key = operation, first, second
        if (found := self._known.get(key)) is None:
            found = self._known[key] = len(self.nodes)
            self.nodes.append(key)
            if found > MOST_NODES:
                raise Unrecordable(f"it needs more than {MOST_NODES} operations")
        return found

    def unknown_function(self, *arguments: Node) -> Node:
        """A placeholder for some value that depends on all the arguments."""
        return reduce(partial(self.new, PLACEHOLDER), arguments, self.new(PLACEHOLDER))

    def constant(self, value: float) -> Node:
        size = abs(float(value))
        if (found := self._known.get(size)) is None:
            found = self._known[size] = self.new(CONSTANT)
            self.constants |= {found: size, -found: -size}
        return -found if value < 0 else found

    def add(self, a: Node, b: Node) -> Node:
        if not a or not b or a == -b:
            return a + b
        if a in self.constants and b in self.constants:
            return self.constant(self.constants[a] + self.constants[b])
        if a == b:
            return self.scale(2.0, a)
        if abs(a) > abs(b):
            a, b = b, a
        return self.node(ADD, a, b) if a > 0 else -self.node(ADD, -a, -b)

    def total(self, nodes: Iterable[Node]) -> Node:
        return reduce(self.add, nodes, ZERO)

    def scale(self, factor: float, a: Node) -> Node:
        if not a or not factor:
            return ZERO
        if a in self.constants:
            return self.constant(factor * self.constants[a])
        if a < 0:
            factor, a = -factor, -a
        if a in self.multiples:
            inner, a = self.multiples[a]
            factor *= inner
        if abs(factor) != 1:
            multiple = self.node(MULTIPLY, self.constant(abs(factor)), a)
            self.multiples[multiple], a = (abs(factor), a), multiple
        return -a if factor < 0 else a

    def multiply(self, a: Node, b: Node) -> Node:
        if a in self.constants:
            return b if a == ONE else self.scale(self.constants[a], b)
        if b in self.constants:
            return a if b == ONE else self.scale(self.constants[b], a)
        factor = 1.0 if (a < 0) == (b < 0) else -1.0
        a, b = abs(a), abs(b)
        # With constants moved outwards, more products are found to be the same.
        if a in self.multiples:
            inner, a = self.multiples[a]
            factor *= inner
        if b in self.multiples:
            inner, b = self.multiples[b]
            factor *= inner
        product = self.node(MULTIPLY, a, b) if a < b else self.node(MULTIPLY, b, a)
        return product if factor == 1 else -product if factor == -1 else self.scale(factor, product)

    def divide(self, a: Node, b: Node) -> Node:
        if not a:
            return ZERO
        if b and b in self.constants:
            return self.scale(1 / self.constants[b], a)
        quotient = self.node(DIVIDE, abs(a), abs(b))
        return quotient if (a < 0) == (b < 0) else -quotient

    def gate(self, is_open: Node, a: Node) -> Node:
        """Pass `a` if `is_open`. Unlike a product, a closed gate gives zero even for NaN."""
        if not a or is_open in self.constants:
            return a if is_open else ZERO
        return self.node(GATE, is_open, a) if a > 0 else -self.node(GATE, is_open, -a)

    def choose(self, condition: Node, if_false: Node, if_true: Node) -> Node:
        return self.add(
            self.gate(condition, if_true), self.gate(self.add(ONE, -condition), if_false)
        )
