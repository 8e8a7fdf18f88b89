import csv
import os
import re
import shutil
import subprocess
from contextlib import suppress

import pytest

import simstudy
from simstudy.bundled import bundled_studies
from simstudy.fits.figures import figure_plans
from simstudy.store.output import Output
from simstudy.store.ownership import stored_cube
from tests.factorials import assert_legible
from tests.toy_plugins import Flat, Scaled, Troubled

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")
SCRIPT, FORMULA, MATHS = "<script>document.title='ran'</script>", "=1+1", r"../$\frac{$_"


@pytest.fixture(scope="module")
def output(tmp_path_factory, threads):
    output = tmp_path_factory.mktemp("report")
    study = {
        "title": SCRIPT,
        "stock": "north-sea-cod",
        "replicates": 3,
        "operating_models": {SCRIPT: {"truth": {"kind": Flat}}, MATHS: {"truth": {"kind": Flat}}},
        "estimators": {
            FORMULA: {"model": Scaled, "factor": [1.0, 1.5]},
            MATHS: {"model": Troubled},
        },
    }
    simstudy.run(study, output, client=threads, progress=False)
    simstudy.report(output)
    return output


def test_labels_stay_text_and_the_page_stands_alone(output):
    page = (output / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert "http" not in page.replace("http-equiv", "").split("base64")[0]
    assert "ZeroDivisionError: on purpose" in page
    with (output / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == [
        "operating_model",
        "estimator",
        "factor",
        "metric",
        "quantity",
        "value",
        "mcse",
        "n",
        "failed",
    ]
    assert {row["estimator"] for row in rows} == {f"'{FORMULA}", MATHS}
    assert {path.name for path in output.glob("figures/mape.*")} == {"mape.png", "mape.pdf"}


def in_a_browser(page, folder):
    """The page as Chromium has it on a laptop's screen."""
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("no Chromium is on the PATH")
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--window-size=1366,768",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    arguments = [browser, *flags, f"--user-data-dir={folder}", "--dump-dom", page.as_uri()]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=120).stdout


MEASURE = """<script>onload = () => {
  for (const part of document.querySelectorAll("details")) part.open = true;
  const boxes = [document.documentElement, ...document.querySelectorAll(".table")];
  const beyond = Math.max(...boxes.map(box => box.scrollWidth - box.clientWidth));
  const tallest = Math.max(...[...document.images].map(image => image.height));
  document.title = `beyond ${beyond}, tallest ${tallest}`;
}</script>"""


@pytest.mark.slow
def test_the_page_of_200_cells_fits_a_laptops_screen(tmp_path, threads):
    window = {"pattern": "fixed", "high": {"factor": "high"}, "last_years": {"factor": "years"}}
    study = {
        "stock": "north-sea-cod",
        "replicates": 10,
        "factors": {"high": [2, 3, 4, 6, 10], "years": [3, 5, 8, 10, 15]},
        "operating_models": {
            f"Unreported catch of the pattern {name}": {
                "truth": {"kind": Flat},
                "misreporting": window | {"pattern": name},
            }
            for name in ("fixed", "uniform", "ramp", "scheme-a")
        },
        "estimators": {
            "The catch as it was reported": {"model": Scaled},
            "The catch raised by a fifth in every year": {"model": Scaled, "factor": 1.2},
        },
    }
    simstudy.run(study, output := tmp_path / "out", client=threads, progress=False)
    results = simstudy.report(output)
    # The page forbids scripts, so a copy without that rule measures itself.
    page = re.sub("<meta http-equiv[^>]+>", MEASURE, (output / "report.html").read_text("utf-8"))
    (copy := tmp_path / "copy.html").write_text(page, "utf-8")
    found = re.search(
        r"<title>beyond (\d+), tallest (\d+)", in_a_browser(copy, tmp_path / "profile")
    )
    assert int(found[1]) == 0 and 300 < int(found[2]) < 700
    for plan in figure_plans(stored_cube(Output(output)), results):
        with suppress(simstudy.InputError):
            assert_legible(plan.make(), screen=(14.5, 8))


def test_a_browser_shows_the_page(output, tmp_path):
    page = in_a_browser(output / "report.html", tmp_path)
    assert "<title>&lt;script&gt;" in page
    assert page.count("<img") == len(list(output.glob("figures/*.png"))) > 2


def test_plot_functions_return_figures_whose_colours_follow_the_estimator(output):
    results = simstudy.results(output)
    lines, dots = (
        simstudy.plots.by_year(results, "bias"),
        simstudy.plots.by_scenario(results, "mape"),
    )
    assert lines.axes[0].get_ylabel() == "Bias (%)"
    first, second = (
        [h.get_color() for h in figure.legends[0].legend_handles] for figure in (lines, dots)
    )
    assert first == second


@pytest.mark.slow
def test_each_kind_of_interval_has_its_finding(tmp_path, threads):
    simstudy.run("coverage", tmp_path, replicates=2, client=threads, progress=False)
    simstudy.report(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    for kind in ("marginal", "conditional", "bias-corrected"):
        assert f"The {kind} 95% interval for SSB has its lowest coverage" in page


@pytest.mark.slow
@pytest.mark.parametrize("name", list(bundled_studies()))
def test_every_bundled_study_reaches_its_report(name, tmp_path, threads):
    simstudy.run(name, tmp_path, replicates=1, client=threads, progress=False)
    simstudy.report(tmp_path)
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") > 2
