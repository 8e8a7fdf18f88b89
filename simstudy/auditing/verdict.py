"""The audit's answers in words. They say what the data support, and never what happened."""

import math
from collections.abc import Iterator, Sequence

import pandas as pd

from simstudy.auditing.power import HEADLINE_YEARS
from simstudy.auditing.result import Audit
from simstudy.errors import listed
from simstudy.protocols.evidence import (
    AVERAGED,
    CATCH,
    CATCHABILITY,
    DRIFT,
    NATURAL_MORTALITY,
    NO_CAUSE,
    OF_A_SURVEY,
    STABLE,
    STRONG,
    WEAK,
    AcceptedChange,
    Background,
    Evidence,
    Finding,
    Knowledge,
    bayes_factor,
)
from simstudy.reporting.numbers import amount, p_text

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


SAME_AS_MORTALITY = "Unaccounted mortality of the fished ages would look the same as missing catch."


def verdict(audit: Audit) -> tuple[str, ...]:
    return tuple(" ".join(filter(None, answer(audit))) for answer in (_fit, _change, _catch))


def not_ruled_out(evidence: Evidence, among_changes: bool = False) -> list[str]:
    """The most probable hypothesis, then those that it does not beat by strong evidence.

    Only those that were weighed can be among them.
    """
    hypotheses = {n: h for n, h in evidence.hypotheses.items() if n != STABLE or not among_changes}
    ranked = sorted(hypotheses, key=lambda name: -hypotheses[name].log_probability)
    least = hypotheses[ranked[0]].log_likelihood - math.log(STRONG)
    return [name for name in ranked if hypotheses[name].log_likelihood >= least]


def _fit(audit: Audit) -> Iterator[str]:
    """A drift is a persistent change, so none is called for without evidence of that."""
    has_changed = audit.bayes_factor > WEAK
    factors = {name: bayes_factor(statistic) for name, statistic in audit.evidence.flaws.items()}
    called_for = [
        f"{FLAWS[name]} (Bayes factor {factor_text(factor)})"
        for name, factor in factors.items()
        if factor > WEAK and (has_changed or name == "year_effects")
    ]
    yield "Does the model fit?"
    if called_for:
        yield f"Not fully: the data call for {listed(called_for)}, which the assessment lacks."
        yield "The answers below allow for that."
    elif has_changed:
        yield "Not fully: the data call for the change below, though not for survey year effects."
    elif (misfit := bayes_factor(audit.evidence.misfit)) > WEAK:
        yield (
            f"Not fully: the data depart from the assessment (Bayes factor {factor_text(misfit)}), "
            "but do not show whether by survey year effects or by a persistent change."
        )
    else:
        yield (
            "As far as this audit can tell, it does: the data call for neither survey year effects "
            "nor a persistent change."
        )


def _change(audit: Audit) -> Iterator[str]:
    what = "something else" if audit.accepted else "something"
    yield f"Has {what} changed for good?"
    yield _evidence("a persistent change, against year effects alone", audit)
    if audit.bayes_factor > WEAK:
        leader, *others = not_ruled_out(audit.evidence, among_changes=True)
        yield f"The most probable explanation is {_explanation(audit, leader)}."
        if others:
            yield f"The data do not rule out {causes_in_words(others, 'or')}."


def _explanation(audit: Audit, name: str) -> str:
    drifts = drifts_in_words(audit.evidence.hypotheses[name].background)
    if name == DRIFT:
        return listed(drifts)
    found = audit.causes[name]
    words = f"{cause_in_words(name)} from {found.first_year} to {found.last_year}"
    if name != CATCH and found.multiplier.is_identifiable:
        words += f", to {_times(found)} that of the other years"
    return f"{words}, on top of {listed(drifts)}" if drifts else words


