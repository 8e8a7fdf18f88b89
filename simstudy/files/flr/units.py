"""The units of an `FLStock`, which are turned into thousands and kilograms, and so give tonnes.

FLR keeps a slot's unit as text, and its arithmetic joins such texts: a sum of two slots may be in
`thousands + thousands`, and a mean weight in `( 1000 * kg + 1000 * kg ) / 1000`.
"""

import math
import re
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from simstudy.errors import Faults, listed, note, warn
from simstudy.files.flr.quants import Quant
from simstudy.files.r_objects import printable


class Unit(NamedTuple):
    """A `size` in fish or in kilograms, which is NaN if it is unstated, and the power of mass."""

    size: float
    mass: int


@dataclass(frozen=True)
class Measure:
    """What some slots hold, and the unit in which a stock has it."""

    words: str
    unit: Unit
    unit_name: str
    examples: str


NUMBERS = Measure("numbers", Unit(1e3, 0), "thousands", '"1", "1000" or "1e6"')
WEIGHTS = Measure("weights", Unit(1.0, 1), "kg", '"g", "kg" or "t"')

_NAMED = {
    name: unit
    for unit, names in {
        Unit(1, 0): "n no number individual fish one unit",
        Unit(1e2, 0): "hundred",
        Unit(1e3, 0): "thousand 000 '000",
        Unit(1e6, 0): "million",
        Unit(1e9, 0): "billion",
        Unit(1e-3, 1): "g gr gram gramme",
        Unit(1, 1): "kg kilo kilogram kilogramme",
        Unit(1e3, 1): "t mt tonne ton",
        Unit(0.45359237, 1): "lb pound",
    }.items()
    for name in names.split()
}
_NUMBER = r"\d+\.?\d*(?:e[+-]?\d+|\^-?\d+)?"
_TOKEN = re.compile(rf"'?000s?(?!\d)|{_NUMBER}|[a-z]+|\S")
_LONGEST = 400


def parse_unit(text: str) -> Unit | None:
    """The unit that a text states, or None if it cannot be understood."""
    tokens = deque(_TOKEN.findall(text.lower()))
    if not tokens or "na" in tokens:
        return Unit(math.nan, 0)
    if len(tokens) > _LONGEST:
        return None
    try:
        unit = _sum(tokens)
    except (ValueError, IndexError, ArithmeticError):
        return None
    return unit if not tokens and 1e-12 <= unit.size <= 1e12 else None


def _sum(tokens: deque[str]) -> Unit:
    unit = _product(tokens)
    while tokens and tokens[0] in ("+", "-"):
        tokens.popleft()
        term = _product(tokens)
        if term.mass != unit.mass or not math.isclose(term.size, unit.size):
            raise ValueError("different units were added")
    return unit


def _product(tokens: deque[str]) -> Unit:
    size, mass = _factor(tokens)
    while tokens and tokens[0] not in ("+", "-", ")"):
        power = -1 if tokens[0] == "/" else 1
        if tokens[0] in ("*", "/"):
            tokens.popleft()
        factor = _factor(tokens)
        size, mass = size * factor.size**power, mass + factor.mass * power
    return Unit(size, mass)


def _factor(tokens: deque[str]) -> Unit:
    token = tokens.popleft()
    if token == "(":
        unit = _sum(tokens)
        tokens.popleft()
        return unit
    if named := _NAMED.get(token.removesuffix("s")):
        return named
    if not re.fullmatch(_NUMBER, token):
        raise ValueError(token)
    base, _, exponent = token.partition("^")
    return Unit(float(base) ** float(exponent or 1), 0)


def _unit_text(quant: Quant) -> str:
    units = quant.held.value.attribute("units")
    if quant.held.has("units") and units.kind != "strings":
        raise quant.held.fault("its units must be text")
    return printable("".join(units.strings[:1]))


def _stated_factor(quant: Quant, measure: Measure) -> float:
    """What turns the slot into the measure's unit, or NaN if the slot states none."""
    text = _unit_text(quant)
    unit = parse_unit(text)
    if unit is None or not (math.isnan(unit.size) or unit.mass == measure.unit.mass):
        raise quant.held.fault(
            f"its units, {text[:60]!r}, are not known as a unit of {measure.words}; in R, set its "
            f'units() to one such as {measure.examples}, or to "NA" to leave it as it is'
        )
    factor = unit.size / measure.unit.size
    return 1.0 if math.isclose(factor, 1) else factor


def conversion_factors(
    quants: Mapping[str, Quant], slots: Sequence[str], measure: Measure
) -> dict[str, float]:
    """By slot, what turns it into the measure's unit. It is NaN if none of the slots has a unit.

    A slot without a unit is taken to have that of the first of the `slots` that has one.
    """
    faults, factors = Faults(), {}
    for slot in (slot for slot in slots if slot in quants):
        with faults.gathering():
            factors[slot] = _stated_factor(quants[slot], measure)
    faults.raise_any()
    stated = {slot: factor for slot, factor in factors.items() if not math.isnan(factor)}
    if not stated:
        return factors
    for slot in (slot for slot, factor in stated.items() if factor != 1):
        held, text = quants[slot].held, _unit_text(quants[slot])
        note(f"{held.name} was converted from the unit {text!r} to {measure.unit_name}.")
    leader = next(iter(stated))
    if unstated := [slot for slot in factors if slot not in stated]:
        guess = (
            f"no unit is stated for {listed(unstated)}, so that of {leader}, "
            f"{_unit_text(quants[leader])!r}, was taken"
        )
        if set(stated.values()) == {1.0}:
            note(f"In the FLStock, {guess}.")
        else:
            warn(f"{quants[unstated[0]].held.place}: {guess}")
    return {slot: stated.get(slot, stated[leader]) for slot in factors}


def state_units(numbers_factor: float, weights_factor: float) -> None:
    """Say what unit biomass has, given the factors of the catch numbers and of the weights."""
    factors = ((NUMBERS, numbers_factor), (WEIGHTS, weights_factor))
    if unstated := [measure.words for measure, factor in factors if math.isnan(factor)]:
        note(
            f"The FLStock states no unit for its {listed(unstated)}, so they are taken as they "
            "are. SSB and catch are in tonnes if numbers are in thousands and weights in kg."
        )
    else:
        note("Numbers are in thousands and weights in kg, so SSB and catch are in tonnes.")
