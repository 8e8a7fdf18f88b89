"""The speed of SAM's further features on one core, as ratios to SAM from the same run.

    uv run python benchmarks/saved_fits.py [FILE ...]

Each file is a saved SAM fit, whose model both programs fit from their own starting values.
"""

import argparse
import subprocess
from dataclasses import replace
from pathlib import Path

from fits import lengthened, one_evaluation, ours
from numpy.random import default_rng
from timing import cost, has_sam, row

from simstudy import Stock, read_stock
from simstudy.stock.configuration import BiologyProcess

SAM_SCRIPT = Path(__file__).with_name("saved_fit.R")
REFERENCES = (
    *(f"{name}.RData" for name in ("mack", "WBSS", "herringVar", "sepF", "sepF-corFlag4")),
    *(f"nscod{name}.RData" for name in ("-sum", "XtraSd", "Fidx-10", "sw", "sw-2", "biopro")),
    "cod-ns-2021.rds",
)


def with_every_part(years: int) -> Stock:
    """Two fleets, tags, and a process model for the stock weights."""
    stock = lengthened("two-fleet-cod", years)
    ages = len(stock.ages)
    process = BiologyProcess(
        table="stock_weight",
        mean_keys=tuple(range(ages)),
        sd_keys=(0,) * ages,
        links_plus_group=False,
        later_years=10,
    )
    noise = default_rng(1).lognormal(0, 0.1, stock.shape)
    configuration = replace(stock.configuration, biology=(process,))
    return replace(stock, stock_weight=noise * stock.stock_weight, configuration=configuration)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [Path("../shared/fits", name) for name in REFERENCES]
    parser.add_argument("files", nargs="*", type=Path, default=usual)
    files = parser.parse_args().files
    if not (with_sam := has_sam()):
        print("SAM is not installed, so there are no ratios to it.")
    if files == usual:
        long, short = (one_evaluation(with_every_part(years)) for years in (250, 25))
        cost("one evaluation with every part, 250 years", long, short, "that of 25 years")
    for path in files:
        stock = read_stock(path)
        seconds = ours(replace(stock, inputs=None))
        done = with_sam and subprocess.run(["Rscript", SAM_SCRIPT, path], capture_output=True)
        if not done or done.returncode:
            row(path.name + ", which SAM failed to fit" * with_sam, seconds)
            continue
        nll, peer = map(float, done.stdout.split()[-2:])
        gap = nll - stock.saved_fit.nll
        row(path.name + f", SAM's nll {gap:+.3f} from its own" * (abs(gap) > 1e-3), seconds, peer)


if __name__ == "__main__":
    main()
