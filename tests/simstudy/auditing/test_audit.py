"""Whole audits, from the command line and from Python."""

import json
import re
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.auditing.consequences import advice_errors
from simstudy.errors import InputError
from simstudy.fits.simulation import FitSimulation
from simstudy.store.output import Output
from simstudy.store.upgrade.migration import set_aside_other_method
from tests.support import ROOT, shared, simulate, small_stock

pytestmark = pytest.mark.filterwarnings("ignore:the time limit", "ignore:the scheduler at")


def halved():
    pattern = {"pattern": "scheme-b", "kappa": 1, "first_year": 1998, "last_year": 2007}
    return simulate(truth="mean-reverting", misreporting=pattern).stock


def outline(folder):
    """The page's verdict, contents and figures in their order, each figure by its first words."""
    page = (folder / "report.html").read_text("utf-8")
    found = re.findall(r'<div id="(verdict)"|<(nav) |<figcaption>(Figure \d\. \w+ \w+)', page)
    return ["".join(each) for each in found]


def catch_at_a_low_f(cube, side):
    """Per unit of Fbar, with no deaths but the natural ones."""
    recent = cube.sel(year=slice(2010, None))
    f, m = (recent[side + name].mean("year") for name in ("f_at_age", "natural_mortality"))
    numbers = cube[f"{side}n_at_age"].sel(year=2014) * (1 - np.exp(-m)) / m
    selectivity = f / f.sel(age=slice(4, 6)).mean("age")
    return (selectivity * numbers * recent.catch_weight.mean("year")).sum("age")


def test_a_quick_audit_finds_halved_catch_and_resumes(call, threads, tmp_path, monkeypatch):
    folder, output = tmp_path / "cod", tmp_path / "audit"
    simstudy.write_stock(halved(), folder)
    arguments = ["audit", folder, "--quick", "--replicates", 19, "--output", output]
    status, out, _ = call(*arguments, "--scheduler", threads.scheduler.address, "--json")
    found = json.loads(out)
    assert (status, found["p_value"]) == (0, 0.05)
    assert found == json.loads((output / "audit.json").read_text("utf-8"))
    rivals = ["natural_mortality", "catchability", "catchability:Q1", "catchability:Q3"]
    assert list(found["causes"]) == ["catch", *rivals]
    catch = found["causes"]["catch"]
    assert (catch["first_year"], catch["last_year"], catch["p_value"]) == (1998, 2007, 0.05)
    assert 1.4 < catch["multiplier"]["low"] < 2 < catch["multiplier"]["high"] < 2.8
    table = pd.read_csv(output / "tables/catch.csv", index_col="year")
    ratios = (table["corrected"] / table["reported"]).loc[[1997, 1998, 2007, 2008]]
    assert list(ratios) == pytest.approx([1, *[catch["multiplier"]["estimate"]] * 2, 1])
    figures = "Figure 1. The reported", "Figure 2. The evidence", "Figure 3. Spawning stock"
    assert outline(output) == ["verdict", figures[0], "nav", *figures[1:]]
    assert min(found["bayes_factor"], catch["bayes_factor"]) > 10
    assert all(each["bayes_factor"] < 1 for each in map(found["causes"].get, rivals))
    assert "That points to underreporting from 1998 to 2007" in found["verdict"][2]
    best = min(found["explanations"], key=lambda each: each["nll"])
    fit = simstudy.fit(folder, "sam-fixed", {"first_year": 1998, "last_year": 2007})
    assert (best["cause"], best["nll"], best["aic"]) == (
        "catch",
        pytest.approx(fit.nll),
        pytest.approx(fit.aic),
    )
    for name in ("ssb", "fbar", "catch"):
        assert best[name] == pytest.approx(fit.quantities[name], rel=2e-3)
    assert found["without_knowledge"] is None

    arguments += ["--scheduler", threads.scheduler.address]
    status, out, said = call(*arguments)
    assert re.search(r"Repeating \d stored fits", said)
    assert str(tmp_path) not in (output / "report.html").read_text("utf-8") + json.dumps(found)
    assert status == 0
    assert " ".join(out.split()).startswith(" ".join(found["verdict"]))
    assert simstudy.status(output / found["simulations"][0]["folder"]).total in (19, 38)
    assert call("replay", output / found["simulations"][0]["folder"])[0] == 0

    # The fits to the real data are always new, so even finished simulations must be of this code.
    fit = FitSimulation.analyse

    def otherwise(*given):
        estimate = fit(*given)
        return replace(estimate, statistics={k: 1.1 * v for k, v in estimate.statistics.items()})

    monkeypatch.setattr(FitSimulation, "analyse", otherwise)
    status, _, said = call(*arguments)
    assert status == 2 and "the estimator 'scan'" in said and "--redo-changed" in said
    assert found == json.loads((output / "audit.json").read_text("utf-8"))


