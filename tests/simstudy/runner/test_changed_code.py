"""Results of different code are never pooled, and the same results are never refused."""

import sys
import uuid
from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import simstudy
from simstudy import Estimate, InputError, Replicate, RunError, Status
from simstudy.closed_loop.scenario import Scenario
from simstudy.cluster.local import connection
from simstudy.management.per_recruit import catch_advice
from simstudy.metrics.usual import USUAL_METRICS
from simstudy.runner.preparation import Checked, _Preparation, prepare_cube
from simstudy.runner.run import fill_cube, prepare_for_shards
from simstudy.runner.tolerances import gaps
from simstudy.store.cube import BatchValues
from simstudy.store.output import Output
from simstudy.store.ownership import stored_cube
from simstudy.store.schema import VARIABLES
from simstudy.store.upkeep import confirm_layout
from simstudy.study.loading import load_study
from tests.loops import FIRST, RULE, FixedTac, cod, document
from tests.runs import fits_made, start
from tests.support import as_format, assert_same_cube, edit, slow_cases, toy_study
from tests.toy_plugins import Flat

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

PLUGINS = """
from dataclasses import dataclass, replace
import numpy as np
import {module} as imported
from tests.toy_plugins import Flat, Scaled, replicate_of

@dataclass(frozen=True)
class Estimator(Scaled):
    def fit(self, stock):
        if replicate_of(stock) in imported.FAILS:
            if imported.RAISES:
                raise ZeroDivisionError("on purpose")
            return replace(super().fit(stock), status=2)
        factor = imported.FACTOR if replicate_of(stock) >= imported.FROM else 1
        factor *= np.exp(imported.NOISE * np.random.default_rng().normal())
        return Scaled(factor=factor, log=self.log).fit(stock)

@dataclass(frozen=True)
class Truth(Flat):
    def prepare(self, stock, seed):
        draw = super().prepare(stock, seed)
        def altered(streams):
            data = draw(streams)
            catch = data.stock.catch.values.copy()
            catch[:, 0] *= imported.OBSERVED
            quantities = dict(data.quantities, ssb=data.quantities["ssb"] * imported.SSB)
            return replace(data, quantities=quantities, stock=data.stock.with_catch(catch))
        return altered
"""
SETTINGS = "FACTOR = FROM = SSB = OBSERVED = 1\nNOISE = 0\nFAILS = ()\nRAISES = True\n"


class Bench:
    """A study whose estimator `b` and operating model `halved` go by a module that they import."""

    def __init__(self, folder, client):
        self.folder, self.client, self.out = folder, client, folder / "out"
        self.module = f"imported_{uuid.uuid4().hex}"
        log = (folder / "log").as_posix()
        self.study = toy_study(
            folder, 4, f'[estimators.b]\nmodel = "own.py:Estimator"\nlog = "{log}"'
        )
        edit(self.study, lambda t: t.replace('toys.py:Flat"\nmis', 'own.py:Truth"\nmis'))
        (folder / "own.py").write_text(PLUGINS.format(module=self.module))
        (folder / f"{self.module}.py").write_text(SETTINGS)
        load_study(self.study)

    def set(self, **values):
        vars(sys.modules[self.module]).update(values)

    def run(self, output=None, **keywords):
        keywords = {"client": self.client, "progress": False} | keywords
        return simstudy.run(self.study, output or self.out, **keywords).load()

    def shard(self, shard, replicates, **keywords):
        study, connect = (
            load_study(self.study, replicates=replicates),
            connection(None, self.client),
        )
        fill_cube(study, Output(self.out), connect, shard=shard, progress=False, **keywords)

    def files(self):
        paths = [*self.out.glob("cube.zarr/**/*"), *self.out.glob(".simstudy/*.journal")]
        return {path: path.read_bytes() for path in paths if path.is_file()}

    def refusal(self, **keywords):
        before = self.files()
        with pytest.raises(InputError) as caught:
            self.run(**keywords)
        assert self.files() == before
        return str(caught.value)


@pytest.fixture
def bench(tmp_path, threads):
    return Bench(tmp_path, threads)


def test_a_change_in_an_imported_module_is_refused_and_only_its_cells_are_redone(bench):
    old = bench.run()
    bench.set(FACTOR=1.01)
    said = bench.refusal(replicates=6)
    assert "the estimator 'b' has changed" in said and "'a'" not in said
    assert "operating model" not in said and "the 8 stored fits of the 2 changed" in said
    new = bench.run(replicates=6, redo_changed=True)
    bench.run(bench.folder / "fresh", replicates=6)
    assert_same_cube(bench.out, bench.folder / "fresh")
    np.testing.assert_allclose(new.nll.sel(estimator="b"), 1.01)
    kept = {"estimator": "a", "replicate": old.replicate}
    xr.testing.assert_equal(new.seconds.sel(kept), old.seconds.sel(kept))


