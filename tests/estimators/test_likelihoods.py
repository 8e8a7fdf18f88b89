"""Survey likelihoods, ours and a user's."""

import shutil
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import simstudy
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.native.xla import float64
from estimators.parts.likelihoods import Errors, Lognormal
from estimators.sam.estimator import Sam
from estimators.sam.likelihood_option import SurveyLikelihood
from simstudy import InputError
from tests.obvious_sam import obvious_joint_nll
from tests.support import ROOT, built_in, edit, simulate, small_stock

EXAMPLE = ROOT / "docs/examples/own_likelihood.py"
LOG_LOGISTIC = f"{EXAMPLE}:LogLogistic"
THETA = np.array([-4.1, -3.8, -1.6, -0.6, -1.5, -1.4, -1.5, 0.4])


def logistic_density(index, log_prediction, sd):
    scale = sd * np.sqrt(3) / np.pi
    z = (jnp.log(index) - log_prediction) / scale
    return -z - 2 * jnp.log1p(jnp.exp(-z)) - jnp.log(scale)


def constant_cv_density(index, log_prediction, sd):
    return norm.logpdf(index, jnp.exp(log_prediction), sd * jnp.exp(log_prediction))


def with_a_gap():
    stock = small_stock()
    values = stock.surveys[0].values.copy()
    values[4, 1] = np.nan
    return stock.with_fleets([stock.catch, replace(stock.surveys[0], values=values)])


def laplace_nll(stock, likelihood):
    """At `THETA`, with the mode of the random effects."""
    with float64():
        estimator = Sam(survey_likelihood=SurveyLikelihood.from_option(likelihood))
        problem = estimator.problem(stock)
        laplace = Laplace(problem)
        start = problem.state_table(next(estimator.starts(stock, problem)).states)
        mode = laplace.mode(laplace.point(start, THETA), 1e-10)
        return laplace.marginal(mode)[0], laplace.states(mode.point)[: len(start)]


@pytest.mark.parametrize(
    ("likelihood", "density"),
    [
        pytest.param(LOG_LOGISTIC, logistic_density, marks=pytest.mark.slow),
        ("constant-cv", constant_cv_density),
    ],
    ids=["log-logistic", "constant-cv"],
)
def test_the_marginal_likelihood_is_that_of_a_dense_laplace_approximation(likelihood, density):
    stock = with_a_gap()
    nll, mode = laplace_nll(stock, likelihood)

    def joint(unknowns):
        log_n, log_f = jnp.split(unknowns.reshape(mode.shape), [3], axis=1)
        return obvious_joint_nll(stock, log_n, log_f, THETA, survey_density=density)

    with float64():
        parts = jax.jit(lambda x: (*jax.value_and_grad(joint)(x), jax.hessian(joint)(x)))
        value, slope, hessian = map(np.asarray, parts(mode.ravel()))
    assert np.abs(slope).max() < 1e-6
    assert nll == pytest.approx(value + 0.5 * np.linalg.slogdet(hessian / (2 * np.pi))[1], abs=1e-7)


