"""The traced loops of the banded algebra, for real and complex matrices alike.

A `room` is a work array of the band's kind of number, as long as `room_for` says.
"""

from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement
from typing import Any

from estimators.engine.native.vectors import (
    LANES,
    Array,
    Value,
    Variable,
    least,
    most,
    steps,
    traced,
    when,
    where,
    whole_vectors,
)

# This many columns are factorized together, and share each load of an earlier one.
_TOGETHER = 4
# A vector cannot be loaded at once from values that were only just stored one by one.
_NEAREST = 4


def room_for(width: int) -> int:
    return (4 * width + 5 * _TOGETHER) * (width + 3 * LANES)


def ring_mask(count: Value) -> Value:
    """One less than the least power of two that holds `count` rows, to find a row in a ring."""
    mask = Variable(count * 0 + 1)
    for _ in steps(0, 32):
        mask.value = where(mask.value + 1 < count, 2 * mask.value + 1, mask.value)
    return mask.value


@traced
def factorize(band: Array, room: Array, allowed: Value) -> Value:
    """Overwrite with L D Lᵀ. Count the pivots that are not positive, until they are over `allowed`.

    The `room` is a ring of the latest columns of L D, each followed by that of L. They are padded
    with zeros, and begin at the row of the first column that was factorized with them.
    """
    size, width = band.shape
    half, ring = whole_vectors(width + _TOGETHER + LANES), ring_mask(width + _TOGETHER)
    room.clear((ring + 1) * 2 * half)
    others = Variable(size * 0)

    def less_earlier_columns(j: Value, i: Any) -> list[Any]:
        """A vector of each column from j on, which begins at the row j + i."""
        columns = [
            Variable(band.load((j + c) * width + i - c, least(width + c, size - j) - i, c - i))
            for c in range(_TOGETHER)
        ]
        for k in steps(most(j + i - width + 1, 0), j):
            earlier = room.after((k & ring) * 2 * half + j - (k & -_TOGETHER))
            rows, weights = earlier.load(i), earlier.after(half)
            for c, column in enumerate(columns):
                column.value -= rows * weights[c]
        return [column.value for column in columns]

    def eliminate(j: Value, i: Any, known: list[tuple[Any, list[Any]]]) -> None:
        """The first vector holds the pivots and the part of L among them, and makes it `known`."""
        columns = less_earlier_columns(j, i)
        for c in range(_TOGETHER):
            if len(known) == c:
                over_pivot = columns[c][c].reciprocal()
                known.append((over_pivot, [columns[c][r] * over_pivot for r in range(_TOGETHER)]))
            over_pivot, lower = known[c]
            for r in range(c + 1, _TOGETHER):
                columns[r] -= columns[c] * lower[r]
            own = room.after(((j & ring) + c) * 2 * half + i)
            own.store(0, columns[c])
            own.store(half, columns[c] * over_pivot)

    for j in steps(0, size, _TOGETHER):
        with when(others.value <= allowed):
            known: list[tuple[Any, list[Any]]] = []
            eliminate(j, 0, known)
            for i in steps(LANES, width + (_TOGETHER - 1), LANES):
                eliminate(j, i, known)
            for c in steps(0, least(size - j, _TOGETHER)):
                own, column = (
                    room.after(((j & ring) + c) * 2 * half + c),
                    band.after((j + c) * width),
                )
                for d in steps(0, width, LANES):
                    column.store(d, own.load(half + d), width - d)
                column[0] = pivot = own[0]
                others.value += where(pivot.parts[0] > 0, 0, 1)
    return others.value


@traced
def solve(factor: Array, x: Array) -> None:
    """Overwrite the right-hand side with the solution."""
    size, width = factor.shape
    for i in steps(0, size, LANES):
        rows = Variable(x.load(i, size - i))
        for k in steps(most(i - width + 1, 0), i):
            rows.value -= factor.load(k * width + i - k, width - i + k) * x[k]
        for c in range(LANES - 1):
            column = factor.load((i + c) * width - c, least(width + c, size - i), c + 1)
            rows.value -= column * rows.value[c]
        x.store(i, rows.value, size - i)
    for j in steps(size - 1, -1, -1):
        reach, column, later = least(width, size - j), factor.after(j * width), x.after(j)
        far = Variable(x.zeros)
        for d in steps(_NEAREST + 1, reach, LANES):
            far.value += column.load(d, reach - d) * later.load(d, reach - d)
        value = Variable(later[0] * (1 / column[0]) - far.value.sum())
        for near in range(_NEAREST, 0, -1):
            with when(reach > near):
                value.value -= column[near] * later[near]
        later[0] = value.value


