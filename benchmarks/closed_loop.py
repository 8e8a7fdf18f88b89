"""The speed of a closed loop's year on one core, as a ratio to SAM's from the same run.

    uv run python benchmarks/closed_loop.py [STOCK]

STOCK is the 2018 assessment of North Sea cod. Our time covers the whole year, with the true stock
and its observations. SAM's covers only its refit from last year's estimates, and two forecasts.
The year with `sam-averaged` is set against our own with `sam`.
"""

import argparse
import statistics
import subprocess
import tempfile
import time
import tomllib
from pathlib import Path

from timing import cost, has_sam, row

from estimators.sam.estimator import Sam
from simstudy import write_stock
from simstudy.closed_loop.loop import Loop
from simstudy.closed_loop.simulation import LoopSimulation
from simstudy.study.loading import load_study

STUDY = Path(__file__).parents[1] / "docs/examples/north_sea_cod_2018.toml"
SAM_SCRIPT = Path(__file__).with_name("closed_loop.R")
REPLICATES, AVERAGED_REPLICATES, YEARS_ON = 30, 10, (3, 10, 17)


def our_year(simulation: LoopSimulation, replicates: int) -> float:
    """The first assessment is the same in all replicates, so it is neither timed nor counted."""
    simulation.loop((0, 0, 0), 1).run()
    start = time.perf_counter()
    for replicate in range(2, replicates + 2):
        assert not simulation.loop((0, 0, 0), replicate).run()["message"]
    return (time.perf_counter() - start) / replicates / (len(simulation.managed_years) - 1)


def sams_year(loop: Loop, years_on: int) -> float:
    """On the data of a finished loop, from which SAM must reach our optimum and our advice."""
    with tempfile.TemporaryDirectory() as last, tempfile.TemporaryDirectory() as now:
        write_stock(loop.data(years_on - 1), last)
        write_stock(stock := loop.data(years_on), now)
        command = ["Rscript", SAM_SCRIPT, last, now, *map(str, loop.scenario.control_points)]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    nll, catch, refitting, forecasting = map(float, printed.split()[-4:])
    tac = loop.series["tac"][len(stock.years)]
    assert abs(nll - Sam().fit(stock).nll) < 1e-3, "SAM found another optimum"
    assert abs(catch / tac - 1) < 0.05, "SAM gave other advice"
    print(
        f"SAM in {stock.years[-1]}: refit {refitting:.2f} s, forecasts {forecasting:.2f} s, "
        f"advice {catch / tac - 1:+.1%} from ours"
    )
    return refitting + forecasting


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = Path("../shared/stocks/north-sea-cod-2018")
    parser.add_argument("stock", nargs="?", type=Path, default=usual)
    stock = parser.parse_args().stock
    simulation = LoopSimulation(load_study(STUDY, stock=stock))
    seconds, peer = our_year(simulation, REPLICATES), float("nan")
    study = tomllib.loads(STUDY.read_text("utf-8")) | {
        "estimators": {"averaged": {"model": "sam-averaged"}}
    }
    averaged = our_year(LoopSimulation(load_study(study, stock=stock)), AVERAGED_REPLICATES)
    if has_sam():
        (loop := simulation.loop((0, 0, 0), 1)).run()
        peer = statistics.mean(sams_year(loop, each) for each in YEARS_ON)
    else:
        print("SAM is not installed, so there is no ratio to it.")
    row("a year of the closed loop", seconds, peer)
    cost("a year with sam-averaged", averaged, seconds, "that with sam")


if __name__ == "__main__":
    main()
