"""An audit's tables as people read them on a page and in a terminal, and its JSON."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import pandas as pd

from simstudy.auditing.power import MULTIPLIERS
from simstudy.auditing.result import Audit
from simstudy.auditing.tables import SERIES
from simstudy.auditing.verdict import FLAWS, advice_name, factor_text, heading
from simstudy.printing import aligned
from simstudy.protocols.evidence import CATCHABILITY, Explanation, Finding
from simstudy.reporting.documents import as_json
from simstudy.reporting.monte_carlo import share_error
from simstudy.reporting.numbers import amount, p_text, with_error, with_interval
from simstudy.stock.stock import Stock

IF_TRUE = (
    'The column "p if true" tests each cause against the others. It is the share of the data sets '
    "simulated with that cause in which another cause scored higher by at least as much as in the "
    "real data. At 0.05 or less, the data speak against that cause."
)
_WITHOUT_KNOWLEDGE = "From the assessment's data alone, without what you stated:"
_TESTS = "The evidence for a step of each cause, with its years and multiplier (95% intervals):"
_FULL_FITS = "The full fit of each leading explanation, with its estimates for the last catch year:"
_OWN_POWER = "The Bayes factor for the catch, if the stock's own is divided by known multipliers:"
_DETECTABLE = "The least ratio of true to reported catch that is found:"
_STATUS = (
    "Spawning stock biomass (SSB), mean fishing mortality (Fbar) and advice in the last catch "
    "year, under each explanation (95% intervals):"
)
_ONLY_AS_CSV = ("causes", "windows", "catch", "explanations", "series")


def flaws(audit: Audit) -> pd.DataFrame:
    return pd.DataFrame(
        {"Flaw": FLAWS[row.flaw].capitalize(), "Bayes factor": factor_text(row.bayes_factor)}
        for row in audit.tables["flaws"].itertuples()
    )


def hypotheses(audit: Audit) -> pd.DataFrame:
    errors = [error for error in audit.evidence.mean_errors.values() if error]

    def year_effects(size: float, rho: float) -> str:
        sds = dict.fromkeys(f"{size * error:.2f}" for error in (min(errors), max(errors)))
        return f"{' to '.join(sds)}, autocorrelation {rho:g}" if size else "none"

    def drifts(row: Any) -> str:
        sds = {"catchability": row.q_drift_sd, "natural mortality": row.m_drift_sd}
        return " and ".join(name for name, sd in sds.items() if sd) or "none"

    return pd.DataFrame(
        {
            "Explanation": heading(row.hypothesis),
            "Prior (%)": f"{100 * row.prior:.1f}",
            "Posterior (%)": f"{100 * row.probability:.1f}",
            "Standard deviation of year effects": year_effects(
                row.year_effect_size, row.year_effect_rho
            ),
            "Drift": drifts(row),
        }
        for row in audit.tables["hypotheses"].itertuples()
    )


def tests(audit: Audit) -> pd.DataFrame:
    def year(row: pd.Series, name: str) -> str:
        if pd.isna(row[name]):
            return "-"
        low, high = row[f"{name}_low"], row[f"{name}_high"]
        return f"{row[name]}" + (f" ({low} to {high})" if low < high else "")

    table = pd.DataFrame(
        {
            "Cause": heading(row["cause"]),
            "Bayes factor": factor_text(row["bayes_factor"]),
            "p-value": p_text(row["p_value"]),
            "First year": year(row, "first_year"),
            "Last year": year(row, "last_year"),
            "Multiplier": with_interval(row["multiplier"], row["low"], row["high"]),
            "p if true": p_text(row["p_value_if_true"]),
            "Remark": row["message"],
        }
        for _, row in audit.tables["causes"].iterrows()
    )
    return _without_empty(table.drop(columns=(["p if true"] if audit.settings.quick else [])))


def explanations(audit: Audit) -> pd.DataFrame:
    return _without_empty(
        pd.DataFrame(
            {
                "Explanation": heading(row.cause, row.optimum),
                "Years": "-" if pd.isna(row.first_year) else f"{row.first_year} to {row.last_year}",
                "Multiplier": with_interval(row.multiplier, row.low, row.high),
                "nll": f"{row.nll:.2f}",
                "AIC": with_error(row.aic, math.nan) or "-",
                "SSB": amount(row.ssb),
                "Fbar": amount(row.fbar),
                "Catch": amount(row.catch),
                "Remark": row.message,
            }
            for row in audit.tables["explanations"].itertuples()
        )
    )


def _without_empty(table: pd.DataFrame) -> pd.DataFrame:
    return table if table["Remark"].any() else table.drop(columns="Remark")


def own_power(audit: Audit) -> pd.DataFrame:
    def cell(row: Any) -> str:
        if math.isnan(row.statistic):
            return "the fit failed"
        return f"{factor_text(row.bayes_factor)}, {'found' if row.found else 'missed'}"

    return pd.DataFrame(
        {"Years underreported": f"{first} to {rows['last_year'].iloc[0]}"}
        | {f"Divided by {row.multiplier:g}": cell(row) for row in rows.itertuples()}
        for first, rows in audit.tables["own_power"].groupby("first_year", sort=False)
    )


def detectable(audit: Audit) -> pd.DataFrame:
    def size(multiplier: float, mcse: float = math.nan) -> str:
        is_reached = multiplier <= MULTIPLIERS[-1]
        return with_error(multiplier, mcse, 2) if is_reached else f"above {MULTIPLIERS[-1]:g}"

    return pd.DataFrame(
        {
            "Years underreported": f"{row.first_year} to {row.last_year}",
            "In 80% of simulations": size(row.multiplier, row.mcse),
            "In the stock's own data": size(row.approximation),
        }
        for row in audit.tables["detectable"].itertuples()
    )


def status(audit: Audit) -> pd.DataFrame:
    advice = advice_name(audit.settings.fbar)
    names = {"ssb": "SSB", "fbar": "Fbar", "advice": advice[0].upper() + advice[1:]}
    names |= {"full_f": "Full F", "f_over_proxy": "F / proxy", "ssb_over_proxy": "SSB / proxy"}
    rows = []
    for explanation, of_explanation in audit.tables["status"].groupby("explanation", sort=False):
        figures = list(of_explanation.itertuples())
        rows.append(
            {"Explanation": heading(str(explanation))}
            | {names[e.quantity]: with_interval(e.estimate, e.low, e.high) for e in figures}
            | {"As a reported catch (TAC)": amount(of_explanation["as_reported"].max())}
            | {
                f"Mohn's rho, {names[figure.quantity]}": with_error(figure.mohn_rho, math.nan, 2)
                or "-"
                for figure in figures
                if figure.quantity in ("ssb", "fbar")
            }
        )
    return pd.DataFrame(rows)


def confusion(audit: Audit) -> pd.DataFrame:
    return _crossed(
        audit.tables["confusion"], "taken_for", lambda e: with_error(100 * e.share, 100 * e.mcse, 0)
    )


def advice_errors(audit: Audit) -> pd.DataFrame:
    def cell(row: Any) -> str:
        error = with_error(row.median_error, row.mcse, 0)
        return f"{error} ({row.failed} failed)" if row.failed else error

    return _crossed(audit.tables["advice_errors"], "acted_on", cell)


def _crossed(table: pd.DataFrame, across: str, cell: Callable[[Any], str]) -> pd.DataFrame:
    return pd.DataFrame(
        {"True cause": heading(str(cause))}
        | {heading(getattr(row, across)): cell(row) for row in rows.itertuples()}
        for cause, rows in table.groupby("true_cause", sort=False)
    )


def json_of(stock: Stock, audit: Audit) -> str:
    return as_json(_document(audit), stock)


def _document(audit: Audit) -> dict[str, Any]:
    """The audit as plain data, without the tables by window and by year, which are CSV only."""
    tables, plain = audit.tables, audit.without_knowledge
    if_true = tables["causes"].set_index("cause")["p_value_if_true"]
    steps = (fit for fit in audit.explanations if fit.window)
    stock = audit.explanations[0].stock
    return {
        "stock": audit.stock_name,
        "verdict": list(audit.verdict),
        "advice": audit.advice,
        "bayes_factor": audit.bayes_factor,
        "p_value": audit.p_value,
        "p_value_mcse": share_error(audit.p_value, audit.replicates),
        "causes": {
            name: _finding(finding) | {"p_value_if_true": if_true.get(name, if_true[CATCHABILITY])}
            for name, finding in audit.causes.items()
        },
        "averaged_multiplier": {"year": stock.catch_years[-1]}
        | {n: v[stock.last_catch_row] for n, v in audit.evidence.scale._asdict().items()},
        "explanations": list(map(_full_fit, steps)),
        "other_fits": [_full_fit(fit) for fit in audit.explanations if not fit.window],
        "without_knowledge": plain
        and {
            "verdict": list(plain.verdict),
            "bayes_factor": plain.bayes_factor,
            "causes": {name: _finding(finding) for name, finding in plain.causes.items()},
        },
        **asdict(audit.settings),
        "accepted": list(map(asdict, audit.accepted)),
        "bounds": audit.settings.bounds and list(audit.settings.bounds),
        "replicates": audit.replicates,
        **{n: table.to_dict("records") for n, table in tables.items() if n not in _ONLY_AS_CSV},
        "simulations": [asdict(study) for study in audit.simulations],
    }


def _finding(found: Finding) -> dict[str, Any]:
    def ends(years: range | None) -> dict[str, int] | None:
        return {"low": years[0], "high": years[-1]} if years else None

    return {
        "bayes_factor": found.bayes_factor,
        **asdict(found),
        "first_years": ends(found.first_years),
        "last_years": ends(found.last_years),
        "multiplier": found.multiplier._asdict(),
    }


def _full_fit(fit: Explanation) -> dict[str, Any]:
    estimate, window = fit.estimate, fit.window
    return {
        "cause": fit.cause,
        "optimum": fit.optimum,
        "first_year": window and window[0],
        "last_year": window and window[-1],
        "multiplier": fit.multiplier._asdict(),
        "nll": estimate.nll,
        "aic": fit.aic,
        "message": fit.message,
        "years": list(fit.stock.years),
        **{name: estimate.quantities[name] if fit.is_identifiable else None for name in SERIES},
    }


def audit_in_words(result: Audit) -> str:
    blocks = [*map(_wrapped, result.verdict), _wrapped(result.advice)]
    if plain := result.without_knowledge:
        blocks += [_WITHOUT_KNOWLEDGE, *(textwrap.indent(_wrapped(e), "  ") for e in plain.verdict)]
    blocks.append(_titled(_TESTS, tests(result)))
    if not result.settings.quick:
        blocks.append(_wrapped(IF_TRUE))
    blocks.append(_titled(_FULL_FITS, explanations(result)))
    blocks.append(_titled(_OWN_POWER, own_power(result)))
    if not result.settings.quick:
        blocks.append(_titled(_DETECTABLE, detectable(result)))
        if len(result.tables["status"]):
            blocks.append(_titled(_STATUS, status(result)))
    return "\n\n".join(blocks)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100)


def _titled(title: str, table: pd.DataFrame) -> str:
    # In a column of their own, the remarks would make the table wider than a terminal.
    remarks = zip(table.iloc[:, 0], table.pop("Remark"), strict=True) if "Remark" in table else ()
    notes = [_wrapped(f"{name}: {remark.rstrip('.')}.") for name, remark in remarks if remark]
    return "\n".join([_wrapped(title), aligned([list(table), *table.to_numpy()]), *notes])
