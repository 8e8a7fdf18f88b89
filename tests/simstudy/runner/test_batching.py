import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy.runner.batching import batch_count, batch_shape
from simstudy.runner.launching import Venue
from simstudy.runner.preparation import prepare_cube
from simstudy.store.output import Output
from simstudy.study.loading import load_study
from tests.support import toy_study


@pytest.fixture(scope="module")
def study():
    return load_study("misreporting")


def test_batches_keep_the_files_few(study):
    assert batch_shape(study) == batch_shape(load_study("misreporting", replicates=24))
    assert batch_count(study, batch_shape(study)) <= 50


@given(st.integers(1, 5000), st.integers(2, 2000))
def test_every_core_gets_a_batch_and_none_has_much_more_than_its_share(study, replicates, cores):
    study = replace(study, settings=replace(study.settings, replicates=replicates))
    shape, data_sets = batch_shape(study, cores), 4 * replicates
    count = batch_count(study, shape)
    assert min(cores, data_sets) <= count <= max(400 + cores, 4 * cores) * 1.05
    busiest = math.ceil(count / cores) * shape["operating_model"] * shape["replicate"]
    assert busiest <= 1.5 * math.ceil(data_sets / cores)


@pytest.mark.filterwarnings("ignore:the time limit")
@pytest.mark.slow
def test_a_trial_run_is_divided_anew_for_a_cluster_but_never_by_a_shard(tmp_path, threads):
    path, output = toy_study(tmp_path, 200), Output(tmp_path / "out")
    path.write_text(path.read_text().replace("batch_size = 8", ""))
    before = simstudy.run(path, output.path, replicates=200, client=threads).load()
    study = load_study(path)
    assert batch_count(study, prepare_cube(output, study, 40, is_shard=True).layout.chunks) < 40
    assert batch_count(study, prepare_cube(output, study, 40).layout.chunks) == 40
    assert simstudy.open_cube(output.path).load().identical(before)


def test_submit_warns_of_idle_cores_and_of_a_long_array(call):
    flags = ["submit", "misreporting", "--dry-run", "--cores", 8, "--jobs"]
    assert "warning" not in call(*flags, 50)[2]
    messages = call(*flags, 1001)[2]
    assert "past the usual limit of 1,000" in messages
    assert "1,200 batches" in messages


def test_many_workers_size_the_batches_of_a_new_run_but_never_rewrite_a_cube(tmp_path):
    output = Output(tmp_path / "out")
    assert [Venue(workers=count).cores(output) for count in (2, 8, 40)] == [1, 1, 40]
    prepare_cube(output, load_study(toy_study(tmp_path)))
    assert Venue(workers=40).cores(output) == 1
