"""What an audit supplies to its report."""

from collections.abc import Iterator, Mapping
from dataclasses import astuple
from typing import Any

import pandas as pd

from simstudy.auditing import display
from simstudy.auditing.figures import figure_plans
from simstudy.auditing.result import Audit
from simstudy.auditing.verdict import advice_name, factor_text
from simstudy.platforms import command_line
from simstudy.plugins.agreement import inputs_with_agreement
from simstudy.protocols.evidence import Knowledge
from simstudy.reporting.documents import json_to_send, stock_arguments
from simstudy.reporting.monte_carlo import share_error
from simstudy.reporting.numbers import p_text
from simstudy.reporting.report import (
    Banner,
    Block,
    Bullets,
    Command,
    Figures,
    Note,
    Report,
    Section,
    Table,
    Terms,
    input_cautions,
    publish,
    what_was_read,
)
from simstudy.reporting.studies import TERMS
from simstudy.stock.stock import Stock
from simstudy.store.output import Output
from simstudy.version import __version__

_TERMS = {
    "SAM": "The state-space assessment model of Nielsen and Berg (2014).",
    "WHAM": "The Woods Hole Assessment Model of Stock and Miller (2021).",
    "F, M": "Fishing mortality and natural mortality.",
    "Honest catch": "Catch that is reported with observation error, but with no misreporting.",
    "Window, multiplier": "A window is a run of years. Within it, the catch, M or the catchability "
    "is the multiplier times what the assessment assumes.",
    "Year effect": "An error that is common to all ages of one survey in one year.",
    "Drift, step": "A drift is a random walk in the log of M or of all surveys' catchability. A "
    "step is one multiplier within a window.",
    "Bayes factor": "The ratio of the probabilities of the data under two sets of explanations, "
    "each averaged over its prior.",
    "Averaged catch scale": "The true over the reported catch, with its log averaged over all "
    "explanations by their posterior probabilities.",
    "Power": "The probability that the audit finds misreporting that is really there.",
    **{term: TERMS[term] for term in ("SSB, Fbar", "±")},
}
_OF_ADVICE = {
    "F40%": "The fishing mortality that leaves 40% of the unfished SSB per recruit.",
    "Mohn's rho": "The mean relative difference between the last estimate of each retrospective "
    "peel and the full fit.",
}
_OF_SOME_AUDITS = (
    *(f"tables/{name}" for name in ("power", "status", "confusion", "advice_errors")),
    *(f"figures/{name}" for name in ("evidence", "explanations", "power")),
)


def write_audit(output: Output, stock: Stock, origin: Mapping[str, Any], audit: Audit) -> None:
    """Replace the files of any earlier audit in the folder, but keep its simulations."""
    settings, inputs = audit.settings, inputs_with_agreement(stock)
    sections = [
        Section("Without your knowledge", list(_without_knowledge(audit))),
        Section("Does the model fit?", list(_flaws(audit))),
        Section("Has something changed for good?", list(_change(audit))),
        Section("Is it the catch?", list(_causes(audit))),
        Section("The full fits", list(_full_fits(stock, audit))),
        Section("Could we tell?", list(_power(audit))),
        Section("Does it matter?", [] if settings.quick else list(_advice(stock, audit))),
        Section("Assumptions", [Bullets(list(_assumptions(stock, audit)))]),
        what_was_read(inputs, "The stock was made in Python."),
        Section("Terms", [Terms(_TERMS if settings.quick else _TERMS | _OF_ADVICE)]),
        Section("How to reproduce it", list(_reproduction(origin, audit))),
    ]
    report = Report(
        title=f"Audit of {audit.stock_name}",
        cautions=list(input_cautions(inputs, "audit")),
        answer=Banner([*audit.verdict, audit.advice], "verdict", "answer"),
        sections=sections,
        tables={f"tables/{name}.csv": table for name, table in audit.tables.items()},
        figures=list(figure_plans(audit)),
        files={"audit.json": json_to_send(display.json_of(stock, audit))},
        replaces=_OF_SOME_AUDITS,
    )
    publish(output, report)


