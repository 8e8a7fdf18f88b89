"""The folder that repeats a fit in SAM, read and fitted again here. `test_real_sam.py` runs it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simstudy
from simstudy.errors import InputError, InputWarning
from simstudy.files.sam.script import write_script
from tests.closed_stocks import closed_stock
from tests.further_stocks import further_stock
from tests.support import shared, simulate, small_stock

pytestmark = pytest.mark.filterwarnings("ignore:not used .an R script")

WINDOW = {"first_year": 2001, "last_year": 2008}


@pytest.fixture(scope="module")
def cod():
    pattern = {"pattern": "scheme-b", "kappa": 0.5, **WINDOW}
    return simulate(truth="mean-reverting", misreporting=pattern).stock


def header(folder):
    text = (folder / "assess.R").read_text("ascii").partition("library(")[0]
    return " ".join(text.replace("#", "").split())


def handed_over(stock, folder, estimator="sam", **options):
    """Our fit, the written stock, and the plain fit of that stock."""
    ours = simstudy.fit(stock, estimator, options, detail=False, to_sam=folder)
    written = simstudy.read_stock(folder)
    return ours, written, simstudy.fit(written, detail=False)


def assert_same_fit(ours, again):
    assert again.nll == pytest.approx(ours.nll, abs=1e-4)
    for name in ("ssb", "fbar", "recruitment"):
        assert again.quantities[name] == pytest.approx(ours.quantities[name], rel=1e-3)


def test_an_estimated_scale_is_a_parameter_of_sam_and_the_data_stay(cod, tmp_path):
    ours, written, again = handed_over(cod, tmp_path, "sam-fixed", **WINDOW)
    assert_same_fit(ours, again)
    assert written.configuration.scaled_years == tuple(range(2001, 2009))
    assert written.catch_at_age == pytest.approx(cod.catch_at_age)
    assert again.log_se["ssb"] == pytest.approx(ours.log_se["ssb"], rel=1e-3)
    assert "applied to the data" not in header(tmp_path)
    assert f"Our nll is {ours.nll:.5f}, and SAM should find the same." in header(tmp_path)

    start = pd.read_csv(tmp_path / "starting-values.csv").groupby("parameter")["value"]
    for name, values in ours.to_pandas("parameters").groupby(lambda row: ours.parameters[row].name):
        assert list(start.get_group(name)) == pytest.approx(list(values["estimate"]), abs=1e-3)
    n_at_age = np.exp(start.get_group("logN").to_numpy().reshape(cod.shape))
    assert n_at_age == pytest.approx(ours.quantities["n_at_age"], rel=1e-3)


def test_a_change_in_m_is_applied_to_the_data_and_the_header_says_so(cod, tmp_path):
    ours, written, again = handed_over(cod, tmp_path, "sam-m-change", **WINDOW)
    assert_same_fit(ours, again)
    multiplier = ours.quantities["m_multiplier"]
    assert written.natural_mortality == pytest.approx(cod.natural_mortality * multiplier[:, None])
    size = multiplier[cod.years.index(2001)]
    assert f"Natural mortality is multiplied by {size:.4g} in 2001 to 2008." in header(tmp_path)
    assert "applied to the data" in header(tmp_path)


def test_a_change_in_catchability_corrects_only_its_survey(cod, tmp_path):
    ours, written, again = handed_over(cod, tmp_path, "sam-q-change", survey="Q3", **WINDOW)
    assert_same_fit(ours, again)
    assert written.surveys[0].values == pytest.approx(cod.surveys[0].values)
    size = 1 / ours.quantities["q_multiplier"][cod.years.index(2001)]
    assert f"The index 'Q3' is multiplied by {size:.4g} in 2001 to 2008." in header(tmp_path)
    assert "'Q1'" not in header(tmp_path)


@pytest.mark.slow
def test_what_is_assumed_is_in_the_data(cod, tmp_path):
    (known := tmp_path / "known.csv").write_text("year,scale\n2013,1.5\n2014,2\n")
    options = {"known_scales": str(known), "without_surveys": "Q1", "m_multiplier": 1.1}
    ours, written, again = handed_over(cod, tmp_path / "sam", **options)
    assert_same_fit(ours, again)
    assert [survey.name for survey in written.surveys] == ["Q3"]
    for sentence in (
        "The data leave out the survey 'Q1'.",
        "The catch is multiplied by 1.5 to 2 in 2013 to 2014.",
        f"Natural mortality is multiplied by 1.1 in {cod.years[0]} to 2014.",
    ):
        assert sentence in header(tmp_path / "sam")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("sam-fixed", {"age_groups": [3], **WINDOW}),
        ("sam-fixed", {"ages": [2, 3], **WINDOW}),
        ("sam-averaged", {}),
        ("sam-unknown-window", {"least_bayes_factor": 0}),
    ],
)
def test_the_other_catch_scales_are_repeated(cod, tmp_path, estimator, options):
    ours, _, again = handed_over(cod, tmp_path, estimator, **options)
    assert np.ptp(ours.quantities["scale"]) > 0.1
    assert_same_fit(ours, again)


@pytest.mark.slow
def test_a_scale_on_top_of_a_configured_one_is_applied_to_the_data(cod, tmp_path):
    configured = {"noScaledYears": 1, "keyScaledYears": 2003, "keyParScaledYA": [[0] * 6]}
    ours, written, again = handed_over(cod, tmp_path, "sam-fixed", config=configured, **WINDOW)
    assert_same_fit(ours, again)
    assert written.configuration.scaled_years == (2003,)
    assert "The catch is multiplied by" in header(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["sam-random-walk", "sam-censored"])
def test_a_fit_that_sam_cannot_repeat_says_how_far_it_will_be(cod, tmp_path, estimator):
    with pytest.warns(InputWarning, match="SAM cannot repeat this fit exactly"):
        ours, written, again = handed_over(cod, tmp_path, estimator)
    assert written.catch_at_age == pytest.approx(cod.catch_at_age * ours.quantities["scale"])
    nll, percent = re.search(r"should be ([\d.]+),.* up to ([\d.]+)%", header(tmp_path)).groups()
    difference = np.abs(again.quantities["ssb"] / ours.quantities["ssb"] - 1).max()
    assert again.nll == pytest.approx(float(nll), abs=1e-4)
    assert 100 * difference == pytest.approx(float(percent), rel=0.1)


@pytest.mark.slow
def test_a_closure_is_not_passed_off_as_the_same_fit(tmp_path):
    stock = simstudy.with_closed_years(closed_stock((2010, 2011))[0], "2010-2011")
    with pytest.warns(InputWarning, match="closed in 2010 to 2011, but SAM can only take"):
        ours, _, again = handed_over(stock, tmp_path)
    promised = re.search(r"should be (-?[\d.]+),", header(tmp_path))[1]
    assert again.nll == pytest.approx(float(promised), abs=1e-4)
    assert abs(again.nll - ours.nll) > 0.1


@pytest.mark.slow
def test_a_change_in_a_modelled_m_goes_into_its_observations(tmp_path):
    stock = simstudy.read_stock(shared("fits/nscodbiopro.RData"))
    with pytest.warns(InputWarning, match="SAM cannot multiply a modelled natural mortality"):
        ours = simstudy.fit(stock, "sam-m-change", detail=False, to_sam=tmp_path)
    changed = stock.natural_mortality * ours.quantities["m_multiplier"][:, None]
    assert simstudy.read_stock(tmp_path).natural_mortality == pytest.approx(changed, nan_ok=True)


@pytest.mark.slow
def test_a_failed_fit_is_written_without_starting_values(tmp_path, monkeypatch):
    stock = further_stock(tmp_path, "biology")
    # Whether this stock converges otherwise is a matter of rounding.
    monkeypatch.setattr("estimators.engine.laplace.search.GRADIENT_TOLERANCE", 0.0)
    assert not simstudy.fit(stock, to_sam=tmp_path / "sam").converged
    assert "Our fit failed" in header(tmp_path / "sam")
    assert "starting-values" not in (tmp_path / "sam/assess.R").read_text("ascii")
    assert simstudy.read_stock(tmp_path / "sam").configuration == stock.configuration


@pytest.mark.parametrize(
    ("estimator", "options", "cause"),
    [
        ("adapt", {}, "only sam and its extensions"),
        pytest.param("sam-fixed", {"free_f_steps": True}, "free_f_steps", marks=pytest.mark.slow),
        pytest.param(
            "sam", {"survey_likelihood": "constant-cv"}, "survey_likelihood", marks=pytest.mark.slow
        ),
    ],
)
def test_what_sam_lacks_is_refused_by_name(cod, tmp_path, estimator, options, cause):
    with pytest.raises(InputError, match=cause):
        simstudy.fit(cod, estimator, options, to_sam=tmp_path / "sam")
    assert not (tmp_path / "sam").exists()


def test_a_folder_that_holds_anything_is_refused(call, cod, tmp_path):
    simstudy.write_stock(cod, tmp_path / "cod")
    before = {path: path.read_bytes() for path in (tmp_path / "cod").iterdir()}
    for command in ("fit", "audit"):
        status, out, err = call(command, tmp_path / "cod", "--to-sam", tmp_path / "cod")
        assert (status, out) == (2, "")
        assert "cod: it exists and is not an empty folder" in err
    assert {path: path.read_bytes() for path in (tmp_path / "cod").iterdir()} == before


@given(st.text(), st.text())
@settings(max_examples=15, derandomize=True, deadline=None)
def test_no_name_reaches_the_code_of_the_script(tmp_path_factory, name, text):
    def script(name, text):
        stock, folder = small_stock(), tmp_path_factory.mktemp("script")
        stock = replace(stock, name=name, surveys=(replace(stock.surveys[0], name=name),))
        write_script(stock, {}, 1.0, [f"A\n{text}\rquit()\u2028{{{{ 1 }}}}"], folder)
        lines = (folder / "assess.R").read_bytes().decode("ascii").splitlines()
        return [line for line in lines if not line.startswith("# ")]

    assert script(name, text) == script("cod", "")


def test_a_folder_that_cannot_be_made_is_named(cod, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="sam: cannot be written"):
        simstudy.fit(cod, detail=False, to_sam=tmp_path / "file/sam")
