"""The two or three sentences with which a report opens, and the verdict of a self-test."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from simstudy.errors import listed
from simstudy.fits.choices import (
    estimator_in_scenario,
    is_about_false_alarms,
    is_about_intervals,
    is_misreported,
    leaders,
    named,
    safest,
    worst_case,
)
from simstudy.fits.results import Results, scenario_names, scenario_rows
from simstudy.reporting.monte_carlo import LEAST_REPLICATES, lowest_error, only_a_trial
from simstudy.reporting.numbers import figure_of, with_error
from simstudy.reporting.results import select

# What a self-test must meet.
LEAST_CONVERGED, MOST_MEAN_BIAS, MOST_LAST_YEAR_BIAS, LEAST_COVERAGE = 90.0, 10.0, 25.0, 0.8


@dataclass(frozen=True)
class Verdict:
    """Whether an assessment recovers itself, and each check behind that."""

    passed: bool
    checks: pd.DataFrame
    replicates: int

    @property
    def sentence(self) -> str:
        if self.passed and self.replicates < LEAST_REPLICATES:
            return (
                f"No check fails, but {self.replicates} replicates are too few to say whether the "
                f"assessment recovers itself; run at least {LEAST_REPLICATES}."
            )
        if self.passed:
            return "Yes: the assessment recovers itself."
        failed = self.checks.loc[self.checks["result"] == "fail", "check"].unique()
        return f"No: the assessment does not recover itself. It fails on {'; '.join(failed)}."


def self_test_verdict(results: Results) -> Verdict:
    """A check fails only if it misses its limit by more than twice its Monte Carlo error."""
    checks = []

    def check(
        name: str, rows: pd.DataFrame, limit: float, *, at_least: bool, decimals: int = 1
    ) -> None:
        for _, row in rows.assign(scenario=scenario_names(results, rows)).iterrows():
            miss = limit - row["value"] if at_least else abs(row["value"]) - limit
            passed = miss <= 2 * (0.0 if pd.isna(row["mcse"]) else row["mcse"])
            wanted = f"at least {limit:g}" if at_least else f"within ±{limit:g}"
            result = "pass" if passed else "fail"
            estimator = results.titles.estimator(row["estimator"])
            checks.append(
                (row["scenario"], estimator, name, figure_of(row, decimals), wanted, result)
            )

    summary = results.summary
    check("fits converged, %", select(summary, metric="converged"), LEAST_CONVERGED, at_least=True)
    for quantity, words in (("ssb", "SSB"), ("fbar", "Fbar"), ("recruitment", "recruitment")):
        check(
            f"{words} bias over all years, %",
            select(summary, metric="bias", quantity=quantity),
            MOST_MEAN_BIAS,
            at_least=False,
        )
        check(
            f"{words} coverage",
            select(summary, metric="coverage", quantity=quantity),
            LEAST_COVERAGE,
            at_least=True,
            decimals=2,
        )
    last = select(results.by_year, metric="bias", quantity="ssb")
    check(
        "SSB bias in the last year, %",
        last[last["year"] == last["year"].max()],
        MOST_LAST_YEAR_BIAS,
        at_least=False,
    )
    table = pd.DataFrame(
        checks, columns=["scenario", "estimator", "check", "found", "wanted", "result"]
    )
    replicates = int(select(summary, metric="converged")["n"].min())
    return Verdict(bool((table["result"] == "pass").all()), table, replicates)


def answer(results: Results) -> list[str]:
    if results.summary.empty:
        return ["No fit has a result yet."]
    if results.study["verdict"]:
        return [self_test_verdict(results).sentence, *_recovery(results)]
    if is_about_intervals(results) and (sentences := list(_intervals(results))):
        return sentences
    if is_about_false_alarms(results):
        return [*_false_alarms(results), *islice(_comparison(results), 1)]
    return list(_comparison(results)) or [
        "No fit gave an estimate of spawning stock biomass (SSB), so its error is not known."
    ]


def _recovery(results: Results) -> Iterator[str]:
    if len(rows := scenario_rows(results, "bias", "ssb")):
        row = rows.loc[rows["value"].abs().idxmax()]
        where = f", at worst, by {estimator_in_scenario(results, row)}" if len(rows) > 1 else ""
        yield f"Spawning stock biomass (SSB) is estimated with a bias of {figure_of(row)}%{where}."
        cell = row[list(results.factors)].to_dict()
        for _, coverage in scenario_rows(results, "coverage", "ssb", **cell).iterrows():
            yield f"Its 95% confidence interval holds the truth in {_percent(coverage)}% of years."


def _percent(row: pd.Series) -> str:
    return figure_of(100 * row[["value", "mcse"]].astype(float))


def _intervals(results: Results) -> Iterator[str]:
    rows = scenario_rows(results, "coverage", "ssb")
    if rows.empty:
        return
    row = rows.loc[(rows["value"] - 0.95).abs().idxmax()]
    cell = row[list(results.factors)].to_dict()
    years = select(results.by_year, metric="coverage", quantity="ssb", **cell)
    yield (
        f"In the scenario “{row['scenario']}”, the usual (marginal) 95% confidence interval for "
        f"spawning stock biomass (SSB) holds the truth in {_percent(row)}% of years, and in the "
        f"worst year in {_percent(years.loc[years['value'].idxmin()])}% of replicates."
    )
    others = scenario_rows(results, "coverage", "ssb", interval=None, **cell)
    others = others[others["interval"].isin(["conditional", "bias-corrected"])]
    if len(others):
        shares = (f"{_percent(e)}% for the {e['interval']} interval" for _, e in others.iterrows())
        yield f"Over all years, the same figure is {listed(shares)}."


def _false_alarms(results: Results) -> Iterator[str]:
    rows = scenario_rows(results, "scale_excludes_one").dropna(subset="value").sort_values("value")
    is_hit = is_misreported(results, rows)
    honest, hits = rows[~is_hit], rows[is_hit]
    yield (
        "With honest catch, the 95% confidence interval of the catch scale should exclude 1 in 5% "
        f"of fits; it does so in {figure_of(honest.iloc[0], 0)}% to "
        f"{figure_of(honest.iloc[-1], 0)}%, most often for "
        f"{estimator_in_scenario(results, honest.iloc[-1])}."
    )
    if len(hits):
        yield (
            f"With the misreporting of this study, it does so in {figure_of(hits.iloc[0], 0)}% to "
            f"{figure_of(hits.iloc[-1], 0)}% of fits, least often for "
            f"{estimator_in_scenario(results, hits.iloc[0])}."
        )


def _control(results: Results, honest: pd.DataFrame, worst: pd.Series) -> pd.Series | None:
    """The first honest scenario with the same truth as `worst`, or else the first of all."""
    models = results.study["operating_models"]
    truth = models[worst["operating_model"]].get("truth")
    twins = (
        row for _, row in honest.iterrows() if models[row["operating_model"]].get("truth") == truth
    )
    return next(twins, honest.iloc[0] if len(honest) else None)


def _comparison(results: Results) -> Iterator[str]:
    """What misreporting does to the study's first estimator, and whether another does better."""
    errors = scenario_rows(results, "mape", "ssb")
    if errors.empty:
        return
    worst = worst_case(results, errors)
    of_first = select(errors, estimator=(first := worst["estimator"]))
    levels = {name: worst[name] for name in results.factors[2:]}
    honest = select(of_first[~is_misreported(results, of_first)], **levels).drop(
        worst.name, errors="ignore"
    )
    control = _control(results, honest, worst)
    contrast = "" if control is None else f"{figure_of(control)}% in “{control['scenario']}”, and "
    yield (
        f"{named(results, first)} estimates spawning stock biomass (SSB) with a mean absolute "
        f"error of {contrast}{_with_median(results, worst)} in the scenario “{worst['scenario']}”."
    )
    if (replicates := int(errors["n"].max())) < LEAST_REPLICATES:
        yield only_a_trial(replicates)
        return
    yield from _remedy(results, errors, worst, control)
    yield from safest(results, briefly=True)