def _catch(audit: Audit) -> Iterator[str]:
    catch = audit.causes[CATCH]
    yield "Is it the catch?"
    if math.isnan(catch.statistic):
        yield f"That cannot be said, because {catch.message}."
        return
    yield _evidence("a step in the catch, against the honest explanations", catch)
    yield knowledge_in_words(audit.settings, audit.accepted)
    if catch.bayes_factor > WEAK:
        yield from _step(catch)
        if rivals := [name for name in not_ruled_out(audit.evidence) if name != CATCH]:
            yield f"Honest catch with {causes_in_words(rivals, 'or')} is not ruled out."
    else:
        if catch.f_step_explains:
            yield "There would be evidence if fishing mortality could not change abruptly."
        yield _could_find(audit.tables["own_power"])
    yield SAME_AS_MORTALITY


def _step(catch: Finding) -> Iterator[str]:
    if not catch.multiplier.is_identifiable:
        return
    years = f"{catch.first_year} to {catch.last_year}"
    direction = "underreporting" if catch.multiplier.estimate > 1 else "overreporting"
    yield (
        f"From {years}, the ratio of true to reported catch is {_times(catch)} that of the other "
        "years."
    )
    if catch.has_direction:
        yield f"That points to {direction} from {years}."
    else:
        yield (
            f"That is {direction} from {years} if the other years were reported in full, but the "
            "data give only the ratio between the two periods."
        )


def _could_find(own_power: pd.DataFrame) -> str:
    first = own_power["first_year"].iloc[(own_power["years"] - HEADLINE_YEARS).abs().argmin()]
    tried = own_power[(own_power["first_year"] == first) & own_power["statistic"].notna()]
    never = "No audit can find misreporting that is the same in all years."
    if tried.empty:
        return f"What this audit could have found is not known, because those fits failed. {never}"
    start = f"If this stock's own catch from {first} to {tried['last_year'].iloc[0]} is divided by"
    missed = tried.loc[~tried["found"], "multiplier"]
    found = tried.loc[tried["multiplier"] > max(missed, default=0), "multiplier"]
    if found.empty:
        return f"{start} as much as {missed.max():g}, the audit does not find it. {never}"
    but = "" if missed.empty else f", but not {missed.max():g}"
    return f"{start} a known multiplier, the audit finds {found.min():g} or more{but}. {never}"


def _evidence(subject: str, found: Audit | Finding) -> str:
    factor = found.bayes_factor
    strength = "strong" if factor > STRONG else "weak" if factor > WEAK else "no"
    p_value = "" if math.isnan(found.p_value) else f" (p = {p_text(found.p_value)})"
    return (
        f"There is {strength} evidence of it: the Bayes factor for {subject}, is "
        f"{factor_text(factor)}{p_value}."
    )


def _times(found: Finding) -> str:
    estimate, low, high = map(amount, found.multiplier)
    return f"{estimate} (95% interval {low} to {high}) times"


def advice(audit: Audit) -> str:
    """Say what the explanations that are not ruled out would do to the advice."""
    if audit.settings.quick:
        return "A whole audit would also show the effect on advice, and simulate its own power."
    status, name = audit.tables["status"], advice_name(audit.settings.fbar)
    rows = status[status["quantity"] == "advice"].set_index("explanation").dropna(subset="estimate")
    if NO_CAUSE not in rows.index:
        return f"The {name} cannot be calculated for this assessment."
    assessment = (
        "with the accepted changes alone" if audit.accepted else "in the unchanged assessment"
    )
    sentence = f"The advised {name} is {amount(rows.loc[NO_CAUSE, 'estimate'])} {assessment}"
    others = rows.loc[rows.index.isin(not_ruled_out(audit.evidence)), "estimate"]
    if len(others) > 1:
        sentence += (
            f", and from {amount(others.min())} to {amount(others.max())} in the full fits of the "
            "explanations that the data do not rule out"
        )
    elif len(others):
        sentence += f", and {amount(others.iloc[0])} with {cause_in_words(others.index[0])}"
    if AVERAGED not in rows.index:
        return f"{sentence}."
    return (
        f"{sentence}. A TAC counts only reported catch, and would be "
        f"{amount(rows.loc[AVERAGED, 'as_reported'])} with the averaged catch scale, which is the "
        "only one that should set a TAC."
    )