def test_honest_catch_gives_no_evidence_and_says_what_would_have_been_found(threads, tmp_path):
    stock = simulate(truth="mean-reverting").stock
    audit = simstudy.audit(
        stock, tmp_path, quick=True, replicates=19, client=threads, progress=False
    )
    catch = audit.causes["catch"]
    assert (
        min(audit.p_value, catch.p_value) > 0.05 and max(audit.bayes_factor, catch.bayes_factor) < 3
    )
    assert catch.multiplier.low <= 1 <= catch.multiplier.high
    own = audit.tables["own_power"].set_index("multiplier")
    halved = stock.with_catch_times(np.where(np.array(stock.years) > 2004, 0.5, 1)[:, None])
    assert own["statistic"][2] == pytest.approx(
        simstudy.fit(halved, "sam-scan").statistics["catch statistic"], rel=0.01
    )
    assert list(own["found"][[1.1, 2, 3]]) == [False, True, True]
    assert "the audit finds" in audit.verdict[2]


@pytest.mark.filterwarnings("ignore:with under 19")
def test_the_verdict_is_shown_with_and_without_what_the_user_knows(call, threads, tmp_path):
    folder, output = tmp_path / "cod", tmp_path / "audit"
    simstudy.write_stock(stock := halved(), folder)
    known = ["--trusted", 1963, 1990, "--trusted", 1991, 1992, "--window", 2010, 2014]
    known += ["--bounds", 1.0, 2.5, "--accept", "catch", 1998, 2007]
    arguments = ["audit", folder, "--quick", "--replicates", 2, *known, "--output", output]
    status, out, _ = call(*arguments, "--scheduler", threads.scheduler.address)
    found, page = (
        json.loads((output / "audit.json").read_text("utf-8")),
        (output / "report.html").read_text("utf-8"),
    )
    assert status == 0 and "without what you stated" in out
    catch, plain = found["causes"]["catch"], found["without_knowledge"]
    assert (catch["first_year"], catch["last_year"]) == (2010, 2014) and catch["bayes_factor"] < 3
    assert catch["multiplier"]["low"] >= 1
    scan = simstudy.fit(stock, "sam-scan").statistics["catch statistic"]
    assert plain["causes"]["catch"]["statistic"] == pytest.approx(scan, rel=0.01)
    assert "strong evidence" in plain["verdict"][2] and 'id="without-knowledge"' in page
    assert " ".join(map(str, known)) in page
    table = pd.read_csv(output / "tables/catch.csv", index_col="year")
    assert table["assessed"][2000] / table["reported"][2000] == pytest.approx(
        found["accepted"][0]["multiplier"]
    )
    assert found["accepted"][0]["multiplier"] == pytest.approx(2, rel=0.2)
    assert not (output / "figures/evidence.png").exists()


def test_the_page_of_an_earlier_method_is_set_aside_whole_and_only_once(tmp_path):
    output, files = Output(tmp_path), {"audit.json": b'{"p_value": 0.01}', "report.html": b"old"}
    files |= {"tables/status.csv": b"a,b", "figures/power.png": b"png"}
    output.claim()
    for name, content in files.items():
        output.write(name, content)
    with pytest.warns(UserWarning, match="an audit by an earlier method"):
        set_aside_other_method(output)
    assert not any(map(output.exists, files))
    output.write("audit.json", b'{"bayes_factor": 2}')
    set_aside_other_method(output)
    assert {name: output.read(f"earlier-method/{name}") for name in files} == files
    assert output.exists("audit.json")


