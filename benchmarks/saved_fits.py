"""The speed of SAM's further features on one core, as ratios to SAM from the same run.

    uv run python benchmarks/saved_fits.py [FILE ...]

Each file is a saved SAM fit, whose model both programs fit from their own starting values.
"""

import argparse
import subprocess
from dataclasses import replace
from pathlib import Path

from fits import has_sam, ours, row

from simstudy import read_stock

SAM_SCRIPT = Path(__file__).with_name("saved_fit.R")
REFERENCES = (
    *(f"{name}.RData" for name in ("mack", "WBSS", "herringVar", "sepF", "sepF-corFlag4")),
    *(f"nscod{name}.RData" for name in ("-sum", "XtraSd", "Fidx-10", "sw", "sw-2", "biopro")),
    "cod-ns-2021.rds",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [Path("../shared/fits", name) for name in REFERENCES]
    parser.add_argument("files", nargs="*", type=Path, default=usual)
    files = parser.parse_args().files
    if not (with_sam := has_sam()):
        print("SAM is not installed, so there are no ratios to it.")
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