@pytest.mark.parametrize("change", [*slow_cases("SSB"), "OBSERVED"])
def test_a_changed_operating_model_is_named_though_only_its_observations_differ(bench, change):
    bench.run()
    bench.set(**{change: 1.01})
    edit(bench.study, lambda text: text + '[estimators.c]\nmodel = "toys.py:Scaled"')
    said = bench.refusal()
    assert "the operating model 'halved' has changed" in said and "estimator" not in said
    bench.run(redo_changed=True)
    bench.run(bench.folder / "fresh")
    assert_same_cube(bench.out, bench.folder / "fresh")


def test_the_check_says_that_it_runs_and_a_finished_run_needs_none(bench, capsys):
    bench.run()
    before = fits_made(bench.folder)
    bench.set(FACTOR=1 + 2e-4)
    bench.run(progress=True)
    assert (fits_made(bench.folder), capsys.readouterr().err) == (before, "")
    bench.run(replicates=5, progress=True)
    assert "Repeating 12 stored fits" in capsys.readouterr().err
    assert fits_made(bench.folder) - before == 2 * (3 + 1)


def test_a_finished_run_is_checked_once_after_its_plugin_is_edited(bench):
    bench.run()
    edit(bench.folder / "own.py", lambda text: text + "# A comment.\n")
    bench.run()
    before = fits_made(bench.folder)
    bench.run()
    assert fits_made(bench.folder) == before
    edit(bench.folder / "own.py", lambda text: text.replace("factor=factor", "factor=2 * factor"))
    assert "the estimator 'b' has changed" in bench.refusal()


@pytest.mark.slow
def test_a_change_that_shows_only_in_the_last_replicates_is_found(bench):
    bench.run()
    bench.set(FACTOR=2, FROM=4)
    assert "in replicate 4" in bench.refusal(replicates=5)


def test_fits_that_only_a_journal_holds_are_checked_and_redone(bench, monkeypatch):
    def full(self, cube):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(BatchValues, "write", full)
        bench.shard((1, 2), 4)
    assert not simstudy.open_cube(bench.out).status.any()
    bench.set(FACTOR=2)
    assert "the estimator 'b' has changed" in bench.refusal()
    assert (bench.run(redo_changed=True).nll.sel(estimator="b") == 2).all()


def test_failures_that_the_code_no_longer_has_must_be_retried(bench):
    bench.set(FAILS=(2,))
    bench.run()
    bench.run(replicates=5)
    bench.set(FAILS=())
    said = bench.refusal(replicates=6)
    assert "was raised, and is now converged" in said and "--retry-failed will do" in said
    bench.set(FACTOR=2)
    assert "--retry-failed" not in bench.refusal(replicates=5, retry_failed=True)
    bench.set(FACTOR=1)
    assert (bench.run(replicates=6, retry_failed=True).status == 1).all()
    bench.set(FAILS=(1,))
    assert "is now raised (ZeroDivisionError: on purpose)" in bench.refusal(replicates=7)


@pytest.mark.slow
def test_one_search_may_converge_by_chance_but_not_two(bench):
    bench.set(FAILS=(2, 3), RAISES=False)
    bench.run()
    bench.set(FAILS=(3,))
    bench.run(replicates=5)
    bench.set(FAILS=())
    assert "was not_converged, and is now converged" in bench.refusal(replicates=6)


def test_a_random_plugin_is_judged_against_its_own_scatter(bench):
    edit(
        bench.study,
        lambda text: text.replace('[operating_models.honest]\ntruth = "toys.py:Flat"', ""),
    )
    bench.set(NOISE=0.01)
    bench.run()
    with pytest.warns(UserWarning, match="other results each time in halved / b,"):
        bench.run(replicates=5)
    bench.set(FACTOR=3)
    assert "the estimator 'b' has changed" in bench.refusal(replicates=6)


@pytest.mark.parametrize("version", [1, *slow_cases(2, 3)])
def test_an_earlier_format_is_not_converted_for_other_code(bench, version):
    bench.run()
    as_format(version, bench.out)
    bench.set(FACTOR=2)
    assert "the estimator 'b' has changed" in bench.refusal()
    cube = bench.run(redo_changed=True)
    assert (cube.nll == xr.DataArray([1, 2], dims="estimator")).all()


@pytest.mark.slow
def test_a_lost_batch_is_not_refilled_by_other_code(bench):
    bench.run()
    (bench.out / "cube.zarr/estimate/c.0.0.0.0.0").write_bytes(b"damaged")
    bench.set(FACTOR=2)
    assert "in replicate 3" in bench.refusal()