@pytest.mark.slow
def test_a_whole_audit_tells_halved_catch_from_its_rivals(threads, tmp_path):
    first, second = (stock := halved()).surveys
    stock = replace(stock, surveys=(first, replace(second, name="=Q3 <b>$x_")))
    audit = simstudy.audit(stock, tmp_path, replicates=39, client=threads, progress=False)
    assert "most probable explanation is misreported catch from 1998 to" in audit.verdict[1]
    assert audit.tables["causes"].set_index("cause")["p_value_if_true"]["natural_mortality"] == 0.05
    taken = audit.tables["confusion"].set_index(["true_cause", "taken_for"])["share"]
    assert taken["catch", "catch"] > 0.8
    assert taken["none", "catch"] < 0.1
    assert list(audit.tables["power"].groupby("multiplier")["power"].mean())[-1] == 1

    fit = simstudy.fit(stock, "sam-fixed", {"first_year": 1998, "last_year": 2007})
    status = audit.tables["status"].set_index(["explanation", "quantity"])
    assert status["estimate"]["catch", "ssb"] == pytest.approx(fit.quantities["ssb"][-1], rel=1e-3)
    cube = simstudy.open_cube(tmp_path / audit.simulations[-1].folder).load()
    errors = audit.tables["advice_errors"].set_index(["true_cause", "acted_on"])["median_error"]
    own = cube.sel(operating_model="natural_mortality", estimator="none")
    assert errors["natural_mortality", "none"] == pytest.approx(np.median(own.advice_error))
    assert (own.true_natural_mortality != own.natural_mortality).any()
    advised, right = (catch_at_a_low_f(cube, side) for side in ("", "true_"))
    expected = (100 * (advised / right - 1)).median("replicate").values.ravel()
    assert list(advice_errors(stock, cube, 1e-6)["median_error"]) == pytest.approx(
        expected, abs=1e-3
    )

    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("data:image/png") == 4
    assert not re.search(r"<b>(?!Contents</b>)|(src|href)=\"(?!data:|#)", page)
    assert "A change over all years is not identifiable" in page


