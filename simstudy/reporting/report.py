"""Writing a study's tables, figures and page."""

from simstudy.analysis.any_study import AnyResults, tables_of
from simstudy.closed_loop.results import LoopResults
from simstudy.reporting.figures import OF_A_METRIC, figure_plans
from simstudy.reporting.loop_page import loop_figures, render_loop_page
from simstudy.reporting.page import render_page
from simstudy.reporting.pictures import publish_figures
from simstudy.reporting.private_paths import without_paths
from simstudy.reporting.safe_csv import to_csv
from simstudy.store.cube import Cube


def write_report(cube: Cube, results: AnyResults) -> str:
    """Write the tables, the figures and the page, and return the name of the page."""
    output = cube.output
    with output.lock("report"):
        for name, table in tables_of(results).items():
            if name == "failures":
                table = table.assign(example=table["example"].map(without_paths))
            if name == "summary" or len(table):
                output.publish(
                    "summary.csv" if name == "summary" else f"tables/{name}.csv",
                    to_csv(table).encode(),
                )
            else:
                output.withdraw(f"tables/{name}.csv")
        plans = list(
            loop_figures(results)
            if isinstance(results, LoopResults)
            else figure_plans(cube, results)
        )
        # A study that has changed may have other metrics, or other fan charts.
        planned = {plan.name for plan in plans}
        for name in output.names("figures"):
            if name.startswith((OF_A_METRIC, "fans")) and name.split(".")[0] not in planned:
                output.withdraw(f"figures/{name}")
        pictures = publish_figures(output, plans)
        if isinstance(results, LoopResults):
            page = render_loop_page(cube, results, pictures)
        else:
            page = render_page(cube, results, pictures)
        return output.publish("report.html", page.encode())
