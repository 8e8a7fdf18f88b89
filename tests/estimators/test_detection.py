import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import simstudy
from estimators.cohort.censored import CensoredFa
from estimators.cohort.detection import RunScan
from simstudy import diagnostics
from tests.support import built_in, replicates, shared

GULF = built_in("synthetic-gulf-cod")
PRECISE = {"kind": "cohort", "survey_cv": 0.1}
UNDERREPORTED = {"pattern": "scheme-b", "kappa": 0.75, "first_year": 1985, "last_year": 1992}


def test_a_runs_score_is_the_likelihood_ratio_of_two_normal_models():
    rng = np.random.default_rng(3)
    root = 4 * rng.normal(size=(8, 8))
    information = root @ root.T
    slope = information @ (np.repeat([0, 0.7, 0], [2, 3, 3]) + rng.normal(0, 0.15, 8))
    scan = RunScan(information, 0.05)

    def nll(mean, sd):
        covariance = information + sd**2 * information @ information
        return -stats.multivariate_normal.logpdf(slope, information @ mean, covariance)

    def least(run, sd):
        return minimize_scalar(lambda mu: nll(mu * run, sd), bounds=(0, 9), method="bounded").fun

    honest = [nll(np.zeros(8), sd) for sd in scan.sds]
    chosen = slice(None, None, 4)
    expected = [2 * (min(honest) - min(least(r, sd) for sd in scan.sds)) for r in scan.runs[chosen]]
    assert scan.scores(slope)[chosen] == pytest.approx(expected, abs=1e-3)
    assert scan.catch_sd(slope) == scan.sds[np.argmin(honest)]
    assert len(scan.runs) == 8 + 7 + 6 + 5


def test_two_runs_are_both_flagged_and_their_neighbours_are_not():
    raised = np.repeat([0, 1.0, 0, 0.3, 0], [5, 3, 14, 3, 15])
    information = 400 * (np.eye(40) - 1 / 40)
    flagged = RunScan(information, 0.05).flagged(information @ raised, threshold=10)
    assert flagged.tolist() == (raised > 0).tolist()


@pytest.mark.slow
def test_the_diagnostic_flags_underreported_years_and_none_of_an_honest_stock():
    (honest,), (misreported,) = (
        replicates(1, GULF, truth=PRECISE, misreporting=each) for each in ("none", UNDERREPORTED)
    )
    result = diagnostics.detection(honest.stock)
    table = result.table
    assert table["z_above_normal_95"].any()
    assert not table["flagged"].any()
    assert table["z"].between(table["honest_z_low"], table["honest_z_high"]).mean() > 0.8
    assert result.finding.startswith("No years stand out")
    assert "explains in 1985 to 1992 (p = 0.001" in diagnostics.detection(misreported.stock).finding
    options = {"censor": "detected", "catchability": "least-squares"}
    detected, plain = (
        simstudy.fit(honest.stock, *each)
        for each in (
            ("censored-fa", options),
            ("fa", {"catch_cv": 0.072, "catchability": "least-squares"}),
        )
    )
    assert detected.quantities["catch"] == pytest.approx(plain.quantities["catch"], rel=1e-3)
    with pytest.raises(simstudy.InputError, match="19 to 100,000"):
        diagnostics.detection(honest.stock, replicates=5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stock", "truth"),
    [
        (None, {"kind": "cohort"}),
        (None, {"kind": "cohort", "survey_cv": 0.2, "catch_cv": 0.2}),
        ("north-sea-cod", {"kind": "fitted-history"}),
    ],
)
def test_honest_catch_is_seldom_flagged(stock, truth):
    data = simstudy.read_stock(shared(f"stocks/{stock}")) if stock else GULF
    estimator = CensoredFa(censor="all")
    found = [
        estimator.detect(e.stock, 999, 1, refits=0) for e in replicates(400, data, truth=truth)
    ]
    assert 0 < np.mean([each.flagged.any() for each in found]) <= 0.08
