"""WHAM as the truth of a study and of a closed loop, against its equations in NumPy."""

import numpy as np
import pytest
from scipy import stats

import simstudy
from tests.asap3_files import simulated
from tests.loops import finished
from tests.support import slow_cases
from tests.wham_stocks import (
    ALL_RANDOM,
    RECRUITS,
    baranov,
    drawn,
    read_asap3,
    survivors,
    wham_stock,
    with_options,
)

CORRECTED = "basic_info = {bias_correct_process = true, bias_correct_observation = true}\n"


def parameter(replicate, start):
    (value,) = (value for key, value in replicate.parameters.items() if key.startswith(start))
    return value


def true_catch(replicate):
    n, f = (replicate.quantities[name] for name in ("n_at_age", "f_at_age"))
    return baranov(n, f, replicate.natural_mortality)


def closed(table):
    return table / table.sum(axis=-1, keepdims=True)


def assert_standard_normal(errors):
    assert stats.kstest(np.ravel(errors), "norm").pvalue > 0.001
    assert np.std(errors) == pytest.approx(1, abs=3 / np.sqrt(2 * np.size(errors)))


@pytest.mark.parametrize("bias", [0, *slow_cases(1)])
def test_totals_are_lognormal_about_their_true_values(bias):
    stock = wham_stock(RECRUITS + bias * (CORRECTED + "catch_info.catch_cv = 0.3"))
    sd = np.sqrt(np.log1p((0.3 if bias else 0.05) ** 2))
    of_catch, of_index = [], []
    for replicate in drawn(stock, 200):
        true = (true_catch(replicate) * stock.catch_weight).sum(axis=1)
        of_catch.append(np.log(replicate.stock.catch.totals(stock.ages) / true))
        n, f = (replicate.quantities[name] for name in ("n_at_age", "f_at_age"))
        # The autumn index is in weight, in October, and selects the ages from 3 fully.
        logits = [parameter(replicate, f"logit_selpars[block 4, age {age}]") for age in (1, 2)]
        q = 1000 * stats.logistic.cdf(parameter(replicate, "logit_q[autumn]"))
        seen = q * stats.logistic.cdf([*logits, *[np.inf] * 4]) * n
        true = (seen * np.exp(-0.75 * (f + stock.natural_mortality)) * stock.stock_weight).sum(1)
        of_index.append(np.log(replicate.stock.surveys[1].totals(stock.ages) / true)[2:])
    for errors, own in (of_catch, sd), (of_index, np.sqrt(np.log1p(0.25**2))):
        assert_standard_normal(np.divide(errors, own) + bias * own / 2)


@pytest.mark.parametrize(
    "likelihood",
    ["multinomial", *slow_cases("dir-mult-linear", "dirichlet-miss0")],
)
def test_shares_have_the_mean_and_the_variance_of_their_likelihood(likelihood):
    replicates = drawn(
        wham_stock(f'{RECRUITS}age_comp.fleets = "{likelihood}"'), 300, "conditional"
    )
    shares = np.array([closed(replicate.stock.catch.values) for replicate in replicates])
    expected, variance = closed(true_catch(replicates[0])), 1 / 200
    if likelihood != "multinomial":
        whole = np.exp(parameter(replicates[0], "catch_paa_pars"))
        whole *= 200 if "linear" in likelihood else 1
        variance = (1 + whole / 200 * ("mult" in likelihood)) / (1 + whole)
        assert variance > 1.25 / 200
    if "mult" in likelihood:
        assert 200 * shares == pytest.approx((200 * shares).round(), abs=1e-9)
    errors = (shares - expected) / np.sqrt(variance * expected * (1 - expected))
    assert errors.mean(axis=(0, 1)) == pytest.approx(0, abs=0.05)
    assert errors.std(axis=(0, 1)) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_log_ratios_are_normal_with_their_correlation():
    stock = wham_stock(RECRUITS + 'age_comp.fleets = "logistic-normal-ar1-miss0"')
    replicates = drawn(stock, 300, "conditional")
    is_full = (stock.catch.values > 0).all(axis=1)
    logs = np.log([(r.stock.catch.values / true_catch(r))[is_full] for r in replicates])
    log_sd, logit = (v for k, v in replicates[0].parameters.items() if "catch_paa_pars" in k)
    errors = (logs[..., :-1] - logs[..., -1:]).reshape(-1, 5) * np.sqrt(200) / np.exp(log_sd)
    correlations = stats.logistic.cdf(logit) ** np.abs(np.subtract.outer(range(5), range(5)))
    assert correlations[0, 1] > 0.2
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(correlations), errors.T))


@pytest.mark.slow
def test_process_errors_are_an_autoregression_over_ages_and_years():
    replicates = drawn(wham_stock(ALL_RANDOM + CORRECTED), 200)
    rho, phi = (
        np.tanh(parameter(replicates[0], f"atanh_NAA_rho[over {k}]")) for k in ("ages", "years")
    )
    variance = np.exp(2 * parameter(replicates[0], "log_NAA_sigma[older"))
    variance /= (1 - rho**2) * (1 - phi**2)
    years, ages = (np.abs(np.subtract.outer(range(n), range(n))) for n in (19, 5))
    errors = []
    for replicate in replicates:
        n, f = (replicate.quantities[name] for name in ("n_at_age", "f_at_age"))
        errors.append(
            np.log(n[1:, 1:] / survivors(n, f + replicate.natural_mortality)[:-1]).ravel()
        )
    root = np.linalg.cholesky(variance * np.kron(phi**years, rho**ages))
    assert_standard_normal(np.linalg.solve(root, np.transpose(errors) + variance / 2))


