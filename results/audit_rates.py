"""How often the audit's overall test rejects, and its intervals cover, on simulated data.

    python results/audit_rates.py STOCKS [--only NAME ...] [--workers N] --output DIR

Each data set is calibrated from its own fit, as an audit with `--replicates 19` would. Such a test
rejects only if no simulation reaches the data's statistic, so it stops at the first that does.
"""

from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import simstudy
from simstudy.auditing.calibration import Calibration, share_error
from simstudy.auditing.findings import finding
from simstudy.auditing.result import LEAST_REPLICATES
from simstudy.auditing.run import scan_table
from simstudy.auditing.simulations import HONEST
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.operating_model import OperatingModel
from simstudy.protocols.evidence import CATCH
from simstudy.protocols.truth import Streams
from simstudy.runner.clusters import connection
from simstudy.runner.spreading import spread

SEED, _A_TASK = 16, 20


class Scenario(NamedTuple):
    """Any misreporting lasts ten years."""

    stock: str
    truth: str
    data_sets: int
    multiplier: float = 1.0
    ended_years_ago: int = 0


SCENARIOS = {
    "cod-honest": Scenario("north-sea-cod", "mean-reverting", 1000),
    "hake-honest": Scenario("white-hake", "mean-reverting", 1000),
    "cod-honest-history": Scenario("north-sea-cod", "fitted-history", 300),
    "cod-1.5": Scenario("north-sea-cod", "fitted-history", 100, 1.5),
    "cod-1.5-ended": Scenario("north-sea-cod", "fitted-history", 100, 1.5, 8),
    "cod-1.5-reverting": Scenario("north-sea-cod", "mean-reverting", 60, 1.5),
    "cod-1.15": Scenario("north-sea-cod", "mean-reverting", 60, 1.15),
}


def honest_statistics(stock: simstudy.Stock, scan: Any, seed: int) -> Iterator[list[float]]:
    draw = OperatingModel.of(HONEST).truth.prepare(stock, seed)
    fits = (scan.fit(draw(Streams(seed, number)).stock) for number in range(1, 200))
    converged = (each for each in fits if each.converged)
    for _, estimate in zip(range(LEAST_REPLICATES), converged, strict=False):
        yield [estimate.statistics.get(f"{cause} statistic", 0.0) for cause in scan.causes]


def outcome(stock: simstudy.Stock, scenario: Scenario, seed: int) -> dict[str, float]:
    scan: Any = Assessment.of(scan_table(stock)).estimator
    if not (estimate := scan.fit(stock)).converged:
        return {"fitted": False}
    observed = max(estimate.statistics.get(f"{each} statistic", 0.0) for each in scan.causes)
    simulated = honest_statistics(stock, scan, seed)
    if scenario.multiplier == 1:
        return {"fitted": True, "rejects": all(max(each) < observed for each in simulated)}
    calibration = Calibration(scan.causes, np.array(list(simulated)))
    found = finding(CATCH, type(scan)(causes=(CATCH,)).examine(stock), calibration)
    last = stock.catch_years[-1] - scenario.ended_years_ago
    return {
        "fitted": True,
        "rejects": observed > calibration.critical_value(),
        "catch_leads": found.statistic > observed - 1e-6,
        "covers_multiplier": found.multiplier.low <= scenario.multiplier <= found.multiplier.high,
        "covers_first_year": last - 9 in (found.first_years or ()),
        "covers_last_year": last in (found.last_years or ()),
    }


def outcomes(stocks: Path, fields: tuple[Any, ...], numbers: range) -> list[dict[str, float]]:
    scenario = Scenario(*fields)
    pattern = {"pattern": "fixed", "low": scenario.multiplier, "high": scenario.multiplier}
    pattern["ended_years_ago"] = scenario.ended_years_ago
    model = OperatingModel.of({"truth": scenario.truth, "misreporting": pattern})
    draw = model.truth.prepare(simstudy.read_stock(stocks / scenario.stock), SEED)
    data = (model.misreport(draw(Streams(SEED, n)), Streams(SEED, n)).stock for n in numbers)
    return [outcome(each, scenario, SEED + n) for n, each in zip(numbers, data, strict=True)]


def rates(stocks: Path, name: str, workers: int | None = None) -> pd.DataFrame:
    """In percent. All but `fitted` are of the data sets whose assessment converged."""
    scenario = SCENARIOS[name]
    numbers = range(1, scenario.data_sets + 1)
    calls = [(stocks, tuple(scenario), numbers[at - 1 :][:_A_TASK]) for at in numbers[::_A_TASK]]
    parts = spread(outcomes, calls, connection(workers))
    if None in parts:
        raise simstudy.RunError(f"a task of {name} kept killing its worker")
    table = pd.DataFrame([row for part in parts for row in part]).astype(float)
    rows = ((metric, own.mean(), own.count()) for metric, own in table.items())
    return pd.DataFrame(
        {"scenario": name, "metric": m, "value": 100 * v, "mcse": 100 * share_error(v, n), "n": n}
        for m, v, n in rows
    )


def main() -> None:
    parser = ArgumentParser(description="Measure the audit's error rates.")
    parser.add_argument("stocks", type=Path)
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=SCENARIOS, metavar="NAME")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--output", type=Path, required=True)
    arguments, tables = parser.parse_args(), []
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        tables.append(rates(arguments.stocks.resolve(), name, arguments.workers))
        print(tables[-1].to_string(index=False, header=False), flush=True)
        pd.concat(tables).to_csv(arguments.output / "summary.csv", index=False)


if __name__ == "__main__":
    main()
