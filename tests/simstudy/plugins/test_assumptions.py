"""What any estimator can be told: a configuration, fewer surveys, and known catch scales."""

import json
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

import simstudy
from simstudy import Estimate, InputError, diagnostics
from simstudy.files.sam.cfg_option import Config
from simstudy.files.sam.writer import configuration_text
from simstudy.plugins.assessment import Assessment
from simstudy.protocols.estimator import Request
from tests.support import SHARED, built_in, cli, reference, shared, simulate, slow_cases


@cache
def cod():
    return simulate(truth="mean-reverting").stock


def assumed(stock, **options):
    return Assessment.of(options).assumptions.applied_to(stock)


@pytest.mark.parametrize(
    ("survey", "nll"), [("IBTS_Q1_gam", 251.44614), ("IBTS_Q3_gam", 281.68700), (3, 281.68700)]
)
def test_cod_without_a_survey_has_sams_likelihood(survey, nll):
    estimate = simstudy.fit(shared("stocks/north-sea-cod"), options={"without_surveys": [survey]})
    assert estimate.converged and estimate.nll == pytest.approx(nll, abs=1e-5)


def test_the_keys_of_the_remaining_fleets_are_renumbered():
    _, left = assumed(cod(), without_surveys=["Q1"]).configuration.fleets
    assert (left.catchability_keys, left.sd_keys) == ((0, 1, 2, 2), (1, 1, 1, 1))


def test_options_that_list_the_surveys_in_order_stay_with_their_surveys():
    def keys(**options):
        assessment = Assessment.of({"model": "perreault", **options})
        stock = assessment.assumptions.to_fit(
            simstudy.read_stock(shared("stocks/grand-bank-plaice"))
        )
        labels = (key.partition("[")[2] for key in assessment.estimator.parameter_keys(stock))
        return [label for label in labels if label.startswith(stock.surveys[-1].name)]

    assert keys(without_surveys=2) == keys()


@pytest.mark.slow
def test_a_year_that_only_the_lost_survey_reached_has_no_estimate(tmp_path):
    stock = simstudy.read_stock(shared("stocks/north-sea-cod-2018"))
    (late,) = (survey.name for survey in stock.surveys if survey.years.stop == stock.years.stop)
    options = {"without_surveys": [late]}
    estimate = simstudy.fit(stock, options=options, peels=2, interval_thresholds=(0.1,))
    simstudy.write_stock(assumed(stock, **options).cut(stock.years[:-1]), tmp_path / "short")
    expected = simstudy.fit(tmp_path / "short", peels=2)
    for found, short in zip((estimate, *estimate.peels), (expected, *expected.peels), strict=True):
        np.testing.assert_allclose(
            found.quantities["ssb"], [*short.quantities["ssb"], np.nan], rtol=1e-4
        )
    for name in ("residuals", "retrospective", "reference_points"):
        assert len(getattr(diagnostics, name)(stock, options=options).table)
    varied = diagnostics.sensitivity(stock, option="without_surveys", values=[[], late], workers=1)
    full = simstudy.fit(stock).quantities["ssb"]
    assert varied.table["last_ssb"].tolist() == pytest.approx(
        [full[-2], estimate.quantities["ssb"][-2]]
    )
    constraints = ["f_multiplier=1"] * 3
    found, short = (
        diagnostics.forecast(data, options=own, constraints=constraints).table
        for data, own in ((stock, options), (tmp_path / "short", {}))
    )
    # The later weights differ, since the lost survey's year has its own.
    is_alike = (found["year"] == stock.catch_years[-1]) | found["quantity"].isin(
        ["fbar", "recruitment"]
    )
    np.testing.assert_allclose(found["median"][is_alike], short["median"][is_alike], rtol=1e-3)


