"""A structure's estimated elements as the engine's parameters, each with its link."""

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import LOG_SD, Block, Correlation, Link, Odds, Plain
from estimators.parts.stock_recruit import BevertonHolt, Curve, Ricker
from simstudy.files.wham.structure import Deviations, Element, FleetModel, Structure

Part = TypeVar("Part")

CURVES: dict[str, Curve] = {"beverton-holt": BevertonHolt(), "ricker": Ricker()}
# A selectivity often runs to 1, and a Dirichlet-multinomial to the multinomial. With these links
# the search ends there on a boundary, where WHAM's ends with a standard error of thousands.
BOUNDED = Odds(low=1e-3, high=0.05, limits=(-18.0, 16.0))
_CONCENTRATIONS: dict[str, Link] = {
    "dir-mult": Odds(low=0.0, high=1e-4, limits=(-10.0, 21.0)),
    "dir-mult-linear": Odds(low=0.0, high=1e-2, limits=(-15.0, 16.0)),
    "dirichlet-miss0": Plain(),
    "dirichlet-pool0": Plain(),
}
_Found = Iterator[tuple[Element, Block]]


class Parameters:
    """The estimated elements of a structure, by name and then in the order in which they come."""

    def __init__(self, structure: Structure) -> None:
        found: dict[str, dict[str, tuple[Element, Block]]] = {}
        for element, block in _elements(structure):
            if element.name:
                found.setdefault(element.name, {}).setdefault(element.label, (element, block))
        self._found = found
        self.blocks = tuple(
            replace(block, name=name, labels=(label,))
            for name, by_label in found.items()
            for label, (_, block) in by_label.items()
        )

    def position(self, element: Element) -> int:
        return list(self._found[element.name]).index(element.label)

    def value(self, theta: Named, element: Element) -> Array | float:
        return theta[element.name][self.position(element)] if element.name else element.value

    def values(self, theta: Named, *elements: Element) -> Float[Array, " element"]:
        return jnp.stack([jnp.asarray(self.value(theta, element), float) for element in elements])

    def starting_values(self) -> dict[str, Float[np.ndarray, " element"]]:
        found = self._found.items()
        return {name: np.array([e.value for e, _ in own.values()]) for name, own in found}


def with_elements(part: Part, change: Callable[[Element], Element]) -> Part:
    """Return a structure, or a part of one, with each estimated element changed."""
    changed: Any = part
    if isinstance(part, Element):
        changed = change(part) if part.name else part
    elif isinstance(part, tuple):
        changed = tuple(with_elements(member, change) for member in part)
    elif is_dataclass(part) and not isinstance(part, type):
        members = {f.name: with_elements(getattr(part, f.name), change) for f in fields(part)}
        changed = replace(part, **members)
    return changed


def _each(link: Link, *elements: Element, dispersion: bool = False) -> _Found:
    return ((element, Block("", (), link, dispersion)) for element in elements)


def _spreads(log_sds: tuple[Element, ...], *correlations: Element) -> _Found:
    yield from _each(LOG_SD, *log_sds, dispersion=True)
    yield from _each(Correlation(), *correlations, dispersion=True)


def _of_deviations(deviations: Deviations | None) -> _Found:
    if deviations:
        yield from _spreads((deviations.log_sd,), deviations.rho, deviations.phi)


def _of_fleet(fleet: FleetModel) -> _Found:
    first, second = fleet.dispersion
    yield from _each(_CONCENTRATIONS.get(fleet.likelihood, LOG_SD), first, dispersion=True)
    yield from _each(BOUNDED, second, dispersion=True)
    yield from _spreads((fleet.log_sd_scale,))
    if fleet.catchability:
        yield from _each(Plain(), fleet.catchability.logit)
        yield from _of_deviations(fleet.catchability.deviations)


def _elements(structure: Structure) -> _Found:
    numbers, first_year = structure.numbers, structure.first_year
    if curve := CURVES.get(numbers.recruitment):
        yield from zip(numbers.curve, curve.blocks(""), strict=False)
    else:
        yield from _each(Plain(), *numbers.curve)
    yield from _spreads(numbers.log_sds, numbers.rho, numbers.phi, numbers.recruit_phi)
    if first_year.form == "equilibrium":
        yield from _each(Plain(), first_year.elements[1])
    elif first_year.form == "random":
        yield from _each(Plain(), first_year.elements[0])
        yield from _spreads(first_year.elements[1:2], first_year.elements[2])
    for block in structure.blocks:
        yield from _each(BOUNDED, *block.logits)
        yield from _of_deviations(block.deviations)
    for fleet in structure.fleets:
        yield from _of_fleet(fleet)
    yield from _each(Plain(), *structure.mortality.log_means)
    yield from _of_deviations(structure.mortality.deviations)
