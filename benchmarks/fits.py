"""The speed of single fits on one core, as ratios to SAM from the same run.

    uv run python benchmarks/fits.py [STOCKS] [--quick]

STOCKS is the folder of reference stocks. SAM is the R package stockassessment; without it, only
our own times and the ratios among them are printed. --quick times SAM's peels on cod alone.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import timeit
from dataclasses import replace
from functools import partial
from pathlib import Path

from timing import PEELS, SAM_SCRIPT, cost, has_sam, row, warm

from simstudy.processes import favour_one_core

favour_one_core()
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import numpy as np  # noqa: E402

from estimators.engine.native.xla import float64  # noqa: E402
from estimators.sam.estimator import Sam  # noqa: E402
from operating_models.truths.state_space import FreshProcess  # noqa: E402
from simstudy import Stock, read_stock, write_stock  # noqa: E402
from simstudy.bundled import built_in_stocks  # noqa: E402
from simstudy.files.built_in import read_built_in  # noqa: E402
from simstudy.fits.simulation import FitSimulation  # noqa: E402
from simstudy.plugins.assessment import Assessment  # noqa: E402
from simstudy.protocols.estimator import Request  # noqa: E402
from simstudy.protocols.operating_model import Streams  # noqa: E402
from simstudy.study.loading import load_study  # noqa: E402


def ours(stock: Stock, model: str = "sam", options: dict | None = None, **request: object) -> float:
    work = partial(Assessment.of({"model": model, **(options or {})}), stock, Request(**request))
    estimate = work()
    assert all(each.converged for each in (estimate, *estimate.peels))
    return warm(work)


def sams(stock: Stock, peels: int) -> tuple[float, float]:
    """SAM's seconds for the fit, and for the fit with its peels."""
    with tempfile.TemporaryDirectory() as folder:
        write_stock(stock, folder)
        command = ["Rscript", SAM_SCRIPT, folder, str(peels)]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    nll, fitting, peeling = map(float, printed.split()[-3:])
    assert abs(nll - Sam().fit(stock).nll) < 1e-3, "SAM found another optimum"
    return fitting, fitting + peeling if peels else np.nan


def real_stocks(stocks: Path, with_sam: bool, quick: bool) -> None:
    for name in ("north-sea-cod", "north-sea-herring", "arctic-haddock", "bluefin-tuna"):
        stock = read_stock(stocks / name)
        peels = 0 if quick and name != "north-sea-cod" else PEELS
        peer, fit = sams(stock, peels) if with_sam else (np.nan, np.nan), ours(stock)
        row(f"{name}, with errors", fit, peer[0])
        row(f"{name}, with errors and peels", ours(stock, peels=PEELS), peer[1])
        if name != "bluefin-tuna":
            cost(
                f"{name}, the extra intervals", ours(stock, thresholds=(0.1,)) - fit, fit, "the fit"
            )


def simulated_cod(with_sam: bool) -> None:
    stock = FitSimulation(load_study("misreporting")).generate((1, 0), 1).stock
    scales = {"scaled_years": tuple(stock.years[-10:]), "scale_keys": ((0,) * 6,) * 10}
    peers = {
        "sam": stock,
        "sam-fixed": replace(stock, configuration=replace(stock.configuration, **scales)),
    }
    for model, same_in_sam in peers.items():
        peer = sams(same_in_sam, PEELS) if with_sam else (np.nan, np.nan)
        row(f"simulated cod, {model}, with errors", ours(stock, model), peer[0])
        row(
            f"simulated cod, {model}, with errors and peels",
            ours(stock, model, peels=PEELS),
            peer[1],
        )
    for peels, words in ((0, "errors"), (PEELS, "errors and peels")):
        seconds = ours(stock, "sam-random-walk", peels=peels)
        cost(
            f"simulated cod, sam-random-walk, with {words}",
            seconds,
            ours(stock, peels=peels),
            "sam",
        )


def censored_models(stocks: Path) -> None:
    mackerel = read_stock(stocks / "atlantic-mackerel")
    for bounds in ("informed", "intuitive", "uncensored"):
        row(f"mackerel, {bounds}, with errors", ours(mackerel, "van-beveren", {"bounds": bounds}))
    row("plaice, with errors", ours(read_stock(stocks / "grand-bank-plaice"), "perreault"))


def lengthened(name: str, years: int) -> Stock:
    """A data set from a built-in stock with that many years."""
    text = built_in_stocks()[name].read_text().replace("1963, 2014", f"1980, {1979 + years}")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "cod.toml")).write_text(text)
        return FreshProcess(max_f=5).prepare(read_built_in(path), 1)(Streams(1, 1)).stock


def one_evaluation(stock: Stock) -> float:
    """A Hessian, its factor, and the marginal likelihood with its gradient."""
    with float64():
        fit = Sam().optimize(stock, Request())
        laplace, point = fit.laplace, fit.point
        # A count and not a time, since the Newton steps of one problem are limited.
        times = timeit.repeat(
            lambda: laplace.marginal(laplace.mode(point, 1e-3)), number=1, repeat=300
        )
        return statistics.median(times)


def start_up() -> None:
    simstudy = Path(sys.executable).with_name("simstudy")
    for command in ("--help", "list"):
        work = partial(subprocess.run, [simstudy, command], capture_output=True, check=True)
        row(f"simstudy {command}", warm(work))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("stocks", nargs="?", type=Path, default=Path("../shared/stocks"))
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if not (with_sam := has_sam()):
        print("SAM is not installed, so there are no ratios to it.")
    simulated_cod(with_sam)
    long, short = (one_evaluation(lengthened("north-sea-cod", years)) for years in (250, 25))
    cost("one evaluation, 250 years", long, short, "that of 25 years")
    if not arguments.stocks.is_dir():
        sys.exit(f"{arguments.stocks} is absent, so the real stocks are left out.")
    real_stocks(arguments.stocks, with_sam, arguments.quick)
    censored_models(arguments.stocks)
    start_up()


if __name__ == "__main__":
    main()
