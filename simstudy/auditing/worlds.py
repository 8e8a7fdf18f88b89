"""The operating models of an audit: the stock's own history of F, with the flaws of its data."""

from typing import Any

from simstudy.plugins.building import StudyTable
from simstudy.protocols.evidence import (
    CATCH,
    CATCHABILITY,
    NATURAL_MORTALITY,
    OF_A_SURVEY,
    STABLE,
    Evidence,
)
from simstudy.stock.stock import Stock

RIVAL = "rival"
_TRUTH = "fitted-history"


def honest_worlds(stock: Stock, evidence: Evidence) -> dict[str, StudyTable]:
    """The most probable world without a persistent change, and the most probable honest one.

    The second is left out if it is the first.
    """
    honest = (name for name in evidence.hypotheses if name != CATCH)
    leader = max(honest, key=lambda name: evidence.hypotheses[name].log_probability)
    worlds = {STABLE: STABLE, RIVAL: leader} if leader != STABLE else {STABLE: STABLE}
    return {label: _world(stock, evidence, name) for label, name in worlds.items()}


def fitted_world(stock: Stock, evidence: Evidence, cause: str, table: StudyTable) -> StudyTable:
    """The world in which this estimator's fit is true, with the year effects that it leaves."""
    options = {key: value for key, value in table.items() if key != "model"}
    truth = {"kind": _TRUTH, "model": table["model"], "options": options}
    return {"truth": truth, **_year_effects(stock, evidence, cause)}


def _world(stock: Stock, evidence: Evidence, name: str) -> StudyTable:
    background, changes = evidence.hypotheses[name].background, {}
    first = min(evidence.walking.start + 1, evidence.walking[-1])
    for of, sd in (
        (CATCHABILITY, background.q_drift_sd),
        (NATURAL_MORTALITY, background.m_drift_sd),
    ):
        if sd:
            changes[f"{of}-drift"] = {"of": of, "sd": sd, "first_year": first}
    if step := evidence.causes.get(name):
        changes["step"] = {
            "of": name if name == NATURAL_MORTALITY else CATCHABILITY,
            "multiplier": _rounded(step.multiplier.estimate),
            "first_year": step.first_year,
            "last_year": step.last_year,
            **(
                {"fleets": [name.removeprefix(OF_A_SURVEY)]} if name.startswith(OF_A_SURVEY) else {}
            ),
        }
    world = {"truth": _TRUTH, **_year_effects(stock, evidence, name)}
    return world | ({"changes": changes} if changes else {})


def _year_effects(stock: Stock, evidence: Evidence, name: str) -> dict[str, Any]:
    size, rho, *_ = evidence.hypotheses[name].background
    sampling = {
        f"survey-{number}": {
            "fleets": [survey.name],
            "year_effect_sd": _rounded(size * error),
            "year_effect_rho": rho,
        }
        for number, survey in enumerate(stock.surveys, 1)
        if size and (error := evidence.mean_errors[survey.name])
    }
    return {"sampling": sampling} if sampling else {}


def _rounded(value: float) -> float:
    """A study's folder follows from its design, which must not depend on a fit's last digits."""
    return float(f"{value:.3g}")
