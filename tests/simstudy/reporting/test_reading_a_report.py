"""What a reader sees: the answer first, titles, marks, shading, shared scales and percentiles."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.errors import InputWarning
from simstudy.fits import choices
from simstudy.fits.answer import answer
from simstudy.fits.figures import figure_plans
from simstudy.fits.over_scenarios import error_distribution
from simstudy.fits.report import FitReporter
from simstudy.reporting.monte_carlo import PERCENTILES
from simstudy.reporting.numbers import with_error
from simstudy.reporting.report import Banner, Plan, Report, publish
from simstudy.reporting.style import panels, widen_scale
from simstudy.store.output import Output
from tests.toy_plugins import Flat, Scaled

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")
HALVED = {"pattern": "fixed", "low": 2, "high": 2, "first_year": 1990, "last_year": 1999}
STUDY = {
    "stock": "north-sea-cod",
    "replicates": 12,
    "evaluation_years": {"first_year": 1990, "last_year": 1999},
    "operating_models": {
        "hid": {"title": "Half is hidden", "truth": {"kind": Flat}, "misreporting": HALVED},
        "hon": {"title": "Honest <b>", "truth": {"kind": Flat}},
    },
    "estimators": {
        "one": {"title": "As reported", "model": Scaled},
        "two": {"title": "Doubled", "model": Scaled, "factor": 2},
    },
}


class Shrunk(Flat):
    """The catch is honest, but SSB is a fifth less than it suggests."""

    def prepare(self, stock, seed):
        draw = super().prepare(stock, seed)

        def shrunk(streams):
            truth = (replicate := draw(streams)).quantities
            return replace(replicate, quantities=truth | {"ssb": 0.8 * truth["ssb"]})

        return shrunk


@pytest.fixture(scope="module")
def output(tmp_path_factory, threads):
    output = tmp_path_factory.mktemp("reading")
    simstudy.run(STUDY, output, client=threads, progress=False)
    return output


@pytest.fixture(scope="module")
def results(output):
    return simstudy.report(output)


def error_of(output, model, estimator):
    errors = simstudy.open_cube(output).mape.sel(quantity="ssb")
    return errors.sel(operating_model=model, estimator=estimator).values


def test_the_answer_gives_the_harm_the_remedy_and_the_remedys_price(output, results):
    def figure(*cell):
        errors = error_of(output, *cell)
        return f"{errors.mean():.1f} ± {errors.std(ddof=1) / np.sqrt(len(errors)):.1f}%"

    harm, remedy, safest = answer(results)
    assert harm.startswith("“As reported” estimates spawning stock biomass (SSB)")
    assert f"error of {figure('hon', 'one')} in “Honest <b>”, and {figure('hid', 'one')}" in harm
    assert harm.endswith("in the scenario “Half is hidden”.")
    assert f"“Doubled” lowers that error to {figure('hid', 'two')}" in remedy
    assert remedy.endswith(f"in “Honest <b>”, its error is {figure('hon', 'two')}.")
    assert "“As reported” is the safest choice" in safest


def test_the_page_opens_with_the_answer_a_figure_and_its_contents(output, results):
    page = (output / "report.html").read_text("utf-8")
    order = [page.index(mark) for mark in ("<h1", 'id="answer"', "<figure", "<nav", "<h2")]
    assert order == sorted(order) and page[: order[-1]].count("<figure") == 1
    links = re.findall(r'<li><a href="#([^"]+)">([^<]+)</a>', page)
    assert links == re.findall(r'<h2 id="([^"]+)">([^<]+)</h2>', page)
    assert len(links) == page.count("<h2") == len(dict(links)) > 5
    assert "Honest <b>" not in page
    text = html.unescape(page.split('<h2 id="design">')[0])
    assert not re.search(r"[“>](hid|hon|one|two)[”<]", text)
    for name in ("summary.csv", "tables/ranking.csv"):
        assert "Half is hidden" not in (
            table := (output / name).read_text()
        ) and ",hid," in table.replace("\n", ",")


def test_a_clear_best_is_starred_and_too_few_replicates_give_no_answer(results, tmp_path, threads):
    table = FitReporter().headlines(results).marked
    assert table.rows["estimator"].tolist() == [
        "As reported",
        "Doubled ★",
        "As reported ★",
        "Doubled",
    ]
    assert table.best == {1, 2}
    simstudy.run(STUDY, tmp_path, replicates=3, client=threads, progress=False)
    table = FitReporter().headlines(few := simstudy.results(tmp_path)).marked
    assert table.rows["estimator"][1] == "Doubled ☆" and not table.best
    assert "only a trial" in answer(few)[-1] and "lowers" not in " ".join(answer(few))


def test_the_distribution_drawn_is_that_of_the_cube(output, results):
    (ax,) = error_distribution(results).axes
    assert ax.get_ylabel() == "Operating model"
    assert [each.get_text() for each in ax.get_yticklabels()] == ["Half is hidden", "Honest <b>"]
    for at, estimator in enumerate(("one", "two")):
        whiskers, boxes = (each.get_segments() for each in ax.collections[2 * at : 2 * at + 2])
        for row, model in enumerate(("hid", "hon")):
            wanted = np.quantile(error_of(output, model, estimator), list(PERCENTILES.values()))
            assert whiskers[row][:, 0] == pytest.approx(wanted[[0, 4]], rel=1e-6)
            assert boxes[row][:, 0] == pytest.approx(wanted[[1, 3]], rel=1e-6)
            assert ax.lines[2 * at].get_xdata()[row] == pytest.approx(wanted[2], rel=1e-6)
            assert round(boxes[row][0, 1]) == row


def test_panels_share_a_scale_and_only_misreported_years_are_shaded(results):
    hidden, _, honest, _ = simstudy.plots.by_year(results, "bias", ["ssb", "fbar"]).axes
    assert hidden.get_ylim() == honest.get_ylim()
    assert honest.get_ylim()[0] < -45 and hidden.get_ylim()[1] > 95
    (shade,) = hidden.patches
    assert (shade.get_x(), shade.get_width()) == (1989.5, 10) and not honest.patches
    assert len({ax.get_xlim() for ax in simstudy.plots.by_scenario(results).axes}) == 1


@pytest.mark.parametrize("name", ["hon", "Honest <b>"])
def test_a_scenario_is_chosen_by_its_label_or_its_title(results, name):
    ax = simstudy.plots.by_scenario(results, scenarios=[name]).axes[0]
    assert [each.get_text() for each in ax.get_yticklabels()] == ["Honest <b>"]


def test_a_label_that_the_font_lacks_gives_one_warning_and_a_title_mends_it(tmp_path, threads):
    def report(**title):
        study = STUDY | {"operating_models": {"鱈 þorskur": {"truth": {"kind": Flat}, **title}}}
        study["estimators"] = {"one": {"model": Scaled}}
        simstudy.run(study, tmp_path, replicates=2, client=threads, progress=False)
        simstudy.report(tmp_path)
        return (tmp_path / "report.html").read_text("utf-8")

    with pytest.warns(InputWarning) as caught:
        assert "font cannot draw “鱈”" in report()
    assert sum("cannot draw" in str(each.message) for each in caught) == 1
    assert "cannot draw" not in report(title="Þorskur, треска")


def test_the_answer_names_the_honest_scenario_in_which_the_remedy_harms_most(tmp_path, threads):
    models = STUDY["operating_models"] | {"rival": {"title": "Rival", "truth": {"kind": Shrunk}}}
    study = STUDY | {"operating_models": models}
    simstudy.run(study, tmp_path, client=threads, progress=False)
    remedy = answer(simstudy.results(tmp_path))[1]
    after, before = (error_of(tmp_path, "rival", each).mean() for each in ("two", "one"))
    assert re.search(
        rf"“Rival”, its error is {after:.1f} ± \S+, against {before:.1f} ± \S+ for “As reported”",
        remedy,
    )


def test_tables_have_words_for_labels_and_no_empty_remarks(output, results):
    page = (output / "report.html").read_text("utf-8")
    assert "Maximum regret" in page and "Worst case" in page
    assert not re.search("max_regret|ssb mape|0 retrospective peels", page)


@pytest.mark.parametrize("span", [2, 100])
def test_a_caption_says_when_its_scale_is_logarithmic(span, tmp_path):
    def draw():
        figure, axes = panels(1, 1)
        widen_scale(list(axes.flat), "x", np.array([1.0, span]))
        return figure

    (output := Output(tmp_path)).claim()
    plans = [Plan("errors", "Errors.", draw)]
    publish(output, Report(title="", answer=Banner([]), sections=[], figures=plans))
    assert ("logarithmic" in (tmp_path / "report.html").read_text("utf-8")) == (span == 100)


def test_a_report_removes_only_the_files_that_an_earlier_one_wrote(tmp_path):
    (output := Output(tmp_path)).claim()
    earlier = ["figures/fans.png", "figures/fans.new.pdf", "tables/paired.csv"]
    others = ["figures/fans.docx", "figures/mine.png", "tables/mine.csv", "tables/kept.csv"]
    for path in earlier + others:
        output.write(path, b"")
    tables = {"tables/kept.csv": pd.DataFrame({"a": [1]})}
    replaces = ["figures/fans*", "tables/paired", "tables/kept"]
    report = Report(title="", answer=Banner([]), sections=[], tables=tables, replaces=replaces)
    publish(output, report)
    assert [path for path in earlier + others if output.exists(path)] == others


@pytest.mark.parametrize(
    ("value", "mcse", "text"),
    [
        (-0.001, 0.02, "0.00 ± 0.02"),
        (0.9512, 0.003, "0.951 ± 0.003"),
        (1.0, 0.0, "1.00 ± 0.00"),
        (0.5, np.nan, "0.50"),
    ],
)
def test_rounding_gives_no_negative_zero_and_hides_no_error(value, mcse, text):
    assert with_error(value, mcse, 2) == text


@pytest.mark.slow
def test_a_study_of_honest_catch_opens_with_its_false_alarms(tmp_path, threads):
    models = {
        truth: {"truth": truth} for truth in ("conditional", "fresh-process", "mean-reverting")
    }
    halved = {"pattern": "fixed", "low": 2, "high": 2}
    study = {
        "stock": "north-sea-cod",
        "replicates": 10,
        "operating_models": models
        | {"halved": {"truth": "mean-reverting", "misreporting": halved}},
        "estimators": {"sam": {}, "scaled": {"model": "sam-fixed"}},
    }
    simstudy.run(study, tmp_path, client=threads, progress=False)
    results = simstudy.results(tmp_path)
    rates = results.summary.query("metric == 'scale_excludes_one' and estimator == 'scaled'")
    *honest, hits = rates["value"]
    alarms, detections, error = answer(results)
    assert re.search(rf"in {min(honest):.0f} ± \S+ to {max(honest):.0f} ± ", alarms)
    assert f"in {hits:.0f} ± " in detections
    assert detections.endswith("least often for “scaled” in the scenario “halved”.")
    # The control has the same truth as the scenario of misreporting, though it is listed last.
    assert "% in “mean-reverting”, and " in error
    simstudy.report(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Figure 1. How often the 95% confidence interval" in page


def test_an_undecided_order_names_the_rival_that_leaves_it_in_doubt(results, monkeypatch):
    best = pd.Series({"scenario": "Hidden", "estimator": "one", "value": 5.0, "mcse": 0.1})
    rivals = pd.DataFrame(
        {"estimator": ["near", "noisy"], "value": [0.24, 0.3], "mcse": [0.06, 0.2], "n": 100}
    )
    monkeypatch.setattr(choices, "leaders", lambda _: [(best, rivals)])
    (sentence,) = choices.best_by_scenario(results)
    assert "“noisy” differ by 0.30 ± 0.20" in sentence


def test_a_large_design_keeps_its_factors_apart_or_at_the_answers_levels(tmp_path, threads):
    factors = {"multiple": [1.1, 1.2, 1.3, 0.5, 1.4, 1.5, 1.6]}
    estimators = {"one": {"model": Scaled, "factor": {"factor": "multiple"}}}
    study = STUDY | {"replicates": 3, "factors": factors, "estimators": estimators}
    cube = simstudy.run(study, tmp_path, client=threads, progress=False)
    results = simstudy.results(tmp_path)
    plans = {plan.name: plan for plan in figure_plans(cube, results)}
    plan = plans["error_distribution"]
    rows = [" ".join(each.get_text().split()) for each in plan.make().axes[0].get_yticklabels()]
    assert len(rows) == 2 and all("0.5" in row and row in answer(results)[0] for row in rows)
    assert "It shows 2 of the 14 scenarios" in plan.caption
    line = plans["mape"].make().axes[0].containers[0][0]
    assert line.get_xdata().tolist() == sorted(factors["multiple"])
