"""Changes, sampling, configurations and tables, as a study file states them."""

import json
import re
import shutil
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import simstudy
from simstudy import InputError
from simstudy.files.sam.writer import configuration_text
from simstudy.fits.simulation import FitSimulation
from simstudy.study.loading import load_study
from simstudy.study.typed import parse_options
from tests.support import ROOT, built_in, cli, edit, toy_study

SCALES = "year,scale\n2012,1.5\n2013,2\n2014,2.5\n"
CUT = 'changes.cut = { of = "f", multiplier = 0.5'


def study_file(folder, model="", estimator="", more=""):
    (folder / "scales.csv").write_text(SCALES)
    (folder / "gap.csv").write_text(SCALES.replace("2013,2\n", ""))
    (folder / "short.csv").write_text(SCALES.replace("2014,2.5\n", ""))
    (folder / "rival.cfg").write_text(
        configuration_text(built_in()).replace("$corFlag\n0", "$corFlag\n2")
    )
    path = folder / "study.toml"
    path.write_text(
        f'stock = "north-sea-cod"\n[operating_models.flawed]\n{model}\n'
        f"[estimators.rival]\n{estimator}\n{more}"
    )
    return path


def levels(study):
    return {name: list(factor.labels) for name, factor in list(study.design.factors.items())[2:]}


def test_each_of_the_fifteen_honest_worlds_is_honest_and_unlike_the_others():
    study = load_study(ROOT / "docs/examples/honest_worlds.toml")
    simulation = FitSimulation(study)
    drawn = [simulation.generate((at, 0), 1) for at in range(study.design.shape[0])]
    assert len({json.dumps(each.stock.digests()) for each in drawn}) == 15
    assert all((each.quantities["scale"] == 1).all() for each in drawn)


@pytest.mark.parametrize(
    ("model", "estimator", "fault"),
    [
        ('changes.a = { of = "q", multiplier = 2 }', "", "changes.a: of: unknown choice 'q'"),
        ("changes.a = { multiplier = 2 }", "", "changes.a: the option 'of' is needed"),
        ('changes = { of = "f", multiplier = 2 }', "", "changes: each needs a label"),
        ('changes.a = { of = "f", multiplier = 0 }', "", "changes.a: multiplier: must be above"),
        ('changes.a = { of = "f", multiplier = inf }', "", "changes.a: multiplier: must be above"),
        ('changes.a = { of = "f", add = 0.1 }', "", "changes.a: add: only natural mortality"),
        ('changes.a = { of = "natural_mortality", add = -0.5 }', "", "changes.a: add: it must"),
        ('changes.a = { of = "selectivity", sd = 1 }', "", "changes.a: a change of selectivity"),
        ('changes.a = { of = "recruitment", sd = 1, ages = [1] }', "", "changes.a: recruitment"),
        (CUT + ", sd = -1 }", "", "changes.cut: sd: a standard deviation"),
        (CUT + ", rise_years = 0 }", "", "changes.cut: rise_years: must be at least 1"),
        (CUT + ", ages = [7] }", "", "changes.cut: ages: the stock has no age 7"),
        (CUT + ', fleets = ["Q1"] }', "", "changes.cut: fleets: unknown catch fleet 'Q1'"),
        (CUT + ", last_years = 60 }", "", "changes.cut: the window 1955 to 2014 is not within"),
        (
            'changes.a = { of = "catchability", sd = 1, fleets = ["catch"] }',
            "",
            "changes.a: fleets: 'catch' is a catch",
        ),
        (
            'changes.a = { of = "catchability", sd = 1, ages = [6] }',
            "",
            "changes.a: those surveys have no observation",
        ),
        ('sampling.a = { fleets = ["Q2"] }', "", "sampling.a: fleets: unknown fleet 'Q2'"),
        ("sampling.a = { sd_multiplier = -1 }", "", "sampling.a: sd_multiplier: must be 0 or more"),
        ("sampling.a = { sd_multipler = 2 }", "", "sampling.a: unknown option 'sd_multipler'; did"),
        ("sampling.a = { year_effect_rho = 1 }", "", "sampling.a: year_effect_rho: must lie"),
        ('sampling.a = { year_effect_sd = "own" }', "", "sampling.a: year_effect_sd: unknown"),
        (
            'sampling.a = { year_effect_sd = "fitted" }',
            "",
            "year_effect_sd: north-sea-cod is built",
        ),
        ("sampling.a = { degrees_of_freedom = 2 }", "", "sampling.a: degrees_of_freedom: must be"),
        ("sampling.a = { interval = 0 }", "", "sampling.a: interval: must be at least 1"),
        ("sampling.a = { missing_years = [2020] }", "", "sampling.a: missing_years: 2020 is not"),
        ("sampling.a = { missing_years = [1970] }", "", "missing_years: those fleets have no"),
        ("sampling.a = { error_rho = 0.5, last_year = 1975 }", "", "no observation in the window"),
        ('misreporting = { pattern = "by-age", ages = [5] }', "", "scale is 1 at all of them"),
        ("sampling.a = { end_year = 1990 }", "", "sampling.a: it leaves 'Q3' with fewer than 3"),
        ("sampling.a = { ageing_error = [[1, 0], [0, 1]] }", "", "ageing_error: it needs a row"),
        ("sampling.a = { ageing_error = [[1, 1], [0, 1]] }", "", "row 1: it adds up to 2"),
        ('sampling.a = { ageing_error = "no.csv" }', "", "no.csv: cannot be read"),
        ('misreporting = { pattern = "fixed", ages = [0] }', "", "misreporting: ages: the stock"),
        ('misreporting = { pattern = "table", file = "gap.csv" }', "", "is missing in 2013"),
        ('misreporting = { pattern = "table", file = "short.csv" }', "", "give last_year = 2013"),
        ('truth.config = "no.cfg"', "", "truth: config: .*no.cfg: cannot be read"),
        ("truth.config.keyVarLogN = [0, 1]", "", r"truth: config: .*keyVarLogN has 2 values"),
        ("", 'known_scales = "gap.csv"', "known_scales: .*gap.csv, line 2: the scale is missing"),
        ("", 'without_surveys = ["Q4"]', "without_surveys: unknown fleet 'Q4'"),
        ("", "without_surveys = [1]", "without_surveys: 'catch' is a catch"),
        ("", 'without_surveys = ["Q1", "Q3"]', "without_surveys: at least one survey"),
        ("", 'config = ["own", "no.cfg"]', "config: .*no.cfg: cannot be read"),
        ("", 'config = ["no.cfg", "own"]', "config: .*no.cfg: cannot be read"),
        ("", "config.corflag = 1", "config: unknown entry .* did you mean 'corFlag'"),
        ("", "config.corFlag = 7", "corFlag is 7, which is not supported"),
        ("", "config.fbarRange = [2, 4]", "config: fbarRange: Fbar keeps the stock's ages"),
        ("", "config.fracMixObs = [0.1, 0.2, 0.3, 0.4]", "fracMixObs has 4 values.*levels"),
    ],
)
def test_bad_input_is_refused_before_any_fit_with_its_file_and_key(
    tmp_path, model, estimator, fault
):
    path = study_file(tmp_path, model, estimator)
    place = re.escape("[operating_models.flawed]" if model else "[estimators.rival]")
    with pytest.raises(InputError, match=f"study.toml: {place}: .*{fault}"):
        FitSimulation(load_study(path)).try_cells()


