"""The time to simulate a data set with every kind of flaw, beside that of the fit that follows.

uv run python benchmarks/flaws.py [STOCK...]
"""

import argparse
import statistics
import time
from pathlib import Path
from typing import Any

from timing import PEELS

import simstudy
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.operating_model import OperatingModel
from simstudy.processes import WORKER_ENVIRONMENT, favour_one_core
from simstudy.protocols.estimator import Request
from simstudy.protocols.operating_model import Streams
from simstudy.stock.stock import Stock

STOCKS = ("north-sea-cod", "north-sea-herring", "arctic-haddock")
REPLICATES = 100


def every_flaw(stock: Stock) -> dict[str, Any]:
    young, years = list(stock.catch_ages[:2]), stock.catch_years
    errors = {"sd_multiplier": 1.2, "error_rho": 0.3, "degrees_of_freedom": 5, "ageing_cv": 0.05}
    return {
        "misreporting": {"pattern": "fixed", "low": 1.2, "high": 2, "ages": young},
        "changes": {
            "cut": {"of": "f", "multiplier": 0.5},
            "mesh": {"of": "selectivity", "multiplier": 0.6, "ages": young, "rise_years": 3},
            "seals": {"of": "natural_mortality", "sd": 0.05, "last_years": 20},
            "regime": {"of": "recruitment", "multiplier": 0.7, "last_years": 15},
            "creep": {"of": "catchability", "multiplier": 1.6, "last_years": 25, "rise_years": 25},
        },
        "sampling": {
            "surveys": {**errors, "year_effect_sd": "fitted", "missing_years": [years[-4]]},
            "ports": {**errors, "fleets": ["catch"], "year_effect_sd": 0.05},
        },
    }


def median_seconds(stock: Stock, table: dict[str, Any], peels: int) -> tuple[float, float]:
    """Simulate and fit in turn, as a worker does, and leave out the first replicate."""
    draw = OperatingModel.of({"truth": "fitted-history", **table}).prepare(stock, 1)
    assessment, simulating, fitting = Assessment.of({}), [], []
    for replicate in range(1, REPLICATES + 2):
        start = time.perf_counter()
        data = draw(Streams(1, replicate)).stock
        simulating.append(time.perf_counter() - start)
        assessment(data, Request(peels=peels))
        fitting.append(time.perf_counter() - start - simulating[-1])
    return statistics.median(simulating[1:]), statistics.median(fitting[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [Path("../shared/stocks", name) for name in STOCKS]
    parser.add_argument("stocks", nargs="*", type=Path, default=usual, metavar="STOCK")
    favour_one_core(WORKER_ENVIRONMENT)
    for location in parser.parse_args().stocks:
        stock = simstudy.read_stock(location)
        for name, table in (("clean", {}), ("every flaw", every_flaw(stock))):
            for peels in (PEELS, 0):
                simulating, fitting = median_seconds(stock, table, peels)
                print(
                    f"{stock.name:20}{name:12}{peels} peels {1000 * simulating:7.2f} ms "
                    f"{1000 * fitting:7.1f} ms {simulating / fitting:7.3f} times the fit",
                    flush=True,
                )


if __name__ == "__main__":
    main()