@pytest.mark.slow
def test_an_edit_to_its_file_or_to_one_that_it_imports_is_compiled_afresh(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    stock, path = with_a_gap(), shutil.copy(EXAMPLE, tmp_path / "mine.py")
    original = laplace_nll(stock, LOG_LOGISTIC)[0]
    edit(path, lambda text: text.replace("scale),", "scale) - tax.each(),\n#"))
    edit(path, lambda text: text.replace("import numpy as np", "import numpy as np, tax"))
    for tax in (0.5, 2):
        (tmp_path / "tax.py").write_text(f"def each():\n    return {tax}")
        # As in a new process, which finds the compiled code on disk.
        for name in [
            n for n, m in sys.modules.items() if str(tmp_path) in repr(vars(m).get("__file__"))
        ]:
            del sys.modules[name]
        assert laplace_nll(stock, f"{path}:LogLogistic")[0] == pytest.approx(original + 35 * tax)
    del sys.modules["tax"]


@pytest.mark.parametrize(
    ("likelihood", "expected"),
    [
        (LOG_LOGISTIC, stats.logistic(1, 0.2 * np.sqrt(3) / np.pi)),
        ("constant-cv", stats.norm(np.e, 0.2 * np.e)),
        ("lognormal", stats.norm(1, 0.2)),
    ],
    ids=["log-logistic", "constant-cv", "lognormal"],
)
def test_its_draws_and_its_density_are_of_one_distribution(likelihood, expected):
    named, shares = SurveyLikelihood.from_option(likelihood).likelihood, np.linspace(0.01, 0.99, 9)
    with float64():
        distribution = named.distribution(jnp.ones(9), Errors(jnp.full(9, np.log(0.2))))
        noise = jnp.stack([stats.norm.ppf(shares), shares, np.zeros(9)])
        draws = distribution.draw(noise, jnp.zeros(9), None)
        assert np.asarray(draws) == pytest.approx(expected.ppf(shares))
        assert np.asarray(distribution.nll(draws, None)) == pytest.approx(-expected.logpdf(draws))


@pytest.mark.slow
def test_a_truth_simulates_its_surveys_from_its_own_likelihood():
    truth = {"kind": "conditional", "options": {"survey_likelihood": LOG_LOGISTIC}}
    surveys = [simulate(replicate=n, truth=truth).stock.surveys[0] for n in range(1, 201)]
    logs = np.log([each.values for each in surveys])
    errors = ((logs - logs.mean(axis=0)) / logs.std(axis=0, ddof=1)).ravel()
    # The excess kurtosis is 1.2 for logistic errors, and 0 for normal ones.
    assert 0.8 < stats.kurtosis(errors, nan_policy="omit") < 1.4


def test_a_part_that_is_created_again_uses_what_it_reads_then(tmp_path):
    class Powered(Lognormal):
        def __init__(self):
            vars(self)["power"] = float(path.read_text())

        def distribution(self, log_prediction, errors):
            return super().distribution(self.power * log_prediction, errors)

    path, stock, found = tmp_path / "power.txt", simulate().stock, []
    for power in ("1", "1.2", "1"):
        path.write_text(power)
        found.append(simstudy.fit(stock, options={"survey_likelihood": Powered}).nll)
    assert found[0] == found[2] == pytest.approx(simstudy.fit(stock).nll)
    assert abs(found[1] - found[0]) > 0.1


class NoWayBack(Lognormal):
    def inverse(self, observed):
        return observed


class NoDistribution(Lognormal):
    def distribution(self, log_prediction, errors):
        return log_prediction


class Summed(Lognormal):
    def distribution(self, log_prediction, errors):
        return errors.independent(log_prediction, errors.log_sd, jnp.sum, jnp.exp)


class InNumPy(Lognormal):
    def distribution(self, log_prediction, errors):
        return errors.normal(np.exp(log_prediction), errors.log_sd)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("gamma", "unknown likelihood 'gamma'"),
        (NoWayBack, "inverse does not undo transform"),
        (NoDistribution, "must return errors.normal or errors.independent"),
        (Summed, "one value for each observation"),
        (InNumPy, "InNumPy: TracerArrayConversionError"),
        ({"likelihood": "constant-cv", "surveys": ["trowl"]}, "did you mean 'trawl'"),
    ],
)
def test_a_faulty_likelihood_is_refused_with_the_cause(option, words):
    with pytest.raises(InputError, match=words):
        simstudy.fit(small_stock(), "sam", {"survey_likelihood": option})


def test_it_applies_to_the_named_surveys_and_never_drops_a_correlation():
    stock = built_in()
    fleets = [replace(each, correlation="independent") for each in stock.configuration.fleets]
    fleets[1] = replace(fleets[1], correlation="ar", gap_keys=(0,) * (len(fleets[1].sd_keys) - 1))
    stock = replace(stock, configuration=replace(stock.configuration, fleets=tuple(fleets)))
    with pytest.raises(InputError, match="does not allow for the correlation of 'Q1'"):
        SurveyLikelihood.from_option(LOG_LOGISTIC).by_fleet(stock)
    option = SurveyLikelihood.from_option({"likelihood": LOG_LOGISTIC, "surveys": ["Q3"]})
    found = [each.cls.__name__ for each in option.by_fleet(stock)]
    assert found == ["Lognormal", "Lognormal", "LogLogistic"]
