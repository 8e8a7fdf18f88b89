"""Writing a study's tables, figures and self-contained page."""

import base64
import json
import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from simstudy.analysis.comparison import scenario_names, tables
from simstudy.analysis.results import Results
from simstudy.errors import InputError
from simstudy.plots import study as draw
from simstudy.plots.style import encoded
from simstudy.plugins.estimate import Status
from simstudy.reporting.findings import findings, self_test_verdict
from simstudy.reporting.text import comparison_table, completeness, select, to_csv, with_error
from simstudy.store.cube import Cube

_MOST_TABLE_ROWS = 400


@dataclass(frozen=True)
class _Plan:
    """`most` is how many scenarios the figure can show."""

    name: str
    caption: str
    make: Callable[[], Figure]
    most: int = draw.MOST_SCENARIOS


def write_report(cube: Cube, results: Results) -> None:
    output, all_tables = cube.output, tables(results)
    scenario_count = scenario_names(results, results.summary).nunique()
    with output.lock("report"):
        for name, table in all_tables.items():
            if name == "summary" or len(table):
                output.write(
                    "summary.csv" if name == "summary" else f"tables/{name}.csv",
                    to_csv(table).encode(),
                )
            else:
                output.remove(f"tables/{name}.csv")
        figures = []
        for plan in _plans(cube, results):
            try:
                files = encoded(plan.make())
            except InputError:
                continue  # The study has no such results.
            for suffix, content in files.items():
                output.write(f"figures/{plan.name}.{suffix}", content)
            cut = f" It shows {plan.most} of the {scenario_count} scenarios." * (
                scenario_count > plan.most
            )
            figures.append(
                {"caption": plan.caption + cut, "png": base64.b64encode(files["png"]).decode()}
            )
        output.write("report.html", _page(cube, results, all_tables, figures).encode())


def _plans(cube: Cube, results: Results) -> Iterator[_Plan]:
    """File names are ours alone, so that no label of a user's becomes a path."""
    dots, lines = partial(draw.by_scenario, results), partial(draw.by_year, results)
    has = set(zip(results.summary["metric"], results.summary["quantity"], strict=True))
    study, rows = results.study, draw.MOST_ROWS
    is_about_intervals = study["verdict"] or study["interval_thresholds"]
    if is_about_intervals:
        yield _Plan(
            "recovery", "The mean estimate against the truth.", partial(lines, "estimate"), rows
        )
        yield _Plan("bias_by_year", "Bias by year.", partial(lines, "bias"), rows)
        for quantity, words in (("ssb", "SSB"), ("fbar", "Fbar")):
            caption = (
                f"The 95% intervals for {words}: how often they hold the truth, "
                "their bias in standard errors, and their mean standard error."
            )
            yield _Plan(
                f"intervals_{quantity}",
                caption,
                partial(draw.interval_quality, results, quantity),
                rows,
            )
        yield _Plan(
            "parameters",
            "Recovery of the parameters. Bars span 95% of single estimates.",
            partial(draw.parameter_recovery, results),
            1,
        )
    if is_about_intervals and len(results.labels["estimator"]) == 1:
        return
    at_age = ("catch_at_age", "f_at_age", "n_at_age", "ssb")
    quantities = at_age if ("mape", "n_at_age") in has else ("ssb", "fbar", "recruitment", "catch")
    yield _Plan("mape", "Mean absolute error over the evaluation years.", dots)
    yield _Plan(
        "error_by_year", "Mean absolute error by year.", partial(lines, "mape", quantities), rows
    )
    if not is_about_intervals:
        yield _Plan("bias_by_year", "Bias by year.", partial(lines, "bias", quantities), rows)
    if study["periods"]:
        for metric, words in (("relative_bias", "bias"), ("relative_rmse", "RMSE")):
            yield _Plan(
                f"{metric}_catch",
                f"Relative {words} of catch, by period.",
                partial(dots, metric, ["catch"]),
            )
    yield _Plan(
        "detection",
        "The detection statistic by year, and the level that flags a year.",
        partial(lines, "detection", [""]),
        rows,
    )
    yield _Plan(
        "scale_error", "Error of the catch scale by year.", partial(lines, "mape", ["scale"]), rows
    )
    yield _Plan(
        "scale_against_error",
        "Error of the catch scale against the errors that matter.",
        partial(draw.scale_against_error, results),
        rows,
    )
    yield _Plan(
        "example_scale",
        "The catch scale in the first replicate, with 95% intervals.",
        partial(draw.example_scale, results, cube),
        rows,
    )
    yield _Plan(
        "mohn_rho",
        "Mean retrospective error.",
        partial(dots, "mohn_rho", ["ssb", "fbar", "recruitment"]),
    )
    yield _Plan(
        "advice",
        "Error of the F40% catch advice.",
        partial(dots, ["advice_error", "advice_error_median", "advice_mape"]),
    )
    if len(results.labels["estimator"]) > 1:
        yield _Plan(
            "regret",
            "How far each estimator's MAPE lies above the best one's in the same scenario.",
            partial(draw.regret, results),
        )