def test_a_shard_checks_its_own_cells_and_every_plugin(bench):
    edit(bench.study, lambda text: text.replace("kappa = 1", "kappa = [1, 2, 3]"))
    edit(bench.study, lambda text: text.replace("batch_size = 8", "batch_size = 2"))
    bench.run(replicates=1)
    before = fits_made(bench.folder)
    # Its one batch is the last cell of `halved`. One cell of `honest` is checked, with `a`.
    bench.shard((12, 12), 2)
    assert fits_made(bench.folder) - before == 2
    bench.set(SSB=2)
    with pytest.raises(InputError, match="the operating model 'halved' has changed"):
        bench.shard((7, 12), 2)
    with pytest.raises(InputError, match="'halved' has changed"):
        prepare_for_shards(
            load_study(bench.study, replicates=2),
            Output(bench.out),
            connection(None, bench.client),
            cores=4,
            retry_failed=False,
            redo_changed=False,
            time_limit=None,
        )


def test_cells_are_discarded_once_and_a_run_of_the_old_code_is_stopped(bench):
    bench.run()
    output, study = Output(bench.out), load_study(bench.study)
    old, found = stored_cube(output), Checked({(0, 1)}, times_redone=0)
    prepare_cube(output, study, checked=found)
    assert simstudy.status(bench.out).pending == 4
    with pytest.raises(RunError, match="a later run has rebuilt it"):
        confirm_layout(old, old.edition)
    bench.run()
    prepare_cube(output, study, checked=found)
    assert simstudy.status(bench.out).pending == 0


def test_a_corrected_metric_scores_the_stored_fits_again(bench, monkeypatch):
    old, metric = bench.run(), type(USUAL_METRICS["bias"])
    score = metric.score
    monkeypatch.setattr(metric, "score", lambda *given: {q: -s for q, s in score(*given).items()})
    monkeypatch.setattr("simstudy.runner.preparation.code_version", lambda: "a later release")
    new = bench.run(replicates=5).sel(replicate=old.replicate)
    xr.testing.assert_equal(new.bias, -old.bias)
    xr.testing.assert_equal(new[["mape", "seconds"]], old[["mape", "seconds"]])


@dataclass(frozen=True)
class AtAge:
    """A truth or an estimator with one fish at each age, whose F rises with age by `slope`."""

    slope: float

    def tables(self, stock):
        f = np.broadcast_to(0.2 + self.slope * np.arange(len(stock.ages)), stock.shape)
        return {"ssb": np.ones(len(stock.years)), "n_at_age": np.ones(stock.shape), "f_at_age": f}

    def prepare(self, stock, seed):
        return lambda streams: Replicate(stock=stock, quantities=self.tables(stock))

    def fit(self, stock):
        return Estimate(quantities=self.tables(stock))


def test_stored_advice_errors_are_corrected_for_a_stock_without_a_plus_group(tmp_path, threads):
    stock = cod()
    fleets = tuple(replace(fleet, plus_group=False) for fleet in stock.configuration.fleets)
    unpooled = replace(stock, configuration=replace(stock.configuration, fleets=fleets))
    study = {
        "operating_models": {"a": {"truth": {"kind": AtAge, "slope": 0.0}}},
        "estimators": {"b": {"model": AtAge, "slope": 0.1}},
    }

    def error_of(stock):
        tables = (AtAge(slope).tables(stock) for slope in (0.1, 0.0))
        estimated, true = (catch_advice(stock, t["n_at_age"], t["f_at_age"]) for t in tables)
        return 100 * (estimated / true - 1)

    def run(replicates):
        options = {"stock": unpooled, "client": threads, "progress": False}
        return simstudy.run(study, tmp_path, replicates=replicates, **options).advice_error.values

    # As an earlier release scored it, which took every stock to have a plus group.
    with pytest.MonkeyPatch.context() as patch:
        scoring = _Preparation._of_scoring
        earlier = {"plus_group": "true", "scored_by": "an earlier release"}
        patch.setattr(_Preparation, "_of_scoring", lambda self: scoring(self) | earlier)
        np.testing.assert_allclose(run(1), error_of(stock))
    np.testing.assert_allclose(run(2), error_of(unpooled))
    assert abs(error_of(unpooled) - error_of(stock)) > 1


@pytest.mark.slow
def test_a_finished_run_is_checked_if_a_pattern_is_now_stated(bench):
    bench.run(replicates=1)
    before = fits_made(bench.folder)
    edit(
        bench.study, lambda t: t.replace('"toys.py:Flat"', '"toys.py:Flat"\nmisreporting = "none"')
    )
    bench.run(replicates=1)
    assert fits_made(bench.folder) == before + 2


