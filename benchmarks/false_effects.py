"""How often effects, contrasts and decisions find a difference where there is none.

    python benchmarks/false_effects.py [--studies N]

Each made-up study crosses four operating models, which differ, with four estimators, which do not.
The scores of one replicate are correlated across cells, and the estimators' spreads differ.
"""

from argparse import ArgumentParser
from functools import partial

import numpy as np

from simstudy.closed_loop.performance import Resamples
from simstudy.factorial.contrasts import contrast
from simstudy.factorial.decisions import BEST, WORSE, Decision
from simstudy.factorial.effects import complete_grid, shares
from simstudy.factorial.responses import Estimates, Response
from simstudy.fits.kept_scores import Summarize, mean, median
from simstudy.printing import aligned
from simstudy.study.precision import SummaryRow

LABELS = {"operating_model": list("abcd"), "estimator": list("wxyz")}
SPREADS = np.array([0.3, 0.5, 0.7, 0.9])[:, None]
LEVELS = np.array([1.0, 2.0, 3.0, 3.0])[:, None, None]


def normal(rng: np.random.Generator, replicates: int) -> np.ndarray:
    """Half of the variance is common to all the cells of a replicate."""
    return (rng.normal(size=replicates) + rng.normal(size=(4, 4, replicates))) / np.sqrt(2)


def symmetric(rng: np.random.Generator, replicates: int) -> np.ndarray:
    return 10 + LEVELS + SPREADS * normal(rng, replicates)


def skewed(rng: np.random.Generator, replicates: int) -> np.ndarray:
    return LEVELS * np.exp(SPREADS * normal(rng, replicates) - SPREADS**2 / 2)


def equal_medians(rng: np.random.Generator, replicates: int) -> np.ndarray:
    return LEVELS * np.exp(SPREADS * normal(rng, replicates))


def events(rng: np.random.Generator, replicates: int) -> np.ndarray:
    return (normal(rng, replicates) > 1.8 - 0.4 * LEVELS).astype(float)


def failing(rng: np.random.Generator, replicates: int) -> np.ndarray:
    scores = symmetric(rng, replicates)
    return np.where(rng.random(scores.shape) < 0.1, np.nan, scores)


def resampled_median(scores: np.ndarray) -> Estimates:
    resamples = Resamples(scores.shape[-1])
    found = np.array([resamples.median(row[:, None]) for row in scores])
    return Resamples.estimates(found, np.full(len(scores), scores.shape[-1]))


CASES = {
    "Mean of normal scores": (symmetric, mean),
    "The same, with 10% of fits failed at random": (failing, mean),
    "Mean of lognormal scores": (skewed, mean),
    "Share of events": (events, mean),
    "Median of lognormal scores": (equal_medians, median),
    "The same, resampled as in a closed loop": (equal_medians, resampled_median),
}


def response_of(scores: np.ndarray, summarize: Summarize) -> Response:
    by_cell = scores.reshape(16, -1)
    whole = summarize(by_cell)

    def estimate(cells: np.ndarray, among: np.ndarray | None) -> Estimates:
        if among is None or among.all():
            return whole[cells]
        return summarize(np.where(among, by_cell[cells], np.nan))

    return Response(
        key=SummaryRow("score"),
        label="Score",
        ideal=0.0,
        estimate=estimate,
        has_score=partial(np.take, ~np.isnan(by_cell), axis=0),
        failed=np.isnan(scores).sum(axis=-1),
    )


def false_findings(response: Response) -> list[bool]:
    p_values = {row["term"]: row.get("p_value") for row in shares(complete_grid(response, LABELS))}
    cells, values = response.cells, response.of_cells(response.cells).value
    criteria = Decision(response, cells.T, np.ones(4), range(4)).criteria.values()
    return [
        p_values["estimator"] < 0.05,
        p_values["operating_model:estimator"] < 0.05,
        contrast(response, cells[:, 3], cells[:, 0], values)["p_value"] < 0.05,
        *(BEST in criterion.standings for criterion in criteria),
        any(criterion.standings[3] == WORSE for criterion in criteria),
    ]


def main() -> None:
    parser = ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=2000)
    studies = parser.parse_args().studies
    rows = [("scores", "replicates", "factor", "pair", "contrast", "worst", "max", "mean", "worse")]
    for name, (draw, summarize) in CASES.items():
        for replicates in (10, 30, 200):
            rng = np.random.default_rng(replicates)
            responses = (response_of(draw(rng, replicates), summarize) for _ in range(studies))
            with np.errstate(all="ignore"):
                rates = 100 * np.mean(list(map(false_findings, responses)), axis=0)
            rows.append((name, replicates, *(f"{rate:.1f}" for rate in rates)))
    print(aligned(rows))
    print(
        f"A rate of 5% has a Monte Carlo standard error of {100 * (0.0475 / studies) ** 0.5:.1f}."
    )


if __name__ == "__main__":
    main()
