"""The parts of WHAM's structure as its options name them, with WHAM's starting values."""

import math
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np

from simstudy.arrays import Mask
from simstudy.errors import InputError
from simstudy.files.wham.structure import (
    CompositionLikelihood,
    Deviations,
    Element,
    FirstYear,
    RecruitmentModel,
    SelectivityBlock,
    SelectivityForm,
)
from simstudy.stock.configuration import NO_KEY, Keys

FirstYearModel = Literal["age-specific-fe", "equilibrium", "iid-re", "ar1-re"]
SelectivityEffects = Literal["none", "iid", "ar1", "ar1_y", "2dar1"]

START_OF_SD = math.log(0.1)
_NEAR_A_BOUND = 10.0
_LIMBS = {
    "logistic": ("a50", "1/slope"),
    "decreasing-logistic": ("a50", "1/slope"),
    "double-logistic": ("rising a50", "rising 1/slope", "falling a50", "falling 1/slope"),
}


def logit(value: float, lower: float, upper: float) -> float:
    """It is infinite at the bounds and beyond them."""
    if not lower < value < upper:
        return -math.inf if value <= lower else math.inf
    return math.log((value - lower) / (upper - value))


def element(name: str, label: str, is_estimated: bool = True, value: float = 0.0) -> Element:
    return Element(value, name, label) if is_estimated else Element(value)


def log_sd_of(cv: float) -> float:
    return math.sqrt(math.log1p(cv**2))


def parameter_labels(form: SelectivityForm, ages: range) -> tuple[str, ...]:
    return _LIMBS.get(form) or tuple(f"age {age}" for age in ages)


def default_bounds(
    form: SelectivityForm, ages: range
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    count = len(parameter_labels(form, ages))
    return (0.0,) * count, (1.0 if form == "age-specific" else float(len(ages)),) * count


def selectivity_logits(
    block: int,
    form: SelectivityForm,
    ages: range,
    logits: Sequence[float],
    fixed: Collection[int],
    is_seen: Mask,
) -> tuple[Element, ...]:
    """The elements of a block, of which those at the positions `fixed` are not estimated.

    `is_seen` marks the ages that occur in the block's compositions. As in WHAM, an age that does
    not is fixed at 0, and a curve with no compositions is fixed as it starts.
    """
    elements = []
    for at, (label, value) in enumerate(zip(parameter_labels(form, ages), logits, strict=True)):
        if at in fixed or (form != "age-specific" and not is_seen.any()):
            if label.endswith("1/slope") and value == -math.inf:
                raise InputError(f"the {label} of selectivity block {block + 1} is fixed at 0")
            elements.append(Element(value))
        elif form == "age-specific" and not is_seen[at]:
            elements.append(Element(-math.inf))
        else:
            start = value if math.isfinite(value) else math.copysign(_NEAR_A_BOUND, value)
            elements.append(Element(start, "logit_selpars", f"block {block + 1}, {label}"))
    return tuple(elements)


def selects_nothing(block: SelectivityBlock) -> bool:
    is_nil = [own.value == -math.inf for own in block.logits]
    return block.form == "age-specific" and all(is_nil) and not any(block.lower)


def selectivity_deviations(
    position: int, block: SelectivityBlock, effects: SelectivityEffects
) -> Deviations | None:
    """Each parameter has them unless it is at a bound, or is a selectivity that is fixed at 1."""
    varies = [
        math.isfinite(own.value)
        and bool(own.name or block.form != "age-specific" or own.value != logit(1, lower, upper))
        for own, lower, upper in zip(block.logits, block.lower, block.upper, strict=True)
    ]
    if effects == "none" or not any(varies):
        return None
    counts = np.zeros(len(varies), int) if effects == "ar1_y" else np.cumsum(varies) - 1
    return deviations(
        "sel",
        f"block {position + 1}",
        tuple(np.where(varies, counts, NO_KEY).tolist()),
        by_year=effects != "ar1",
        has_rho=effects in ("ar1", "2dar1"),
        has_phi=effects in ("ar1_y", "2dar1"),
    )


def deviations(
    process: Literal["sel", "M", "q"],
    owner: str,
    columns: Keys,
    *,
    by_year: bool = True,
    has_rho: bool = False,
    has_phi: bool = False,
) -> Deviations:
    correlation = f"atanh_{process}_rho"
    return Deviations(
        columns=columns,
        log_sd=Element(0.0 if process == "q" else START_OF_SD, f"{process}_repars", owner),
        rho=element(correlation, f"{owner}, over ages", has_rho and max(columns) > 0),
        phi=element(correlation, f"{owner}, over years", has_phi),
        by_year=by_year,
    )


def dispersion(
    likelihood: CompositionLikelihood, fleet: str, is_catch: bool, sample_size: float
) -> tuple[Element, Element]:
    """The logistic normal starts with a variance of 1 at that `sample_size`."""
    if likelihood == "multinomial" or not sample_size:
        return Element(), Element()
    name = "catch_paa_pars" if is_catch else "index_paa_pars"
    start = math.log(sample_size) / 2 if likelihood.startswith("logistic-normal") else 0.0
    has_correlation = likelihood == "logistic-normal-ar1-miss0"
    return Element(start, name, fleet), element(name, f"{fleet}, correlation", has_correlation)


def recruitment_curve(
    model: RecruitmentModel, log_mean: float, is_estimated: bool
) -> tuple[Element, ...]:
    starts = {
        "random-walk": {},
        "constant": {"mean": log_mean},
        "beverton-holt": {"alpha": 0.0, "beta": 0.0},
        "ricker": {"alpha": 0.0, "beta": -10.0},
    }[model]
    return tuple(
        element("mean_rec_pars", label, is_estimated, start) for label, start in starts.items()
    )


def numbers_sds(random: str, ages: range) -> tuple[Element, ...]:
    recruits = element("log_NAA_sigma", "recruits", random != "none")
    return recruits, *[element("log_NAA_sigma", "older ages", random == "all")] * (len(ages) - 1)


def first_year(
    model: FirstYearModel, ages: range, log_numbers: Sequence[float] = (), full_age: int = -1
) -> FirstYear:
    if model == "age-specific-fe":
        starts = log_numbers or [10 - 0.2 * at for at in range(len(ages))]
        by_age = zip(ages, starts, strict=True)
        return FirstYear(
            form="age-specific",
            elements=tuple(Element(start, "log_N1", f"age {age}") for age, start in by_age),
        )
    if model == "equilibrium":
        elements = Element(10.0, "log_N1", "recruits"), Element(math.log(0.1), "log_N1", "F")
        return FirstYear(form="equilibrium", elements=elements, full_age=full_age % len(ages))
    moments = Element(0.0, "N1_repars", "mean"), Element(0.0, "N1_repars", "log sd")
    rho = element("atanh_N1_rho", "over ages", model == "ar1-re")
    return FirstYear(form="random", elements=(*moments, rho))
