"""The audit in three sentences. They say what the data support, never what happened."""

import pandas as pd

from simstudy.auditing.power import HEADLINE_YEARS, MULTIPLIERS
from simstudy.auditing.result import LEAST_REPLICATES, Audit
from simstudy.auditing.rivals import NO_CAUSE
from simstudy.auditing.words import (
    advice_name,
    amount,
    cause_in_words,
    causes_in_words,
    effect_in_words,
    p_text,
    with_interval,
)
from simstudy.protocols.detection import DETECTION_LEVEL
from simstudy.protocols.evidence import CATCH
from simstudy.remarks import listed


def verdict(audit: Audit) -> tuple[str, str, str]:
    first, second, third = _sentences(audit)
    if fleets := audit.settings.fleets:
        first = f"With the catch of only {listed(fleets)} in doubt, {first[0].lower()}{first[1:]}"
    return first, second, third


def _sentences(audit: Audit) -> tuple[str, str, str]:
    if not audit.has_evidence:
        return _no_evidence(audit), f"This audit {_could_find(audit)}.", _advice(audit, [CATCH])
    causes = audit.tables["causes"].set_index("cause").sort_values("statistic", ascending=False)
    causes = causes.dropna(subset="statistic")
    leader = causes.index[0]
    if audit.settings.quick:
        is_open = causes["p_value"] <= DETECTION_LEVEL
    else:
        is_open = ~(causes["p_value_if_true"] <= DETECTION_LEVEL)
    rivals = [name for name in causes.index[is_open] if name != leader]
    best = effect_in_words(leader, audit.causes[leader])
    evidence = (
        "The data depart from the assessment by more than chance would explain "
        f"(p = {p_text(audit.p_value)}), and the best of the explanations tested is {best}."
    )
    return evidence, _rivals(audit, leader, rivals), _advice(audit, [leader, *rivals])


def _no_evidence(audit: Audit) -> str:
    years = " from {} to {}".format(*audit.settings.window) if audit.settings.window else ""
    sentence = (
        "The data give no evidence of misreported catch, or of a change in natural mortality or "
        f"catchability{years} (p = {p_text(audit.p_value)})"
    )
    if supported := _supported(audit):
        sentence += (
            f", although {causes_in_words(supported, 'or')} would be significant at 5% if no "
            "other cause had been tested"
        )
    return f"{sentence}."


def _supported(audit: Audit) -> list[str]:
    return [name for name in audit.tables["causes"]["cause"] if audit.causes[name].is_supported]


def _could_find(audit: Audit) -> str:
    if audit.replicates < LEAST_REPLICATES:
        return f"could detect nothing, because it rests on only {audit.replicates} simulations"
    table = audit.tables["detectable"]
    row = table.iloc[(table["years"] - HEADLINE_YEARS).abs().argmin()]
    years = f"from {row['first_year']:.0f} to {row['last_year']:.0f}"
    never = "and it can never detect misreporting that is the same in all years"
    would = "would, by a rough approximation," if audit.settings.quick else "would"
    if row["multiplier"] > MULTIPLIERS[-1]:
        return (
            f"{would} have less than an 80% chance of detecting even a true catch of "
            f"{MULTIPLIERS[-1]:g} times the reported catch {years}, {never}"
        )
    return (
        f"{would} have an 80% chance of detecting underreporting {years} only if the true catch "
        f"were about {row['multiplier']:.2f} times the reported catch or more, {never}"
    )


def _rivals(audit: Audit, leader: str, rivals: list[str]) -> str:
    catch = audit.causes[CATCH]
    if audit.settings.quick:
        sentence = f"The data also support {causes_in_words(rivals)}, but a" if rivals else "A"
        sentence += " quick audit does not tell the causes apart"
    elif rivals:
        sentence = f"The data cannot distinguish that from {causes_in_words(rivals, 'or')}"
    else:
        sentence = "Every other cause that was tested fits worse than it would if it were true"
        if set(_supported(audit)) - {leader}:
            sentence += (
                ", although some are significant on their own, so more than one thing may be wrong"
            )
    if not catch.is_supported:
        sentence += (
            "; the test of the catch alone gives no evidence of misreporting "
            f"(p = {p_text(catch.p_value)}), but this audit {_could_find(audit)}"
        )
    elif CATCH in (leader, *rivals) and catch.multiplier.low <= 1 <= catch.multiplier.high:
        sentence += "; the 95% interval of the catch multiplier includes 1 (no misreporting)"
        sentence += ", since fishing mortality may really have changed then" * catch.f_step_explains
    return f"{sentence}."


def _advice(audit: Audit, open_causes: list[str]) -> str:
    if audit.settings.quick:
        return (
            "A full audit would also test the causes against each other, simulate the power of "
            "the test, and show the effect on advice."
        )
    status = audit.tables["status"]
    rows = status[status["quantity"] == "advice"].set_index("explanation")
    rows = rows[rows.index.isin([NO_CAUSE, *open_causes])].dropna(subset="estimate")
    sentence, is_scaled = _true_advice(audit, rows), rows["as_reported"] != rows["estimate"]
    tacs = [
        f"{amount(tac)} in the unchanged assessment"
        if cause == NO_CAUSE
        else f"{amount(tac)} under the correction for {cause_in_words(str(cause))}"
        for cause, tac in rows.loc[is_scaled, "as_reported"].items()
    ]
    if not tacs or NO_CAUSE not in rows.index:
        return f"{sentence}."
    return f"{sentence}. A TAC counts only reported catch, and would be {listed(tacs)}."


def _true_advice(audit: Audit, rows: pd.DataFrame) -> str:
    name, advice = advice_name(audit.settings.fbar), rows["estimate"]
    others = advice[advice.index != NO_CAUSE]
    if NO_CAUSE not in advice:
        return f"The {name} cannot be calculated for this assessment"
    usual = f"The advised {name} is {amount(advice[NO_CAUSE])} in the unchanged assessment"
    if others.empty:
        return f"{usual}, and could not be estimated under the explanations that are not ruled out"
    if not audit.has_evidence:
        return (
            f"{usual}, and would be {amount(others.iloc[0])} with the best-fitting correction of "
            "the catch, which the data do not call for"
        )
    if len(others) == 1:
        figure = with_interval(*rows.loc[others.index[0], ["estimate", "low", "high"]])
        return f"{usual}, and {figure} if the cause is {cause_in_words(others.index[0])}"
    return (
        f"{usual}, and from {amount(others.min())} to {amount(others.max())} under the "
        "explanations that the data do not rule out"
    )
