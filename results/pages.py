"""The results page and the README's findings, with every figure taken from a published table."""

import json
import re
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from simstudy.auditing.verdict import factor_text
from simstudy.reporting.numbers import with_error, with_interval
from simstudy.reporting.results import select

FOLDER = Path(__file__).parent
COMMANDS = tomllib.loads((FOLDER / "commands.toml").read_text("utf-8"))
_OF_README = re.compile(r"(?<=<!-- Written by results/publish.py -->\n).*?(?=<!-- End -->)", re.S)


class Figure:
    """A value with its Monte Carlo standard error, which is always printed beside it."""

    def __init__(self, value: float, mcse: float, n: int = 0, decimals: int = 1) -> None:
        self.value, self.mcse, self.n, self.decimals = value, mcse, n, decimals

    def __str__(self) -> str:
        text = with_error(self.value, self.mcse, self.decimals)
        return re.sub(r"^-(?=0\.?0*( |$))", "", text).replace("-", "−")

    def to(self, decimals: int) -> "Figure":
        return Figure(self.value, self.mcse, self.n, decimals)

    def times(self, factor: float) -> "Figure":
        return Figure(factor * self.value, abs(factor) * self.mcse, self.n, self.decimals)


@cache
def table(name: str, kind: str = "summary") -> pd.DataFrame:
    rows = pd.read_csv(FOLDER / name / f"{kind}.csv")
    return rows.fillna({"quantity": "", "message": ""})


class Study:
    def __init__(self, name: str, kind: str = "summary", **fixed: Any) -> None:
        self.name, self.kind, self.fixed = name, kind, fixed

    def rows(
        self, metric: Any, quantity: Any = "", model: Any = None, estimator: Any = None, **more: Any
    ) -> pd.DataFrame:
        """In the table of statistics, `metric` names the statistic."""
        rows = table(self.name, self.kind)
        if strangers := more.keys() - set(rows):
            raise KeyError(f"{self.name} has no column {strangers}")
        wanted = {"metric": metric, "statistic": metric, "quantity": quantity}
        cell = {"operating_model": model, "estimator": estimator}
        rows = select(rows, **wanted, **cell, **self.fixed | more)
        if rows.empty:
            raise LookupError(f"{self.name} has no row for {metric} {quantity} {cell} {more}")
        return rows

    def __call__(self, *keys: Any, **more: Any) -> Figure:
        rows = self.rows(*keys, **more)
        if len(rows) > 1:
            raise LookupError(f"{self.name} has {len(rows)} rows for {keys} {more}")
        return Figure(*rows.iloc[0][["value", "mcse", "n"]])

    def mean(self, *keys: Any, **more: Any) -> Figure:
        """The rows share their replicates, so the mean of their errors is an upper limit."""
        rows = self.rows(*keys, **more)
        return Figure(rows["value"].mean(), rows["mcse"].mean())

    def extreme(self, which: str, *keys: Any, **more: Any) -> Figure:
        rows = self.rows(*keys, **more)
        return Figure(*rows.loc[rows["value"].agg(f"idx{which}"), ["value", "mcse", "n"]])

    def fits(self, **more: Any) -> str:
        rows = self.rows("converged", **more)
        return f"{(rows['n'] - rows['failed']).sum():,} of {rows['n'].sum():,}"


def commands(*names: str) -> str:
    lines = (COMMANDS[name]["command"].replace("\n", " \\\n        ") for name in names)
    return "\n".join(f"    {'simstudy ' * (not e.startswith('python'))}{e}" for e in lines)


def audit(name: str) -> dict[str, Any]:
    return json.loads((FOLDER / name / "audit.json").read_text("utf-8"))


def number(value: float, decimals: int = 0) -> str:
    """One that is no Monte Carlo estimate."""
    return f"{value:,.{decimals}f}".replace("-", "−")


def mohn_rho(name: str, quantity: str) -> float:
    peels = table(name, "retrospective").pivot(index="year", columns="peel", values=quantity)
    ends = ((peels[each].last_valid_index(), each) for each in peels.columns[1:])
    return float(np.mean([peels.loc[year, each] / peels.loc[year, 0] - 1 for year, each in ends]))


def pages() -> dict[Path, str]:
    environment = Environment(
        loader=FileSystemLoader(FOLDER / "templates"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals |= {
        each.__name__: each
        for each in (
            Study,
            Figure,
            table,
            commands,
            audit,
            mohn_rho,
            factor_text,
            with_interval,
        )
    }
    environment.filters["number"] = number
    page, findings = (
        environment.get_template(f"{n}.md.jinja").render() for n in ("page", "readme")
    )
    readme = FOLDER.parent / "README.md"
    return {
        FOLDER / "README.md": page,
        readme: _OF_README.sub(lambda _: findings, readme.read_text("utf-8")),
    }
