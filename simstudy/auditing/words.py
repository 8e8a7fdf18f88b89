"""Causes and figures as the verdict and the page name them."""

import math
from collections.abc import Sequence

from simstudy.auditing.findings import Finding
from simstudy.auditing.rivals import NO_CAUSE
from simstudy.protocols.evidence import CATCH, OF_A_SURVEY

_CAUSES = {
    NO_CAUSE: "none",
    CATCH: "misreported catch",
    "natural_mortality": "a change in natural mortality",
    "catchability": "a change in the catchability of all surveys",
}
_HEADINGS = {
    NO_CAUSE: "No change",
    CATCH: "Catch",
    "natural_mortality": "Natural mortality",
    "catchability": "Catchability, all surveys",
}


def cause_in_words(cause: str) -> str:
    return _CAUSES.get(cause, f"a change in the catchability of {cause.removeprefix(OF_A_SURVEY)}")


def causes_in_words(causes: Sequence[str], joined_by: str = "and") -> str:
    """List the causes, with all single surveys gathered in one phrase."""
    surveys = [each.removeprefix(OF_A_SURVEY) for each in causes if each not in _CAUSES]
    phrases = [_CAUSES[each] for each in causes if each in _CAUSES]
    phrases += [cause_in_words(OF_A_SURVEY + f" {joined_by} ".join(surveys))] * bool(surveys)
    return f", {joined_by} ".join(phrases)


def heading(cause: str) -> str:
    return _HEADINGS.get(cause, f"Catchability, {cause.removeprefix(OF_A_SURVEY)}")


def advice_name(fbar: float | None) -> str:
    return "true catch at F40%" if fbar is None else f"true catch at Fbar {fbar:g}"


def amount(value: float) -> str:
    """Format a value to three significant digits, with no exponent."""
    if not math.isfinite(value):
        return "-"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:#.3g}"


def with_interval(estimate: float, low: float, high: float) -> str:
    return amount(estimate) + f" ({amount(low)} to {amount(high)})" * math.isfinite(low + high)


def p_text(p_value: float) -> str:
    return (
        "-"
        if math.isnan(p_value)
        else f"{p_value:.{2 if p_value >= 0.1 else 3}f}"
        if p_value >= 0.001
        else f"{p_value:.1g}"
    )


def effect_in_words(cause: str, found: Finding) -> str:
    if found.first_year is None:
        return cause_in_words(cause)
    estimate, low, high = map(amount, found.multiplier)
    size = "to {} times its usual level"
    if cause == CATCH:
        size = "with the true catch {} times the reported catch"
    return (
        f"{cause_in_words(cause)} from {found.first_year} to {found.last_year}, "
        f"{size.format(estimate)} (95% interval {low} to {high})"
    )
