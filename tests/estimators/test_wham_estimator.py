"""WHAM's peels, catch scales, intervals and linearization, against refits of changed data."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from estimators.changes.linearization import corrected, linearized
from estimators.engine.native.xla import float64
from estimators.wham.changes import WhamFixed
from estimators.wham.estimator import Wham
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import Knowledge
from tests.asap3_files import simulated, write_asap3
from tests.support import simulate, slow_cases
from tests.wham_stocks import ALL_RANDOM, RECRUITS, drawn, fit_of, wham_stock, with_options

MODELS = {"recruits": RECRUITS, "all": ALL_RANDOM}
BOTH = ["recruits", *slow_cases("all")]
FEW_FISH = "catch_info.catch_Neff = 12\nindex_info.index_Neff = 12"
WINDOW = {"first_year": 2013, "last_year": 2020}


def assert_same_fit(found, expected):
    assert found.converged and expected.converged
    assert found.nll == pytest.approx(expected.nll, abs=1e-4)
    for name in ("ssb", "fbar", "n_at_age"):
        assert found.quantities[name] == pytest.approx(expected.quantities[name], rel=1e-3), name


def from_file(folder, data, options):
    return with_options(simstudy.read_stock(write_asap3(folder / "stock.dat", data)), options)


def with_doubled_catch(folder, options):
    data = simulated()
    data.catch.totals[-8:] *= 2
    return simstudy.fit(from_file(folder, data, options))


@pytest.mark.parametrize("model", BOTH)
def test_a_known_scale_is_the_fit_to_a_file_with_that_catch(model, tmp_path):
    scales = tmp_path / "scales.csv"
    scales.write_text("year,scale\n" + "".join(f"{year},2\n" for year in range(2013, 2021)))
    found = simstudy.fit(wham_stock(MODELS[model]), "wham", {"known_scales": str(scales)})
    assert_same_fit(found, with_doubled_catch(tmp_path, MODELS[model]))
    assert found.quantities["scale"][:, 0].tolist() == [1] * 12 + [2] * 8
    assert (simstudy.fit(wham_stock(MODELS[model])).quantities["scale"] == 1).all()


@pytest.mark.parametrize("model", slow_cases(*MODELS))
def test_a_catch_scale_that_is_held_is_the_fit_to_a_file_with_that_catch(model, tmp_path):
    request = Request(hold={"logScale": np.log(2)})
    found = WhamFixed(**WINDOW).assess(wham_stock(MODELS[model]), request)
    expected = with_doubled_catch(tmp_path, MODELS[model])
    assert_same_fit(found, expected)
    for name in ("ssb", "catch"):
        assert found.quantities[name] == pytest.approx(expected.quantities[name], rel=1e-3)
        assert found.log_se[name] == pytest.approx(expected.log_se[name], rel=0.01)


def shortened(data, years):
    def cut(part):
        tables = {name: v[:years] for name, v in vars(part).items() if isinstance(v, np.ndarray)}
        return type(part)(**vars(part) | tables)

    short = cut(data)
    short.years, short.catch = data.years[:years], cut(data.catch)
    short.indices = tuple(map(cut, data.indices))
    return short


@pytest.mark.parametrize(
    ("model", "second_block"),
    [
        ("recruits", 10),
        *(
            pytest.param(*c, marks=pytest.mark.slow)
            for c in [("all", 10), ("recruits", 18), ("all", 18)]
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")
def test_a_peel_is_the_fit_to_a_shorter_file(model, second_block, tmp_path):
    """A block that begins in the row 18 has one year in the first peel, and then none."""
    data = simulated()
    data.blocks = 1 + (np.arange(20) >= second_block)
    peels = simstudy.fit(from_file(tmp_path, data, MODELS[model]), peels=3).peels
    for count in (1, 3):
        short = from_file(tmp_path, shortened(data, 20 - count), MODELS[model])
        assert_same_fit(peels[count - 1], simstudy.fit(short))


@pytest.mark.parametrize("model", slow_cases(*MODELS))
def test_the_slopes_in_the_yearly_shifts_are_those_of_refits(model):
    stock, knowledge = wham_stock(MODELS[model]), Knowledge()
    with float64():
        likelihood = linearized(Wham(), stock, fit_of(stock), knowledge).likelihood
    rng = np.random.default_rng(1)
    for kind in range(4):
        shifts = np.zeros((4, len(stock.years)))
        shifts[kind] = rng.normal(size=len(stock.years))
        up, down = (Wham().fit(corrected(stock, h * shifts, knowledge)).nll for h in (2e-3, -2e-3))
        assert abs(up - down) / 4e-3 > 0.2
        assert -likelihood.slope @ shifts.ravel() == pytest.approx((up - down) / 4e-3, rel=0.01)


@pytest.mark.parametrize("model", slow_cases(*MODELS))
def test_the_information_in_a_step_is_the_curvature_of_refits_to_true_data(model):
    stock, knowledge = drawn(wham_stock(MODELS[model]))[0].stock, Knowledge()
    with float64():
        likelihood = linearized(Wham(), stock, fit_of(stock), knowledge).likelihood
    for kind in range(4):
        shifts = np.zeros((4, len(stock.years)))
        shifts[kind, 12:] = 0.05
        up, down = (Wham().fit(corrected(stock, h * shifts, knowledge)).nll for h in (1, -1))
        expected = up + down - 2 * fit_of(stock).nll
        found = shifts.ravel() @ likelihood.information @ shifts.ravel()
        assert found == pytest.approx(expected, rel=0.3), kind


@pytest.mark.slow
def test_intervals_and_epsilon_under_constraints_are_the_limit_of_small_survival_errors():
    request, tiny = Request(thresholds=(0.1,)), {"log_NAA_sigma[older ages]": np.log(2e-4)}
    stocks = wham_stock(RECRUITS + FEW_FISH), wham_stock('NAA_re.sigma = "rec+1"\n' + FEW_FISH)
    requests = request, replace(request, hold=tiny)
    plain = list(map(Wham().assess, stocks, requests))
    means = list(map(Wham(epsilon=True).assess, stocks, requests))
    for name in ("ssb", "recruitment"):
        found, expected = (
            np.log(m.quantities[name] / p.quantities[name])
            for m, p in zip(means, plain, strict=True)
        )
        assert np.abs(found).max() > 5e-4
        assert found == pytest.approx(expected, abs=2e-5)
        for found, expected in zip(*(fit.intervals.values() for fit in plain), strict=True):
            assert found.quantities[name] == pytest.approx(expected.quantities[name], rel=2e-3)
            assert found.log_se[name] == pytest.approx(expected.log_se[name], rel=0.01)
    assert means[0].quantities["fbar"] == pytest.approx(plain[0].quantities["fbar"], rel=1e-9)


@pytest.mark.parametrize("model", slow_cases(*MODELS))
def test_conditional_and_bias_corrected_errors_are_those_of_refits_to_one_true_stock(model):
    replicates = drawn(wham_stock(MODELS[model]), 100, "posterior-draw")
    fits = [Wham().assess(own.stock, Request(thresholds=(0.1,))) for own in replicates]
    # They are the marginal, the conditional and the bias-corrected.
    kinds = list(zip(*(fit.intervals.values() for fit in fits if fit.converged), strict=True))
    assert len(kinds[0]) >= 98
    for name in ("ssb", "fbar", "recruitment"):
        logs = np.log([[own.quantities[name] for own in kind] for kind in kinds])
        ses = np.array([[own.log_se[name] for own in kind] for kind in kinds])
        errors = logs - np.log(replicates[0].quantities[name])
        assert (ses[1] <= 1.02 * ses[0]).all()
        assert np.std((errors[1] - errors[1].mean(axis=0)) / ses[1]) == pytest.approx(1, abs=0.15)
        assert np.sqrt(np.mean((errors[2] / ses[2]) ** 2)) == pytest.approx(1, abs=0.2)


def test_numbers_at_age_keep_a_surveys_own_plus_group_and_a_year_without_catch():
    stock = simulate().stock
    (catch, survey, *others), settings = stock.fleets, list(stock.configuration.fleets)
    assert survey.ages[-1] < stock.ages[-1]
    settings[1] = replace(settings[1], plus_group=True)
    stock = replace(stock, configuration=replace(stock.configuration, fleets=tuple(settings)))
    catch = catch.without_years(np.arange(len(catch.years)) == 20)
    estimate = simstudy.fit(stock.with_fleets([catch, survey, *others]), "wham")
    n, f = estimate.quantities["n_at_age"], estimate.quantities["f_at_age"]
    np.testing.assert_allclose(f[20], f[19])
    assert not np.allclose(f[21], f[20])

    sources = {source.name: source for source in estimate.detail.sources}
    total, shares = (sources[f"{survey.name} {part}"] for part in ("total", "composition"))
    alive = n * np.exp(-survey.timing * (f + stock.natural_mortality))
    oldest = alive[:, stock.ages.index(survey.ages[-1]) :].sum(axis=1)
    catchability = np.exp(total.predicted[:, 0]) * shares.predicted[:, -1] / oldest
    is_whole = ~np.isnan(shares.observed).any(axis=1)
    assert is_whole.sum() > 10
    np.testing.assert_allclose(catchability[is_whole], catchability[is_whole][0], rtol=1e-9)