@traced
def invert(factor: Array, room: Array, inverse: Array) -> None:
    """Write the entries of the inverse that lie in the band, by Takahashi's recursion.

    The `room` begins with the columns of L from j on, padded with zeros and all from the row j.
    Then comes a ring of the inverse's latest rows, with both triangles for sums to run along.
    """
    (size, width), together = factor.shape, range(_TOGETHER)
    length, ring = whole_vectors(width + _TOGETHER) + LANES, ring_mask(width + _TOGETHER)
    room.clear((_TOGETHER + 2 * (ring + 1)) * length)
    lower = [room.after(c * length) for c in together]

    def diagonal_of(row: Value) -> Array:
        return room.after((_TOGETHER + 2 * (row & ring) + 1) * length)

    def below_corner(j: Value, i: Value) -> list[Any]:
        """A vector of each column from j on, which begins at the row j + i."""
        totals = [Variable(room.zeros) for _ in together]
        for k in steps(width + (_TOGETHER - 2), _TOGETHER - 1, -1):
            row = diagonal_of(j + k).load(i - k, width + (_TOGETHER - 1) - i)
            for c, total in enumerate(totals):
                total.value -= row * lower[c][k]
        columns = [total.value for total in totals]
        for c, r in reversed(list(combinations(together, 2))):
            columns[c] -= columns[r] * lower[c][r]
        return columns

    for j in steps((size - 1) & -_TOGETHER, -1, -_TOGETHER):
        for i in steps(0, width + (_TOGETHER - 1), LANES):
            for c in together:
                lower[c].store(
                    i, factor.load((j + c) * width + i - c, least(width + c, size - j) - i, c - i)
                )
        rows = [diagonal_of(j + c).after(-c) for c in together]
        products = {
            pair: Variable(room.zeros) for pair in combinations_with_replacement(together, 2)
        }
        for i in steps(_TOGETHER, width + (_TOGETHER - 1), LANES):
            columns = below_corner(j, i)
            for c in together:
                rows[c].store(i, columns[c])
            for (c, r), product in products.items():
                product.value -= columns[r] * lower[c].load(i)
        corner: dict[tuple[int, int], Any] = {}
        for (c, r), product in reversed(products.items()):
            entry = product.value.sum()
            for k in range(c + 1, _TOGETHER):
                entry -= corner[r, k] * lower[c][k]
            if c == r:
                entry += lower[c][c].reciprocal()
            corner[c, r] = corner[r, c] = rows[c][r] = rows[r][c] = entry
        for i in steps(_TOGETHER, width + (_TOGETHER - 1)):
            later = diagonal_of(j + i).after(0 - i)
            for c in together:
                later[c] = rows[c][i]
        for column in steps(j, least(size, j + _TOGETHER)):
            for d in steps(0, width, LANES):
                inverse.store(column * width + d, diagonal_of(column).load(d), width - d)


def side_by_side(length: Value) -> Iterator[tuple[Value, int]]:
    """Go through a row's whole vectors, several at a time. Yield the first place, and how many.

    Sums that run side by side share each weight, and need not wait for one another.
    """
    done: Any = 0
    for count in (5, 2, 1):
        end = length - (length - done) % (count * LANES)
        for first in steps(done, end, count * LANES):
            yield first, count
        done = end


def add_row(totals: list[Variable], weight: Any, row: Array) -> None:
    """Add the weight times the row's first vectors to the totals."""
    for k, total in enumerate(totals):
        total.value += row.load(k * LANES) * weight


@traced
def sweep(band: Array, source: Array, target: Array, sign: Value, is_upper: Value) -> None:
    """Add the sign times the band's strict lower or upper triangle times the source to the target.

    The rows must fill whole vectors. If the source is the target itself, this is a substitution.
    """
    (size, width), count = band.shape, source.shape[1]
    away, across = where(is_upper, count, 0 - count), where(is_upper, 1, 1 - width)
    for first, vectors in side_by_side(count):
        for step in steps(0, size):
            j = where(is_upper, size - 1 - step, step)
            totals = [Variable(target.zeros) for _ in range(vectors)]
            weights, rows = band.after(j * width), source.after(j * count + first)
            for d in steps(least(step, width - 1), 0, -1):
                add_row(totals, weights[d * across], rows.after(d * away))
            own = target.after(j * count + first)
            for k, total in enumerate(totals):
                own.store(k * LANES, own.load(k * LANES) + total.value * sign)
