"""What makes a large cube quick to read changes no table."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy.fits.details import ByYear
from simstudy.fits.tally import Tally
from simstudy.store.cube import Cube
from simstudy.store.layout import Layout
from tests.erratic import Erratic, ErraticTruth

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

STUDY = {
    "stock": "north-sea-cod",
    "replicates": 6,
    "peels": 2,
    "batch_size": 4,
    "periods": {"early": [1963, 1965]},
    "interval_thresholds": [0.1],
    "operating_models": {"halved": {"truth": {"kind": ErraticTruth}, "misreporting": "scheme-b"}},
    "estimators": {"a": {"model": Erratic}, "b": {"model": Erratic, "seed": 5}},
    "metrics": {"mohn_rho": {}, "advice_error": {}, "ruled": {"metric": "advice_by_rule"}},
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory, threads):
    """A run of three batches, and its results with every variable decoded."""
    output = tmp_path_factory.mktemp("whole")
    simstudy.run(STUDY, output, client=threads, progress=False)
    return output, simstudy.results(output)


@pytest.fixture
def large(whole, tmp_path, monkeypatch):
    """A copy that is read as a large cube is."""
    monkeypatch.setattr(Cube, "is_checked_whole", False)
    return Path(shutil.copytree(whole[0], tmp_path / "out"))


def first_chunk(output, variable):
    return min((output / "cube.zarr" / variable).glob("c.*"))


def test_no_table_needs_the_variables_that_are_not_decoded(whole, large):
    for variable in ("peel_estimate", "natural_mortality", "maturity"):
        first_chunk(large, variable).write_bytes(b"")
    for name, table in simstudy.results(large).tables.items():
        pd.testing.assert_frame_equal(table, whole[1].tables[name], check_exact=True)


def test_an_added_metric_has_every_variable(large):
    summary = simstudy.summary(large, metrics={"added": {"metric": "advice_by_rule"}})
    stored, added = (summary["value"][summary["metric"] == name] for name in ("ruled", "added"))
    assert stored.notna().all()
    assert added.tolist() == stored.tolist()


@pytest.mark.parametrize(("variable", "is_lost"), [("peel_estimate", True), ("f_at_age", False)])
def test_a_lost_chunk_or_a_damaged_one_that_is_used_is_found(large, variable, is_lost):
    chunk = first_chunk(large, variable)
    if is_lost:
        chunk.unlink()
    else:
        chunk.write_bytes(chunk.read_bytes()[:-3])
    with pytest.warns(UserWarning, match=f"lost or damaged: {variable}/"):
        assert simstudy.results(large).counts[simstudy.Status.PENDING] == 4


def test_a_small_cube_is_checked_whole(whole, tmp_path):
    output = Path(shutil.copytree(whole[0], tmp_path / "out"))
    first_chunk(output, "peel_estimate").write_bytes(b"")
    with pytest.warns(UserWarning, match="lost or damaged: peel_estimate/"):
        assert simstudy.results(output).is_partial


def test_an_error_in_the_last_batch_of_another_thread_is_raised(whole, monkeypatch):
    add = ByYear.add

    def add_all_but_the_last(table, batch):
        if batch.region["replicate"].stop == STUDY["replicates"]:
            raise MemoryError
        add(table, batch)

    monkeypatch.setattr(ByYear, "add", add_all_but_the_last)
    with pytest.raises(MemoryError):
        simstudy.results(whole[0])


@given(st.sampled_from([1, 2, 7, 255, 256, 600]), st.sampled_from([0, 0.3]), st.booleans())
def test_scores_and_events_in_batches_of_any_size_give_their_mean(size, missing, grouped):
    random, count = np.random.default_rng(size), 2 * size + 5
    labels = {"estimator": ["a", "b"], "replicate": list(range(count))}
    layout = Layout(labels=labels, factors=("estimator",), data_factors=(), chunks={}, schema={})
    scores = (random.random((2, count, 3)) < 0.9).astype(float)
    scores[:, 2:][random.random((2, count - 2, 3)) < missing] = np.nan
    of_scores, of_events = Tally(layout, grouped), Tally(layout, grouped)
    for start in range(0, count, size):
        region = {"estimator": slice(0, 2), "replicate": slice(start, start + size)}
        batch = scores[:, region["replicate"]]
        of_scores.add(batch, region)
        of_events.add_events(batch == 1, ~np.isnan(batch), region)
    n = (~np.isnan(scores)).sum(axis=1)
    for mean in (of_scores.mean(), of_events.mean()):
        np.testing.assert_array_equal(mean.n, n)
        np.testing.assert_allclose(mean.value, np.nanmean(scores, axis=1))
        np.testing.assert_allclose(mean.mcse, np.nanstd(scores, axis=1, ddof=1) / np.sqrt(n))
