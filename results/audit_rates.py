"""How often the audit blames honest catch, finds misreporting, and covers its multiplier.

    python results/audit_rates.py STOCK... [--only NAME ...] [--replicates N] --output DIR

Each stock gets an ordinary study of its family's scan in a folder of its own, so a run resumes.
"""

import math
import tomllib
from argparse import ArgumentParser
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import simstudy
from simstudy.plugins.family import family_model
from simstudy.protocols.evidence import STRONG, WEAK

SEED = 2032
HONEST_WORLDS = Path(__file__).parents[1] / "docs/examples/honest_worlds.toml"
BASE = {"truth": "mean-reverting"}


def misreported(multiplier: float, pattern: str = "fixed", **more: Any) -> dict[str, Any]:
    own = {"pattern": pattern, "low": multiplier, "high": multiplier, **more}
    return {**BASE, "misreporting": own}


def worlds(stock: simstudy.Stock) -> dict[str, dict[str, Any]]:
    """The operating models by group. The youngest third of the ages is that of this stock."""
    ages = list(stock.catch_ages)
    young, old = ages[: round(len(ages) / 3)], ages[round(len(ages) / 3) :]
    honest = tomllib.loads(HONEST_WORLDS.read_text("utf-8"))["operating_models"]
    honest["larger-mesh"]["changes"]["mesh"]["ages"] = young
    honest["m-of-older-fish"]["changes"]["seals"]["ages"] = old

    def changed(**changes: dict[str, Any]) -> dict[str, Any]:
        return {**BASE, "changes": changes}

    readers = {"ageing_cv": 0.15, "last_years": 10}
    creep = {"of": "catchability", "multiplier": 2.67, "last_years": 25, "rise_years": 25}
    return {
        "honest": honest,
        "further": {
            "ageing-errors": {
                **BASE,
                "sampling": {"surveys": readers, "ports": {**readers, "fleets": ["catch"]}},
            },
            "new-survey-gear": changed(gear={"of": "catchability", "multiplier": 2, "ages": young}),
            "recruitment-collapses": changed(regime={"of": "recruitment", "multiplier": 0.3}),
        },
        "hard": {
            "q-creeps-fast": changed(creep=creep),
            "q-creeps-and-f-collapses": changed(
                creep={**creep, "multiplier": 1.64}, cut={"of": "f", "multiplier": 0.2}
            ),
            "f-gives-way-to-m": changed(
                cut={"of": "f", "multiplier": 0.67},
                seals={"of": "natural_mortality", "add": 0.3, "ages": old},
            ),
        },
        "misreported": {
            **{f"scale-{each:g}": misreported(each) for each in (1.15, 1.5, 2, 4, 0.67)},
            "scale-1.5-ended": misreported(1.5, ended_years_ago=8),
            "scale-1.5-year-effects": {**honest["year-effects"], **misreported(1.5)},
            "scale-rises-to-2": misreported(2, "ramp"),
        },
    }


def outcomes(fits: xr.Dataset, model: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """Each metric's values, one for each data set that it applies to."""
    fits = fits.where(fits["status"] == 1, drop=True)

    def statistic(name: str) -> np.ndarray:
        return fits["statistic_value"].sel(statistic=name).to_numpy()

    pattern = model.get("misreporting", {})
    true, catch = pattern.get("high", 1), np.exp(statistic("catch statistic") / 2)
    yield "change_strong", 100.0 * (statistic("change statistic") > 2 * math.log(STRONG))
    yield "catch_weak", 100.0 * (catch > WEAK)
    yield "catch_strong", 100.0 * (catch > STRONG)
    yield "averaged_scale", statistic("averaged scale estimate")
    last = 1 if "ended_years_ago" in pattern else true
    for metric, name, value in (
        ("covers", "catch multiplier", true),
        ("scale_covers", "averaged scale", last),
    ):
        low, high = statistic(f"{name} low"), statistic(f"{name} high")
        yield metric, 100.0 * ((low <= value) & (value <= high))
    if true != 1:
        is_right = (statistic("catch multiplier estimate") > 1) == (true > 1)
        yield "right_direction", 100.0 * is_right[catch > WEAK]


def rates(
    path: Path, output: Path, only: Sequence[str] = (), replicates: int = 200, **options: Any
) -> pd.DataFrame:
    """The metrics by operating model, and over all the worlds of the group `honest`."""
    stock, name = simstudy.read_stock(path), path.stem
    groups = worlds(stock)
    models = {n: m for own in groups.values() for n, m in own.items() if not only or n in only}
    estimators = {"scan": {"model": family_model(stock, "scan"), "standard_errors": False}}
    study = {"title": f"The audit's error rates on {name}", "seed": SEED, "estimators": estimators}
    study["operating_models"] = models
    cube = simstudy.run(study, output / name, stock=path, replicates=replicates, **options)
    fits = cube[["status", "statistic_value"]].isel(estimator=0, replicate=slice(replicates)).load()
    rows = []

    def add(model: str, metric: str, values: Any) -> None:
        values = pd.Series(values)
        figures = {"value": values.mean(), "mcse": values.sem(), "n": values.count()}
        rows.append({"stock": name, "operating_model": model, "metric": metric, **figures})

    for label, model in models.items():
        own = fits.sel(operating_model=label)
        add(label, "converged", 100.0 * (own["status"] == 1))
        for metric, values in outcomes(own, model):
            add(label, metric, values)
    # The worlds share their random numbers, so the replicate is the independent unit.
    honest = fits.sel(operating_model=[n for n in groups["honest"] if n in models])
    catch = honest["statistic_value"].sel(statistic="catch statistic").where(honest["status"] == 1)
    for metric, least in (("catch_weak", WEAK), ("catch_strong", STRONG)):
        blamed = (catch > 2 * math.log(least)).where(catch.notnull())
        add("all-honest", metric, 100 * blamed.mean("operating_model"))
    return pd.DataFrame(rows)


def main() -> None:
    parser = ArgumentParser(description="Measure the audit's error rates.")
    parser.add_argument("stocks", type=Path, nargs="+", metavar="STOCK")
    parser.add_argument("--only", nargs="+", default=(), metavar="NAME", help="operating models")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--output", type=Path, required=True)
    given, tables = parser.parse_args(), []
    for path in given.stocks:
        tables.append(rates(path, given.output, given.only, given.replicates))
        pd.concat(tables).to_csv(given.output / "summary.csv", index=False)
        print(
            tables[-1]
            .pivot_table("value", "operating_model", "metric", sort=False)
            .round(2)
            .to_string()
        )


if __name__ == "__main__":
    main()
