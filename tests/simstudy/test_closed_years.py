"""Which years are closed, how the user says so, and what simulations and metrics make of them."""

import json
from dataclasses import replace

import numpy as np
import pytest

import simstudy
from simstudy.auditing.consequences import status_table
from simstudy.diagnostics.running import converged_fit
from simstudy.errors import InputWarning
from simstudy.metrics.retrospective import mohn_rho
from simstudy.plugins.agreement import stock_to_fit
from simstudy.plugins.operating_model import OperatingModel
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import Explanation
from simstudy.stock.closures import as_in_sam, check_closures, closures_text, parsed_years
from simstudy.study.loading import load_study
from tests.closed_stocks import CLOSURES, closed_stock, with_rows, years_of
from tests.further_stocks import further_stock
from tests.support import FITS, built_in, simulate, slow_cases, small_stock


def test_zeros_are_a_closure_and_nan_is_unknown():
    stock = with_rows(with_rows(small_stock(), 0, [2003, 2004], 0.0), 0, [2007], np.nan)
    stock = with_rows(stock, 0, [2009], [0, 0, 5])
    assert years_of(stock, stock.closed_years) == (2003, 2004)
    for total in (stock.reported_catch, stock.counted_catch):
        assert years_of(stock, total == 0) == (2003, 2004)
        assert years_of(stock, np.isnan(total)) == (2007,)
    assert years_of(stock, stock.peel(8).closed_years.tolist() + [False] * 8) == (2003,)


@pytest.mark.parametrize("unfished", [np.nan, 0.0])
def test_an_age_that_is_never_caught_decides_nothing(unfished):
    stock = small_stock()
    catch = stock.catch_at_age
    catch[[3, 5]] = [[0], [np.nan]]
    catch[:, 0] = unfished
    stock = stock.with_catch(catch)
    assert years_of(stock, stock.closed_years) == (2003,)
    check_closures(stock)


def test_zeros_and_nan_at_fished_ages_are_named_and_refused_if_recent():
    early, late = (with_rows(small_stock(), 0, [year], [0, np.nan, 0]) for year in (2003, 2009))
    assert not early.closed_years.any()
    with pytest.warns(InputWarning, match="in 2003 is 0 at some fished ages and NA at the others"):
        check_closures(early)
    with pytest.raises(simstudy.InputError, match=r"in 2009 .* --closed-years"):
        converged_fit(late, {}, Request())
    stated = simstudy.with_closed_years(late, [2009])
    check_closures(stated)
    assert years_of(stated, stated.closed_years) == (2009,)


def test_zeros_are_placeholders_where_a_total_shows_catch(tmp_path):
    stock = further_stock(tmp_path, "indices")
    stock = with_rows(stock, 0, [2003, 2005], 0.0)
    assert [index.values[3, 0] > 0 for index in stock.surveys[1:]] == [False] * 4
    assert years_of(stock, stock.closed_years) == (2003,)
    check_closures(stock)


def test_the_fishery_is_closed_only_if_every_fleet_is(tmp_path):
    stock = with_rows(further_stock(tmp_path, "fleets"), 2, [2001, 2007], 0.0)
    assert not stock.closed_years.any()
    assert closures_text(stock) == "for 'C' in 2001 and 2007"
    assert (stock.counted_catch > 0).all()
    stated = simstudy.with_closed_years(stock, "2001")
    assert np.argwhere(stated.closed_fleets).tolist() == [[1, 2]]


def test_stated_years_are_closed_and_all_others_unknown():
    stock = with_rows(with_rows(small_stock(), 0, [2003, 2004], 0.0), 0, [2007], np.nan)
    stated = simstudy.with_closed_years(stock, "2004, 2007")
    assert years_of(stock, stated.closed_years) == (2004, 2007)
    assert years_of(stock, np.isnan(stated.reported_catch)) == (2003,)
    written_as_na = with_rows(stock, 0, [2003, 2004], np.nan).digests()
    for none in ("none", []):
        assert simstudy.with_closed_years(stock, none).digests() == written_as_na
    assert simstudy.with_closed_years(stock, (2003, 2004)).digests() == stock.digests()


def test_years_are_read_from_text_and_from_numbers():
    assert parsed_years("1978, 2021-2023,2000:2001") == [1978, 2000, 2001, 2021, 2022, 2023]
    assert parsed_years(range(2001, 2003)) == parsed_years(np.array([2002.0, 2001])) == [2001, 2002]
    assert parsed_years({2001}) == parsed_years(2001) == [2001]


@pytest.mark.parametrize(
    ("years", "cause"),
    [
        ("2005", "the data have catch in 2005"),
        ([1990], "runs from 2000 to 2011, which does not include 1990"),
        ("2004-2003", "expected years such as"),
        ("", "expected years such as"),
        ([2003.5], "expected years such as"),
        (True, "expected years such as"),
    ],
)
def test_years_that_cannot_be_closed_are_refused(years, cause):
    with pytest.raises(simstudy.InputError, match=cause):
        simstudy.with_closed_years(with_rows(small_stock(), 0, [2003], 0.0), years)