@pytest.mark.filterwarnings("ignore:with under 19")
def test_a_whole_audit_has_every_part_and_a_quick_one_withdraws_them(threads, tmp_path):
    stock = simulate(truth="mean-reverting").stock
    audit = simstudy.audit(stock, tmp_path, replicates=2, fbar=0.3, client=threads, progress=False)
    assert "catch at Fbar 0.3" in audit.advice and audit.p_value >= 1 / 3
    assert [each.fits for each in audit.simulations] == [2, 20, 10, 42]
    power = audit.tables["power"].set_index(["years", "multiplier"])["power"]
    assert (power[10, 1.1], power[10, 3]) == (0, 1)
    assert outline(tmp_path)[-1] == "Figure 4. The power"
    simstudy.audit(stock, tmp_path, quick=True, replicates=2, client=threads, progress=False)
    assert not [*tmp_path.glob("*/power.*")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be at least 1"),
        ({"seed": 1.5}, "seed: expected a whole number"),
        ({"fbar": -1}, "fbar must be finite and above 0"),
        ({"window": (1990, 2005)}, "not within the catch years, 2000 to 2011"),
        ({"trusted": (2005, 2001)}, "comes after the last"),
        ({"accepted": [{"cause": "q", "first_year": 2005, "last_year": 2008}]}, "unknown cause"),
        ({"window": (2005,)}, "expected a list of 2"),
    ],
)
def test_bad_settings_are_named_and_leave_nothing(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        simstudy.audit(small_stock(), tmp_path / "audit", **options)
    assert not (tmp_path / "audit").exists()


def test_what_cannot_be_tested_is_refused(call, tmp_path):
    assert "no real observations" in call("audit", "north-sea-cod")[2]
    with pytest.raises(InputError, match="the catch cannot be tested"):
        simstudy.audit(simulate().stock, tmp_path, window=(1965, 1975))
    with pytest.raises(InputError, match="must be suspected and not trusted"):
        simstudy.audit(simulate().stock, tmp_path, trusted=(1980, 2013))
    for words, message in (
        (["catch", 2000], "give a cause"),
        (["catch", 2000, 2005, "1,5"], "expected a number"),
    ):
        status, _, said = call("audit", "north-sea-cod", "--accept", *words)
        assert status == 2 and "--accept catch 2000" in said and message in said


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")
@pytest.mark.parametrize(
    "path",
    [
        *(f"stocks/arctic-{name}" for name in ("cod", "haddock", "saithe")),
        *(f"stocks/north-sea-{name}" for name in ("cod-2018", "cod-scaled", "herring")),
        *(f"stocks/{name}" for name in ("bluefin-tuna", "greenland-cod", "white-hake")),
        "fits/whb-2025.RData",
    ],
)
def test_every_real_assessment_reaches_its_page(path, threads, tmp_path):
    stock = simstudy.read_stock(shared(path))
    audit = simstudy.audit(stock, tmp_path, replicates=2, client=threads, progress=False)
    assert (tmp_path / "report.html").read_text("utf-8").count("data:image/png") == 4
    assert {f"catchability:{each.name}" for each in stock.surveys} < audit.causes.keys()
    status = audit.tables["status"].set_index("explanation").loc[["none", "averaged"]]
    assert ((status["low"] < status["estimate"]) & (status["estimate"] < status["high"])).all()
    for name in ("causes", "explanations", "status"):
        assert not (audit.tables[name].eval("high / low") > 100).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")
def test_a_whole_audit_takes_all_that_can_be_known_of_two_fleets(threads, tmp_path):
    stock = simstudy.read_stock(shared("fits/nscod-sum.RData"))
    accepted = [
        {"cause": "natural_mortality", "first_year": 1990, "last_year": 2000, "multiplier": 1.2}
    ]
    accepted.append(
        {"cause": f"catchability:{stock.surveys[0].name}", "first_year": 2005, "last_year": 2014}
    )
    known = {"fleets": [2], "ages": [2, 3, 4], "suspected": (1995, 2014), "accepted": accepted}
    audit = simstudy.audit(stock, tmp_path, replicates=2, client=threads, progress=False, **known)
    assert audit.causes["catch"].first_year >= 1995 and not any(
        s.failed for s in audit.simulations[:2]
    )
    fit = next(each for each in audit.explanations if each.cause == "catch")
    scale = fit.estimate.quantities["fleet_scale"][stock.years.index(fit.window[0])]
    assert np.argwhere(scale != 1).tolist() == [[1, 1], [1, 2], [1, 3]]
    assert fit.stock.natural_mortality[30] == pytest.approx(1.2 * stock.natural_mortality[30])


@pytest.mark.slow
def test_flawed_honest_cod_is_seldom_blamed_and_a_doubled_catch_is_found(threads, tmp_path):
    honest = ["lasting-year-effects", "f-halved", "m-drifts-and-f-halved", "q-creeps-and-f-halved"]
    rates = runpy.run_path(str(ROOT / "results/audit_rates.py"))["rates"]
    options = {"client": threads, "progress": False}
    table = rates(
        shared("stocks/north-sea-cod"), tmp_path, [*honest, "scale-2", "scale-0.67"], 60, **options
    )
    found = table.set_index(["operating_model", "metric"])["value"]
    assert found["all-honest", "catch_weak"] <= 3 and found["all-honest", "catch_strong"] <= 1
    assert found["scale-2", "catch_weak"] >= 95 and found["scale-0.67", "right_direction"] >= 95
    assert (found.unstack()[["covers", "scale_covers"]].dropna() >= 90).all(axis=None)
