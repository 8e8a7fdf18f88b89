"""How often the audit's p-values are 0.05 or less, when the catch is honest.

    python results/audit_p_values.py STOCK [--only NAME ...] [--workers N] --output DIR

Each data set is calibrated from its own fit, as an audit with `--replicates 19` would. Such a test
rejects only if no simulation reaches the data's statistic, so it stops at the first that does.
"""

from argparse import ArgumentParser
from collections.abc import Iterable
from itertools import count, islice
from pathlib import Path
from typing import Any

import pandas as pd
from audit_rates import worlds

import simstudy
from simstudy.auditing.result import LEAST_REPLICATES
from simstudy.auditing.run import scan_table
from simstudy.auditing.simulations import honest_worlds
from simstudy.cluster.guard import spread
from simstudy.cluster.local import connection
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.operating_model import OperatingModel
from simstudy.protocols.evidence import CATCH, STABLE, Knowledge
from simstudy.protocols.operating_model import Streams

SEED, DATA_SETS, _A_TASK, _MOST_TRIES = 2033, 200, 5, 200
WORLDS = ("own-history-of-f", "lasting-year-effects", "q-creeps-and-f-halved", "q-steps")


def outcome(stock: simstudy.Stock, seed: int) -> dict[str, float]:
    scan: Any = Assessment.of(scan_table(stock, Knowledge())).estimator
    if not (evidence := scan.examine(stock).evidence):
        return {"converged": False}
    draws = {
        name: OperatingModel.of(table).prepare(stock, seed)
        for name, table in honest_worlds(stock, evidence).items()
    }

    def rejects(name: str, observed: float, labels: Iterable[str]) -> bool:
        for world in labels:
            fits = (scan.fit(draws[world](Streams(seed, n)).stock) for n in count(1))
            converged = (each for each in islice(fits, _MOST_TRIES) if each.converged)
            if any(e.statistics[name] >= observed for e in islice(converged, LEAST_REPLICATES)):
                return False
        return True

    return {
        "converged": True,
        "change": rejects("change statistic", evidence.statistic, [STABLE]),
        "catch": rejects("catch statistic", evidence.causes[CATCH].statistic, reversed(draws)),
    }


def outcomes(path: Path, table: dict[str, Any], numbers: range) -> list[dict[str, float]]:
    draw = OperatingModel.of(table).prepare(simstudy.read_stock(path), SEED)
    return [outcome(draw(Streams(SEED, n)).stock, SEED + n) for n in numbers]


def rates(path: Path, world: str, workers: int | None = None) -> pd.DataFrame:
    """In percent. All but `converged` are of the data sets whose assessment converged."""
    numbers = range(1, DATA_SETS + 1)
    model = worlds(simstudy.read_stock(path))["honest"][world]
    model.pop("title", None)
    calls = [(path, model, numbers[at - 1 :][:_A_TASK]) for at in numbers[::_A_TASK]]
    parts = spread(outcomes, calls, connection(workers))
    if None in parts:
        raise simstudy.RunError(f"a task of {world} kept killing its worker")
    table = 100 * pd.DataFrame([row for part in parts for row in part]).astype(float)
    figures = pd.DataFrame({"value": table.mean(), "mcse": table.sem(), "n": table.count()})
    return figures.reset_index(names="metric").assign(operating_model=world)


def main() -> None:
    parser = ArgumentParser(description="Measure the false alarms of the audit's p-values.")
    parser.add_argument("stock", type=Path)
    parser.add_argument("--only", nargs="+", default=WORLDS, metavar="NAME", help="honest worlds")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--output", type=Path, required=True)
    given, tables = parser.parse_args(), []
    given.output.mkdir(parents=True, exist_ok=True)
    for world in given.only:
        tables.append(rates(given.stock.resolve(), world, given.workers))
        print(tables[-1].to_string(index=False, header=False), flush=True)
        pd.concat(tables).to_csv(given.output / "summary.csv", index=False)


if __name__ == "__main__":
    main()
