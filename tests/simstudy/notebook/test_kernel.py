"""The worked notebook, and figures and progress, in a real Jupyter kernel."""

import re

import nbformat
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

from tests.printed import MOST_HTML, MOST_TEXT
from tests.support import ROOT, toy_study

NOTEBOOK = ROOT / "docs/examples/notebook.ipynb"


def executed(notebook, folder):
    """Its cells of code after a run, in which any error is raised."""
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        assert not re.search("Warning|Traceback|IProgress", written(cell)), cell.source
    return cells


def written(cell):
    return "".join(output.text for output in cell.outputs if output.output_type == "stream")


def shown(cell):
    return [output.data for output in cell.outputs if "data" in output]


def images(cell):
    return sum(any(kind.startswith("image/") for kind in data) for data in shown(cell))


def test_the_worked_notebook_is_valid_and_has_no_outputs():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@pytest.mark.slow
def test_the_worked_notebook_runs_and_shows_each_result_once_and_briefly(tmp_path):
    cells = {cell.id: cell for cell in executed(nbformat.read(NOTEBOOK, as_version=4), tmp_path)}
    assert not cells.pop("imports").outputs
    for name, cell in cells.items():
        (data,) = shown(cell)
        is_figure = re.match(r"plots\.|\w+\.figures\[", cell.source.splitlines()[-1])
        assert set(data) == {"text/plain", "image/png" if is_figure else "text/html"}, name
        assert len(data["text/plain"]) < MOST_TEXT and len(data.get("text/html", "")) < MOST_HTML
        assert tmp_path.name not in data.get("text/html", ""), name
    for name in ("run", "audit", "own-run"):
        assert re.search(r"100%.* (\d+)/\1 .* 0 failed", written(cells[name])), name
    assert "60 of 60 fits converged" in shown(cells["own-run"])[0]["text/html"]
    assert "Is it the catch? There is strong evidence" in shown(cells["audit"])[0]["text/html"]


@pytest.mark.slow
def test_a_figure_shows_once_whatever_the_state_of_pyplot(tmp_path):
    draw = "plots.status(stock, estimate)"
    sources = {
        f"""
import sys
sys.path.append({str(ROOT)!r})
from simstudy import fit, plots
from tests.support import small_stock
from tests.toy_plugins import Scaled
estimate = fit(stock := small_stock(), Scaled)
{draw}""": 1,
        f"figure = {draw}": 0,
        "display(figure);": 1,
        f"import matplotlib.pyplot as plt\n{draw}": 1,
        "plt.plot([1, 2]);": 1,
        draw: 1,
        f"%matplotlib inline\n{draw}": 1,
        f"other = {draw}": 0,
        "import pickle\npickle.loads(pickle.dumps(figure))": 1,
        f"%matplotlib agg\n{draw}": 1,
    }
    cells = executed(new_notebook(cells=list(map(new_code_cell, sources))), tmp_path)
    assert list(map(images, cells)) == list(sources.values())


@pytest.mark.slow
@pytest.mark.parametrize("widgets", ["import ipywidgets", "sys.modules['ipywidgets'] = None"])
def test_the_bar_moves_while_a_study_runs(widgets, tmp_path):
    toy_study(tmp_path, 4, '[estimators.b]\nmodel = "toys.py:Scaled"\nseconds = 0.6')
    source = f"import sys, simstudy\n{widgets}\ncube = simstudy.run('study.toml', 'out', workers=1)"
    (cell,) = executed(new_notebook(cells=[new_code_cell(source)]), tmp_path)
    counts = set(map(int, re.findall(r"\r.*? (\d+)/16 ", written(cell))))
    assert {0, 16} < counts and not shown(cell)