@pytest.mark.parametrize("name", ["default", *slow_cases("unstructured", "constant-recruitment")])
def test_a_configuration_file_gives_sams_fit_of_it(name):
    folder, variant = shared("stocks/north-sea-cod"), f"stocks/north-sea-cod/variants/{name}"
    estimate = simstudy.fit(folder, options={"config": str(shared(f"{variant}.cfg"))})
    assert estimate.nll == pytest.approx(reference(f"{variant}.json")["nll"], abs=1e-4)


def test_single_entries_are_those_of_an_edited_file(tmp_path):
    text = configuration_text(cod())
    edited = text.replace("$corFlag\n0", "$corFlag\n2").replace("\n0 1 1 1 1 1", "\n0 1 1 2 2 2")
    (tmp_path / "edited.cfg").write_text(edited.replace("$fbarRange\n4 6", "$fbarRange\n2 3"))
    (tmp_path / "own.cfg").write_text(text)
    entries = {"corFlag": 2, "keyVarLogN": [0, 1, 1, 2, 2, 2]}
    found = {
        assumed(cod(), config=config).configuration
        for config in (entries, tmp_path / "edited.cfg", {"file": tmp_path / "own.cfg", **entries})
    }
    (settings,) = found
    assert (settings.f_correlation, settings.n_sd_keys[-1], settings.fbar_ages) == (
        "ar1",
        2,
        (4, 6),
    )


def test_a_configuration_may_be_for_all_the_fleets_or_for_those_that_are_left(tmp_path):
    rival = assumed(cod(), config={"fracMixObs": [0, 0, 0.1]})
    fewer = assumed(rival, without_surveys=["Q1"])
    for name, stock in (("all.cfg", rival), ("fewer.cfg", fewer)):
        (tmp_path / name).write_text(configuration_text(stock))
        found = assumed(cod(), config=tmp_path / name, without_surveys=["Q1"])
        assert found.digests() == fewer.digests()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "path",
    [*sorted(SHARED.glob("stocks/*")), *slow_cases(*sorted(SHARED.glob("fits/*.[Rr][Dd]*")))],
)
def test_restating_one_entry_leaves_every_real_configuration_as_it_is(path):
    stock = simstudy.read_stock(path)
    restated = Config.from_option({"fracMixF": stock.configuration.f_heavy_tail})
    assert restated.applied_to(stock).digests() == stock.digests()


@pytest.mark.slow
def test_a_truth_is_simulated_under_its_configuration_and_estimators_are_not_told():
    stock = simstudy.read_stock(shared("stocks/north-sea-cod"))

    def correlation_of_f_steps(config):
        data = simulate(stock, truth={"kind": "mean-reverting", "config": config})
        assert data.stock.configuration == stock.configuration
        steps = np.diff(np.log(data.quantities["f_at_age"]), axis=0)
        return np.corrcoef(steps[:, 1], steps[:, 2])[0, 1]

    assert correlation_of_f_steps({"corFlag": 2}) > 0.7 > 0.4 > correlation_of_f_steps("own")


def test_a_plug_in_keeps_an_option_of_its_own_that_is_named_config():
    @dataclass
    class Outside:
        config: str

        def fit(self, stock):
            return Estimate(message=self.config)

    assert Assessment.of({"model": Outside, "config": "x.ini"})(cod(), Request()).message == "x.ini"


def test_known_scales_undo_the_same_table_of_misreporting(tmp_path):
    rows = (
        f"{year},{age},{1 + (year - 2004) / age}" for year in range(2005, 2015) for age in (1, 3)
    )
    (file := tmp_path / "scales.csv").write_text("\n".join(["year,age,scale", *rows]))
    data = simulate(truth="mean-reverting", misreporting={"pattern": "table", "file": str(file)})
    np.testing.assert_allclose(data.quantities["scale"][-1], [11, 1, 1 + 10 / 3, 1, 1, 1])
    np.testing.assert_allclose(
        data.stock.catch.values * data.quantities["scale"], cod().catch.values
    )
    corrected, honest = (
        simstudy.fit(data.stock, options={"known_scales": file}),
        simstudy.fit(cod()),
    )
    for name in ("ssb", "catch"):
        np.testing.assert_allclose(corrected.quantities[name], honest.quantities[name], rtol=1e-6)
    np.testing.assert_allclose(corrected.quantities["scale"], data.quantities["scale"])


