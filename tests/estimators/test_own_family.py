"""A family from outside the package goes through every seam, with no edit inside it."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import xarray as xr

import simstudy
from estimators.changes.known_window import WalkingCatchScale
from estimators.changes.unknown_window import UnknownWindow
from simstudy import InputError, diagnostics
from simstudy.plugins.building import load_class, registered
from simstudy.plugins.family import family_model, family_of, with_default_model, with_family
from simstudy.study.loading import load_study
from tests.loops import constant, finished
from tests.support import ROOT, simulate, small_stock

EXAMPLE = ROOT / "docs/examples/own_family.py"
FAMILY = f"{EXAMPLE}:SeparableFamily"
MODEL = f"{EXAMPLE}:Separable"
WINDOW = {"first_year": 2005, "last_year": 2014}


@cache
def honest():
    return with_family(simulate(truth="mean-reverting").stock, FAMILY)


@cache
def halved():
    """Data from the family's own model, with half of the last ten years' catch reported."""
    return simulate(honest(), truth={"kind": "fitted-history", "model": MODEL}, **constant(2))


def test_a_stock_is_of_sams_family_until_it_is_given_another():
    stock = small_stock()
    assert (family_of(stock).name, family_model(stock, "scan")) == ("SAM", "sam-scan")
    assert set(family_of(stock).models.values()) <= set(registered("estimator"))
    assert with_default_model("truth", "conditional", stock) == "conditional"
    other = with_family(stock, FAMILY)
    assert family_model(other.peel(2)) == MODEL
    assert with_default_model("estimator", {}, other) == {"model": MODEL}
    assert with_default_model("estimator", {"model": "sam"}, other) == {"model": "sam"}
    assert with_default_model("truth", "projected", other) == {"kind": "projected", "model": MODEL}
    assert with_default_model("truth", "cohort", other) == "cohort"
    assert other.digests()["configuration"] != stock.digests()["configuration"]
    assert with_family(other, "sam").digests() == stock.digests()


class Partial:
    name = "Partial"
    models = {"assessment": "sam"}  # noqa: RUF012


def test_a_faulty_family_is_refused_with_the_cause(tmp_path):
    for name, cause in [
        ("wam", "unknown family 'wam'"),
        (MODEL, "must have a `name` and `models`"),
        ("os:getcwd", "must be a class"),
    ]:
        with pytest.raises(InputError, match=cause):
            with_family(small_stock(), name)
    with pytest.raises(InputError, match="the family Partial has no 'scan'"):
        simstudy.audit(with_family(small_stock(), f"{__name__}:Partial"), tmp_path, quick=True)


def test_a_catch_scale_is_the_fit_to_the_corrected_catch():
    stock = halved().stock
    scaled = simstudy.fit(stock, family_model(stock, "catch_scale"), WINDOW)
    scale = scaled.quantities["scale"]
    assert scale[-1] == pytest.approx(2, rel=0.25) and (scale[:-10] == 1).all()
    known = simstudy.fit(stock.with_catch_times(scale), MODEL)
    assert scaled.nll == pytest.approx(known.nll, abs=1e-5)
    assert scaled.quantities["ssb"] == pytest.approx(known.quantities["ssb"], rel=1e-3)


def test_a_change_in_m_is_the_fit_with_that_m():
    truth = {"kind": "fitted-history", "model": MODEL, "m_multiplier": 3, **WINDOW}
    stock = simulate(honest(), truth=truth).stock
    changed = simstudy.fit(stock, family_model(stock, "m_change"), WINDOW)
    multiplier = changed.quantities["m_multiplier"]
    assert multiplier[-1] == pytest.approx(3, rel=0.25) and (multiplier[:-10] == 1).all()
    known = simstudy.fit(stock.with_m_times(multiplier), MODEL)
    assert changed.nll == pytest.approx(known.nll, abs=1e-5)
    assert changed.quantities["ssb"] == pytest.approx(known.quantities["ssb"], rel=1e-3)


def test_a_change_in_catchability_is_the_fit_to_the_corrected_index():
    stock, survey = halved().stock, halved().stock.surveys[1]
    changed = simstudy.fit(stock, family_model(stock, "q_change"), {"survey": survey.name})
    multiplier = changed.quantities["q_multiplier"][-len(survey.years) :, None]
    assert abs(multiplier[-1] - 1) > 0.01
    surveys = stock.surveys[0], survey.with_values(survey.values / multiplier)
    known = simstudy.fit(replace(stock, surveys=surveys), MODEL)
    assert changed.nll == pytest.approx(known.nll, abs=1e-5)


@pytest.mark.slow
def test_a_walking_scale_and_a_search_for_the_window_wrap_it_too():
    separable = load_class("estimator", MODEL, ROOT)()

    class Searching(UnknownWindow):
        assessment = separable

    found = Searching().fit(halved().stock)
    assert [found.statistics[name] for name in WINDOW] == list(WINDOW.values())
    walk = WalkingCatchScale.of(separable, **WINDOW).fit(halved().stock)
    assert walk.quantities["scale"][-10:].mean() == pytest.approx(2, rel=0.3)


@pytest.mark.slow
def test_it_is_a_truth_and_an_estimator_of_a_study(tmp_path):
    cube = simstudy.run(EXAMPLE.with_suffix(".toml"), tmp_path, replicates=3, workers=1)
    assert (cube["status"] == 1).all()
    errors = cube["mape"].sel(quantity="catch").mean(["replicate", "operating_model"])
    assert errors.sel(estimator="separable-fixed") < errors.sel(estimator="separable") / 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fresh-process", "mean-reverting", "fitted-history"])
def test_a_change_in_the_truth_acts_through_its_equations(kind):
    truth, change = {"kind": kind, "model": MODEL}, {"of": "f", "multiplier": 0.5, **WINDOW}
    usual = simulate(honest(), truth=truth).quantities
    cut = simulate(honest(), truth=truth, changes={"cut": change}).quantities
    assert cut["fbar"][-10:] == pytest.approx(usual["fbar"][-10:] / 2)
    assert cut["ssb"][:-10] == pytest.approx(usual["ssb"][:-10])
    assert cut["ssb"][-1] > 1.3 * usual["ssb"][-1]


def test_it_is_the_model_of_its_stock_wherever_none_is_named():
    stock = with_family(honest(), FAMILY)
    assert simstudy.fit(stock).nll == simstudy.fit(stock, MODEL).nll
    truths = {"a": {}, "b": {"truth": ["conditional", "fitted-history"]}}
    study = load_study({"operating_models": truths, "estimators": {"c": {}}}, stock=stock)
    for cell in study.design.cells():
        assert study.design.table("estimator", cell) == {"model": MODEL}
        assert study.design.table("operating_model", cell)["truth"]["model"] == MODEL


def test_it_has_residuals_and_peels():
    table = diagnostics.residuals(halved().stock, MODEL).table
    assert set(table["source"]) == {fleet.name for fleet in honest().fleets}
    assert 0.8 < table["one_step_ahead"].std() < 1.3
    peels = simstudy.fit(halved().stock, MODEL, peels=2).peels
    assert [len(peel.quantities["ssb"]) for peel in peels] == [51, 50]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:with under 19 replicates")
@pytest.mark.parametrize("quick", [True, False])
def test_an_audit_uses_its_models_alone_and_finds_the_hidden_catch(tmp_path, quick):
    stock, options = halved().stock, {"replicates": 4, "workers": 1, "window": (2005, 2014)}
    audit = simstudy.audit(stock, tmp_path, quick=quick, **options)
    multiplier = audit.causes["catch"].multiplier
    assert audit.bayes_factor > 10 and audit.p_value == 1 / 5
    assert multiplier.estimate == pytest.approx(2, rel=0.25)
    catch = next(fit for fit in audit.explanations if fit.cause == "catch")
    assert catch.table == {"model": family_model(stock, "catch_scale"), **WINDOW}
    scaled = simstudy.fit(stock, catch.table["model"], WINDOW)
    assert catch.estimate.nll == pytest.approx(scaled.nll, abs=1e-4)
    assert len(audit.simulations) == (1 if quick else 4)
    for study in audit.simulations:
        stored = json.loads(xr.open_zarr(tmp_path / study.folder / "cube.zarr").attrs["study"])
        truths = [table["truth"] for table in stored["operating_models"].values()]
        models = {table["model"] for table in (*truths, *stored["estimators"].values())}
        assert models <= set(family_of(stock).models.values()) and not study.failed


def test_it_is_the_truth_and_the_assessment_of_a_closed_loop():
    model, rule = {"truth": {"model": MODEL}}, {"rule": "constant-f", "f_target": 0.3}
    loop = {"stock": honest(), "years": 4, "first_catch": 100_000}
    _, known = finished(model, None, rule, **loop)
    assert known["fbar"] == pytest.approx(0.3)
    _, assessed = finished(model | constant(2), {"model": MODEL}, rule, **loop)
    assert (assessed["fit_status"] == 1).all()
    assert assessed["catch"] == pytest.approx(2 * assessed["tac"])
    assert np.mean(assessed["fbar"]) > 0.4
