"""Writing a study's tables, figures and page."""

import base64
from collections.abc import Callable, Iterator

from matplotlib.figure import Figure

from simstudy.analysis.any_study import AnyResults, tables_of
from simstudy.analysis.closed_loop.results import LoopResults
from simstudy.analysis.comparison import scenario_names
from simstudy.analysis.results import Results
from simstudy.errors import InputError
from simstudy.plots.style import encoded
from simstudy.reporting.figures import OF_A_METRIC, figure_plans
from simstudy.reporting.loop_page import loop_figures, render_loop_page
from simstudy.reporting.page import render_page
from simstudy.reporting.safe_csv import to_csv
from simstudy.store.cube import Cube
from simstudy.store.output import Output

Plans = Iterator[tuple[str, Callable[[], Figure], str]]


def write_report(cube: Cube, results: AnyResults) -> str:
    """Return the name of the page."""
    output, all_tables = cube.output, tables_of(results)
    with output.lock("report"):
        for name, table in all_tables.items():
            if name == "summary" or len(table):
                output.publish(
                    "summary.csv" if name == "summary" else f"tables/{name}.csv",
                    to_csv(table).encode(),
                )
            else:
                output.withdraw(f"tables/{name}.csv")
        if isinstance(results, LoopResults):
            plans = list(loop_figures(results))
            # A study that has grown has other fan charts.
            for name in output.names("figures"):
                if name.startswith("fans") and name.split(".")[0] not in [p[0] for p in plans]:
                    output.withdraw(f"figures/{name}")
            page = render_loop_page(cube, results, _published(output, iter(plans)))
        else:
            for name in output.names("figures"):
                metric = name.removeprefix(OF_A_METRIC).partition(".")[0]
                if name.startswith(OF_A_METRIC) and metric not in results.metrics:
                    output.withdraw(f"figures/{name}")
            figures = _published(output, _plans(cube, results))
            page = render_page(cube, results, all_tables, figures)
        return output.publish("report.html", page.encode())


def _plans(cube: Cube, results: Results) -> Plans:
    count = scenario_names(results, results.summary).nunique()
    for plan in figure_plans(cube, results):
        cut = f" It shows {plan.most} of the {count} scenarios." * (count > plan.most)
        yield plan.name, plan.make, plan.caption + cut


def _published(output: Output, plans: Plans) -> list[dict[str, str]]:
    figures = []
    for name, make, caption in plans:
        try:
            files = encoded(make())
        except InputError:
            continue  # The study has no such results.
        for suffix, content in files.items():
            output.publish(f"figures/{name}.{suffix}", content)
        figures.append({"caption": caption, "png": base64.b64encode(files["png"]).decode()})
    return figures
