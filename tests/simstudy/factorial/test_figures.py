"""Figures that keep the factors apart: what they draw, where, and whether it can be read."""

import numpy as np
import pytest

from simstudy import InputError, plots
from tests.factorials import assert_legible, made_up, noise
from tests.support import slow_cases

LONG = "Honest catch, but the catchability of both surveys changes"
LABELS = {
    "operating_model": ["honest", "A step in unreported catch", r"$\frac{", LONG],
    "estimator": ["Standard SAM", "SAM with one catch scale over ten years"],
    "high": [3.0, 1.1, 1.25, 1.5, 2.0],
    "years": [3, 5, 8, 10, 15],
}
MEANS = 20 + np.add.outer(
    np.add.outer([0, 9, 18, 27], [0, 1]), np.add.outer(LABELS["high"], range(5))
)
SCORES = MEANS[..., None] + noise(1, *MEANS.shape, 12)
FIGURES = ("effects", "main_effects", "facets", "lolly", "heat", "nested_loop")


@pytest.fixture(scope="module")
def results():
    return made_up(SCORES, LABELS)


@pytest.mark.parametrize("name", FIGURES)
def test_four_factors_and_200_cells_fit_a_screen(results, name):
    assert_legible(getattr(plots, name)(results))


@pytest.mark.parametrize(
    "shape", slow_cases((1, 2), (2, 1), (3, 3), (15, 2), (2, 12), (8, 5, 25), (3, 3, 3, 3, 3, 2))
)
@pytest.mark.parametrize("words", ["{}", "Wide level {} of this factor"])
def test_other_designs_can_be_read(shape, words):
    names = ["operating_model", "estimator", *"cdef"]
    labels = {
        n: list(map(words.format, range(size))) for n, size in zip(names, shape, strict=False)
    }
    results = made_up(1e5 * (3 + noise(1, *shape, 4)), labels)
    for name in FIGURES:
        assert_legible(getattr(plots, name)(results), screen=(11.5, 12))


def test_facets_put_each_factor_where_it_is_asked_for(results):
    at = {"operating_model": ["honest", LONG]}
    figure = plots.facets(
        results, x="high", hue="operating_model", col="estimator", mean_over="years", at=at
    )
    assert len(figure.axes) == 2 and "Averaged over years." in figure.get_supxlabel()
    points, _, (bars,) = figure.axes[1].containers[1]
    scores = SCORES[3, 1][np.argsort(LABELS["high"])].mean(axis=1)
    assert points.get_xdata().tolist() == sorted(LABELS["high"])
    assert points.get_ydata().astype(float) == pytest.approx(scores.mean(axis=1))
    # The 97.5% point of Student's t with 11 degrees of freedom is 2.201.
    margins = 2.201 * scores.std(axis=1, ddof=1) / np.sqrt(12)
    assert np.ptp(np.array(bars.get_segments())[..., 1], axis=1) == pytest.approx(2 * margins, 1e-4)


def test_the_factors_that_matter_most_get_the_panels(results):
    figure = plots.facets(results)
    assert figure.get_supxlabel() == "years"
    assert figure.axes[0].get_title() == "honest" and len(figure.axes) == 20
    assert figure.legends[0].get_title().get_text() == "Estimator"


def test_tiles_stems_and_steps_are_the_cells_means(results):
    means, at = SCORES.mean(axis=-1), {"estimator": "Standard SAM"}
    heat = plots.heat(results, x="years", y="operating_model", at=at | {"high": 2})
    assert heat.axes[0].images[0].get_array().data == pytest.approx(means[:, 0, 4])
    assert "At Standard SAM, high=2.0." in heat.get_supxlabel()
    lolly = plots.lolly(results, y="operating_model", at=at | {"high": 2, "years": 5})
    stems = np.array(lolly.axes[0].collections[0].get_segments())[..., 0]
    assert stems == pytest.approx(np.c_[np.zeros(4), means[:, 0, 4, 1]])
    steps = plots.nested_loop(results, order=["years", "high"]).axes[0].lines[1].get_ydata()
    assert steps[:-1] == pytest.approx(means[:, 1].T.ravel())


def test_a_mean_over_an_empty_cell_is_not_drawn():
    scores = SCORES[:2, :, :2, 0].copy()
    scores[0, 1, 0] = np.nan
    heat = plots.heat(made_up(scores), x="estimator", y="operating_model", mean_over="c")
    assert heat.axes[0].images[0].get_array().mask.tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"x": "hihg"}, "did you mean 'high'"),
        ({"x": "high", "col": "high"}, "high is given two places"),
        ({"at": {"high": 7}}, "high: unknown level '7'"),
        ({"metric": "mape"}, "unknown metric 'mape'; choose from score"),
    ],
)
def test_a_faulty_placing_is_refused_by_name(results, keywords, words):
    with pytest.raises(InputError, match=words):
        plots.facets(results, **keywords)


def test_a_path_in_place_of_results_is_refused():
    with pytest.raises(InputError, match=r"needs what `simstudy\.results` returns, not a str"):
        plots.heat("runs/study")
