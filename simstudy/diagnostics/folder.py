"""The results of one stock as they are handed over: files in a folder, and text in a terminal."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.diagnostics import one_fit, surveys
from simstudy.diagnostics.at_age import tables_at_age
from simstudy.diagnostics.running import Advice, Diagnostic
from simstudy.errors import InputError, RunError, listed
from simstudy.files.r_reader import R_READER, r_reader
from simstudy.plots import status
from simstudy.plugins.agreement import inputs_with_agreement
from simstudy.printing import aligned, number
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.documents import json_to_send, to_csv, without_paths
from simstudy.reporting.estimates import series_of, statement
from simstudy.reporting.style import encoded
from simstudy.reporting.taf import TAF_NAMES, as_taf_csv, taf_tables
from simstudy.stock.stock import Stock
from simstudy.store.output import Output
from simstudy.store.ownership import Holding, StockMark, claim, release
from simstudy.store.upgrade.studies import stored_hashes

# The figures of each table. Other commands may share the folder, so each removes only its own.
_FIGURES = {
    "estimates": "status",
    "parameters": "",
    "at_age": "",
    "by_fleet": "",
    "retrospective": "retrospective",
    "residuals": r"fit_to_source_\d+|(decorrelated|one_step_ahead)_residuals|process_errors",
    "year_effects": "year_effects",
    "leave_out": "leave_out",
    "reference_points": "kobe",
    "detection": "detection",
    "jitter": "jitter",
    "profile": "profile",
    "sensitivity": "sensitivity(_summary|_kobe)?",
    "compare": "comparison",
    "forecast": "fan_chart",
    "catch_options": "",
    "catch_options_mcse": "",
    "equilibrium": "stock_recruit|equilibrium",
    "equilibrium_curves": "",
}
_MOST_ROWS = 60
_TABLES = {
    "fit": (
        "estimates",
        "parameters",
        "at_age",
        "by_fleet",
        "retrospective",
        "residuals",
        "year_effects",
        "reference_points",
    ),
    "forecast": ("forecast", "catch_options", "catch_options_mcse"),
    "equilibrium": ("equilibrium", "equilibrium_curves"),
}


class StockOutput:
    """One command's files in a folder. No file of an earlier run stays beside a new one."""

    def __init__(self, location: str, command: str, stock: Stock) -> None:
        self.output, self.command, self.stock = Output(location), command, stock
        claim(self.output, Holding.DIAGNOSTICS)
        source = stock.inputs.source if stock.inputs else stock.name
        self._mark = StockMark.of(stored_hashes(stock), str(Path(source).resolve()))
        # A fit makes some tables that commands of their own make too. Theirs are left alone.
        self._of_others = {
            table
            for table in _TABLES.get(command, ())
            if table != command and self.output.exists(f"{table}-inputs.txt")
        }
        if command in _TABLES["fit"] and not self.output.exists(f"{command}-inputs.txt"):
            of_fit = StockMark.read(self.output, "fit")
            if of_fit and not of_fit.is_same_stock(self._mark):
                raise InputError(
                    f"{self.output.shown}: it holds the fit of another stock, whose files must not "
                    "be overwritten; choose a new or empty folder with --output"
                )

    @contextmanager
    def replacing(self) -> Iterator[None]:
        """Remove the older results once the block has ended or its work has failed.

        Bad input and an interruption lose nothing.
        """
        try:
            yield
        except RunError:
            self._clear()
            raise
        except InputError:
            release(self.output, Holding.DIAGNOSTICS)
            raise
        self._clear()

    def _clear(self) -> None:
        for table in {*_TABLES.get(self.command, (self.command,))} - self._of_others:
            self.output.withdraw(f"{table}.csv")
            for name in self.output.names("figures"):
                if re.fullmatch(rf"({_FIGURES[table]})(\.new)?\.(png|pdf)", name):
                    self.output.withdraw(f"figures/{name}")
        if self.command == "fit":
            self.output.withdraw("fit.json")
            for name in self.output.names():
                if stale := re.fullmatch(rf"({TAF_NAMES})(\.new)?\.csv", name):
                    self.output.withdraw(f"{stale[1]}.csv")
            self.output.withdraw(R_READER)
            self._mark.write(self.output, "fit")
        text = statement(without_paths(inputs_with_agreement(self.stock)))
        self.output.publish(f"{self.command}-inputs.txt", text.encode(errors="replace"))

    def write(self, name: str, result: Diagnostic) -> None:
        if name in self._of_others:
            command = name.replace("_", "-")
            print(f"Kept the {name}.csv and figures of `simstudy {command}`.", file=sys.stderr)
            return
        self.output.publish(f"{name}.csv", to_csv(result.table).encode())
        for stem, figure in result.figures.items():
            for suffix, content in encoded(figure).items():
                self.output.publish(f"figures/{stem}.{suffix}", content)

    def write_all(self, result: Diagnostic) -> None:
        """Write the command's result, with any further tables."""
        self.write(self.command, result)
        for name, table in result.further.items() if isinstance(result, Advice) else ():
            self.write(name, Diagnostic(table, {}, ""))
        print(f"Wrote the tables and figures to {self.output.shown}", file=sys.stderr)

    def write_fit(
        self,
        assumed: Stock,
        estimate: Estimate,
        kind: str,
        document: str,
        percent: float | None = None,
    ) -> None:
        """Write a fit's tables and figures or, if it failed, only the `document` that says so."""
        self.output.publish("fit.json", json_to_send(document).encode())
        if not estimate.converged:
            return
        self.write("estimates", _estimates(assumed, estimate, kind))
        self.write("parameters", Diagnostic(pd.DataFrame(map(asdict, estimate.parameters)), {}, ""))
        for name, table in tables_at_age(assumed, estimate).items():
            self.write(name, Diagnostic(table, {}, ""))
        for name, table in taf_tables(assumed, estimate, kind).items():
            self.output.publish(f"{name}.csv", as_taf_csv(table))
        self.output.publish(R_READER, r_reader())
        if estimate.peels:
            self.write("retrospective", one_fit.retrospective_of(assumed, estimate))
        for name, make in (
            ("residuals", one_fit.residuals_of),
            ("year_effects", surveys.year_effects_of),
            ("reference_points", partial(one_fit.reference_points_of, percent=percent)),
        ):
            # An estimator of a user's own may not give what these need.
            with suppress(InputError):
                self.write(name, make(assumed, estimate))
        print(f"Wrote the estimates and figures to {self.output.shown}", file=sys.stderr)


