"""A cube of an earlier format gains weights, maturity, M and its redraws, with no refit."""

import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import simstudy
from simstudy import InputError
from simstudy.runner.preparation import prepare_cube
from simstudy.store.output import Output
from simstudy.study.loading import load_study
from tests.runs import fits_made, logged_estimator
from tests.support import ROOT, as_format, built_in, edit, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

OF_BIOLOGY = [f"{ROOT}/tests/toy_metrics.py:MatureWeight"]
# Three fits of each logged cell are repeated, and not stored.
CHECKED = 2 * 3


def study_in(folder, more=""):
    return toy_study(folder, 3, logged_estimator(folder, "m_multiplier = 2") + more)


@pytest.fixture(scope="module")
def whole(tmp_path_factory, threads):
    folder = tmp_path_factory.mktemp("whole")
    simstudy.run(study_in(folder), folder / "out", client=threads, progress=False)
    return folder


def old_copy(whole, target, version=2):
    as_format(version, shutil.copytree(whole / "out", target))
    return target


def assert_same_but_for_boundaries(*outputs):
    """Only a refit could tell which parameters ended on one."""
    cubes = (simstudy.open_cube(each).drop_vars("parameter_at_boundary") for each in outputs)
    xr.testing.assert_identical(*cubes)


def test_a_cube_holds_the_stocks_biology_and_the_m_that_each_estimator_assumed(whole):
    cube, stock = xr.open_zarr(whole / "out/cube.zarr").load(), built_in()
    for name in ("maturity", "stock_weight", "catch_weight", "f_before_spawning"):
        assert (cube[name] == getattr(stock, name)).all(), name
    assert (cube.true_natural_mortality == stock.natural_mortality).all()
    assert (cube.natural_mortality.sel(estimator="a") == stock.natural_mortality).all()
    assert (cube.natural_mortality.sel(estimator="b") == 2 * stock.natural_mortality).all()


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_cube_says_what_it_lacks_and_gains_it_and_keeps_its_fits(
    whole, tmp_path, threads, version
):
    out, before = old_copy(whole, tmp_path / "out", version), fits_made(whole)
    assert simstudy.summary(out).equals(simstudy.summary(whole / "out"))
    with pytest.raises(InputError, match=f"needs maturity.*format {version}.*keeps its fits"):
        simstudy.summary(out, metrics=OF_BIOLOGY)
    with pytest.raises(InputError, match=f"needs catch_years.*format {version}"):
        simstudy.summary(out, metrics=[f"{ROOT}/docs/examples/own_metric.py:BiomassError"])
    simstudy.run(whole / "study.toml", out, client=threads, progress=False)
    assert fits_made(whole) == before + CHECKED
    assert_same_but_for_boundaries(out, whole / "out")


def test_a_cube_of_format_3_gains_its_redraws_and_leaves_boundaries_unknown(
    whole, tmp_path, threads
):
    out, before = old_copy(whole, tmp_path / "out", 3), fits_made(whole)
    assert simstudy.summary(out).equals(simstudy.summary(whole / "out"))
    assert "at_boundary" not in set(simstudy.results(out).parameters["metric"])
    cube = simstudy.run(whole / "study.toml", out, client=threads, progress=False)
    assert (fits_made(whole), cube.attrs["format_version"]) == (before + CHECKED, 4)
    assert (cube.redraws == 0).all() & cube.parameter_at_boundary.isnull().all()
    assert_same_but_for_boundaries(out, whole / "out")


def test_an_old_cube_gains_a_place_for_new_statistics(tmp_path, threads):
    labelled = '[estimators.b]\nmodel = "toys.py:Labelled"'
    study, out = toy_study(tmp_path, 2, labelled), tmp_path / "out"
    old = simstudy.run(study, out, client=threads, progress=False).load()
    as_format(3, out)
    edit(tmp_path / "toys.py", lambda text: text.replace('("spread",)', '("new", "spread")'))
    new = simstudy.run(study, out, client=threads, progress=False)
    assert new.statistic.values.tolist() == ["new", "spread"]
    xr.testing.assert_equal(new.statistic_value.sel(statistic=["spread"]), old.statistic_value)


def test_a_kill_at_any_write_leaves_a_cube_that_opens_and_can_be_converted(
    whole, tmp_path, monkeypatch
):
    class Killed(BaseException):
        pass

    study, expected = load_study(whole / "study.toml"), simstudy.summary(whole / "out")
    write, names, kill_at = Output.write_all, [], None

    def mortal(self, files):
        for name, content in files:
            if len(names) == kill_at:
                raise Killed
            names.append(name)
            write(self, [(name, content)])

    monkeypatch.setattr(Output, "write_all", mortal)
    prepare_cube(Output(old_copy(whole, tmp_path / "counted")), study)
    root = names.index("cube.zarr/zarr.json")
    out = old_copy(whole, tmp_path / "out")
    for kill_at in (1, root // 2, root):  # noqa: B007 (`mortal` reads it)
        names.clear()
        with pytest.raises(Killed):
            prepare_cube(Output(out), study)
        assert simstudy.summary(out).equals(expected)
        assert "maturity" not in xr.open_zarr(out / "cube.zarr")
    kill_at = None
    prepare_cube(Output(out), study)
    assert_same_but_for_boundaries(out, whole / "out")


def test_biology_is_not_made_up_for_a_truth_that_has_changed(whole, tmp_path):
    out = old_copy(whole, tmp_path / "out")
    for name in ("study.toml", "toys.py"):
        shutil.copy(whole / name, tmp_path)
    edit(tmp_path / "toys.py", lambda text: text.replace("100.0", "200.0"))
    with pytest.warns(UserWarning, match="no longer give the truth of 12 stored fits"):
        prepare_cube(Output(out), load_study(tmp_path / "study.toml"))
    cube = xr.open_zarr(out / "cube.zarr").load()
    assert cube.maturity.isnull().all() & cube.natural_mortality.isnull().all()
    xr.testing.assert_equal(cube.mape, xr.open_zarr(whole / "out/cube.zarr").mape.load())


def test_an_array_of_the_users_own_is_not_overwritten(whole, tmp_path):
    out = old_copy(whole, tmp_path / "out")
    zarr.create_array(out / "cube.zarr/maturity", data=np.arange(3.0))
    with pytest.raises(InputError, match="holds maturity, which simstudy did not write"):
        prepare_cube(Output(out), load_study(whole / "study.toml"))
    assert zarr.open_array(out / "cube.zarr/maturity")[:].tolist() == [0, 1, 2]


def test_a_factor_keeps_a_name_that_a_later_variable_has(tmp_path, threads):
    study = study_in(tmp_path, 'factor = { factor = "maturity" }\n[factors]\nmaturity = [1, 2]')
    cube = simstudy.run(study, tmp_path / "out", client=threads, progress=False)
    assert cube.maturity.values.tolist() == [1, 2]
    assert (cube.maturity_ == built_in().maturity).all()
    summary = simstudy.summary(tmp_path / "out", metrics=OF_BIOLOGY)
    assert summary[summary["metric"] == "mature_weight"]["n"].tolist() == [3] * 8
