"""The weighing's algebra, against the marginal densities of a linear model with normal errors."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

from estimators.changes.backgrounds import BACKGROUNDS, PRIOR, FlawPriors, StepDirections, WithFlaws
from estimators.changes.candidates import Candidates, with_jumps
from estimators.changes.linearization import Linearization, Quadratic
from estimators.changes.posterior import Posterior
from estimators.changes.windows import WindowScan, windows_of
from simstudy.protocols.evidence import AcceptedChange, Knowledge, bayes_factor
from tests.support import small_stock

# With nine years, a random walk has no more eigenvectors than are kept.
STOCK, YEARS, SD = small_stock(years=9), np.arange(2000, 2009), 0.15
KINDS = {"catch": 0, "natural_mortality": 1, "catchability": 2}
MIXING = np.eye(27) + 0.1 * np.random.default_rng(0).normal(size=(27, 27))


def quadratic(design, data):
    height = stats.norm.logpdf(data, scale=SD).sum()
    return Quadratic(height, data @ design / SD**2, design.T @ design / SD**2)


def step(cause, first, last):
    return np.kron(np.eye(3)[KINDS[cause]], (first <= YEARS) & (last >= YEARS))


def observed(size=0.4, first=2004, last=2008, seed=1):
    noise = np.random.default_rng(seed).normal(0, SD, 27)
    return MIXING @ (size * step("catch", first, last)) + noise


def posterior_of(data, **knowledge):
    at_fit = Linearization(quadratic(MIXING, data), np.full((3, 9), SD**-2))
    candidates = Candidates(STOCK, at_fit, Knowledge(**knowledge))
    return Posterior(candidates, candidates.scores(at_fit))


@cache
def covariance(background):
    """Of the data, written out in full."""
    size, rho, q_sd, m_sd = background
    walk = np.minimum.outer(range(9), range(9))
    effects = (size * SD) ** 2 * rho ** np.abs(np.subtract.outer(YEARS, YEARS))
    shifts = np.kron(np.diag([0, 0, 1]), effects + q_sd**2 * walk)
    shifts += np.kron(np.diag([0, 1, 0]), m_sd**2 * walk)
    return SD**2 * np.eye(27) + MIXING @ shifts @ MIXING.T


def density(data, background, *steps):
    further = sum(0.25 * np.outer(MIXING @ each, MIXING @ each) for each in steps)
    return stats.multivariate_normal.pdf(data, cov=covariance(background) + further)


@given(st.integers(0, 10_000), st.integers(1, 6))
def test_integrating_out_gives_the_marginal_density_of_any_further_shift(seed, count):
    rng = np.random.default_rng(seed)
    design, loadings = rng.normal(size=(8, 5)), rng.normal(size=(5, count))
    data, shift, origin = rng.normal(size=8), rng.normal(size=5), rng.normal(size=5)
    left = quadratic(design, data).moved_to(origin).integrated(loadings).moved_to(shift - origin)
    spread = SD**2 * np.eye(8) + design @ loadings @ loadings.T @ design.T
    assert left.height == pytest.approx(
        stats.multivariate_normal.logpdf(data, design @ shift, spread)
    )


@settings(max_examples=30)
@given(st.integers(0, 10_000), st.sampled_from(BACKGROUNDS))
def test_flaws_of_surveys_with_gaps_leave_the_regression_on_their_covariance(seed, background):
    """Three shifts of other kinds come first, and the second survey has no year."""
    rng, (size, rho, q_sd, m_sd) = np.random.default_rng(seed), background
    surveys = [((2000, 2001, 2004), 0.1), ((), 0.0), ((2001, 2003, 2004, 2005), 0.3)]
    design, data, walks = rng.normal(size=(12, 10)), rng.normal(size=12), rng.normal(size=(10, 4))
    effects = [
        (size * error) ** 2 * rho ** np.abs(np.subtract.outer(years, years))
        for years, error in surveys
    ]
    variances = np.repeat([q_sd, m_sd], 2) ** 2
    prior = linalg.block_diag(np.zeros((3, 3)), *effects) + (walks * variances) @ walks.T
    spread = SD**2 * np.eye(12) + design @ prior @ design.T
    precision, at = np.linalg.inv(spread), BACKGROUNDS.index(background)
    flawed = WithFlaws(quadratic(design, data), FlawPriors(surveys, walks))
    assert flawed.heights[at] == pytest.approx(stats.multivariate_normal.logpdf(data, cov=spread))

    directions, starts, stops = rng.normal(size=(5, 3)), np.array([0, 0, 1]), np.array([1, 2, 2])
    slopes, information = flawed.in_windows(StepDirections(slice(1, 6), directions, starts, stops))
    seen = design[:, 1:6] @ (directions[:, starts] - directions[:, stops])
    assert slopes[at] == pytest.approx(data @ precision @ seen)
    assert information[at] == pytest.approx(np.diag(seen.T @ precision @ seen))

    means, count = flawed.drifts(background, shifts := rng.normal(size=10))
    gain = variances[:, None] * (design @ walks).T @ precision
    assert means == pytest.approx(gain @ (data - design @ shifts))
    assert count == pytest.approx(np.trace(gain @ design @ walks))


def test_the_priors_are_those_of_the_manual():
    shares = [PRIOR[[each[at] > 0 for each in BACKGROUNDS]].sum() for at in (0, 2, 3)]
    assert (len(BACKGROUNDS), PRIOR.sum(), *shares) == pytest.approx((40, 1, 0.75, 0.25, 0.25))
    hypotheses = posterior_of(observed()).hypotheses
    priors = {name: 32 * each.prior for name, each in hypotheses.items()}
    # A lone survey has the weight of all surveys and that of the single ones.
    expected = {"stable": 9, "drift": 7, "catch": 4, "natural_mortality": 4, "catchability": 8}
    assert priors == pytest.approx(expected)


def test_bayes_factors_and_the_averaged_scale_are_sums_over_every_candidate():
    posterior = posterior_of(data := observed(0.25))
    weights = dict.fromkeys(posterior.hypotheses, 0.0)
    log_scale, with_effects = np.zeros(9), 0.0
    for background, prior in zip(BACKGROUNDS, PRIOR, strict=True):
        before = sum(weights.values())
        weights["drift" if background.has_drift else "stable"] += (
            prior * density(data, background) / 2
        )
        for cause, windows in posterior.candidates.windows.items():
            for first, last, share in zip(
                windows.first_years, windows.last_years, windows.prior, strict=True
            ):
                own = step(cause, first, last)
                weight = (
                    prior
                    * share
                    * posterior.hypotheses[cause].prior
                    * density(data, background, own)
                )
                weights[cause] += weight
                if cause == "catch":
                    solved = np.linalg.solve(covariance(background), MIXING @ own)
                    log_scale += weight * own[:9] * (solved @ data) / (solved @ MIXING @ own + 4)
        with_effects += (sum(weights.values()) - before) * (background.year_effect_size > 0)
    total, evidence = sum(weights.values()), posterior.evidence()
    clean = PRIOR[0] / 2 * density(data, BACKGROUNDS[0])

    def factor(weight, prior):
        return weight / (total - weight) * (1 - prior) / prior

    assert evidence.causes["catch"].bayes_factor == pytest.approx(factor(weights["catch"], 1 / 8))
    assert evidence.bayes_factor == pytest.approx(1 / factor(weights["stable"], 9 / 32))
    assert bayes_factor(evidence.flaws["year_effects"]) == pytest.approx(factor(with_effects, 0.75))
    assert bayes_factor(evidence.misfit) == pytest.approx(1 / factor(clean, PRIOR[0] / 2))
    assert np.log(evidence.scale.estimate) == pytest.approx(log_scale / total, abs=1e-5)
    assert log_scale[-1] / total > 0.05


@pytest.mark.parametrize("bounds", [(1.0, math.inf), (1.1, 1.3), (0.0, 0.9), (3.0, 4.0)])
def test_bounds_cut_off_the_prior_of_the_step(bounds):
    posterior = posterior_of(data := observed(), window=(2004, 2008), bounds=bounds)
    low, high = np.clip(Knowledge(bounds=bounds).log_bounds, -4, 4)
    prior, own = stats.truncnorm(2 * low, 2 * high, scale=0.5), MIXING @ step("catch", 2004, 2008)
    grid = np.linspace(low, high, 20_001)
    errors = stats.multivariate_normal(cov=covariance(BACKGROUNDS[7]))
    joint = errors.pdf(data - np.outer(grid, own)) * prior.pdf(grid)
    found = posterior.scores.steps["catch"].log_likelihoods[7, 0]
    assert found == pytest.approx(math.log(integrate.simpson(joint, x=grid)), abs=1e-3)
    assert bounds[0] < posterior.finding("catch").multiplier.estimate < bounds[1]


def test_an_accepted_change_is_part_of_every_candidate():
    accepted = (AcceptedChange(cause="catch", first_year=2004, last_year=2008),)
    data = observed(0.8)
    posterior = posterior_of(data, accepted=accepted)
    expected = [density(data, each, step("catch", 2004, 2008)) for each in BACKGROUNDS]
    assert posterior.scores.alone == pytest.approx(np.log(expected))
    assert posterior.statistic("catch") < 2 < 10 < posterior_of(data).statistic("catch")


def test_a_large_step_has_its_years_and_the_interval_of_a_named_window():
    data = observed(1.5, 2003, 2006)
    found = posterior_of(data).finding("catch")
    assert (found.first_years, found.last_years) == (range(2003, 2004), range(2006, 2007))
    assert found.has_direction
    solved = np.linalg.solve(covariance(BACKGROUNDS[0]), own := MIXING @ step("catch", 2003, 2006))
    precision = solved @ own + 4
    expected = solved @ data / precision + np.array([0, -1.96, 1.96]) / precision**0.5
    assert np.log(found.multiplier) == pytest.approx(expected, abs=0.03)


def test_a_step_at_the_end_has_no_direction_unless_some_years_are_trusted():
    data = observed(-0.8)
    assert not posterior_of(data).finding("catch").has_direction
    assert posterior_of(data, trusted=(2000, 2001)).finding("catch").has_direction


@given(st.integers(0, 10_000), st.floats(-1, 1))
def test_every_interval_holds_its_estimate_and_holds_one_without_strong_evidence(seed, size):
    evidence = posterior_of(observed(size, seed=seed)).evidence()
    estimate, low, high = evidence.scale
    assert ((low <= estimate) & (estimate <= high)).all()
    assert sum(each.probability for each in evidence.hypotheses.values()) == pytest.approx(1)
    for found in evidence.causes.values():
        assert found.multiplier.low <= found.multiplier.estimate <= found.multiplier.high
        assert found.bayes_factor > 10 or found.multiplier.low <= 1 <= found.multiplier.high
        assert found.first_year in found.first_years and found.last_year in found.last_years


def test_a_jump_in_f_is_freed_and_an_ordinary_step_is_not():
    """The first shift is seen only beside the second, which is a step in F."""
    design = np.array([[1.0, 1.0]]) * 3
    left = [
        with_jumps(quadratic(design, np.array([3 * seen])), np.array([0]), np.array([1]))
        for seen in (0.02, 1)
    ]
    error = (SD / 3) ** 2
    ordinary, jump = (1 / each.information[0, 0] - error for each in left)
    assert ordinary == pytest.approx(0.05**2, rel=0.15)
    assert jump == pytest.approx(1 / 4, rel=0.05)


def test_jumps_leave_the_marginal_density_at_the_variances_that_they_settle_on():
    rng = np.random.default_rng(3)
    design, data, shift = rng.normal(size=(12, 5)), rng.normal(size=12), rng.normal(size=2)
    kept, steps, variances = np.array([0, 3]), np.array([1, 2, 4]), np.full(3, 0.3**2)
    of_steps = design[:, steps]

    def spread():
        return SD**2 * np.eye(12) + (of_steps * variances) @ of_steps.T

    for _ in range(15):
        gain = variances[:, None] * np.linalg.solve(spread(), of_steps).T
        squares = (gain @ data) ** 2 + variances * (1 - np.diag(gain @ of_steps))
        variances = (3 * 0.05**2 + squares) / 4
    penalty = (3 * np.log(variances) + 3 * 0.05**2 / variances).sum() / 2
    expected = stats.multivariate_normal.logpdf(data, design[:, kept] @ shift, spread()) - penalty
    left = with_jumps(quadratic(design, data), kept, steps)
    assert left.moved_to(shift).height == pytest.approx(expected)


def pairs(cause, informed=range(2002, 2010), **knowledge):
    years = range(2000, 2012)
    windows = windows_of(cause, years, np.isin(years, informed), 2011, Knowledge(**knowledge))
    if windows is None:
        return {}
    ends = zip(windows.first_years.tolist(), windows.last_years.tolist(), strict=True)
    return dict(zip(ends, windows.prior, strict=True))


def test_windows_hold_three_informed_years_and_leave_out_three():
    plain = {(a, b) for a in range(2002, 2010) for b in range(a + 2, min(a + 5, 2010))}
    catch = pairs("catch")
    # Misreporting that goes on must also scale a last catch that no survey has seen.
    assert catch.keys() == {(a, 2011 if b == 2009 else b) for a, b in plain}
    assert sum(share for (_, last), share in catch.items() if last == 2011) == pytest.approx(0.5)
    assert pairs("catchability").keys() == {each for each in plain if each[0] > 2002}
    assert not pairs("catch", range(2002, 2007)) and not pairs("catch", ())


def test_what_is_known_of_the_years_limits_the_catch_alone():
    assert pairs("catch", trusted=((2002, 2004), (2011, 2011))).keys() == {
        (2005, 2007),
        (2005, 2008),
        (2006, 2008),
    }
    assert pairs("catch", suspected=(2003, 2006)) == pytest.approx(
        dict.fromkeys([(2003, 2005), (2003, 2006), (2004, 2006)], 1 / 3)
    )
    assert pairs("catchability", trusted=(2002, 2004), suspected=(2005, 2008)) == pairs(
        "catchability"
    )
    assert pairs("catch", window=(2004, 2005)) == {(2004, 2005): 1}
    rival = pairs("catchability", window=(2004, 2006))
    assert rival[2004, 2006] == pytest.approx(0.5) and rival.keys() == pairs("catchability").keys()


def test_a_window_without_information_cannot_lead_a_scan():
    likelihood = Quadratic(0.0, np.array([3e-9, 4.0]), np.diag([1e-19, 8.0]))
    scan = WindowScan(likelihood, np.eye(2, dtype=bool), least_information=1e-12)
    assert scan.statistics == pytest.approx([0, 2], abs=1e-4)
    assert scan.effects[1] == pytest.approx(0.5)
