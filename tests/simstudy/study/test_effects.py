"""No option or factor level is without effect in silence."""

import pytest

import simstudy
from simstudy import InputError, diagnostics
from simstudy.bundled import bundled_studies, study_template
from simstudy.errors import InputWarning
from simstudy.store.schema import RESERVED_NAMES
from simstudy.store.upgrade.studies import stored_hashes
from simstudy.study.changes import kept_cells
from simstudy.study.loading import load_study
from tests.support import ROOT, small_stock

pytestmark = pytest.mark.filterwarnings("error::simstudy.errors.InputWarning")

PERIODS = [{"first_year": 2000, "last_year": 2005, "upper": 2}]


def load(model=None, estimator=None, **more):
    sides = {"operating_models": {"a": model or {}}, "estimators": {"b": estimator or {}}}
    return load_study({"stock": "north-sea-cod", **sides, **more})


def estimator(name, **options):
    return lambda option: {"estimator": {"model": name, **options, **option}}


@pytest.mark.parametrize(
    ("tables", "option", "levels"),
    [
        (lambda own: {"model": {"truth": own}}, "last_years", [5, 10]),
        (estimator("sam-censored", periods=PERIODS), "upper", [2, 3]),
        (estimator("sam-censored", upper=2), "bounds", ["tight", "loose"]),
        (estimator("sam-censored", bounds="tight"), "first_year", [1990, 2000]),
        (estimator("censored-fa", censor="all"), "last_years", [5, 10]),
        (estimator("censored-fa"), "threshold", [1, 2]),
        (estimator("fa", catch_cv=0.1), "least_catch_cv", [0.1, 0.2]),
        (estimator("van-beveren"), "intuitive_multiple", [2, 3]),
        (estimator("perreault", periods=PERIODS), "bounds", ["tight", "loose"]),
    ],
)
def test_an_idle_option_warns_and_an_idle_factor_is_refused(tables, option, levels):
    load(**tables({}))
    with pytest.warns(InputWarning, match=f"{option} has no effect, because"):
        load(**tables({option: levels[0]}))
    with pytest.raises(InputError, match=f"{option} has no effect.*levels {levels[0]} and"):
        load(**tables({option: levels}))


def test_an_option_that_matters_at_some_level_is_not_idle():
    assert load({"truth": {"m_multiplier": [1, 2], "last_years": [5, 10]}}).design.shape[2:] == (
        2,
        2,
    )


def test_a_factor_that_matters_on_one_side_still_runs():
    window = {"last_years": {"factor": "window"}}
    with pytest.warns(InputWarning, match=r"operating_models.a\]: truth.last_years has no effect"):
        load({"truth": window}, {"model": "sam-fixed", **window}, factors={"window": [5, 10]})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"estimator": {"m_shift": {"levels": {"low": 0.1, "high": 0.1}}}}, "are the same"),
        ({"model": {"truth": {"options": {"epsilon": True}}}}, "truth.options.epsilon"),
    ],
)
def test_other_settings_without_effect(keywords, message):
    with pytest.warns(InputWarning, match=message):
        load(**keywords)


@pytest.mark.parametrize("source", [*bundled_studies(), study_template()])
def test_bundled_studies_have_no_idle_option(source, recwarn):
    load_study(source)
    assert not recwarn.list


def test_single_fits_are_checked_too():
    options = {"censor": "all", "last_years": 2}
    with pytest.raises(InputWarning, match="last_years has no effect"):
        simstudy.fit(small_stock(), "censored-fa", options)
    with pytest.raises(InputError, match="last_years has no effect"):
        diagnostics.sensitivity(
            small_stock(), "censored-fa", {"censor": "all"}, option="last_years", values=[2, 3]
        )


@pytest.mark.parametrize(
    "window", [{"first_year": 1995, "last_years": 5}, {"last_year": 2005, "ended_years_ago": 1}]
)
def test_a_window_is_given_once(window):
    for keywords in (
        {"evaluation_years": window},
        {"estimator": {"model": "sam-fixed", **window}},
        {"model": {"misreporting": {"pattern": "fixed", **window}}},
        {"model": {"bounds": {"x": {"width": 2, **window}}}},
        {"model": {"sampling": {"x": {"sd_multiplier": 2, **window}}}},
    ):
        with pytest.raises(InputError, match="give {} or {}, not both".format(*window)):
            load(**keywords)


def test_a_stored_window_that_was_given_twice_is_still_the_same_window():
    study = load(estimator={"model": "sam-fixed", "first_year": 1995})
    stored = study.resolved()
    (table,) = stored["estimators"].values()
    table["last_years"] = 5
    assert kept_cells(study, stored, stored_hashes(study.stock)) == {(0, 0): (0, 0)}


def test_a_window_from_the_caller_replaces_the_studys_own():
    tables = {
        "operating_models": {"a": {}},
        "estimators": {"b": {"model": "sam-fixed", "last_years": 5}},
    }
    study = load_study({"stock": "north-sea-cod", **tables}, options={"first_year": 1995})
    assert study.resolved()["estimators"]["b"] == {"model": "sam-fixed", "first_year": 1995}


def test_the_manual_lists_every_reserved_name():
    page = (ROOT / "docs/study-file.md").read_text("utf-8")
    section = page.partition("### Reserved names")[2].partition("\n## ")[0]
    assert {name for name in RESERVED_NAMES if f"`{name}`" not in section} == set()