@pytest.mark.parametrize(
    ("model", "remark"),
    [
        ('changes.a = { of = "f" }', "changes.a has no effect"),
        ('changes.a = { of = "f", sd = 1, rise_years = 2 }', "rise_years has no effect"),
        ('sampling.a = { fleets = ["catch"] }', "sampling.a has no effect"),
        ("sampling.a = { year_effect_rho = 0.5 }", "year_effect_rho has no effect"),
        ("sampling.a = { first_year = 2000 }", "give start_year or end_year"),
        ("misreporting = { ages = [1] }", "misreporting.ages has no effect"),
    ],
)
def test_an_option_without_effect_is_named(tmp_path, model, remark):
    with pytest.warns(UserWarning, match=remark):
        load_study(study_file(tmp_path, model))


@pytest.mark.parametrize(
    ("model", "estimator", "fault"),
    [
        ("fleets = [1, 2, 3], start_year = 1995", "", "give evaluation_years within 1995 to 2014"),
        ("fleets = [3], start_year = 2011", "without_surveys = 2", "5 peels leave no survey"),
        ("end_year = 2000", 'model = "sam-q-change"', "needs survey observations both within"),
    ],
)
def test_what_sampling_leaves_must_serve_each_estimator(tmp_path, model, estimator, fault):
    study = load_study(study_file(tmp_path, f"sampling.a = {{ {model} }}", estimator), peels=5)
    with pytest.raises(InputError, match=rf"on the data of .operating_models.flawed.: .*{fault}"):
        FitSimulation(study).try_cells()