def _readable(results: Results, table: pd.DataFrame, decimals: int = 1) -> pd.DataFrame:
    """With one column for the scenario, and each value beside its error."""
    table = table.copy()
    if "operating_model" in table:
        table.insert(0, "scenario", scenario_names(results, table))
        table = table.drop(columns=[name for name in results.factors if name != "estimator"])
    if "mcse" in table:
        table["value"] = [
            with_error(v, e, decimals)
            for v, e in zip(table["value"], table.pop("mcse"), strict=True)
        ]
    return table


def _wide(
    results: Results, table: pd.DataFrame, across: list[str], decimals: int = 1
) -> pd.DataFrame:
    table = _readable(results, table, decimals)
    table["column"] = [" ".join(map(str, row)).strip() for row in table[across].to_numpy()]
    index = [
        name
        for name in ("scenario", "estimator", "interval")
        if name in table and name not in across
    ]
    wide = table.pivot_table("value", index, "column", aggfunc="first", sort=False, fill_value="")
    return wide.reset_index()


def _sections(
    results: Results, all_tables: dict[str, pd.DataFrame]
) -> Iterator[tuple[str, pd.DataFrame]]:
    summary, wide = results.summary, partial(_wide, results)
    if "interval" in summary:
        for metric, words, decimals in (
            ("coverage", "Mean coverage of 95% intervals", 3),
            ("coverage_msd", "Mean squared deviation of yearly coverage from 0.95", 5),
        ):
            yield words, wide(select(summary, metric=metric, interval=None), ["quantity"], decimals)
    summary = select(summary, period=None).drop(columns="interval", errors="ignore")
    if "period" in summary:
        for metric, words in (
            ("relative_bias", "Relative bias by period, %"),
            ("relative_rmse", "Relative RMSE by period, %"),
        ):
            yield (
                words,
                wide(
                    select(summary, metric=metric, quantity=["catch", "ssb"], period=None),
                    ["quantity", "period"],
                ),
            )
    yield (
        "Rho-adjusted estimates outside the 90% interval, %",
        wide(select(summary, metric="rho_adjusted_outside"), ["quantity"]),
    )
    yield "Chosen by AIC, %", wide(select(summary, metric="aic_choice"), ["estimator"])
    yield (
        "Detection of underreporting, % of years",
        wide(
            select(summary, metric=["detection_hit_rate", "detection_false_alarm_rate"]), ["metric"]
        ),
    )
    yield "Estimators' own statistics", wide(results.statistics, ["statistic"], 2)
    if len(results.labels["estimator"]) > 1:
        scores = ["ssb mape", "advice mape"]
        yield (
            "Ranking by worst case and by greatest regret",
            _readable(results, select(all_tables["ranking"], score=scores)),
        )
        yield (
            "Paired differences in SSB MAPE: the row's estimator less the column's",
            wide(select(results.paired, score="ssb mape"), ["other_estimator"]),
        )
        if len(results.failures):
            yield (
                "MAPE over each estimator's own replicates, and over those on which all converged",
                wide(select(results.complete_cases, score=scores), ["score", "replicates"]),
            )


def _page(
    cube: Cube, results: Results, all_tables: dict[str, pd.DataFrame], figures: list[dict[str, str]]
) -> str:
    study, attributes = results.study, cube.attributes
    command = ["simstudy", "run", attributes["study_source"], "--stock", study["stock"]]
    command += ["--config", study["config"]] * bool(study["config"])
    command += ["--replicates", str(cube.sizes["replicate"]), "--seed", str(study["seed"])]
    command += json.loads(attributes["study_overrides"])
    design = [
        (section.replace("_", " "), label, json.dumps(table, ensure_ascii=False))
        for section in ("operating_models", "estimators")
        for label, table in study[section].items()
    ] + [
        (name, label, json.dumps(level, ensure_ascii=False))
        for name, levels in study["factors"].items()
        for label, level in levels.items()
    ]
    has_results = not results.summary.empty
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined
    )
    return environment.get_template("report.html.jinja").render(
        study=study,
        attributes=attributes,
        replicates=cube.sizes["replicate"],
        completeness=completeness(results),
        is_partial=results.is_partial,
        verdict=self_test_verdict(results) if study["verdict"] and has_results else None,
        findings=findings(results),
        comparison=comparison_table(results),
        failures=_readable(results, results.failures),
        causes=[
            status for status in Status if status > Status.CONVERGED and results.counts[status]
        ],
        figures=figures,
        sections=[(title, table) for title, table in _sections(results, all_tables) if len(table)]
        if has_results
        else [],
        design=pd.DataFrame(design, columns=["factor", "level", "options"]),
        command=shlex.join(command),
        versions=json.loads(attributes["package_versions"]),
        most_rows=_MOST_TABLE_ROWS,
    )
