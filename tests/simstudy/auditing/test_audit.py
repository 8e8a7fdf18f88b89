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
from simstudy.runner.simulation import Simulation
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
    figures = "Figure 1. The evidence", "Figure 2. The reported"
    assert outline(output) == ["verdict", figures[0], "nav", figures[1]]

    arguments += ["--scheduler", threads.scheduler.address]
    status, out, said = call(*arguments)
    assert "Repeating 3 stored fits" in said
    assert str(tmp_path) not in (output / "report.html").read_text("utf-8") + json.dumps(found)
    assert status == 0
    assert " ".join(out.split()).startswith(" ".join(found["verdict"]))
    assert simstudy.status(output / found["simulations"][0]["folder"]).total == 19
    assert call("replay", output / found["simulations"][0]["folder"])[0] == 0

    # The fits to the real data are always new, so even finished simulations must be of this code.
    fit = Simulation.analyse

    def otherwise(*given):
        estimate = fit(*given)
        return replace(estimate, statistics={k: 1.1 * v for k, v in estimate.statistics.items()})

    monkeypatch.setattr(Simulation, "analyse", otherwise)
    status, _, said = call(*arguments)
    assert status == 2 and "the estimator 'scan'" in said and "--redo-changed" in said
    assert found == json.loads((output / "audit.json").read_text("utf-8"))


def test_honest_catch_gives_no_evidence_and_a_named_window_the_sharper_test(threads, tmp_path):
    stock, options = simulate(truth="mean-reverting").stock, {"quick": True, "replicates": 19}
    searched, named = (
        simstudy.audit(stock, tmp_path, window=each, client=threads, progress=False, **options)
        for each in (None, (2005, 2014))
    )
    assert searched.p_value > 0.05
    assert searched.causes["catch"].multiplier.low < 1 < searched.causes["catch"].multiplier.high
    assert "80% chance" in searched.verdict[1]
    assert named.critical_value < searched.critical_value
    scale = simstudy.fit(stock, "sam-fixed").parameters[-1]
    assert named.causes["catch"].multiplier.estimate == pytest.approx(np.exp(scale.estimate), 1e-3)
    assert named.causes["catch"].statistic == pytest.approx(
        (scale.estimate / scale.se) ** 2, abs=0.3
    )
    assert not (tmp_path / "figures/evidence.png").exists()
    assert outline(tmp_path) == ["verdict", "Figure 1. The reported", "nav"]
    assert len(list((tmp_path / "simulations").iterdir())) == 2


@pytest.mark.slow
def test_a_whole_audit_tells_halved_catch_from_its_rivals(threads, tmp_path):
    first, second = (stock := halved()).surveys
    stock = replace(stock, surveys=(first, replace(second, name="=Q3 <b>$x_")))
    audit = simstudy.audit(stock, tmp_path, replicates=39, client=threads, progress=False)
    assert "best of the explanations tested is misreported catch from 1998 to" in audit.verdict[0]
    assert audit.tables["causes"].set_index("cause")["p_value_if_true"]["natural_mortality"] == 0.05
    taken = audit.tables["confusion"].set_index(["true_cause", "taken_for"])["share"]
    assert taken["catch", "catch"] > 0.8
    assert taken["none", "none"] == 38 / 39
    assert list(audit.tables["power"].groupby("multiplier")["power"].mean())[-1] == 1

    fit = simstudy.fit(stock, "sam-fixed", {"first_year": 1998, "last_year": 2007})
    status = audit.tables["status"].set_index(["explanation", "quantity"])
    assert status["estimate"]["catch", "ssb"] == pytest.approx(fit.quantities["ssb"][-1], rel=1e-6)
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
    assert page.count("data:image/png") == 3
    assert not re.search(r"<b>(?!Contents</b>)|(src|href)=\"(?!data:|#)", page)
    assert "A change over all years is not identifiable" in page


@pytest.mark.filterwarnings("ignore:with under 19")
def test_a_whole_audit_of_very_few_replicates_claims_nothing(threads, tmp_path):
    stock = simulate(truth="mean-reverting").stock
    audit = simstudy.audit(stock, tmp_path, replicates=2, fbar=0.3, client=threads, progress=False)
    assert "could detect nothing" in audit.verdict[1]
    assert "catch at Fbar 0.3" in audit.verdict[2]
    assert [each.fits for each in audit.simulations] == [2, 20, 10, 36]
    assert not audit.tables["power"]["power"].any()
    assert (tmp_path / "report.html").read_text("utf-8").count("data:image/png") == 3
    assert outline(tmp_path)[-1] == "Figure 3. The power"
    simstudy.audit(stock, tmp_path, quick=True, replicates=2, client=threads, progress=False)
    assert not [*tmp_path.glob("*/power.*")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be at least 1"),
        ({"seed": 1.5}, "seed: expected a whole number"),
        ({"fbar": -1}, "fbar must be finite and above 0"),
        ({"window": (1990, 2005)}, "not within the catch years, 2000 to 2011"),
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
    assert (tmp_path / "report.html").read_text("utf-8").count("data:image/png") == 3
    assert {f"catchability:{each.name}" for each in stock.surveys} < audit.causes.keys()
    status = audit.tables["status"].set_index("explanation").loc[["none", "catch"]]
    assert ((status["low"] < status["estimate"]) & (status["estimate"] < status["high"])).all()


def rates(name):
    script = runpy.run_path(str(ROOT / "results/audit_rates.py"))
    return script["rates"](shared("stocks"), name, workers=1).set_index("metric")["value"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cod-honest", "hake-honest"])
def test_the_overall_test_rejects_honest_catch_one_time_in_twenty(name):
    assert 3 <= rates(name)["rejects"] <= 7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cod-1.5", "cod-1.5-ended"])
def test_a_multiplier_of_one_and_a_half_is_found_and_covered(name):
    assert (rates(name)[["rejects", "covers_multiplier"]] >= 90).all()
