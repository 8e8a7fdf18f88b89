"""WHAM as an estimator, against the fits that WHAM itself saved."""

import json
from functools import cache

import numpy as np
import pytest

import simstudy
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.native.xla import float64
from estimators.wham.estimator import Wham
from estimators.wham.starts import saved_start
from simstudy.metrics.retrospective import mohn_rho
from simstudy.protocols.estimator import Request
from tests.simstudy.files.test_saved_wham import REFERENCES
from tests.simstudy.files.test_wham_options import CASES, with_config
from tests.support import shared, slow_cases
from tests.wham_inputs import r_object

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")

*CONVERGED, UNCONVERGED = REFERENCES
QUICK = "04-snemayt-naa-iid"
# Of SSB, Fbar and the recruits, over WHAM's seven peels.
MOHNS_RHO = {
    "01-gomcod-scaa": (0.486, -0.293, 0.798),
    "02-snemayt-rec": (0.184, -0.175, 0.821),
    "04-snemayt-naa-iid": (0.026, -0.029, 0.289),
    "05-gomcod-2dar1": (0.224, -0.090, 0.451),
}


def cases(names):
    return [QUICK, *slow_cases(*(name for name in names if name != QUICK))]


@cache
def saved(case):
    path = shared(f"wham/{case}.rds")
    return simstudy.read_stock(path), r_object(path)


@cache
def refitted(case):
    return Wham().assess(saved(case)[0], Request(detail=True))


def whams_tables(case):
    """By quantity, WHAM's estimates, and the standard errors of their logs if the file has them."""
    stock, fit = saved(case)
    report, (years, ages) = fit["sdrep"], stock.shape
    names, f = np.array(report["value"].attribute("names").strings), fit["rep"]["FAA"].array
    f = f.sum(axis=int(f.shape[0] == years))
    values = {"ssb": stock.saved_fit.ssb, "fbar": stock.saved_fit.fbar, "full_f": f.max(axis=1)}
    values |= {"f_at_age": f, "n_at_age": fit["rep"]["NAA"].array.reshape(years, ages)}
    in_wham = ("log_SSB", "log_Fbar", "log_F_tot", "log_FAA_tot", "log_NAA_rep")
    errors = {
        name: report["sd"].numbers[names == own][-table.size :].reshape(table.shape, order="F")
        for (name, table), own in zip(values.items(), in_wham, strict=True)
        if own in names
    }
    assert errors.keys() >= {"ssb", "fbar", "n_at_age"}
    return values, errors


def check(estimate, case):
    assert estimate.converged, estimate.message
    assert estimate.nll == pytest.approx(saved(case)[0].saved_fit.nll, abs=1e-3)
    values, errors = whams_tables(case)
    for found, expected, share in (
        (estimate.quantities, values, 1e-3),
        (estimate.log_se, errors, 0.01),
    ):
        for name, table in expected.items():
            np.testing.assert_allclose(found[name], table, rtol=share, err_msg=name)


@pytest.mark.parametrize("case", cases(REFERENCES))
def test_the_joint_likelihood_at_the_saved_values_is_whams(case):
    stock, fit = saved(case)
    problem = Wham().problem(stock)
    start = saved_start(stock, problem)
    with float64():
        laplace, states = Laplace(problem), problem.state_table(start.states)
        nll = laplace.curvature(laplace.point(states, problem.theta(states, start.parameters)))[0]
    assert nll == pytest.approx(fit["rep"]["nll"].numbers[0], abs=1e-6)


@pytest.mark.parametrize("case", cases(CONVERGED))
def test_a_saved_fit_is_reproduced(case):
    check(refitted(case), case)


@pytest.mark.parametrize("case", cases(CONVERGED))
def test_each_source_has_whams_part_of_the_likelihood(case):
    (stock, fit), ours = saved(case), dict(refitted(case).detail.nll_by_source)
    parts = {name[4:]: table.array for name, table in fit["rep"].items() if name[:4] == "nll_"}
    for kind, whams in (
        ("total", ("agg_catch", "agg_indices")),
        ("composition", ("catch_acomp", "index_acomp")),
    ):
        expected = np.hstack([parts.pop(name) for name in whams]).sum(axis=0)
        found = [ours.pop(f"{fleet.name} {kind}", 0.0) for fleet in stock.fleets]
        assert found == pytest.approx(expected, abs=0.01), kind
    for starts, whams in (
        (("recruitment", "survival"), ("NAA",)),
        ("selectivity", ("sel",)),
        ("natural mortality", ("M",)),
        ("catchability", ("q", "q_re")),
    ):
        found = sum(ours.pop(name) for name in list(ours) if name.startswith(starts))
        expected = sum(parts[name].sum() for name in whams if name in parts)
        assert found == pytest.approx(expected, abs=0.01), starts
    rest = stock.saved_fit.nll - fit["rep"]["nll"].numbers[0]
    assert ours == {"integration over states": pytest.approx(rest, abs=0.01)}


@pytest.mark.slow
@pytest.mark.parametrize("case", MOHNS_RHO)
def test_the_fit_is_reached_without_the_saved_values(case):
    check(Wham(start="default").fit(saved(case)[0]), case)


@pytest.mark.slow
@pytest.mark.parametrize("case", MOHNS_RHO)
def test_the_fit_and_its_peels_are_reached_from_the_asap3_file(case, tmp_path):
    name, options = CASES[case]
    estimate = simstudy.fit(with_config(shared(f"wham/{name}.dat"), options, tmp_path), peels=7)
    check(estimate, case)
    found = [mohn_rho(estimate, series) for series in ("ssb", "fbar", "recruitment")]
    assert found == pytest.approx(MOHNS_RHO[case], abs=0.005)


def test_a_fit_with_a_covariate_is_refused(call):
    status, text, errors = call("fit", shared("wham/10-snemayt-ecov.rds"))
    assert (status, text) == (2, "")
    assert "environmental covariate" in errors


@pytest.mark.slow
def test_a_saved_fit_that_had_not_converged_is_named_in_the_text_and_in_the_json(call):
    path = shared(f"wham/{UNCONVERGED}.rds")
    _, text, errors = call("fit", path)
    assert text.startswith("The saved fit had not converged.")
    assert "WHAM's own fit had not converged" in errors
    record = json.loads(call("fit", "--json", path)[1])["saved_fit"]
    assert (record["converged"], record["agrees"]) == (False, False)
    assert record["sentence"].endswith("WHAM's fit had not converged.")
    _, text, _ = call("fit", "--json", shared(f"wham/{QUICK}.rds"))
    record = json.loads(text)["saved_fit"]
    assert (record["converged"], record["agrees"]) == (True, True)
