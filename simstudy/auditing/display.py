"""An audit's tables as people read them, and its JSON."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import pandas as pd

from simstudy.auditing.calibration import share_error
from simstudy.auditing.power import MULTIPLIERS
from simstudy.auditing.result import Audit
from simstudy.auditing.words import advice_name, amount, heading, p_text, with_interval
from simstudy.reporting.documents import as_json
from simstudy.reporting.numbers import with_error
from simstudy.stock.stock import Stock

IF_TRUE = (
    'The column "p if true" tests each cause against the others. It is the share of the data sets '
    "simulated with that cause in which another cause scored higher by at least as much as in the "
    "real data. At 0.05 or less, the data speak against that cause."
)


def tests(audit: Audit) -> pd.DataFrame:
    def year(row: pd.Series, name: str) -> str:
        if pd.isna(row[name]):
            return "-"
        low, high = row[f"{name}_low"], row[f"{name}_high"]
        return f"{row[name]}" + f" ({low} to {high})" * (low < high)

    table = pd.DataFrame(
        {
            "Cause": heading(row["cause"]),
            "Score statistic": with_error(row["statistic"], math.nan) or "-",
            "p-value": p_text(row["p_value"]),
            "First year": year(row, "first_year"),
            "Last year": year(row, "last_year"),
            "Multiplier": with_interval(row["multiplier"], row["low"], row["high"]),
            "p if true": p_text(row["p_value_if_true"]),
            "Remark": row["message"],
        }
        for _, row in audit.tables["causes"].iterrows()
    )
    unused = ["p if true"] * audit.settings.quick + ["Remark"] * (not table["Remark"].any())
    return table.drop(columns=unused)


def detectable(audit: Audit) -> pd.DataFrame:
    def size(multiplier: float, mcse: float = math.nan) -> str:
        is_reached = multiplier <= MULTIPLIERS[-1]
        return with_error(multiplier, mcse, 2) if is_reached else f"above {MULTIPLIERS[-1]:g}"

    table = pd.DataFrame(
        {
            "Years underreported": f"{row.first_year} to {row.last_year}",
            "Detectable multiplier (simulated)": size(row.multiplier, row.mcse),
            "Detectable multiplier (approximate)": size(row.approximation),
        }
        for row in audit.tables["detectable"].itertuples()
    )
    return table.drop(columns=table.columns[1]) if audit.settings.quick else table


def status(audit: Audit) -> pd.DataFrame:
    advice = advice_name(audit.settings.fbar)
    names = {"ssb": "SSB", "fbar": "Fbar", "advice": advice[0].upper() + advice[1:]}
    rows = []
    for explanation, own in audit.tables["status"].groupby("explanation", sort=False):
        figures = list(own.itertuples())
        rows.append(
            {"Explanation": heading(str(explanation))}
            | {names[e.quantity]: with_interval(e.estimate, e.low, e.high) for e in figures}
            | {"As a reported catch (TAC)": amount(own["as_reported"].max())}
            | {
                f"Mohn's rho, {names[each.quantity]}": with_error(each.mohn_rho, math.nan, 2) or "-"
                for each in figures
                if each.quantity != "advice"
            }
        )
    return pd.DataFrame(rows)


def confusion(audit: Audit) -> pd.DataFrame:
    return _crossed(
        audit.tables["confusion"], "taken_for", lambda e: with_error(100 * e.share, 100 * e.mcse, 0)
    )


def advice_errors(audit: Audit) -> pd.DataFrame:
    def cell(row: Any) -> str:
        return with_error(row.median_error, row.mcse, 0) + f" ({row.failed} failed)" * bool(
            row.failed
        )

    return _crossed(audit.tables["advice_errors"], "acted_on", cell)


def _crossed(table: pd.DataFrame, across: str, cell: Callable[[Any], str]) -> pd.DataFrame:
    return pd.DataFrame(
        {"True cause": heading(str(cause))}
        | {heading(getattr(row, across)): cell(row) for row in own.itertuples()}
        for cause, own in table.groupby("true_cause", sort=False)
    )


def json_of(stock: Stock, audit: Audit) -> str:
    return as_json(_document(audit), stock)


def _document(audit: Audit) -> dict[str, Any]:
    """The audit as plain data, without the tables by window and by year, which are CSV only."""

    def ends(years: range | None) -> dict[str, int] | None:
        return {"low": years[0], "high": years[-1]} if years else None

    tables = audit.tables
    if_true = tables["causes"].set_index("cause")["p_value_if_true"]
    causes = {
        name: asdict(each)
        | {
            "first_years": ends(each.first_years),
            "last_years": ends(each.last_years),
            "multiplier": each.multiplier._asdict(),
            "p_value_if_true": if_true.get(name, if_true["catchability"]),
        }
        for name, each in audit.causes.items()
    }
    return {
        "stock": audit.stock_name,
        "verdict": list(audit.verdict),
        "p_value": audit.p_value,
        "p_value_mcse": share_error(audit.p_value, audit.replicates),
        "normal_p_value": audit.normal_p_value,
        "critical_value": audit.critical_value,
        "causes": causes,
        **asdict(audit.settings) | {"replicates": audit.replicates},
        **{
            name: table.to_dict("records")
            for name, table in tables.items()
            if name not in ("causes", "windows", "catch")
        },
        "simulations": [asdict(each) for each in audit.simulations],
    }