def test_all_estimators_are_judged_on_the_years_that_a_lost_survey_leaves(tmp_path):
    stock = built_in()
    catch, first, second = stock.fleets
    shorter = [
        replace(fleet, years=fleet.years[:-1], values=fleet.values[:-1])
        for fleet in (catch, second)
    ]
    simstudy.write_stock(stock.with_fleets([shorter[0], first, shorter[1]]), tmp_path / "lead")
    document = {"stock": str(tmp_path / "lead"), "operating_models": {"honest": {}}}
    for lost, last_year in (("Q3", 2014), ("Q1", 2013)):
        estimators = {"all": {}, "fewer": {"without_surveys": lost}}
        study = load_study(document | {"estimators": estimators})
        assert study.resolved()["evaluation_years"] == {"first_year": 1963, "last_year": last_year}
        FitSimulation(study).try_cells()


def test_an_entry_that_a_model_does_not_read_cannot_be_a_factor(tmp_path):
    with pytest.raises(InputError, match="corFlag has no effect"):
        load_study(study_file(tmp_path, estimator='model = "fa"\nconfig.corFlag = [0, 2]'))


@pytest.mark.parametrize(
    "own", ['"rival.cfg"', "{ corFlag = 2 }", '["rival.cfg"]', "{ levels = [{ corFlag = 2 }] }"]
)
def test_an_entry_from_the_command_line_is_added_to_the_studys_and_can_be_typed_again(
    tmp_path, own
):
    options = parse_options(["config.fracMixF=0.1"])
    study = load_study(study_file(tmp_path, estimator=f"config = {own}"), options=options)
    assumptions = FitSimulation(study).assessment(next(study.design.cells())).assumptions
    settings = assumptions.applied_to(study.stock).configuration
    assert (settings.f_correlation, settings.f_heavy_tail) == ("ar1", 0.1)
    assert parse_options(study.overrides[1::2]) == options


def test_any_value_may_be_a_factor(tmp_path):
    model = """
        truth.config.corFlag = [0, 2]
        misreporting = { pattern = "fixed", ages = [[1], [1, 2]] }
        changes.cut = { of = "f", multiplier = [1, 0.5] }
        changes.other = { of = ["recruitment", "catchability"], multiplier = [1.5, 2] }
        sampling.trawl = { fleets = [["Q1"], ["Q3"]], sd_multiplier = [1, 2] }
    """
    estimator = 'config = ["own", "rival.cfg"]\nwithout_surveys = [[], ["Q3"]]'
    study = load_study(study_file(tmp_path, model, estimator))
    assert levels(study) == {
        "corFlag": [0, 2],
        "ages": ["[1]", "[1, 2]"],
        "cut_multiplier": [1, 0.5],
        "of": ["recruitment", "catchability"],
        "other_multiplier": [1.5, 2],
        "fleets": ['["Q1"]', '["Q3"]'],
        "sd_multiplier": [1, 2],
        "config": ["own", "rival.cfg"],
        "without_surveys": ["[]", '["Q3"]'],
    }
    assert not {"config", "without_surveys"} & set(study.design.data_factors)


def test_a_whole_change_or_all_of_them_may_be_a_level(tmp_path):
    more = '[factors]\nworld = { calm = {}, cut = { a = { of = "f", multiplier = 0.5 } } }'
    model = 'changes = { factor = "world" }\nsampling.b = [{}, { error_rho = 0.5 }]'
    study = load_study(study_file(tmp_path, model, more=more))
    assert study.design.shape == (1, 1, 2, 2)
    simulation = FitSimulation(study)
    drawn = (simulation.generate(cell, 1).stock.digests() for cell in study.design.cells())
    assert len(set(map(json.dumps, drawn))) == 4


def test_one_factor_sets_options_on_both_sides_and_leaves_out_those_it_lacks():
    design, headline = load_study("flawed-data").design, load_study("misreporting").design
    for cell in headline.cells():
        for side in design.sides:
            assert design.table(side, (*cell, 0)) == headline.table(side, cell)
    assert design.table("estimator", (0, 0, 4)) == {"model": "sam", "config": {"corFlag": 4}}
    assert design.factors["world"].titles["creep"] == "Catchability creep"


@pytest.mark.parametrize(
    ("factor", "fault"),
    [
        ("{ a = { changes = {}, chnges = {} } }", "unknown key 'chnges'"),
        ("{ a = {} }", "its key 'changes', which no level has"),
        ("[1, 2]", "each level must be a table"),
    ],
)
def test_a_key_of_a_level_cannot_be_misspelt_in_silence(tmp_path, factor, fault):
    path = study_file(
        tmp_path, 'changes = { factor = "w.changes" }', more=f"[factors]\nw = {factor}"
    )
    with pytest.raises(InputError, match=fault):
        load_study(path)