@pytest.mark.parametrize(
    "likelihood", ["multinomial", *slow_cases("dirichlet-miss0", "logistic-normal-ar1-miss0")]
)
def test_simulated_data_keep_the_gaps_and_under_shares_the_empty_cells(likelihood):
    counts = simulated().catch
    counts.counts[3, 2] = counts.counts[7, 4:] = 0
    real = read_asap3(changes={"Catch": np.column_stack([counts.counts, counts.totals])})
    stock = with_options(real, f'{RECRUITS}age_comp.fleets = "{likelihood}"')
    data = drawn(stock)[0].stock
    for found, given in zip(data.fleets, stock.fleets, strict=True):
        np.testing.assert_equal(vars(found.design), vars(given.design))
        np.testing.assert_array_equal(np.isnan(found.values), np.isnan(given.values))
    assert np.array_equal(data.catch.values == 0, stock.catch.values == 0) != (
        likelihood == "multinomial"
    )
    found, given = (simstudy.fit(own).detail.sources[-2:] for own in (data, stock))
    for ours, theirs, count in zip(found, given, (18, 13), strict=True):
        np.testing.assert_array_equal(np.isnan(ours.observed), np.isnan(theirs.observed))
        assert (~np.isnan(ours.observed)).any(axis=1).sum() == count


@pytest.mark.parametrize(
    "kind", ["fresh-process", *slow_cases("fitted-history", "conditional", "posterior-draw")]
)
def test_a_changed_truth_keeps_the_equations_of_a_model_without_survival_errors(kind):
    changes = {
        "cut": {"of": "f", "multiplier": 0.5, "last_years": 8},
        "seals": {"of": "natural_mortality", "multiplier": 1.5, "last_years": 10},
        "regime": {"of": "recruitment", "multiplier": 0.6, "last_years": 12},
    }
    stock = wham_stock(RECRUITS)
    (usual,), (changed,) = drawn(stock, 1, kind), drawn(stock, 1, kind, changes=changes)
    for replicate in (usual, changed):
        values, m = replicate.quantities, replicate.natural_mortality
        n, z = values["n_at_age"], values["f_at_age"] + m
        assert n[1:, 1:] == pytest.approx(survivors(n, z)[:-1], rel=1e-9)
        assert values["catch_at_age"] == pytest.approx(true_catch(replicate), rel=1e-9)
        spawners = n * stock.maturity * stock.stock_weight * np.exp(-0.25 * z)
        assert values["ssb"] == pytest.approx(spawners.sum(axis=1), rel=1e-9)
    for name, factor, years in ("fbar", 0.5, 8), ("recruitment", 0.6, 12):
        ratios = changed.quantities[name] / usual.quantities[name]
        assert ratios == pytest.approx([1] * (20 - years) + [factor] * years)
    assert (changed.natural_mortality / stock.natural_mortality)[:, 0] == pytest.approx(
        [1] * 10 + [1.5] * 10
    )


LOOPS = {
    "one block": (RECRUITS, 1, 1),
    "two blocks": (RECRUITS, 16, 2),
    "two blocks and random numbers": ('NAA_re.sigma = "rec+1"', 16, 2),
    "random selectivity": (RECRUITS + 'selectivity.re = ["iid", "iid", "none", "none"]', 16, 4),
}


@pytest.mark.parametrize(
    "case", ["two blocks", *slow_cases(*(c for c in LOOPS if c != "two blocks"))]
)
def test_a_deterministic_closed_loop_follows_baranovs_equations(case):
    options, lending_years, least_patterns = LOOPS[case]
    stock, rule = wham_stock(options), {"rule": "constant-f", "f_target": 0.3}
    truth = {"model": "wham", "deterministic": True, "biology_years": lending_years}
    loop, found = finished({"truth": truth}, None, rule, stock=stock, years=12, blim=1000)
    values, true = loop.world.quantities, loop.world.true_stock
    n, f, m = values["n_at_age"], values["f_at_age"], true.natural_mortality
    assert n[20:, 1:] == pytest.approx(survivors(n, f + m)[19:-1], rel=1e-9)
    catch = (baranov(n, f, m) * true.catch_weight).sum(axis=1)
    spawners = n * true.maturity * true.stock_weight * np.exp(-0.25 * (f + m))
    for name, expected in ("catch", catch), ("ssb", spawners.sum(axis=1)):
        assert values[name] == pytest.approx(expected, rel=1e-9), name
    assert found["fbar"] == pytest.approx(0.3)
    assert found["tac"] == pytest.approx(catch[-12:], rel=1e-6)
    fitted = simstudy.fit(stock).quantities["f_at_age"][-lending_years:]
    distances = np.abs(closed(f[20:])[:, None] - closed(fitted)).max(axis=2)
    assert distances.min(axis=1).max() < 1e-5
    assert len(np.unique(closed(f[20:])[:, 0].round(4))) >= least_patterns
