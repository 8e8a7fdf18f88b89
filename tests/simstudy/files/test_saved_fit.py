"""Saved SAM fits as stocks, against the answers that they hold."""

import copy
import lzma
import random
import warnings
from dataclasses import replace

import numpy as np
import pytest

import simstudy
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.parameters import join
from estimators.engine.native.xla import float64
from estimators.sam.estimator import Sam
from estimators.sam.search import start_from_saved
from simstudy import InputError, read_stock
from simstudy.errors import InputWarning
from simstudy.files.rdata import NULL, RObject, read_r_file
from simstudy.files.sam import saved_fit
from simstudy.stock.configuration import Constraint
from tests.references import assess, check, saved_answer
from tests.support import FITS, R_FILES, altered_fits, shared, slow_cases

pytestmark = pytest.mark.filterwarnings("error::simstudy.errors.InputWarning")

QUICK = ["north-sea-cod.RData", "whb-2025.RData"]
SLOW = [
    "pok-nea.RData",
    *(f"nscod{name}.RData" for name in ("Fidx", "covar", "covar-cor", "covar-covweight")),
    *("pok-ns-2025.RData", "her-nss-2025.RData", "her-wbss-2026.RData", "had-nea-2023.rds"),
]
FURTHER = [
    *(f"{name}.RData" for name in ("mack", "WBSS", "herringVar", "sepF", "sepF-corFlag4")),
    *(f"nscod{name}.RData" for name in ("-sum", "XtraSd", "Fidx-10", "sw", "sw-2")),
    "cod-ns-2021.rds",
]


def check_from_own_starts(path, name=None):
    stock, expected = read_stock(path, object=name), saved_answer(path, name)
    # Without its inputs, the stock cannot lend SAM's estimates as starting values.
    estimate = assess(replace(stock, inputs=None))
    check(estimate, expected)
    assert len(estimate.parameters) == expected["count"]


@pytest.mark.parametrize("name", ["sharp", *slow_cases("smooth")])
def test_weights_correlations_maps_and_hockey_sticks_give_sams_answer(name):
    check_from_own_starts(FITS, name)


@pytest.mark.parametrize("name", QUICK + slow_cases(*SLOW, *FURTHER))
def test_real_fits_give_their_own_answers(name):
    check_from_own_starts(shared(f"fits/{name}"))


@pytest.mark.slow
def test_all_four_processes_give_sams_likelihood_at_its_parameters():
    """Two of them run to a limit, so the estimates are not compared."""
    stock = read_stock(shared("fits/nscodbiopro.RData"))
    problem = Sam().problem(stock)
    start = start_from_saved(problem.model.structure, stock.saved_fit.estimates)
    with float64():
        laplace, theta = Laplace(problem), join(problem.model.parameters, start.parameters)
        mode = laplace.mode(laplace.point(problem.state_table(start.states), theta), 1e-8)
        assert laplace.marginal(mode)[0] == pytest.approx(stock.saved_fit.nll, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("name", [*FURTHER, "nscodbiopro.RData"])
def test_a_self_test_converges_nine_times_in_ten(name, tmp_path):
    options = {"stock": shared(f"fits/{name}"), "replicates": 20, "progress": False}
    cube = simstudy.run("self-test", tmp_path, workers=1, **options)
    assert (cube.status == 1).sum() >= 18


def test_the_map_becomes_fixed_and_coupled_parameters():
    assert read_stock(FITS, object="sharp").configuration.constraints == (
        Constraint("logFpar", 1, same_as=0),
        Constraint("logSdLogN", 1, -2.0),
    )


def test_the_kind_of_file_is_told_by_content(tmp_path):
    (tmp_path / "misnamed.rds").write_bytes(lzma.decompress(FITS.read_bytes()))
    stocks = (read_stock(path, object="sharp") for path in (tmp_path / "misnamed.rds", FITS))
    assert next(stocks).digests() == next(stocks).digests()


@pytest.mark.parametrize(
    ("path", "keywords", "message"),
    [
        (FITS, {}, "2 SAM fits: sharp and smooth; choose one with --object"),
        (FITS, {"object": "smoth"}, "did you mean 'smooth'"),
        (FITS, {"object": "sharp", "file": {"cn": "other.dat"}}, "cannot replace cn.dat"),
        (R_FILES / "kinds-version-2.RData", {}, "no SAM fit.*it holds kinds"),
        (R_FILES, {"object": "sharp"}, "this is not a saved fit"),
    ],
)
def test_choosing_a_fit(path, keywords, message):
    with pytest.raises(InputError, match=message):
        read_stock(path, **keywords)


@pytest.mark.parametrize("part", ["nll", "ssb", "fbar"])
@pytest.mark.parametrize("estimator", ["sam", *slow_cases("sam-fixed")])
def test_a_different_answer_gives_a_warning(tmp_path, part, estimator):
    answer = saved_answer(FITS, "sharp")
    old = answer["nll"]
    if part != "nll":
        report = read_r_file(FITS)["sharp"]["sdrep"]["value"]
        old = report.numbers[report.attribute("names").strings.index(f"log{part}")]
    path = altered_fits(tmp_path / "changed.RData", old, old + 0.002)
    with pytest.warns(InputWarning, match="changed.RData.*does not agree with SAM's saved fit"):
        assert simstudy.fit(read_stock(path, object="sharp"), estimator).converged


def test_a_changed_stock_is_not_held_to_the_saved_answer():
    stock = read_stock(FITS, object="sharp")
    assert stock.saved_fit.nll == saved_answer(FITS, "sharp")["nll"]
    assert stock.peel(1).saved_fit is stock.with_catch(2 * stock.catch_at_age).saved_fit is None


@pytest.mark.parametrize("value", [np.ones(1), np.empty(0)])
def test_a_table_that_no_fit_uses_is_no_cause_for_refusal(monkeypatch, value):
    clean, fit = read_stock(FITS, object="sharp"), read_r_file(FITS)["sharp"]
    fit["data"]["landFrac"].value = value
    monkeypatch.setattr(saved_fit, "read_r_file", lambda path: {"": fit})
    stock = read_stock(FITS)
    assert stock.digests() == clean.digests()
    assert "the landed fraction is 1" in " ".join(stock.inputs.notes)


def parts_of(value):
    for name, each in [*value.items(), *value.attributes.items()]:
        yield value, name, each
        yield from parts_of(each)


def test_fuzzed_fits_are_read_or_refused(monkeypatch):
    clean, rng, refused = read_r_file(FITS)["sharp"], random.Random(2), 0
    numbers = [np.nan, np.inf, -1, 0, 0.5, 1, 3, 7, 1e9, 1e300]
    for _ in range(500):
        fit = copy.deepcopy(clean)
        section = fit[rng.choice(["data", "data", "conf", "conf", "pl", "opt", "obj", "sdrep"])]
        _, _, part = rng.choice([each for each in parts_of(section) if each[2] is not NULL])
        if part.kind == "numbers" and part.numbers.size and rng.random() < 0.7:
            part.value = part.numbers[: rng.choice([1, -1, None, None, None])].copy()
            part.value[rng.randrange(max(len(part.value), 1)) :][:1] = rng.choice(numbers)
        else:
            other = rng.choice([NULL, RObject("strings", ["x"]), RObject("numbers", np.ones(2))])
            part.kind, part.value = other.kind, other.value
        monkeypatch.setattr(saved_fit, "read_r_file", lambda path, fit=fit: {"": fit})
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                read_stock(FITS)
        except InputError:
            refused += 1
    assert 50 < refused < 450