def _estimates(stock: Stock, estimate: Estimate, kind: str) -> Diagnostic:
    table = pd.concat(
        pd.DataFrame({"quantity": name, "year": stock.years, "estimate": values, "log_se": se})
        for name, (values, se) in series_of(estimate, kind).items()
    )
    margin = np.exp(Z_95 * table["log_se"])
    table = table.assign(lower=table["estimate"] / margin, upper=table["estimate"] * margin)
    shown = estimate.intervals.get(kind, estimate)
    figure = status(stock, replace(estimate, quantities=shown.quantities, log_se=shown.log_se))
    return Diagnostic(table, {"status": figure}, "")


def table_in_words(name: str, table: pd.DataFrame, lag: int) -> str:
    """The table as text. Only the rows that matter least are left out, and then it says so."""
    shown, most_rows = table, _MOST_ROWS if name in ("residuals", "jitter") else None
    if name == "retrospective":
        shown = table[table["year"] >= table["year"].iloc[-1] - lag]
    text = shown.to_string(
        index=False, max_rows=most_rows, float_format="{:.7g}".format, na_rep="-"
    )
    if len(table) > (most_rows or len(shown)):
        text += f"\nFor all {len(table):,} rows, give --csv or --output."
    return text


def advice_in_words(result: Advice) -> str:
    if "catch_options" not in result.further:
        return _aligned(result.table[["point", "basis", "value", "mcse"]], 2)
    # With a catch scale, the plain names would not say which catch they are.
    unnamed = ["catch", "landings", "discards"] if "true_catch" in result.document else []
    heading, cell = "The forecast's medians, with 95% intervals", "{} ({} to {})"
    if result.document["draws"] == 1:
        heading, cell = "The forecast", "{}"
    figures = result.table[["median", "low", "high"]].to_numpy()
    table = result.table.assign(cell=[cell.format(*map(_cell, row)) for row in figures])
    by_year = table.pivot_table("cell", ["year", "constraint"], "quantity", "first", sort=False)
    by_year = by_year.drop(columns=unnamed, errors="ignore").reset_index()
    blocks = [f"{heading}:\n{_aligned(by_year, 2)}"]
    if not (options := result.further["catch_options"]).empty:
        blocks += _options_in_words(options.drop(columns=unnamed))
    if not (errors := result.further["catch_options_mcse"]).empty:
        blocks.append(_errors_in_words(errors))
    return "\n\n".join(blocks)


def _options_in_words(options: pd.DataFrame) -> Iterator[str]:
    """The table is too wide for a terminal, so the catches and their effects are set apart."""
    year, first_effect = options["year"].iloc[0], "fbar" if "true_catch" in options else "ssb"
    results = options.drop(columns=["year", "note"]).set_index("basis")
    at = list(results).index(first_effect)
    for heading, part in (
        (f"Catch options for {year}", results.iloc[:, :at]),
        (f"Their effects, where next_ssb is that of {year + 1}", results.iloc[:, at:]),
    ):
        yield f"{heading}:\n{_aligned(part.reset_index(), 1)}"
    if notes := [f"{row.basis}: {row.note}" for row in options.itertuples() if row.note]:
        yield "\n".join(notes)


def _errors_in_words(errors: pd.DataFrame) -> str:
    words = {"catch": "a catch", "next_ssb": "an SSB", "risk_next_ssb_below_blim": "a risk"}
    parts = [f"{_cell(errors[name].max())} for {words[name]}" for name in words if name in errors]
    return (
        f"The Monte Carlo standard errors of the options are at most {listed(parts)}. "
        "Four times the --draws halves them."
    )


def _cell(value: Any) -> str:
    if isinstance(value, str | int):
        return str(value)
    return "-" if pd.isna(value) else number(value, digits=3)


def _aligned(table: pd.DataFrame, left: int) -> str:
    rows = [list(map(_cell, row.values())) for row in table.to_dict("records")]
    return aligned([list(table.columns), *rows], left=left)
