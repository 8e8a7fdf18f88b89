"""Fleets of totals and age compositions, as the framework changes them and hands them on."""

from dataclasses import dataclass, replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import Estimate, InputError
from simstudy.files.sam.cfg_option import Config
from simstudy.files.wham.structure import Element, FirstYear, Numbers, Structure
from simstudy.files.wham.tables import FleetTables, Tables, stock_of
from simstudy.flaws.sampling import Sampling, SamplingFlaws, misread_composition, normal_readings
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.family import family_of, with_family
from simstudy.protocols.operating_model import Streams
from simstudy.reporting.taf import taf_tables
from simstudy.stock.extension import as_known, extended
from simstudy.stock.inputs import Inputs
from tests.support import simulate

UNWEIGHED, UNAGED = 5, 8
"""The rows in which each fleet lacks its total, and its composition."""


@cache
def stock():
    """The survey finds its oldest age only in the year without a total, and its youngest early."""
    made = simulate(truth="mean-reverting").stock
    count, weight = len(made.catch_years), made.catch_weight[: len(made.catch_years)]
    rows = np.arange(count)

    def tables(name, numbers, **more):
        totals = (numbers * weight).sum(axis=1)
        return FleetTables(
            name=name,
            totals=np.where(rows == UNWEIGHED, np.nan, totals),
            total_sd=np.linspace(0.1, 0.2, count),
            shares=numbers / numbers.sum(axis=1, keepdims=True),
            sample_size=np.where(rows == UNAGED, 0.0, 50.0 + rows),
            weight=weight,
            blocks=(rows > 10).astype(int),
            **more,
        )

    catch = made.catch_at_age[:count]
    index = np.nan_to_num(made.surveys[0].on_axes(made.catch_years, made.ages))
    index[~index.any(axis=1)] = index[-1]
    index[:, -2:], index[-6:, 0] = 0.0, 0.0
    index[UNWEIGHED, -2:] = 1.0
    timing = np.linspace(0.1, 0.2, count)
    data = Tables(
        years=made.catch_years,
        natural_mortality=made.natural_mortality[:count],
        maturity=made.maturity[:count],
        spawning_weight=made.stock_weight[:count],
        spawning_time=np.zeros(count),
        fbar_ages=(2, 4),
        catches=[tables("fishery", catch)],
        indices=[
            tables("aged", index, timing=timing),
            replace(tables("weighed", index, timing=timing), sample_size=np.zeros(count)),
        ],
    )
    first_year = FirstYear(form="age-specific", elements=(Element(),) * 6)
    structure = Structure(fleets=(), blocks=(), numbers=Numbers(), first_year=first_year)
    return stock_of("designed", data, structure, Inputs(source="designed"))


@dataclass(frozen=True)
class Reader:
    observes_compositions: bool = False

    def fit(self, stock):
        return Estimate()


def lost_rows(fleet):
    return np.flatnonzero(np.isnan(fleet.values).all(axis=1)).tolist()


def test_only_an_estimator_of_compositions_sees_stand_ins():
    seen = Assessment.of({"model": Reader}).to_fit(stock())
    assert list(map(lost_rows, seen.fleets)) == [[UNWEIGHED, UNAGED]] * 2 + [[UNWEIGHED]]
    whole = Assessment.of({"model": Reader, "observes_compositions": True}).to_fit(stock())
    assert whole.digests() == stock().digests()


@pytest.mark.slow
def test_sam_fits_although_two_ages_of_a_survey_are_then_never_seen():
    estimate = simstudy.fit(stock(), "sam", detail=False)
    assert estimate.converged, estimate.message


@pytest.mark.slow
def test_data_that_sam_simulates_keep_the_designs_and_the_configuration():
    real, data = stock(), simulate(stock(), truth={"kind": "conditional", "model": "sam"}).stock
    assert data.configuration is real.configuration
    np.testing.assert_array_equal(data.catch.design.total_sd, real.catch.design.total_sd)
    assert lost_rows(data.catch) == [UNWEIGHED]
    assert data.reported_catch[UNAGED] == pytest.approx(real.reported_catch[UNAGED], rel=0.6)
    assert data.reported_catch[UNAGED] != real.reported_catch[UNAGED]
    survey = data.surveys[0]
    assert lost_rows(survey) == [UNWEIGHED, UNAGED] and survey.design.sample_size[UNWEIGHED] == 0
    assert (survey.values[-6:, 0] == 0).all() and (survey.values[-6:, 1] > 0).all()


def test_a_stand_in_total_is_not_shown_as_reported_catch():
    data = stock()
    assert np.flatnonzero(np.isnan(data.reported_catch)).tolist() == [UNWEIGHED]
    ones = {name: np.ones(len(data.years)) for name in ("ssb", "fbar", "recruitment")}
    summary = taf_tables(data, Estimate(quantities=ones).labelled(data), "marginal")["summary"]
    np.testing.assert_allclose(summary["Catch"], data.reported_catch)
    totals = data.to_pandas("totals").query("fleet == 'fishery'")
    np.testing.assert_allclose(totals["total"], data.reported_catch)
    unknown = data.to_pandas().groupby("year")["catch"].count().to_numpy() == 0
    assert np.flatnonzero(unknown).tolist() == [UNWEIGHED, UNAGED]
    shares = data.to_pandas("compositions").groupby(["fleet", "year"])["proportion"].sum()
    np.testing.assert_allclose(shares["aged"], np.ones(len(data.years) - 1))


