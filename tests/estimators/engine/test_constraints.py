"""Yearly parameters and determined states, against a dense Laplace approximation in JAX."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from estimators.engine.distributions.constraints import Constraint, Determined
from estimators.engine.distributions.continuous import Normal
from estimators.engine.inference import simulation
from estimators.engine.inference.intervals import DeltaMethod
from estimators.engine.laplace import fitting
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.exact_hessian import exact_hessian
from estimators.engine.laplace.information import linearize
from estimators.engine.model.declaration import MULTIPLIERS, Problem, YearlyParameters
from estimators.engine.model.parameters import Block, SearchSpace, log_sds
from estimators.engine.native.xla import float64

YEARS = 9
# The last two years share their F, and the first year's is known.
F_KEYS = np.array([-1, 0, 1, 2, 3, 4, 5, 6, 6])
FIRST_F, FIRST_ADULTS = -1.0, 0.5


def survivors(recruits, adults, log_f, log_m):
    return jnp.log(jnp.exp(recruits) + jnp.exp(adults)) - jnp.exp(log_f) - jnp.exp(log_m)


@dataclass(frozen=True)
class TwoAges:
    """Random recruits, adults that they determine, and an F that is a fixed effect."""

    lag = 1
    state_sizes = {"recruits": 1, "adults": 1, "log_f": 1, MULTIPLIERS: 1}  # noqa: RUF012
    parameters = (log_sds("sd", ["recruits", "survey"]), Block("log_m", ("",)))

    def transition(self, past, now, theta, year):
        last = past[0]
        adults = survivors(last["recruits"], last["adults"], last["log_f"], theta["log_m"])
        return {
            "recruits": Normal(jnp.zeros(1), theta["sd"][:1]),
            "adults": Determined(Normal(adults, jnp.zeros(1))),
            MULTIPLIERS: Constraint(now["adults"] - adults),
        }

    def observation(self, now, theta, year):
        seen = jnp.concatenate([now["recruits"], now["adults"], now["adults"] + now["log_f"]])
        return {"seen": Normal(seen, theta["sd"][1:])}

    def report(self, now, theta, year):
        return {"adults": now["adults"], "catch": now["adults"] + now["log_f"]}


def series(recruits, theta):
    log_f, adults = jnp.where(F_KEYS < 0, FIRST_F, theta[F_KEYS]), [FIRST_ADULTS]
    for year in range(YEARS - 1):
        adults.append(survivors(recruits[year], adults[-1], log_f[year], theta[-1]))
    adults = jnp.array(adults)
    return jnp.stack([recruits, adults, adults + log_f], axis=1)


@pytest.fixture(scope="module")
def seen():
    rng = np.random.default_rng(1)
    with float64():
        true = series(rng.normal(0, 0.8, YEARS), np.r_[rng.normal(-1, 0.3, 7), 0, 0, -1.0])
        yield np.asarray(true) + rng.normal(0, 0.25, true.shape)


def dense(seen):
    """The mode of the recruits, its covariance and the marginal nll, as functions of θ."""

    def joint(recruits, theta):
        logpdf = jax.scipy.stats.norm.logpdf
        prior = logpdf(recruits, 0, jnp.exp(theta[-3])).sum()
        return -prior - logpdf(seen, series(recruits, theta), jnp.exp(theta[-2])).sum()

    def newton(recruits, theta):
        slope, hessian = jax.grad(joint)(recruits, theta), jax.hessian(joint)(recruits, theta)
        return recruits - jnp.linalg.solve(hessian, slope)

    def mode(theta):
        return jax.lax.fori_loop(0, 12, lambda _, at: newton(at, theta), jnp.asarray(seen[:, 0]))

    def covariance(theta):
        return jnp.linalg.inv(jax.hessian(joint)(mode(theta), theta))

    def marginal(theta):
        spread = jnp.linalg.slogdet(2 * np.pi * covariance(theta))[1]
        return joint(mode(theta), theta) - 0.5 * spread

    return jax.jit(mode), jax.jit(covariance), jax.jit(marginal)


def differences(function, theta, step=1e-5):
    moves = step * np.eye(len(theta))
    return np.array([(function(theta + m) - function(theta - m)) / (2 * step) for m in moves])


def laplace_of(seen, years=None):
    is_later = (np.arange(YEARS) > 0)[:, None]
    f = YearlyParameters(Block("log_f", tuple("abcdefg")), {"log_f": F_KEYS[:, None]})
    problem = Problem(
        TwoAges(),
        {},
        {"seen": seen},
        governed={"recruits": np.ones((YEARS, 1))},
        active={"adults": is_later, MULTIPLIERS: is_later, "log_f": np.zeros((YEARS, 1))},
        yearly=(f,),
        given={"adults": FIRST_ADULTS * ~is_later, "log_f": FIRST_F * ~is_later},
    )
    return Laplace(problem, years)


THETA = np.r_[np.linspace(-1.3, -0.6, 7), -0.2, -1.2, -0.9]


@pytest.mark.parametrize("years", [None, 12])
def test_the_nll_and_its_derivatives_are_those_of_the_dense_approximation(seen, years):
    laplace, marginal = laplace_of(seen, years), dense(seen)[2]

    def mode_at(theta):
        return laplace.mode(laplace.point(np.zeros((YEARS, 4)), theta), 1e-10)

    nll, gradient = laplace.marginal(mode := mode_at(THETA))
    assert nll == pytest.approx(float(marginal(THETA)), abs=1e-8)
    np.testing.assert_allclose(gradient, differences(marginal, THETA), atol=1e-6)
    drift = linearize(laplace, mode, np.zeros(len(THETA), bool))[1]
    expected = differences(lambda theta: laplace.marginal(mode_at(theta))[1], THETA, 1e-4)
    np.testing.assert_allclose(exact_hessian(laplace, mode, drift), expected, atol=1e-4)


@pytest.fixture(scope="module")
def fit(seen):
    laplace = laplace_of(seen)
    space = SearchSpace(laplace.problem.parameters, THETA)
    held = np.zeros(len(THETA), bool)
    return fitting.fit(laplace, np.zeros((YEARS, 4)), space, THETA, held).confirmed()


def test_standard_errors_are_those_of_the_dense_delta_method(seen, fit):
    (mode, covariance, marginal), theta = dense(seen), fit.theta
    assert fit.is_converged
    hessian = differences(lambda at: differences(marginal, at, 1e-4), theta, 1e-4)
    by_theta = differences(lambda at: series(mode(at), at)[:, 2], theta).T
    by_recruits = jax.jacfwd(series)(mode(theta), theta)[:, 2]
    variance = by_recruits @ covariance(theta) @ by_recruits.T
    variance += by_theta @ np.linalg.solve(hessian, by_theta.T)
    found = DeltaMethod(fit).log_se()["catch"][:, 0]
    np.testing.assert_allclose(found, np.sqrt(np.diag(variance)), rtol=1e-3, atol=1e-6)


def test_draws_keep_to_the_constraints_and_have_the_variance_of_the_mode(seen, fit):
    rng, laplace = np.random.default_rng(2), fit.laplace
    for point in (
        simulation.joint_draw(fit, rng),
        simulation.fresh_states(laplace, fit.point, rng),
    ):
        states = laplace.states(point)
        expected = series(states[:, 0], laplace.theta(point))[:, 1]
        np.testing.assert_allclose(states[:, 1], expected, atol=1e-9)
    draws = [laplace.states(simulation.posterior_states(fit, rng))[:, 0] for _ in range(2000)]
    sds = np.sqrt(np.diag(dense(seen)[1](fit.theta)))
    np.testing.assert_allclose(np.std(draws, axis=0), sds, rtol=0.06)