@pytest.mark.slow
def test_known_scales_by_fleet_undo_that_fleets_misreporting(tmp_path):
    (file := tmp_path / "scales.csv").write_text("year,fleet,scale\n2013,2,3\n2014,2,2\n")
    stock, table = built_in("two-fleet-cod"), {"pattern": "table", "file": str(file)}
    data, honest = (
        simulate(stock, truth="mean-reverting", misreporting=p) for p in (table, "none")
    )
    corrected = simstudy.fit(data.stock, options={"known_scales": file})
    assert corrected.nll == pytest.approx(simstudy.fit(honest.stock).nll, abs=1e-6)
    np.testing.assert_allclose(corrected.quantities["fleet_scale"], data.quantities["fleet_scale"])
    total = honest.stock.catch.values / data.stock.catch.values
    np.testing.assert_allclose(corrected.quantities["scale"], total)


@pytest.mark.parametrize(
    "pattern", ["fixed", "uniform", "ramp", "random-walk", "ar1", "by-age", "scheme-a", "scheme-b"]
)
def test_every_pattern_takes_ages_and_keeps_its_draws_at_them(pattern):
    every, some = (
        simulate(misreporting={"pattern": pattern, "ages": ages}).quantities["scale"]
        for ages in ([], [1, 2])
    )
    np.testing.assert_array_equal(some[:, :2], every[:, :2])
    assert (some[:, 2:] == 1).all() and (some[-10:, :2] != 1).all()


@pytest.mark.slow
def test_leave_out_refits_without_each_survey(tmp_path):
    simstudy.write_stock(cod(), folder := tmp_path / "cod")
    result = diagnostics.leave_out(folder, workers=1)
    assert result.table["left_out"].tolist() == ["(none)", "Q1", "Q3"]
    flags = "--set", 'without_surveys=["Q3"]', "--json"
    alone = json.loads(cli("fit", folder, *flags).stdout)
    full, _, last = result.table.itertuples()
    assert (last.nll, last.ssb) == pytest.approx((alone["nll"], alone["ssb"]["estimate"][-1]))
    assert last.ssb_change == pytest.approx(100 * (last.ssb / full.ssb - 1))
    assert len(result.figures["leave_out"].axes[0].lines) == 3
    done = cli("leave-out", folder, "--workers", 1, "--output", tmp_path / "out")
    assert done.returncode == 0 and (tmp_path / "out/figures/leave_out.png").exists()


@pytest.mark.slow
def test_leave_out_skips_only_the_survey_that_the_model_cannot_do_without():
    options = {"survey": "Q1", "survey_likelihood": {"likelihood": "lognormal", "surveys": ["Q3"]}}
    result = diagnostics.leave_out(cod(), "sam-q-change", options, workers=1)
    assert result.table["status"].tolist() == ["converged", "converged", "not_fitted"]
    assert "cannot be fitted without 'Q1'" in result.finding


def test_leave_out_records_a_refit_that_fails():
    class NeedsQ1:
        def fit(self, stock):
            index = {survey.name: survey for survey in stock.surveys}["Q1"]
            return Estimate(quantities={"ssb": np.full(52, len(stock.surveys) * index.timing)})

    result = diagnostics.leave_out(cod(), NeedsQ1, workers=1)
    assert result.table["status"].tolist() == ["converged", "raised", "converged"]
    assert "without 'Q3', by -50.0%" in result.finding and "failed without 'Q1'" in result.finding
    with pytest.raises(InputError, match="only one survey"):
        diagnostics.leave_out(cod(), NeedsQ1, {"without_surveys": ["Q3"]})
