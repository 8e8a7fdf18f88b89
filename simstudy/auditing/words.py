"""Causes and figures as the verdict and the page name them."""

import math
from collections.abc import Iterator, Sequence

from simstudy.protocols.evidence import (
    AVERAGED,
    CATCH,
    CATCHABILITY,
    DRIFT,
    NATURAL_MORTALITY,
    NO_CAUSE,
    OF_A_SURVEY,
    STABLE,
    AcceptedChange,
    Background,
    Knowledge,
)
from simstudy.remarks import listed
from simstudy.reporting.numbers import amount

_CAUSES = {
    STABLE: "no persistent change",
    DRIFT: "a drift in catchability or natural mortality",
    CATCH: "misreported catch",
    NATURAL_MORTALITY: "a step in natural mortality",
    CATCHABILITY: "a step in the catchability of all surveys",
}
_HEADINGS = {
    NO_CAUSE: "No change",
    STABLE: "No persistent change",
    AVERAGED: "Averaged catch scale",
    DRIFT: "Drift",
    CATCH: "Catch",
    NATURAL_MORTALITY: "Natural mortality",
    CATCHABILITY: "Catchability, all surveys",
}
FLAWS = {
    "year_effects": "survey year effects",
    "q_drift": "a drift in catchability",
    "m_drift": "a drift in natural mortality",
    "any": "any of those, or a step",
}
# Beyond these, a Bayes factor rests on the far tails of a normal approximation.
_LEAST_FACTOR, _GREATEST_FACTOR = 0.001, 1000


def cause_in_words(cause: str) -> str:
    return _CAUSES.get(cause, f"a step in the catchability of {cause.removeprefix(OF_A_SURVEY)}")


def causes_in_words(causes: Sequence[str], joined_by: str = "and") -> str:
    """List the causes, with all single surveys gathered in one phrase."""
    surveys = [cause.removeprefix(OF_A_SURVEY) for cause in causes if cause not in _CAUSES]
    phrases = [_CAUSES[cause] for cause in causes if cause in _CAUSES]
    if surveys:
        phrases.append(cause_in_words(OF_A_SURVEY + f" {joined_by} ".join(surveys)))
    return f", {joined_by} ".join(phrases)


def drifts_in_words(background: Background) -> list[str]:
    sds = {"q_drift": background.q_drift_sd, "m_drift": background.m_drift_sd}
    return [FLAWS[name] for name, sd in sds.items() if sd]


def heading(cause: str, optimum: int = 1) -> str:
    name = _HEADINGS.get(cause, f"Catchability, {cause.removeprefix(OF_A_SURVEY)}")
    return name if optimum == 1 else f"{name} (second optimum)"


def knowledge_in_words(knowledge: Knowledge, accepted: Sequence[AcceptedChange]) -> str:
    """Say what was taken as known, with the multipliers that the `accepted` changes were given."""

    def clauses() -> Iterator[str]:
        for first, last in knowledge.trusted_periods:
            yield f"the catch was reported in full from {first} to {last}"
        if knowledge.window:
            yield "any misreporting lasted from {} to {}".format(*knowledge.window)
        if knowledge.suspected:
            yield "any misreporting lay within {} to {}".format(*knowledge.suspected)
        if knowledge.fleets:
            yield f"only the catch of {listed(knowledge.fleets)} is in doubt"
        if knowledge.ages:
            ages = sorted(set(knowledge.ages))
            noun = "ages" if len(ages) > 1 else "age"
            yield f"only the catch at {noun} {listed(ages)} is in doubt"
        if knowledge.bounds:
            yield "the multiplier of any misreporting lies between {:g} and {:g}".format(
                *knowledge.bounds
            )
        for change, stated in zip(accepted, knowledge.accepted, strict=True):
            size = "an estimated" if stated.multiplier is None else "a given"
            yield (
                f"there was {cause_in_words(change.cause)} from {change.first_year} to "
                f"{change.last_year}, with {size} multiplier of {amount(change.multiplier or 1)}"
            )

    return f"It is taken as known that {'; that '.join(clauses())}." if knowledge.stated else ""


def advice_name(fbar: float | None) -> str:
    return "true catch at F40%" if fbar is None else f"true catch at Fbar {fbar:g}"


def factor_text(factor: float) -> str:
    """Format a Bayes factor."""
    if math.isnan(factor):
        return "-"
    if factor > _GREATEST_FACTOR:
        return f"above {_GREATEST_FACTOR:,}"
    if factor < _LEAST_FACTOR:
        return f"below {_LEAST_FACTOR}"
    return f"{factor:.2g}" if factor < 1 else f"{factor:.1f}" if factor < 20 else f"{factor:.0f}"
