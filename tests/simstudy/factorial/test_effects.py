"""Shares of variation, main effects and contrasts, against known effects and other programs."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from simstudy import InputError
from simstudy.errors import InputWarning
from simstudy.factorial.effects import HIGHER, NOISE
from simstudy.factorial.findings import failure_caution, further_effects, which_factor
from simstudy.fits.kept_scores import mean, median
from tests.factorials import made_up, noise

MODELS, ESTIMATORS = np.array([-3.0, 0, 3]), np.array([-1.0, 1])
SHAPES = st.lists(st.integers(1, 4), min_size=2, max_size=4)


def known(seed, replicates=200):
    """Three operating models, two estimators that interact with them, and an idle factor."""
    means = 20 + MODELS[:, None] + ESTIMATORS + np.outer(MODELS, ESTIMATORS) / 2
    return means[..., None, None] + noise(seed, 3, 2, 4, replicates, common=5)


def test_known_effects_are_recovered():
    results = made_up(known(1))
    shares = results.effects.set_index("term")
    # The variances are 6, 1 and 1.5.
    wanted = {"operating_model": 6, "estimator": 1, "operating_model:estimator": 1.5}
    for term, row in shares.drop(NOISE).iterrows():
        assert row["share"] == pytest.approx(wanted.get(term, 0) / 8.5, abs=3 * row["mcse"] + 1e-3)
    assert shares.loc[NOISE, "share"] == pytest.approx(23 / 24 / 200 / 8.5, rel=0.3)
    effects = results.main_effects
    assert (abs(effects["value"] - [*MODELS, *ESTIMATORS, 0, 0, 0, 0]) < 3 * effects["mcse"]).all()
    # What the cells of a replicate share is in a mean's error, and not in an effect's.
    assert effects["mean_mcse"].min() > 10 * effects["mcse"].max()
    (sentence,) = which_factor(results, results.response())
    assert re.search(r"cells, 7[01]\S* ± \S+ is due to the operating model, 1[78]", sentence)
    assert "no effect of the factor c on “Score”" in next(
        further_effects(results, results.response())
    )


def test_the_shares_are_those_of_statsmodels_with_replicates_as_blocks():
    from statsmodels.formula.api import ols
    from statsmodels.stats.anova import anova_lm

    scores = known(2, 5).astype("f4").astype(float)
    index = pd.MultiIndex.from_product(map(range, scores.shape), names=[*"abc", "r"])
    data = (
        pd.DataFrame({"y": scores.ravel()}, index).reset_index().astype(dict.fromkeys("abcr", str))
    )
    with np.errstate(all="ignore"):
        table = anova_lm(ols("y ~ a * b * c * r", data).fit(), scale=1)
    terms = {"a": "operating_model", "b": "estimator", "c": "c", "a:b": "operating_model:estimator"}
    terms |= {"a:c": "operating_model:c", "b:c": "estimator:c", "a:b:c": HIGHER}
    found, total = made_up(scores).effects.set_index("term"), table.loc[list(terms), "sum_sq"].sum()
    for term, name in terms.items():
        squares, error = table.loc[term], table.loc[f"{term}:r"]
        corrected = max(squares["sum_sq"] - squares["df"] * error["mean_sq"], 0)
        assert found.loc[name, "raw_share"] == pytest.approx(squares["sum_sq"] / total)
        assert found.loc[name, "share"] == pytest.approx(corrected / total)
    # A factor of two levels needs no correction of its degrees of freedom.
    ratio = table.loc["b", "mean_sq"] / table.loc["b:r", "mean_sq"]
    assert found.loc["estimator", "p_value"] == pytest.approx(stats.f.sf(ratio, 1, 4))


def test_a_factor_without_effect_is_found_in_one_study_of_twenty():
    spreads, found = np.array([0.2, 0.5, 1, 3])[:, None], []
    for seed in range(600):
        results = made_up(MODELS[:, None, None] + spreads * noise(seed, 3, 4, 20))
        found.append(results.effects["p_value"][1:3] < 0.05)
    assert np.mean(found, axis=0) == pytest.approx([0.05, 0.05], abs=3 * np.sqrt(0.0475 / 600))


# The order statistics' noise makes the paired errors of medians of few replicates too large.
@pytest.mark.parametrize(("summarize", "replicates"), [(mean, 60), (median, 1000)])
def test_the_errors_are_the_spread_over_studies(summarize, replicates):
    rows = []
    for seed in range(150):
        results = made_up(known(seed, replicates), summarize=summarize)
        share, found = results.effects.iloc[0], results.contrast("estimator", "e1", "e0")
        rows.append([(share["share"], share["mcse"]), (found["value"], found["mcse"])])
    values, errors = np.transpose(rows)
    assert values.mean(axis=1) == pytest.approx([6 / 8.5, 2], rel=0.02)
    assert errors.mean(axis=1) == pytest.approx(values.std(axis=1), rel=0.2)


@given(SHAPES, st.integers(2, 8), st.integers(0, 99), st.floats(0, 0.3))
def test_shares_sum_to_one_and_ignore_units(shape, replicates, seed, failing):
    scores = noise(seed, *shape, replicates).round(2)
    scores[np.random.default_rng(seed).random(scores.shape) < failing] = np.nan
    table, other = made_up(scores).effects, made_up(1024 * scores).effects
    pd.testing.assert_frame_equal(table, other)
    if len(table):
        assert table["share"].sum() == pytest.approx(1) and table["share"].min() >= 0


def test_a_factor_that_changes_nothing_has_no_share_and_cells_alike_have_no_rows():
    same = np.repeat(known(3)[:, :, :1], 3, axis=2)
    idle = made_up(same).effects.set_index("term").loc[["c", "estimator:c"]]
    assert idle["share"].tolist() == [0, 0] and idle["p_value"].tolist() == [1, 1]
    assert made_up(np.broadcast_to(noise(1, 9), (2, 3, 9))).effects.empty


def test_one_replicate_gives_shares_with_no_errors():
    table = made_up(known(1, 1)).effects.set_index("term")
    assert table["share"].sum() == pytest.approx(1)
    assert table[["mcse", "p_value"]].isna().all(axis=None) and np.isnan(table["share"][NOISE])


def test_a_level_with_an_empty_cell_is_left_out_by_name():
    scores = known(4)
    scores[0, 1, 2] = np.nan
    results = made_up(scores)
    assert set(results.effects["left_out"]) == {"c=c2"}
    without = made_up(np.delete(scores, 2, axis=2)).effects
    assert results.effects["share"].tolist() == pytest.approx(without["share"].tolist())
    assert "leave out c=c2" in list(further_effects(results, results.response()))[-1]
    assert results.contrasts.query("factor == 'estimator'")["cells"].tolist() == [11]


@given(SHAPES, st.integers(2, 30), st.integers(0, 99))
def test_a_contrast_is_the_paired_t_test(shape, replicates, seed):
    shape[1] += 1
    scores = noise(seed, *shape, replicates)
    means = np.moveaxis(scores, 1, 0).reshape(shape[1], -1, replicates).mean(axis=1)
    test, row = (
        stats.ttest_rel(means[1], means[0]),
        made_up(scores).contrast("estimator", "e1", "e0"),
    )
    assert (row["p_value"], row["n"]) == pytest.approx((test.pvalue, replicates))
    assert (row["low"], row["high"]) == pytest.approx(test.confidence_interval())


def test_an_estimator_gains_nothing_by_failing_on_hard_replicates():
    scores = 10 + noise(5, 2, 2, 400, common=5)
    scores[:, 1, scores[0, 0] > 14] = np.nan
    results = made_up(scores)
    with pytest.warns(InputWarning, match="failed fits, and leaves their partners out"):
        row = results.contrast("estimator", "e1", "e0", at={"operating_model": "o1"})
    assert abs(row["value"]) < 3 * row["mcse"] < 0.3 and row["unpaired"] < -1.5
    assert row["failed"] == np.isnan(scores[1]).sum() == 400 - row["n"]
    count, effect = failure_caution(results, results.response())
    assert f"lacks {np.isnan(scores).sum()} failed fits" in count and "“e1” less “e0”" in effect
    regrets = results.decisions.query("criterion == 'regret' and scenario == 'o1'")
    assert regrets["value"].max() < 0.3 and set(regrets["standing"]) == {"tied"}


def test_a_level_is_found_by_its_number_or_its_text():
    labels = {"operating_model": ["a"], "estimator": ["b"], "high": [1.5, 2.0], "years": [5, 10]}
    results = made_up(noise(1, 1, 1, 2, 2, 5), labels)
    found = {results.contrast("high", level, 1.5)["value"] for level in (2, 2.0, "2", "2.0")}
    assert found == {results.contrasts["value"][0]}
    assert list(map(str, results.main_effects["level"])) == ["1.5", "2.0", "5", "10"]


@pytest.mark.parametrize(
    ("arguments", "keywords", "words"),
    [
        (("estimater", "e1", "e0"), {}, "did you mean 'estimator'"),
        (("estimator", "e7", "e0"), {}, "estimator: unknown level 'e7'"),
        (("estimator", "e1", "e0", "scores"), {}, "did you mean 'score'"),
        (("estimator", "e1", "e0", "score", "ssb"), {}, "score: unknown quantity 'ssb'"),
        (("estimator", "e1", "e0"), {"at": {"estimator": "e0"}}, "whose levels are compared"),
        (("estimator", "e1", "e0"), {"at": {"c": []}}, "at least one level"),
        (("estimator", "e1", "e0"), {"at": "c0"}, "give a dict"),
    ],
)
def test_a_faulty_contrast_is_refused_by_name(arguments, keywords, words):
    with pytest.raises(InputError, match=words):
        made_up(known(1, 3)).contrast(*arguments, **keywords)
