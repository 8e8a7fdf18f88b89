"""What is claimed of few replicates, and of replicates with heavy tails."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import simstudy
from simstudy.errors import InputError
from simstudy.fits.answer import self_test_verdict
from simstudy.fits.findings import exponential_share
from simstudy.fits.kept_scores import KeptScores, median, tail_share
from simstudy.metrics.usual import USUAL_METRICS
from simstudy.reporting.monte_carlo import lowest_error, replicates_needed
from simstudy.store.layout import Layout
from tests.support import findings
from tests.toy_plugins import Flat, Scaled, replicate_of

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


def pairs(*rows, **more):
    return pd.DataFrame(rows, columns=["value", "mcse", "n"]).assign(**more)


@given(st.integers(10, 60), st.floats(0, 1.5), st.integers(0, 99))
def test_a_winner_is_named_when_the_paired_t_test_rejects(count, shift, seed):
    differences = np.random.default_rng(seed).normal(shift, 1, count)
    support = lowest_error(pairs((differences.mean(), stats.sem(differences), count)))
    rejects = stats.ttest_1samp(differences, 0).pvalue < 0.05
    assert bool(support) == (rejects and differences.mean() > 0)


def test_ten_replicates_have_nine_degrees_of_freedom():
    # The 97.5% point of Student's t is then 2.262.
    assert not lowest_error(pairs((2.26, 1, 10)))
    assert lowest_error(pairs((2.27, 1, 10)))


def test_the_replicates_that_a_winner_needs():
    assert lowest_error(pairs((100, 0.1, 3))).needed == 10
    assert lowest_error(pairs((100, np.nan, 1))).needed == 10
    assert lowest_error(pairs((100, 0.1, 9))).needed == 10
    assert lowest_error(pairs((0, 0, 50))).needed == math.inf
    # The sd is 10, so a difference of 1 takes (1.96 × 10)² replicates.
    assert 386 <= lowest_error(pairs((50, 1, 100), (1, 1, 100))).needed <= 386 * 1.05


def test_replicates_for_a_precision():
    needed = replicates_needed(pairs((1, 0.75, 10), (1, 0.01, 10), (1, np.nan, 1)), 0.5)
    assert needed["replicates_needed"].tolist() == [23, 2, pd.NA]
    with pytest.raises(simstudy.InputError, match="above zero"):
        replicates_needed(pairs((1, 3, 10)), 0)


def test_the_errors_of_a_median_and_a_tail_share_are_their_spread_over_samples():
    cells, count = 600, 400
    labels = {"estimator": list(range(cells)), "replicate": list(range(count))}
    sample = KeptScores(
        Layout(labels=labels, factors=("estimator",), data_factors=(), chunks={}, schema={})
    )
    values = np.random.default_rng(1).exponential(3, (cells, count))
    sample.add(values, dict.fromkeys(labels, slice(None)))
    for statistic, centre in (
        (sample.statistic(median), 3 * math.log(2)),
        (sample.statistic(tail_share), exponential_share(count)),
    ):
        assert statistic.value.mean() == pytest.approx(centre, rel=0.01)
        assert statistic.mcse.mean() == pytest.approx(statistic.value.std(), rel=0.1)
        assert (statistic.n == count).all()


@dataclass(frozen=True)
class Wild(Scaled):
    def fit(self, stock):
        return Scaled(factor=50 if replicate_of(stock) == 2 else 1).fit(stock)


def results_of(folder, threads, replicates, **changes):
    study = {
        "stock": "north-sea-cod",
        "replicates": replicates,
        "operating_models": dict.fromkeys(("calm", "same"), {"truth": {"kind": Flat}}),  # noqa: RUF024
        "estimators": {"right": {"model": Scaled}, "high": {"model": Scaled, "factor": 1.5}},
    }
    simstudy.run(study | changes, folder, client=threads, progress=False)
    return simstudy.results(folder)


def test_three_replicates_name_no_winner_and_ten_may(tmp_path, threads):
    few, enough = (" ".join(findings(results_of(tmp_path, threads, n))) for n in (3, 10))
    for claim in ("“right” estimates SSB best", "“right” is the safest choice"):
        assert (claim in few, claim in enough) == (False, True)
    assert few.count("about 10 replicates would settle it") == 3
    assert "A few replicates drive" not in enough


def test_three_replicates_give_no_verdict(tmp_path, threads):
    results = results_of(tmp_path, threads, 3, estimators={"right": {"model": Scaled}})
    assert "3 replicates are too few" in self_test_verdict(results).sentence


def test_a_mean_that_one_replicate_drives_is_pointed_out(tmp_path, threads):
    estimators = {"wild": {"model": Wild}, "right": {"model": Scaled}}
    sentences = " ".join(findings(results_of(tmp_path, threads, 20, estimators=estimators)))
    assert "A few replicates drive the mean SSB MAPE in 2 of 4 combinations" in sentences
    assert "1 of 20 replicates hold 97 ± 3%" in sentences
    assert "estimates SSB best, with" not in sentences


class Seven:
    def score(self, fit):
        return 7.0


def test_a_usual_metrics_name_is_refused_but_a_stored_run_keeps_it(tmp_path, threads, monkeypatch):
    metrics = {"mape_median": {"metric": Seven}}
    with pytest.raises(InputError, match="every summary has a metric of that name"):
        results_of(tmp_path, threads, 2, metrics=metrics)
    with monkeypatch.context() as earlier_release:
        without = {name: it for name, it in USUAL_METRICS.items() if name != "mape_median"}
        earlier_release.setattr("simstudy.fits.named_metrics.USUAL_METRICS", without)
        results_of(tmp_path, threads, 2, metrics=metrics)
    results = simstudy.results(tmp_path)
    assert set(results.summary.loc[results.summary["metric"] == "mape_median", "value"]) == {7}
    assert findings(results)