def saved_without_catch(years):
    """A saved fit as SAM stores it when those years' catch is 0 or NA."""
    stock = with_rows(simstudy.read_stock(FITS, object="smooth"), 0, years, np.nan)
    saved = replace(stock.inputs.saved_fit, digests=stock.digests())
    return replace(stock, inputs=replace(stock.inputs, saved_fit=saved))


def test_a_saved_fit_cannot_tell_a_closure_from_an_unknown_catch():
    for years in ([2000, 2001], [2020]):
        with pytest.warns(InputWarning, match="stores 0 and NA alike. That catch is taken as unk"):
            check_closures(saved_without_catch(years))
    recent = saved_without_catch([2018, 2019, 2020])
    with pytest.raises(simstudy.InputError, match="no catch in 2018 to 2020, and a saved fit"):
        check_closures(recent)
    closed = simstudy.with_closed_years(recent, "2018-2020")
    check_closures(closed)
    check_closures(simstudy.with_closed_years(recent, "none"))
    assert years_of(closed, closed.closed_years) == (2018, 2019, 2020)
    # SAM's answer is compared with SAM's view of the data, and never with the closed fit.
    assert closed.saved_fit is None
    assert as_in_sam(closed).saved_fit is recent.saved_fit


def test_only_sams_own_models_lose_a_closure_to_mirror_sam():
    stock, _ = closed_stock(CLOSURES["end"])
    with pytest.warns(InputWarning, match="0 at all ages in 2021 to 2023. As in SAM"):
        assert not stock_to_fit(stock, {}, {"model": "sam-unknown-window"}).closed_years.any()
    assert stock_to_fit(stock, {}, {"model": "adapt"}) is stock
    assert (converged_fit(stock, {}, Request()).quantities["catch"][-3:] == 0).all()


def test_fit_names_the_years_and_shows_the_closed_fit_on_request(call, tmp_path):
    stock, _ = closed_stock(CLOSURES["end"])
    simstudy.write_stock(stock, tmp_path / "stock")
    fits = {}
    for years in ("", "none", "2021-2023"):
        flags = ("--closed-years", years) if years else ()
        status, out, err = call("fit", tmp_path / "stock", "--json", "--peels", 4, *flags)
        assert status == 0
        assert ("in 2021 to 2023. As in SAM" in err) == (not years)
        fits[years] = json.loads(out)
    assert fits[""]["nll"] == fits["none"]["nll"] != fits["2021-2023"]["nll"]
    assert min(fits[""]["catch"]["estimate"][-3:]) > 0
    assert fits["2021-2023"]["catch"]["estimate"][-3:] == [0, 0, 0]


def test_python_fits_as_sam_does_unless_the_closure_is_stated():
    stock, _ = closed_stock(CLOSURES["end"])
    with pytest.warns(InputWarning, match="in 2021 to 2023. As in SAM"):
        assert (simstudy.fit(stock).quantities["catch"] > 0).all()
    closed = simstudy.fit(simstudy.with_closed_years(stock, CLOSURES["end"]))
    assert years_of(stock, closed.quantities["catch"] == 0) == CLOSURES["end"]


@pytest.mark.parametrize(
    ("key", "closed"), [(None, CLOSURES["end"]), ("none", ()), ([], ()), ([2023], (2023,))]
)
def test_a_study_says_which_years_were_closed(key, closed, tmp_path):
    simstudy.write_stock(closed_stock(CLOSURES["end"])[0], tmp_path)
    design = {"operating_models": {"honest": {}}, "estimators": {"sam": {"model": "sam"}}}
    stated = {} if key is None else {"closed_years": key}
    study = load_study({"stock": str(tmp_path), **design, **stated})
    assert years_of(study.stock, study.stock.closed_years) == closed
    assert load_study(study.resolved()).stock.digests() == study.stock.digests()


CENSORED = {"kind": "conditional", "model": "sam-censored", "options": {"last_years": 14}}
MACKEREL = {
    "kind": "fitted-history",
    "model": "van-beveren",
    "options": {"bounds": "uncensored", "fully_selected_age": 3},
}


