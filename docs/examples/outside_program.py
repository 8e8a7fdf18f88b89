"""An estimator that hands Lowestoft files to another program, and reads its answer."""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass

import numpy as np

from simstudy import Estimate, Status, Stock, write_stock

# simstudy's own command stands in for yours, such as ["Rscript", "/path/to/assess.R"].
PROGRAM = [sys.executable, "-m", "simstudy", "fit", "--json"]


@dataclass(frozen=True)
class OutsideProgram:
    seconds: float = 300

    def fit(self, stock: Stock) -> Estimate:
        with tempfile.TemporaryDirectory() as folder:
            write_stock(stock, folder)
            done = subprocess.run(
                [*PROGRAM, folder], capture_output=True, text=True, timeout=self.seconds
            )
        if done.returncode:
            return Estimate(status=Status.NOT_CONVERGED, message=done.stderr.strip())
        answer, names = json.loads(done.stdout), ("ssb", "fbar", "recruitment", "catch")
        return Estimate(
            quantities={name: np.array(answer[name]["estimate"], dtype=float) for name in names},
            log_se={name: np.array(answer[name]["log_se"], dtype=float) for name in names},
        )
