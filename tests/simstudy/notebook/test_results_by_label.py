"""Runs, audits and diagnostics: what they print, and their tables as labelled arrays."""

import tarfile
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import InputError, Status, diagnostics
from simstudy.auditing.result import Audit, AuditSettings
from simstudy.labelling import as_dataset
from simstudy.reporting.runs import Runs
from simstudy.store.output import Output
from simstudy.store.ownership import stored_cube
from tests.evidence import evidence
from tests.printed import assert_same_values, printed
from tests.support import ROOT, simulate

pytestmark = pytest.mark.filterwarnings("ignore:the time limit", "ignore:the runs differ")


@given(st.lists(st.tuples(st.sampled_from(["z", "a", 1.5]), st.integers(2000, 2003)), unique=True))
def test_each_row_has_its_own_cell_and_the_other_cells_are_empty(cells):
    table = pd.DataFrame(cells, columns=["level", "year"]).astype({"level": object})
    table = table.assign(n=np.arange(len(table)), note=[str(cell) for cell in cells])
    arrays = as_dataset(table, ["level", "year"])
    assert_same_values(table, arrays)
    assert arrays["n"].count() == (arrays["note"] != "").sum() == len(table)
    assert arrays["level"].values.tolist() == list(dict.fromkeys(level for level, _ in cells))
    assert arrays["year"].values.tolist() == sorted({year for _, year in cells})