def test_a_worker_that_cannot_see_the_tables_is_sent_them(tmp_path):
    (folder := tmp_path / "study").mkdir()
    model = 'misreporting = { pattern = "table", file = "scales.csv" }'
    study = load_study(study_file(folder, model, 'config = "rival.cfg"'))
    shutil.rmtree(folder)
    simulation = FitSimulation(study)
    data = simulation.generate((0, 0), 1)
    assert data.quantities["scale"][-1, 0] == 2.5
    stock = simulation.assessment((0, 0)).assumptions.applied_to(data.stock)
    assert stock.configuration.f_correlation == "ar1"


def test_a_file_from_the_command_line_is_found_from_the_working_directory(tmp_path, monkeypatch):
    study_file(tmp_path)
    monkeypatch.chdir(tmp_path)
    study = load_study("misreporting", options={"config": "rival.cfg"})
    assert study.design.table("estimator", (0, 0))["config"] == str(
        tmp_path.resolve() / "rival.cfg"
    )


def test_a_users_truth_takes_the_flaws_that_act_on_finished_data(tmp_path):
    document = tomllib.loads(toy_study(tmp_path).read_text())
    truth = f"{tmp_path}/toys.py:Flat"
    document["estimators"] = {"a": {"model": f"{tmp_path}/toys.py:Scaled"}}

    def drawn(**flaws):
        document["operating_models"] = {"it": {"truth": truth, **flaws}}
        return FitSimulation(load_study(document)).generate((0, 0), 1).stock.surveys[0].values

    changed = drawn(changes={"a": {"of": "catchability", "multiplier": 2}})
    np.testing.assert_allclose((changed / drawn())[-11:, 0], [1] + [2] * 10)
    with pytest.raises(InputError, match="changes: this truth gives only finished data"):
        drawn(changes={"a": {"of": "f", "multiplier": 2}})
    with pytest.raises(InputError, match=r"sampling\.a: this truth gives only finished data"):
        drawn(sampling={"a": {"sd_multiplier": 2}})


@pytest.mark.filterwarnings("ignore:the time limit")
def test_a_stored_run_grows_by_a_flaw_and_notices_an_edited_table(tmp_path, threads):
    path, output = toy_study(tmp_path, replicates=2), tmp_path / "out"

    def run():
        return simstudy.run(path, output, client=threads, progress=False).load()

    first = run()
    (tmp_path / "scales.csv").write_text(SCALES)
    table = 'misreporting = { pattern = "table", file = "scales.csv" }'
    edit(path, lambda text: f'{text}\n[operating_models.known]\ntruth = "toys.py:Flat"\n{table}')
    stated = '[estimators.a]\nconfig = "own"\nwithout_surveys = []'
    edit(path, lambda text: text.replace("[estimators.a]", stated))
    grown = run()
    xr.testing.assert_equal(grown.seconds.isel(operating_model=[0, 1]), first.seconds)
    assert (grown.true_scale.sel(operating_model="known", year=2013) == 2).all()
    edit(tmp_path / "scales.csv", lambda text: text.replace("2013,2", "2013,3"))
    with pytest.raises(InputError, match="the operating model 'known' has changed"):
        run()


@pytest.mark.slow
def test_the_study_of_the_design_runs_replays_and_reports(tmp_path):
    model = """
        truth = { kind = "mean-reverting", config = "rival.cfg" }
        misreporting = { pattern = "fixed", low = 2, high = 2, ages = [1, 2] }
        changes.cut = { of = "f", multiplier = 0.5, last_years = 10 }
        changes.creep = { of = "catchability", multiplier = 1.6, last_years = 25, rise_years = 25 }
        sampling.trawl = { fleets = ["Q1"], sd_multiplier = 2, year_effect_sd = 0.2 }
        sampling.ports = { fleets = ["catch"], start_year = 1975 }
    """
    estimator = 'config = ["own", "rival.cfg"]\nwithout_surveys = ["Q3"]'
    path, output = study_file(tmp_path, model, estimator), tmp_path / "out"
    edit(path, lambda text: f"evaluation_years = {{ last_years = 10 }}\n{text}")
    done = cli("run", path, "--output", output, "--replicates", 3, "--peels", 2)
    assert done.returncode == 0, done.stderr
    cube = simstudy.open_cube(output)
    assert (cube.status == 1).all() and cube.mohn_rho.sel(quantity="ssb").notnull().all()
    assert cube.advice_error.notnull().all() and (output / "report.html").exists()
    has_rho = cube.parameter_estimate.sel(parameter="itrans_rho").notnull()
    assert has_rho.sel(config="rival.cfg").all() and not has_rho.sel(config="own").any()
    assert "needs its study file" in cli("replay", output).stderr
    done = cli("replay", output, "--study", path, "--export", tmp_path / "data")
    assert done.returncode == 0, done.stderr
    assert simstudy.read_stock(tmp_path / "data").years == range(1975, 2015)