def test_future_years_have_the_recent_design():
    real = stock()
    count = len(real.years)
    longer = extended(real, real.years[-1] + 3, real.years[-2:])
    for fleet, past in zip(longer.fleets, real.fleets, strict=True):
        assert {len(table) for table in vars(fleet.design).values()} == {count + 3}
        np.testing.assert_allclose(fleet.design.total_sd[count:], past.design.total_sd[-3])
        assert (fleet.design.blocks[count:] == 1).all()
    assert longer.catch.design.sample_size[-1] == 50 + count - 3
    np.testing.assert_array_equal(longer.catch.design.total_weights, longer.catch_weight)
    aged, weighed = longer.surveys
    assert aged.values[-1].tolist() == [0, 1, 1, 1, 0, 0] and aged.design.timing[-1] == 0.2
    assert not weighed.design.sample_size.any()
    assert len(as_known(longer, real, 1).catch.design.total_sd) == count + 1


def test_a_survey_that_was_not_aged_lately_has_no_future_compositions():
    real, survey = stock(), stock().surveys[0]
    sizes = np.where(np.arange(len(real.years)) < len(real.years) - 2, 50.0, 0.0)
    survey = replace(survey, design=replace(survey.design, sample_size=sizes))
    real = real.with_fleets([real.catch, survey, real.surveys[1]])
    design = extended(real, real.years[-1] + 1, real.years[-2:]).surveys[0].design
    assert design.sample_size[-1] == 0 and design.total_sd[-1] > 0


def test_a_gap_loses_the_total_and_the_composition():
    years = stock().years
    gaps = Sampling(missing_years=(years[-2],), start_year=years[2])
    survey = SamplingFlaws({"gaps": gaps}, stock()).as_recorded(stock()).surveys[0]
    assert len(survey.design.total_sd) == len(survey.years) == len(years) - 2
    assert np.isnan(survey.design.total_sd[-2]) and survey.design.sample_size[-2] == 0


@given(st.floats(0.1, 0.6))
def test_misread_ages_change_a_composition_but_not_its_weighed_total(cv):
    data = stock()
    read = misread_composition(data.catch, normal_readings(cv, data.ages), data.ages)
    weighed = (data.catch_at_age * data.catch_weight).sum(axis=1)
    np.testing.assert_allclose((read * data.catch_weight).sum(axis=1), weighed)
    assert (read != data.catch.values).any(axis=1).sum() == len(data.years) - 1


@pytest.mark.parametrize(("share", "is_filled"), [(0.2, True), (1e-4, False)])
def test_an_empty_age_gains_misread_fish_only_if_the_sample_would_have_one(share, is_filled):
    matrix = np.eye(6)
    matrix[1, :2] = share, 1 - share
    read = misread_composition(stock().surveys[0], matrix, stock().ages)
    assert (read[-1, 0] > 0) == is_filled


@pytest.mark.parametrize("cells", [1, 7])
def test_errors_are_changed_for_a_total_with_or_without_its_ages(cells):
    flaw = Sampling(sd_multiplier=2.0, error_rho=0.5, degrees_of_freedom=1e9)
    change = SamplingFlaws({"it": flaw}, stock()).errors(Streams(1, 1))[1]
    changed = change(np.random.default_rng(1).standard_normal((400, len(stock().years), cells)))
    assert changed.std() == pytest.approx(2, rel=0.03)
    assert (changed[:, 1:] * changed[:, :-1]).mean() == pytest.approx(2, rel=0.1)


def test_the_fitted_year_effects_of_a_total_leave_the_errors_of_its_composition():
    flaws = SamplingFlaws({"it": Sampling(fleets=("aged",), year_effect_sd="fitted")}, stock())
    flaws.take_fitted(lambda: {1: SimpleNamespace(sd=0.3, rho=0.0, error_ratio=np.array([0.5]))})
    changed = flaws.errors(Streams(1, 1))[1](np.ones((len(stock().years), 7)))
    assert changed[-1].tolist() == [0.5, 1, 1, 1, 1, 1, 1]


def test_another_configuration_for_sam_keeps_the_stocks_family():
    changed = Config.from_option({"corFlag": 0}).applied_to(stock())
    assert changed.configuration.f_correlation == "independent"
    for data in (changed, with_family(stock(), "wham")):
        assert data.configuration.structure is stock().configuration.structure
    assert family_of(with_family(stock(), "sam")).name == "SAM"


def test_a_locked_stock_has_locked_designs():
    data = extended(stock(), stock().years[-1] + 1, stock().years[-2:])
    data.lock()
    with pytest.raises(ValueError, match="read-only"):
        data.surveys[0].design.sample_size[0] = 1


def test_a_fit_of_compositions_is_not_handed_to_sam(tmp_path):
    with pytest.raises(InputError, match="choose the estimator sam"):
        simstudy.fit(stock(), Reader, {"observes_compositions": True}, to_sam=tmp_path / "sam")