def _with_median(results: Results, row: pd.Series) -> str:
    medians = scenario_rows(results, "mape_median", "ssb", **row[list(results.factors)].to_dict())
    return f"{figure_of(row)}%" + "".join(
        f" (median {figure_of(median)}%)" for _, median in medians.iterrows()
    )


def _remedy(
    results: Results, errors: pd.DataFrame, worst: pd.Series, control: pd.Series | None
) -> Iterator[str]:
    for best, rivals in leaders(results):
        if best["scenario"] != worst["scenario"]:
            continue
        if best["estimator"] == worst["estimator"]:
            yield "There, no other estimator of the study has a lower error."
        elif not lowest_error(select(rivals, estimator=worst["estimator"])):
            yield (
                f"There, {named(results, best['estimator'])} has the lowest mean error, "
                f"{figure_of(best)}%, but {best['n']} replicates do not show that it is better."
            )
        else:
            scenario = [] if control is None else control["scenario"]
            cost = select(errors, scenario=scenario, estimator=best["estimator"])
            yield (
                f"There, {named(results, best['estimator'])} lowers that error to "
                f"{figure_of(best)}%"
                + "".join(
                    f"; in “{row['scenario']}”, its error is {figure_of(row)}%"
                    for _, row in cost.iterrows()
                )
                + "".join(_harm_to_honest_catch(results, errors, best, worst, control))
                + "."
            )