def test_no_row_is_lost_to_another_with_its_labels():
    table = pd.DataFrame({"ages": [[1, 2], [1, 2]], "year": 2000, "peel": 1, "nll": [1.0, 2.0]})
    assert as_dataset(table, ["ages"])["nll"].values.tolist() == [1, 2]
    with pytest.raises(InputError, match="peel and year do not tell the rows"):
        as_dataset(table, ["peel", "year"])


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(ROOT / "tests/released/release-d19a7c0.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def stored(released):
    return {name: simstudy.results(released / name) for name in ("run", "loop")}


@pytest.mark.parametrize("name", ["run", "loop"])
def test_every_table_of_a_run_turns_into_arrays(stored, name):
    results = stored[name]
    for table, rows in results.tables.items():
        pd.testing.assert_frame_equal(results.to_pandas(table), rows.reset_index(drop=True))
        assert_same_values(rows, results.to_xarray(table), rows=8)
    assert results.to_xarray()["value"].dims[: len(results.factors)] == results.factors
    assert set(results.to_xarray("by_year").data_vars) == {"value", "mcse", "n"}
    with pytest.raises(InputError, match="did you mean 'by_year'"):
        results.to_pandas("byyear")


@pytest.mark.parametrize("name", ["run", "loop"])
def test_a_run_prints_its_answer_without_making_its_tables(released, stored, name, monkeypatch):
    results = replace(stored[name])
    monkeypatch.setattr(type(results), "tables", property(lambda _: pytest.fail("they are costly")))
    answer = results.kind.reporter().answer(results).sentences[0]
    for words in printed(results):
        assert answer in " ".join(words.split()) and "±" in words and str(released) not in words
    assert results.to_pandas() is not results.summary
    progress = simstudy.status(released / name)
    for words in printed(progress):
        assert f"done {progress.total} " in " ".join(words.split())


@pytest.mark.parametrize("name", ["run", "loop"])
def test_a_run_with_no_result_yet_says_so(stored, name):
    results = stored[name]
    stated = {field.name: getattr(results, field.name) for field in fields(results)}
    tables = {n: t.iloc[:0] for n, t in stated.items() if isinstance(t, pd.DataFrame)}
    counts = dict.fromkeys(Status, 0) | {Status.PENDING: 8}
    waiting = replace(results, counts=counts, responses=[], **tables)
    assert "8 still pending" in printed(waiting)[0]
    assert waiting.to_xarray().attrs["partial"] and not waiting.to_xarray()["value"].size


def test_compared_runs_are_told_apart_by_their_names(released, stored):
    cubes = dict.fromkeys(["a", "<b>"], stored_cube(Output(released / "run")))
    runs = Runs(cubes, dict.fromkeys(cubes, stored["run"]))
    assert all("A comparison of 2 runs" in words and "<b>" in words for words in printed(runs))
    assert runs.to_xarray().sel(run="<b>", drop=True).equals(stored["run"].to_xarray())


@pytest.mark.slow
def test_runs_with_other_factors_are_compared_by_label(released, tmp_path, threads):
    study = {
        "stock": "north-sea-cod",
        "replicates": 2,
        "operating_models": {"flat": {"truth": "tests.toy_plugins:Flat"}},
        "estimators": {"scaled": {"model": "tests.toy_plugins:Scaled", "factor": [1, 2]}},
    }
    simstudy.run(study, tmp_path / "toy", client=threads, progress=False)
    folders = [released / "run", tmp_path / "toy"]
    runs = simstudy.compare_runs(folders, names=["a", "<b>"], output=tmp_path / "both")
    printed(runs)
    bias = runs.to_xarray()["value"].sel(run="<b>", factor=2, metric="bias", quantity="ssb")
    wanted = "run == '<b>' and factor == 2 and metric == 'bias' and quantity == 'ssb'"
    assert bias.count() == 1 and bias.max() == runs.to_pandas().query(wanted)["value"].item()


def test_an_audit_prints_its_verdict_and_its_causes(tmp_path):
    weighed = evidence(catch=50)
    audit = Audit(
        stock_name="cod",
        settings=AuditSettings(),
        evidence=weighed,
        causes=weighed.causes,
        tables={},
        verdict=("It is the <catch>.",),
        folder=str(tmp_path / "audit-cod"),
    )
    for words in printed(audit):
        assert "It is the <catch>." in words and str(tmp_path) not in words
        assert "catch 2005 to 2014 50 - 1.50 (1.25 to 1.80)" in " ".join(words.split())
    catch = audit.to_xarray().sel(cause="catch")
    assert [catch[name] for name in ("bayes_factor", "first_year")] == pytest.approx([50, 2005])
    assert audit.to_pandas()["cause"].tolist() == list(weighed.causes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:with under 19 replicates")
def test_every_table_of_a_whole_audit_turns_into_arrays(tmp_path, threads):
    pattern = {"pattern": "scheme-b", "kappa": 1, "first_year": 1998, "last_year": 2007}
    stock = simulate(truth="mean-reverting", misreporting=pattern).stock
    audit = simstudy.audit(stock, tmp_path, replicates=2, trusted=(1963, 1980), client=threads)
    assert len(audit.tables) == 13
    for name, table in audit.tables.items():
        assert_same_values(table, audit.to_xarray(name))
    for result in (audit, audit.without_knowledge, audit.evidence, *audit.explanations):
        printed(result)
    assert audit.explanations[0].estimate.years == stock.years


@pytest.fixture(scope="module")
def stock():
    return simulate(truth="mean-reverting").stock


def test_a_forecast_is_by_year_and_quantity(stock):
    forecast = diagnostics.forecast(stock, constraints=["f_multiplier=1", "fbar=0.3"], draws=50)
    for name in ("ssb", "catch"):
        found = forecast.to_xarray().sel(quantity=name)
        assert found["year"].values.tolist() == forecast.document["years"]
        for part in ("median", "low", "high"):
            assert found[part].values.tolist() == forecast.document[name][part]
    assert_same_values(forecast.further["catch_options"], forecast.to_xarray("catch_options"))
    ssb = f"2015 fbar=0.3 {forecast.document['ssb']['median'][1]:,.0f} ("
    for words in printed(forecast):
        assert ssb in " ".join(words.split()) and "fan_chart" in words


DIAGNOSTICS = {
    "compare": {"candidates": {"a": {}, "b": {"model": "sam-fixed"}}, "workers": 1},
    "detection": {"replicates": 19},
    "equilibrium": {"replicates": 50},
    "forecast": {"draws": 50},
    "jitter": {"starts": 2, "workers": 1},
    "leave_out": {"workers": 1},
    "profile": {"values": [0, 0.1], "workers": 1},
    "reference_points": {},
    "residuals": {},
    "retrospective": {"peels": 2},
    "sensitivity": {"option": "m_shift", "values": [0, 0.1], "workers": 1},
    "year_effects": {},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(diagnostics.__all__) - {"Diagnostic"}))
def test_every_diagnostic_prints_and_turns_into_arrays(stock, name):
    result = getattr(diagnostics, name)(stock, **DIAGNOSTICS[name])
    for words in printed(result):
        assert stock.name in words and result.finding in " ".join(words.split())
    for table, rows in {"table": result.table, **getattr(result, "further", {})}.items():
        assert_same_values(rows, result.to_xarray(table))
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in result.figures.values())