def _without_knowledge(audit: Audit) -> Iterator[Block]:
    if audit.without_knowledge:
        yield (
            "The verdict above rests on what you stated. From the assessment's data alone, it "
            "would be:"
        )
        yield Banner(audit.without_knowledge.verdict, "without-knowledge")
        yield Note(
            "Knowledge counts only if it comes from outside these data. Years that were chosen "
            "from an earlier audit's figures overstate the evidence."
        )


def _flaws(audit: Audit) -> Iterator[Block]:
    yield (
        "Real data have flaws that the assessment model lacks, and those can "
        "look like misreporting. So every explanation in this audit may have survey year effects, "
        "a drift in survey catchability, a drift in natural mortality (M), and jumps in fishing "
        "mortality (F). The table gives the evidence for each of the first three, and for any "
        "departure from the assessment."
    )
    yield Table(display.flaws(audit))
    yield Note(
        "A Bayes factor says how many times as probable the data are with something as without "
        "it. From 3 to 10 it is weak evidence, and above 10 it is strong."
    )


def _change(audit: Audit) -> Iterator[Block]:
    error = share_error(audit.p_value, audit.replicates)
    yield (
        "A persistent change is a drift, or a step within a window of years in the catch, in M or "
        "in catchability. Its Bayes factor against year effects alone is "
        f"{factor_text(audit.bayes_factor)}. Its p-value is {p_text(audit.p_value)} ± {error:.3f}, "
        f"from {audit.replicates} simulations with this stock's history of F and its most probable "
        "year effects. The table gives the probability of each kind of explanation, and the flaws "
        "that most probably go with it."
    )
    yield Table(display.hypotheses(audit))


def _causes(audit: Audit) -> Iterator[Block]:
    search = "The Bayes factors and the p-values allow for the search over windows."
    if window := audit.settings.window:
        search = (
            f"The catch's window was given as {window[0]} to {window[1]}. The other causes were "
            "tried in that window and in all others."
        )
    yield (
        "Each cause is weighed against all the explanations without it, so the catch is weighed "
        "against every honest one. The multiplier is the size of the step if there is one, "
        "relative to the other years. For the catch, it is that of the true over the reported "
        f"catch. {search}"
    )
    yield Table(display.tests(audit))
    yield Note(
        "Brackets hold 95% intervals, and each ± on this page is a Monte Carlo standard error. "
        "Even pure noise has a most probable window, so the years and the multiplier mean little "
        "where the Bayes factor is low. The catch's p-value is the greater of those without a "
        "persistent change and under the most probable honest explanation. It can be too low if "
        "another honest explanation is true, such as a step in catchability."
    )
    if not audit.settings.quick:
        yield Note(display.IF_TRUE)
    yield Figures("evidence")
    if not audit.settings.quick:
        yield (
            "The next table shows how often one cause is mistaken for another. In each row, data "
            "were simulated from that cause's full fit. The columns give the percentage of those "
            "simulations in which that cause has the greatest Bayes factor and it is above 3, or "
            "in which no step has such a factor."
        )
        yield Table(display.confusion(audit))


def _full_fits(stock: Stock, audit: Audit) -> Iterator[Block]:
    yield (
        "Each leading explanation was fitted in full from several sets of starting values. A "
        "row's figures all come from one optimum, and SSB, Fbar and the catch are those of "
        f"{stock.catch_years[-1]}."
    )
    yield Table(display.explanations(audit))
    yield Note(
        "These fits have no year effects and no jumps in F, and they take their years or their "
        "drifts as known. So their intervals are too narrow, and their negative log likelihoods "
        "(nll) and Akaike's information criterion (AIC) overstate the evidence for any change. "
        "They show what each explanation would mean for the stock."
    )
    yield Figures("explanations")


def _power(audit: Audit) -> Iterator[Block]:
    yield (
        "The stock's own catch was divided by known multipliers, and audited again. The table "
        "gives the Bayes factor for the catch each time. Underreporting is found if that is above "
        "3 and the step has the right direction."
    )
    yield Table(display.own_power(audit))
    if not audit.settings.quick:
        yield (
            "The real data are one draw, which may lean for or against a window. The next table "
            "gives the least multiplier that is found in them, and in simulations with this "
            "stock's history of F and its year effects."
        )
        yield Table(display.detectable(audit))
        yield Figures("power")


