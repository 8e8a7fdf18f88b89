"""A dry run foretells the fits, the time and the disk of the real run, and writes nothing."""

import math
import re
from types import SimpleNamespace

import pytest

import simstudy
from simstudy import InputError
from simstudy.runner import batching, trial
from simstudy.runner.cost import dry_run
from simstudy.runner.launching import Venue, launch
from simstudy.store.output import Output
from simstudy.study.loading import load_study
from tests import loops
from tests.runs import fits_made
from tests.support import small_stock
from tests.toy_plugins import Flat, Scaled, Troubled

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

STOCK = small_stock(years=6, ages=2)


def toy(folder, **keys):
    """`a` does not use the factor, and the honest operating model does not use kappa."""
    log, truth = str(folder / "log"), {"kind": Flat}
    return {
        "stock": STOCK,
        "replicates": 5,
        "batch_size": 32,
        "operating_models": {
            "honest": {"truth": truth},
            "short": {
                "truth": truth,
                "misreporting": {"pattern": "scheme-b", "kappa": [1, 2], "last_years": 2},
            },
        },
        "estimators": {
            "a": {"model": Scaled, "log": log},
            "b": {"model": Scaled, "log": log, "factor": [2, 3]},
        },
        **keys,
    }


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def on_disk(output):
    """The files of a cube, and their blocks of 4 KiB with one for each folder."""
    paths = list((output / "cube.zarr").rglob("*"))
    sizes = [path.stat().st_size for path in paths if path.is_file()]
    blocks = sum(math.ceil(size / 4096) for size in sizes) + len(paths) - len(sizes) + 1
    return len(sizes), 4096 * blocks


def test_the_count_is_that_of_the_fits_that_each_shard_then_makes(tmp_path, threads):
    study, output = load_study(toy(tmp_path, peels=1)), Output(tmp_path / "out")
    stored = 0
    for shard in ((2, 2), (1, 2)):
        venue, before = Venue(client=threads, shard=shard), contents(output.path)
        cost = dry_run(study, output, venue).first_stage
        assert contents(output.path) == before and output.path.exists() == bool(stored)
        (tmp_path / "log").unlink()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("simstudy.runner.run._Run._checked", lambda *arguments: None)
            launch(study, output, venue, progress=False)
        assert (cost.total, cost.stored) == (80, stored)
        assert cost.fits == 2 * cost.to_run == fits_made(tmp_path)
        stored += cost.to_run + cost.shared
        assert stored == 80 - simstudy.status(output.path).pending and cost.shared
    assert (cost.files, cost.disk_bytes) == on_disk(output.path)


def test_the_time_is_each_estimators_own_over_the_batches_and_the_workers(tmp_path, monkeypatch):
    clock, fit = SimpleNamespace(now=0.0), Scaled.fit

    def timed_fit(self, stock):
        clock.now += 100 * self.factor
        return fit(self, stock)

    monkeypatch.setattr(Scaled, "fit", timed_fit)
    monkeypatch.setattr(trial, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    estimators = {"a": {"model": Scaled}, "b": {"model": Scaled, "factor": [3, 5, 7]}}
    models = {"flat": {"truth": {"kind": Flat}}}
    study = toy(tmp_path, estimators=estimators, operating_models=models, batch_size=6)
    cost = simstudy.dry_run(study, tmp_path / "out", workers=2).first_stage
    # Five batches take two workers three rounds. The rest is the workers' start.
    assert cost.core_seconds == pytest.approx(5 * 1600, abs=60)
    assert cost.seconds == pytest.approx(3 * 1600, abs=60)


@pytest.mark.slow
def test_it_counts_new_cells_and_retried_fits_and_refuses_what_a_run_would(tmp_path, threads):
    models, out = {"flat": {"truth": {"kind": Flat}}}, tmp_path / "out"
    study = toy(tmp_path, estimators={"a": {"model": Troubled}}, operating_models=models)
    simstudy.run(study, out, client=threads)

    def counts(**keywords):
        with pytest.warns(UserWarning, match="have failed, first with: ZeroDivisionError"):
            cost = simstudy.dry_run(study, out, **keywords).ceiling
        return cost.stored, cost.to_run

    assert (counts(), counts(retry_failed=True), counts(replicates=7)) == ((5, 0), (4, 1), (5, 2))
    study["estimators"] = {"new": {"model": Scaled}, **study["estimators"]}
    assert counts() == (5, 5)
    with pytest.raises(InputError, match="seed was 1, and is now 2"):
        simstudy.dry_run(study, out, seed=2)


@pytest.mark.slow
def test_the_ceiling_is_what_a_run_that_misses_its_target_leaves(tmp_path, threads, monkeypatch):
    monkeypatch.setattr(batching, "_MOST_BATCHES", 4)
    precision = {"metric": "bias", "quantity": "ssb", "mcse": 1e-3, "max_replicates": 90}
    study, out = toy(tmp_path, precision=precision, batch_size=None), tmp_path / "out"
    found = simstudy.dry_run(study, out)
    assert (found.first_stage.replicates, found.ceiling.replicates) == (5, 90)
    assert re.search("first stage +at the ceiling", repr(found))
    (tmp_path / "log").unlink()
    with pytest.warns(UserWarning, match="was missed"):
        simstudy.run(study, out, client=threads)
    files, size = on_disk(out)
    assert (found.ceiling.fits, found.ceiling.files) == (fits_made(tmp_path), files)
    assert found.ceiling.disk_bytes == pytest.approx(size, rel=0.25)


@pytest.mark.slow
def test_a_closed_loop_counts_its_yearly_assessments_and_its_disk(tmp_path, threads):
    study = loops.document(rule={**loops.RULE, "f_target": [0.2, 0.4]}) | {"replicates": 100}
    cost = simstudy.dry_run(study, tmp_path, stock=loops.cod()).ceiling
    assert (cost.to_run, cost.fits) == (200, 200 * loops.YEARS)
    simstudy.run(study, tmp_path, stock=loops.cod(), client=threads)
    files, size = on_disk(tmp_path)
    assert cost.files == files and cost.disk_bytes == pytest.approx(size, rel=0.25)