def _harm_to_honest_catch(
    results: Results,
    errors: pd.DataFrame,
    remedy: pd.Series,
    worst: pd.Series,
    control: pd.Series | None,
) -> Iterator[str]:
    """Name the further scenario of honest catch, such as a rival cause, where it harms most."""
    honest = errors[~is_misreported(results, errors)]
    both = select(honest, estimator=remedy["estimator"]).merge(
        select(honest, estimator=worst["estimator"]), on="scenario", suffixes=("", "_before")
    )
    both = both.assign(harm=both["value"] - both["value_before"]).query("harm > 0")
    if len(both) and control is not None:
        row = both.loc[both["harm"].idxmax()]
        if row["operating_model"] != control["operating_model"]:
            yield (
                f"; in “{row['scenario']}”, its error is {figure_of(row)}%, against "
                f"{with_error(row['value_before'], row['mcse_before'])}% for "
                f"{named(results, worst['estimator'])}"
            )


def answer_across(runs: Mapping[str, Results]) -> Iterator[str]:
    errors = {name: scenario_rows(results, "mape", "ssb") for name, results in runs.items()}
    worst = {name: rows.loc[rows["value"].idxmax()] for name, rows in errors.items() if len(rows)}
    if not worst:
        return
    order = sorted(worst, key=lambda name: worst[name]["value"])
    low, high = order[0], order[-1]
    yield (
        "The largest mean absolute error of spawning stock biomass (SSB) is "
        f"{figure_of(worst[high])}%, in the run “{high}”, for "
        f"{estimator_in_scenario(runs[high], worst[high])}"
        + (f"; in the run “{low}”, none is above {figure_of(worst[low])}%" if low != high else "")
        + "."
    )
    # For each scenario, the estimator that is clearly best in each run, if one is.
    winners: dict[str, list[str]] = {}
    for results in runs.values():
        for best, rivals in leaders(results):
            winner = named(results, best["estimator"]) if lowest_error(rivals) else ""
            winners.setdefault(best["scenario"], []).append(winner)
    if not winners:
        return
    counts = Counter(winner for of_scenario in winners.values() for winner in of_scenario)
    total, unsure = counts.total(), counts.pop("", 0)
    if not counts:
        yield "In no run and scenario do the replicates show which estimator estimates SSB best."
        return
    tally = listed(f"by {name} in {count}" for name, count in counts.most_common())
    yield (
        f"Of the {total} combinations of run and scenario, SSB is estimated best {tally}"
        + (f"; in {unsure}, the replicates do not tell" if unsure else "")
        + "."
    )
    decided = {s: set(filter(None, e)) for s, e in winners.items() if sum(map(bool, e)) > 1}
    if split := [f"“{scenario}”" for scenario, names in decided.items() if len(names) > 1]:
        yield f"The best estimator differs between runs in {listed(split, 4)}."
    elif decided:
        yield "Wherever two runs show a best estimator for one scenario, it is the same one."