def test_a_closed_loop_names_its_harvest_rule_or_its_reference_points(
    tmp_path, threads, monkeypatch
):
    study = document(years=2, rule=RULE) | {"replicates": 1}
    study["management"]["fixed"] = {"rule": "tests.loops:FixedTac", "tac": 50_000}

    def run(**keywords):
        return simstudy.run(
            study, tmp_path, stock=cod(), client=threads, progress=False, **keywords
        )

    run()
    with monkeypatch.context() as patch:
        patch.setattr(FixedTac, "advise", lambda self, situation: 1.02 * self.tac)
        with pytest.raises(InputError, match=r": the harvest rule 'fixed' has changed.*tac\["):
            run(replicates=2)
        cube = run(replicates=2, redo_changed=True)
        assert (cube.tac.sel(management="fixed", year=FIRST) == 51_000).all()
        patch.setattr(Scenario, "control_points", (0.401, RULE["btrigger"]))
        with pytest.raises(InputError, match=r"rule_f_target was 0\.4, and is now 0\.401"):
            run(replicates=3)


def test_what_counts_as_a_difference():
    ssb = np.array([[100.0, 200.0, 1e-9], [np.nan] * 3])
    stored = {"status": Status.CONVERGED, "estimate": ssb, "log_se": 0 * ssb + [0.01, 0.5, 0.01]}

    def differs(first_row, second_row=(np.nan,) * 3):
        repeated = stored | {"estimate": np.array([first_row, second_row])}
        return gaps(stored, repeated, VARIABLES)["estimate"] > 1

    assert not differs([100.09, 200.9, 2e-9], [1, 2, 3])
    assert differs([100.11, 200, 1e-9]) and differs([100, 201.1, 1e-9])
    assert differs([100, np.nan, 1e-9]) and differs([100, 200, 1.0])


def test_a_stored_nan_at_an_unfished_age_is_no_difference_from_0():
    def differs(old, new):
        stored, repeated = (
            {"status": Status.CONVERGED, "f_at_age": np.array([[f, 0.3], [0.0, 0.4]])}
            for f in (old, new)
        )
        return gaps(stored, repeated, VARIABLES)["f_at_age"] > 1

    assert not differs(np.nan, 0.0)
    assert differs(np.nan, 0.1) and differs(0.0, np.nan)


@pytest.mark.slow
def test_shards_that_start_together_refuse_together_and_redo_once(bench):
    def exit_codes(*flags):
        flags = ("--replicates", 10, "--workers", 1, *flags)
        shards = [start(bench.study, bench.out, "--shard", f"{n}/3", *flags) for n in (1, 2, 3)]
        return [(shard.communicate(timeout=600), shard.returncode)[1] for shard in shards]

    edit(bench.folder / "own.py", lambda text: text.replace("tests.toy_plugins", "toys"))
    bench.run()
    edit(bench.folder / f"{bench.module}.py", lambda text: text + "FACTOR = 2\n")
    assert exit_codes() == [2, 2, 2]
    assert exit_codes("--redo-changed") == [0, 0, 0]
    cube = simstudy.open_cube(bench.out)
    assert cube.attrs["times_redone"] == 1
    assert (cube.nll == xr.DataArray([1, 2], dims="estimator")).all()


@pytest.mark.slow
def test_a_repeat_that_hangs_is_ended_by_the_time_limit(bench):
    edit(bench.folder / "own.py", lambda text: text.replace("tests.toy_plugins", "toys"))
    bench.run(replicates=1)
    edit(bench.folder / "own.py", lambda t: t.replace("factor=factor,", "seconds=600,"))
    process = start(bench.study, bench.out, "--workers", 1, "--time-limit", 2)
    assert "could not be repeated" in process.communicate(timeout=300)[1]
    assert process.returncode == 1


def test_a_class_that_is_edited_in_a_notebooks_cell_does_not_keep_its_old_fits(tmp_path, threads):
    def run(level, **options):
        def fit(self, stock):
            return simstudy.Estimate(quantities={"ssb": np.full(len(stock.years), level)})

        study = {
            "stock": "north-sea-cod",
            "replicates": 2,
            "operating_models": {"flat": {"truth": {"kind": Flat}}},
            "estimators": {
                "mine": {"model": type("Mine", (), {"fit": fit, "__module__": "__main__"})}
            },
        }
        cube = simstudy.run(study, tmp_path, client=threads, progress=False, **options)
        return float(cube.bias.sel(quantity="ssb").mean())

    assert run(110.0) == run(110.0) == pytest.approx(10)
    with pytest.raises(simstudy.InputError, match="mine"):
        run(120.0)
    assert run(120.0, redo_changed=True) == pytest.approx(20)