def _advice(stock: Stock, audit: Audit) -> Iterator[Block]:
    advice = advice_name(audit.settings.fbar)
    yield (
        "The first table gives the spawning stock biomass (SSB), the mean fishing mortality "
        f"(Fbar) and the advice in {stock.catch_years[-1]} under each explanation. The advice is "
        f"the {advice}, from that year's numbers at age, the last five years' biology and the "
        "selectivity of the last five fished years. It includes any catch that goes unreported. "
        "The next column gives the part that would be reported if the last catch scale went on, "
        "which is the figure for a total allowable catch (TAC). The 95% intervals treat the years "
        "of each window, and each drift, as known. Only the averaged catch scale should set a "
        "TAC, since that of the best window is far from 1 even for honest catch. Weights are in "
        "the stock's own units."
    )
    yield Table(display.status(audit))
    yield (
        "The second table shows the cost of choosing the wrong explanation. It gives the median "
        f"percent error of the {advice} when the row's cause is true and the assessment assumes "
        "the column's. A positive error means that too much catch is advised. Each simulation "
        "estimates a step's multiplier again, but keeps its years."
    )
    yield Table(display.advice_errors(audit))


def _assumptions(stock: Stock, audit: Audit) -> Iterator[str]:
    yield (
        "A change over all years is not identifiable. If only half of the catch was always "
        "reported, the stock simply appears half as large. Every multiplier is relative to the "
        "years outside its window. If the window reaches the first or the last year, the truth "
        "may be the opposite change in all the other years."
    )
    yield (
        "Missing catch cannot be told from unaccounted mortality of the fished ages, such as "
        "discards that die, escape mortality or predation with the fishery's pattern by age. An "
        "audit shows what the data support, and cannot prove that catch was misreported."
    )
    yield (
        "A step in the catch differs from a step in every survey's catchability only in the year "
        "in which it begins, so one is sometimes taken for the other."
    )
    steps = "At most one step is weighed"
    if audit.accepted:
        steps += ", beside the accepted changes, which the full fits hold at their multipliers"
    yield (
        f"{steps}. It has the same multiplier in each year of its window. Misreporting that grows "
        "gradually is often taken for a drift."
    )
    yield "A flaw that is not among the explanations, such as migration, can give the same signal."
    if fleets := ", ".join(map(str, audit.settings.fleets)):
        yield (
            f"The catch, its multiplier and the power refer only to {fleets}. The other fleets are "
            "taken to report all their catch."
        )
    if stock.configuration.scaled_years:
        yield (
            "The catch scales of the configuration stay in place, and are estimated in every fit. "
            "The audit's multiplier comes on top of them."
        )


def _reproduction(origin: Mapping[str, Any], audit: Audit) -> Iterator[Block]:
    settings = audit.settings
    command = [
        "simstudy",
        "audit",
        *stock_arguments(origin),
        *(["--quick"] if settings.quick else []),
    ]
    command += ["--replicates", str(settings.honest_replicates), "--seed", str(settings.seed)]
    command += _flags(settings)
    command += [] if settings.fbar is None else ["--fbar", str(settings.fbar)]
    yield Command(command_line(command))
    yield (
        "Each set of simulations is an ordinary study, whose results are stored in a folder "
        "beside this page. A fit that failed is left out of the p-values and of the advice, and "
        "elsewhere counts as detecting nothing."
    )
    rows = [(study.folder, study.title, study.fits, study.failed) for study in audit.simulations]
    yield Table(pd.DataFrame(rows, columns=["Folder", "What is simulated", "Fits", "Failed"]))
    yield Note(f"simstudy {__version__}.")


def _flags(knowledge: Knowledge) -> Iterator[str]:
    """The flags that state the same knowledge."""
    given: list[tuple[str, Any]] = [("trusted", period) for period in knowledge.trusted_periods]
    given += [(n, v) for n, v in knowledge.stated.items() if n not in ("trusted", "accepted")]
    given += [("accept", astuple(change)) for change in knowledge.accepted]
    for name, values in given:
        yield from (f"--{name}", *(str(value) for value in values if value is not None))
