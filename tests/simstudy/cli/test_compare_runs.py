import io
import shutil

import pandas as pd
import pytest

import simstudy
from simstudy.runner.preparation import prepare_cube
from simstudy.store.output import Output
from simstudy.study.loading import load_study
from tests.loops import cod, document
from tests.toy_plugins import Flat, Scaled

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


def study(low, high, **model):
    return {
        "stock": "north-sea-cod",
        "replicates": 10,
        "operating_models": {"calm": {"truth": {"kind": Flat}, **model}},
        "estimators": {
            "low": {"model": Scaled, "factor": low},
            "high": {"model": Scaled, "factor": high},
        },
    }


@pytest.fixture(scope="module")
def runs(tmp_path_factory, threads):
    folder = tmp_path_factory.mktemp("runs")
    studies = {
        "cod": study(1, 1.5, title="Calm seas"),
        "=hake": study(0.4, 1),
        "grown": study(1, [1.5, 2]) | {"periods": {"early": [1970, 1980]}},
    }
    for name, each in studies.items():
        simstudy.run(each, folder / name, client=threads, progress=False)
    for name, replicates in (("loop", 2), ("longer", 3)):
        options = {"replicates": replicates, "client": threads, "progress": False}
        simstudy.run(document(years=replicates), folder / name, stock=cod(), **options)
    return folder


def test_the_table_holds_every_row_of_every_run(runs, call, tmp_path):
    names = ["cod", "=hake", "grown"]
    status, out, _ = call("compare-runs", *(runs / n for n in names), "--output", tmp_path, "--csv")
    assert status == 0 and out == (tmp_path / "summary.csv").read_text("utf-8")
    table = pd.read_csv(io.StringIO(out)).fillna({"quantity": ""})
    assert list(table)[:5] == ["run", "operating_model", "estimator", "factor", "period"]
    for name, shown in zip(names, ["cod", "'=hake", "grown"], strict=True):
        own, rows = simstudy.summary(runs / name), table[table["run"] == shown]
        pd.testing.assert_frame_equal(
            rows[list(own)].reset_index(drop=True), own, check_dtype=False
        )
    assert table.query("run == 'cod'")["factor"].isna().all()
    assert set(table.query("run == 'cod'")["period"]) == {"all"}


def test_the_report_says_where_the_runs_disagree_and_differ(runs, call, tmp_path):
    arguments = runs / "cod", runs / "=hake", "--names", "<Cod>", "Hake", "--output", tmp_path
    status, out, said = call("compare-runs", *arguments)
    assert status == 0
    starred = [line.split()[:3] for line in out.splitlines()[1:5] if " *" in line]
    assert starred == [["<Cod>", "calm", "low"], ["Hake", "calm", "high"]]
    assert "warning: the runs differ in the options of the estimator “low”" in said
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The best estimator differs between runs in “Calm seas”" in page
    assert "in the run “Hake”, for “low”" in page
    assert (
        "<Cod>" not in page and page.count("<img") == len(list(tmp_path.glob("figures/*.png"))) == 3
    )


def test_closed_loops_replace_an_earlier_comparison(runs, call, tmp_path):
    assert call("compare-runs", runs / "cod", runs / "grown", "--output", tmp_path)[0] == 0
    status, out, said = call("compare-runs", runs / "loop", runs / "longer", "--output", tmp_path)
    assert status == 0 and "Prob3" in out
    assert "the number of managed years: 2 in loop; 3 in longer" in said
    assert [path.name for path in tmp_path.glob("figures/*.png")] == ["risk.png"]


@pytest.mark.parametrize("document", [study(1, 1.5), document()], ids=["fits", "loop"])
def test_runs_without_results_are_called_unfinished(call, tmp_path, document):
    folders = tmp_path / "a/run", tmp_path / "b/run"
    for folder in folders:
        prepare_cube(Output(folder), load_study(document, stock=cod(), replicates=2))
    assert call("compare-runs", *folders, "--output", tmp_path / "out")[0] == 0
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert page.count("is not finished") == 2 and "No run has a result to compare" in page


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["cod"], "at least two runs"),
        (["cod", "./cod/"], "given twice"),
        (["cod", "absent"], "absent"),
        (["cod", "loop"], "cod is a study of single fits, but loop is a closed"),
        (["cod", "grown", "--names", "a"], "2 runs, but 1 name"),
        (["cod", "grown", "--names", "a", "a"], "a name of its own"),
        (["cod", "grown", "--output", "cod"], "cod: it holds other results"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(
    runs, call, tmp_path, monkeypatch, arguments, words
):
    for name in ("cod", "grown", "loop"):
        shutil.copytree(runs / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    status, out, said = call("compare-runs", *arguments)
    assert (status, out) == (2, "") and words in said
    assert set(tmp_path.rglob("*")) == before
