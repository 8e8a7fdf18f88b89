"""Titles name levels for readers, and change neither a label nor a fit."""

import json
from dataclasses import dataclass

import pytest

import simstudy
from simstudy.bundled import bundled_studies
from simstudy.errors import InputError
from simstudy.study.loading import load_study
from tests.toy_plugins import Flat, Scaled

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


def study(estimator=None, model=None, **more):
    return {
        "stock": "north-sea-cod",
        "operating_models": {"a": {"truth": {"kind": Flat}, **(model or {})}},
        "estimators": {"b": {"model": Scaled, **(estimator or {})}},
    } | more


def titles_of(document):
    factors = load_study(document).design.factors
    return {name: each.titles for name, each in factors.items() if each.titles}


def titled(value, title):
    return {"value": value, "title": title}


ANY, FIXED = {"factor": {"factor": "f"}}, {"pattern": "fixed"}


@pytest.mark.parametrize(
    ("with_titles", "without", "titles"),
    [
        (study({"title": " B \t b"}, {"title": "A"}), study(), {"a": "A", "b": "B b"}),
        (study({"factor": [titled(1, "One"), 2]}), study({"factor": [1, 2]}), {"1": "One"}),
        (
            study({"factor": {"levels": {"x": titled(1, "One"), "y": 2}}}),
            study({"factor": {"levels": {"x": 1, "y": 2}}}),
            {"x": "One"},
        ),
        (
            study(ANY, factors={"f": [1, titled(2.5, "More")]}),
            study(ANY, factors={"f": [1, 2.5]}),
            {"2.5": "More"},
        ),
        (
            study(None, {"misreporting": ["none", FIXED | {"title": "Hidden"}]}),
            study(None, {"misreporting": ["none", FIXED]}),
            {json.dumps(FIXED): "Hidden"},
        ),
        (
            study(
                None,
                {"misreporting": {"factor": "m"}},
                factors={"m": {"x": FIXED | {"title": "X"}}},
            ),
            study(None, {"misreporting": {"factor": "m"}}, factors={"m": {"x": FIXED}}),
            {"x": "X"},
        ),
    ],
)
def test_a_title_leaves_the_resolved_study_as_it_was(with_titles, without, titles):
    assert load_study(with_titles).resolved() == load_study(without).resolved()
    assert {k: v for each in titles_of(with_titles).values() for k, v in each.items()} == titles


def test_the_truths_of_a_closed_loop_take_titles():
    truths = [titled({"m_multiplier": 1.25}, "More M"), {"title": "As fitted"}]
    document = {
        "stock": "north-sea-cod",
        "operating_models": {"a": {"truth": truths}},
        "estimators": {"b": {}},
        "management": {"c": {"title": "C", "f_target": 0.3}},
    }
    factors = load_study(document).design.factors
    assert [level["kind"] for level in factors["operating_model_truth"].levels] == ["projected"] * 2
    assert list(factors["operating_model_truth"].titles.values()) == ["More M", "As fitted"]
    assert factors["management"].titles == {"c": "C"}


@dataclass(frozen=True)
class WithOwnTitle(Scaled):
    title: str = ""


def test_a_plugin_keeps_its_own_option_named_title():
    design = load_study(study({"model": WithOwnTitle, "title": "mine"})).design
    assert design.table("estimator", (0, 0))["title"] == "mine"
    assert not design.factors["estimator"].titles


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (study({"title": 3}), r"\[estimators.b\]: title: must be visible text"),
        (study({"title": " "}), "must be visible text"),
        (study(None, {"title": "a\nb"}), r"\[operating_models.a\]: title"),
        (study({"factor": [titled(1, "2"), 2]}), "1 and 2 would both be shown as '2'"),
        (
            study(estimators={name: {"title": "Same"} for name in "xy"}),
            r"\[estimators\]: 'x' and 'y' would both be shown as 'Same'",
        ),
    ],
)
def test_a_bad_title_is_refused_with_its_place(document, words):
    with pytest.raises(simstudy.InputError, match=words):
        load_study(document)


def test_a_finished_run_gains_titles_without_a_refit(tmp_path, threads):
    log, options = tmp_path / "log", {"replicates": 2, "client": threads, "progress": False}
    simstudy.run(study({"log": str(log), "factor": [1, 1.5]}), tmp_path / "out", **options)
    before, fits = simstudy.summary(tmp_path / "out"), log.read_text()
    estimator = {"log": str(log), "factor": [titled(1, "Exact"), 1.5], "title": "Mine"}
    simstudy.run(study(estimator), tmp_path / "out", **options)
    results = simstudy.results(tmp_path / "out")
    assert log.read_text() == fits and results.summary.equals(before)
    assert results.titles.given == {("estimator", "b"): "Mine", ("factor", 1.0): "Exact"}


@pytest.mark.parametrize("name", list(bundled_studies()))
def test_every_level_of_a_bundled_study_has_a_title(name):
    for factor in load_study(name).design.factors.values():
        assert list(factor.titles) == list(map(str, factor.labels))


def test_a_label_that_names_a_model_never_stands_for_another():
    def models(table, **keywords):
        study = {"stock": "north-sea-cod", "operating_models": {"a": {}}, "estimators": table}
        return load_study(study, **keywords).design.factors["estimator"].levels

    with pytest.raises(InputError, match=r'sam-fixed\]: .* would fit sam; add model = "sam-fixed"'):
        models({"sam-fixed": {}})
    assert models({"sam-fixed": {}}, has_run=True) == ({},)
    assert models({"sam": {}, "fixed": {}}) == ({}, {})
    assert models({"sam-fixed": {"model": "sam"}}) == ({"model": "sam"},)
