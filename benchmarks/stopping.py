"""What stopping on an estimated standard error does to a mean, and to its 95% interval.

One cell's scores are drawn from a known distribution, and the run's own rule says at which stage
it ends. One cell is the worst case, since in a larger design the other cells also keep a run going.
Each line is for the target, among those tried, at which the bias or the coverage is worst.
"""

from unittest.mock import patch

import numpy as np
from scipy import stats

from simstudy.reporting.monte_carlo import margin
from simstudy.runner import attainment, stages

RUNS = 10_000
LEAST = (10, 30, 50, 100)
# The replicates that each target would take if the standard deviation were known.
NEEDED = (15, 30, 60, 120, 250, 500)
CEILING = 2000
SCORES = {
    "normal": stats.norm(),
    "half-normal": stats.halfnorm(),
    "exponential": stats.expon(),
    "lognormal": stats.lognorm(1),
    "share of 0.05": stats.bernoulli(0.05),
}


def stopped(means: np.ndarray, errors: np.ndarray, target: float, whole: float | None) -> list[int]:
    """The replicates at which each run ends."""
    ends = [stages.stage_after(0)]
    while ends[-1] < CEILING:
        ends.append(stages.stage_after(ends[-1]))

    def is_precise(run: int, n: int) -> bool:
        row = {"n": n, "value": means[run, n - 1], "mcse": errors[run, n - 1]}
        return attainment.shortfall(row, target, whole) is None

    return [next((n for n in ends if is_precise(run, n)), CEILING) for run in range(RUNS)]


def main() -> None:
    print("scores         least  bias / target    coverage (%)  with that count fixed (%)")
    counts, runs = np.arange(1, CEILING + 1), np.arange(RUNS)
    for name, distribution in SCORES.items():
        scores = distribution.rvs((RUNS, CEILING), random_state=np.random.default_rng(1))
        means = scores.cumsum(axis=1) / counts
        squares = np.maximum((scores**2).cumsum(axis=1) / counts - means**2, 0)
        errors = np.sqrt(squares / np.maximum(counts - 1, 1))
        covers = np.abs(means - distribution.mean()) <= margin(errors, np.maximum(counts, 2))
        for least in LEAST:
            biases, coverages = [], []
            for needed in NEEDED:
                target = distribution.std() / np.sqrt(needed)
                with (
                    patch.object(attainment, "LEAST_REPLICATES", least),
                    patch.object(stages, "LEAST_REPLICATES", least),
                ):
                    last = np.array(stopped(means, errors, target, 1 if "share" in name else None))
                off = (means[runs, last - 1] - distribution.mean()) / target
                biases.append((off.mean(), stats.sem(off)))
                covered = 100.0 * covers[runs, last - 1]
                fixed = 100.0 * covers[:, round(last.mean()) - 1]
                coverages.append(
                    (covered.mean(), stats.sem(covered), fixed.mean(), stats.sem(fixed))
                )
            bias = "{:6.2f} ± {:.2f}".format(*max(biases, key=lambda pair: abs(pair[0])))
            coverage = "{:9.1f} ± {:.1f}{:9.1f} ± {:.1f}".format(*min(coverages))
            print(f"{name:15}{least:5}  {bias}{coverage}", flush=True)


if __name__ == "__main__":
    main()