@pytest.mark.parametrize(
    "truth",
    [
        "conditional",
        "posterior-draw",
        "fitted-history",
        "fresh-process",
        "mean-reverting",
        *slow_cases(CENSORED, MACKEREL),
    ],
)
def test_every_truth_keeps_a_closure(truth):
    stock, _ = closed_stock(CLOSURES["middle"])
    window = {"first_year": 2008, "last_year": 2015}
    replicate = simulate(
        stock,
        truth=truth,
        misreporting={"pattern": "uniform", **window},
        bounds={"wide": {"width": 2, **window}},
    )
    data, true = replicate.stock, replicate.quantities
    for is_zero in (data.closed_years, true["fbar"] == 0, true["catch"] == 0):
        assert years_of(stock, is_zero) == CLOSURES["middle"]
    assert (data.catch_at_age[data.closed_years] == 0).all()
    has_bounds = ~np.isnan(data.catch_bounds["wide"].lower)
    assert years_of(stock, has_bounds) == (2008, 2009, 2013, 2014, 2015)


def test_a_closed_fleet_reports_nobodys_catch():
    real = simulate(built_in("two-fleet-cod"))
    honest = replace(real, stock=with_rows(real.stock, 1, [2012], 0.0))
    culprits = OperatingModel.of({"misreporting": {"pattern": "fixed", "moved_to": "B"}}).culprits
    reported, _ = culprits.misreport(honest, np.full(real.stock.shape, 2.0)[:, None])
    assert (reported.closed_fleets == honest.stock.closed_fleets).all()
    assert np.allclose(reported.catch_at_age, honest.stock.catch_at_age)


def test_misreporting_only_within_a_closure_is_without_effect():
    stock, _ = closed_stock(CLOSURES["end"])
    for years, is_idle in ((3, True), (4, False)):
        table = {"misreporting": {"pattern": "scheme-b", "kappa": 1, "last_years": years}}
        idle = OperatingModel.of(table).idle_options(table, stock)
        assert ("misreporting.kappa" in idle) == is_idle


def test_mohns_rho_leaves_out_the_peels_that_end_in_a_closure():
    def estimate(fbar, *peels):
        return simstudy.Estimate(quantities={"fbar": np.array(fbar)}, peels=peels)

    peels = estimate([1, 2, 4, 0.0]), estimate([1, 2, 5.0]), estimate([1, 3.0])
    assert mohn_rho(estimate([1, 2, 4, 0, 0.0], *peels), "fbar") == (0.25 + 0.5) / 2
    assert np.isnan(mohn_rho(estimate([1, 2, 4, 0, 0.0], peels[0]), "fbar"))


def test_the_audit_advises_after_a_closure_in_true_and_in_reported_catch():
    stock, _ = closed_stock(CLOSURES["end"])
    stock = stock.with_catch_times(np.where(np.array(stock.years) >= 2014, 0.5, 1.0)[:, None])
    tables = {"none": {}, "catch": {"model": "sam-fixed", "first_year": 2014, "last_year": 2020}}
    fits = {n: converged_fit(stock, table, Request(detail=True)) for n, table in tables.items()}
    explanations = [Explanation(cause=n, stock=stock, estimate=e) for n, e in fits.items()]
    status = status_table(explanations, 0.3).set_index(["quantity", "explanation"])
    assert (status.loc["fbar", "estimate"] == 0).all()
    values = fits["catch"].quantities
    f = 0.3 * values["f_at_age"][16:21].mean(axis=0) / values["fbar"][16:21].mean()
    z = f + 0.2
    true = (values["n_at_age"][-1] * f / z * -np.expm1(-z)) @ stock.catch_weight[-1]
    advice = status.loc["advice"]
    assert advice.loc["catch", "estimate"] == pytest.approx(true)
    assert advice.loc["catch", "as_reported"] == pytest.approx(true / values["scale"][20, 0])
    assert advice.loc["none", "as_reported"] == advice.loc["none", "estimate"]
    assert (advice["low"] < advice["estimate"]).all()


def test_a_study_scores_f_and_catch_in_the_open_years(tmp_path, threads):
    stock, _ = closed_stock(CLOSURES["end"])
    study = {
        "peels": 4,
        "operating_models": {"halved": {"truth": "conditional", "misreporting": "scheme-b"}},
        "estimators": {"sam": {"model": "sam"}},
    }
    cube = simstudy.run(study, tmp_path, stock=stock, replicates=3, client=threads, progress=False)
    table = simstudy.summary(tmp_path).set_index(["metric", "quantity"])["value"]
    for name in ("fbar", "catch"):
        fits = cube.sel(quantity=name, year=slice(2020))
        errors = abs(fits["estimate"] / fits["truth"] - 1)
        assert table["mape", name] == pytest.approx(100 * float(errors.mean()))
        covers = abs(np.log(fits["estimate"] / fits["truth"])) < 1.959964 * fits["log_se"]
        assert table["coverage", name] == pytest.approx(float(covers.mean()))
        assert np.isfinite(table["mohn_rho", name])
    # The scale is 1.5 in 7 of the 21 open years, and SAM takes it to be 1.
    assert table["mape", "scale"] == pytest.approx(100 * (0.5 / 1.5) * 7 / 21)
