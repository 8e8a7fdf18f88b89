"""FLR objects as stocks, against what FLSAM made of the same objects."""

import copy
import json
import math
import shutil
import subprocess
import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import simstudy
from simstudy import InputError, read_stock
from simstudy.errors import InputWarning
from simstudy.files.flr import choosing
from simstudy.files.flr.units import parse_unit
from simstudy.files.rdata import NULL, RObject, read_r_file
from simstudy.files.sam import saved_fit
from simstudy.files.sam.cfg_option import Config
from tests.r_programs import need_r
from tests.support import FITS, R_FILES, shared, slow_cases

pytestmark = pytest.mark.filterwarnings("error::simstudy.errors.InputWarning")

FLR = R_FILES / "flr"
ASSESSMENT, CASES = FLR / "assessment.RData", FLR / "cases.RData"
MODELS = ["plain", "coupled", "dropped", "processes", "landings"]
NO_CONFIGURATION = "no FLSAM.control or list of SAM's settings was found"

original = cache(read_r_file)


def numbers(*values, **attributes):
    return RObject("numbers", np.array(values, dtype=float), attributes)


def strings(*values):
    return RObject("strings", list(values))


def r_list(**elements):
    return RObject("list", list(elements.values()), {"names": strings(*elements)})


def set_values(part, change):
    part.value = np.asarray(change(part.array), dtype=float).ravel(order="F")


def set_limits(owner, **limits):
    old = owner.attribute("range")
    new = dict(zip(old.attribute("names").strings, old.numbers, strict=True)) | limits
    owner.attributes["range"] = numbers(*new.values(), names=strings(*new))


def other(name):
    return copy.deepcopy(original(FLR / "others.rds")[""][name])


class Workspace(dict):
    """The objects of `assessment.RData`, to be changed and then read as the file `x.RData`."""

    def __init__(self, path):
        super().__init__()
        self.path = path
        self.reset()

    def reset(self):
        self.clear()
        self.update(copy.deepcopy(original(ASSESSMENT)))

    def part(self, name):
        """A part by R's expression for it, such as `indices$eggs@index`."""
        owner, *slots = name.split("@")
        top, *elements = owner.split("$")
        part = self[top]
        for element in elements:
            part = part[element]
        for slot in slots:
            part = part.attributes[slot]
        return part

    def set(self, name, value):
        owner, _, slot = name.rpartition("@")
        self.part(owner).attributes[slot] = value

    def without(self, *names):
        for name in names:
            del self[name]

    def read(self, **keywords):
        return read_stock(self.path, **keywords)


@pytest.fixture
def space(tmp_path, monkeypatch):
    workspace = Workspace(tmp_path / "x.RData")
    workspace.path.touch()
    monkeypatch.setattr(saved_fit, "read_r_file", lambda path: workspace)
    return workspace


@pytest.fixture(scope="module")
def plain():
    return read_stock(ASSESSMENT)


def case_stock(name, configuration="control"):
    parts = [f"cases${name}${part}" for part in ("stock", "indices", configuration)]
    with warnings.catch_warnings(action="ignore"):
        return read_stock(CASES, object=parts)


def notes(stock):
    return " ".join(stock.inputs.notes)


# Against FLSAM


def test_the_fit_agrees_with_the_one_that_flsam_saved(call):
    status, output, messages = call("fit", ASSESSMENT, "--json")
    document, nll = json.loads(output), original(ASSESSMENT)["fit"].attribute("nlogl").numbers[0]
    assert status == 0
    assert document["nll"] == pytest.approx(nll, abs=1e-4)
    assert document["saved_fit"]["agrees"]
    assert document["inputs"]["configuration"] == str(ASSESSMENT)
    assert "agrees with FLSAM's saved fit" in messages


@pytest.mark.parametrize("name", slow_cases(*MODELS[1:]))
def test_other_controls_give_flsams_likelihood(name):
    expected = original(CASES)["cases"][name]["nll"].numbers[0]
    assert simstudy.fit(case_stock(name)).nll == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_a_control_gives_the_configuration_and_the_weights_that_flsam_gave_sam(name):
    stock = case_stock(name)
    assert stock.configuration == case_stock(name, "sam").configuration
    theirs = {
        (int(fleet) - 1, int(year), int(age)): weight
        for year, fleet, age, weight in original(CASES)["cases"][name]["weights"].array
        if not math.isnan(weight)
    }
    ours = {
        (number, fleet.years[row], fleet.ages[column] if fleet.ages else -1): fleet.weights[
            row, column
        ]
        for number, fleet in enumerate(stock.fleets)
        if fleet.weights is not None
        for row, column in np.argwhere(~np.isnan(fleet.weights))
    }
    assert ours == theirs


@pytest.mark.slow
@pytest.mark.parametrize(("name", "nll"), [("cod4_stk", 169.78526), ("NSH", 167.44473)])
def test_real_stocks_give_their_published_likelihoods(name, nll):
    stock = read_stock(shared(f"flr/{name}.RData"))
    assert simstudy.fit(stock).nll == pytest.approx(nll, abs=1e-4)


def test_the_cod_has_the_data_of_its_lowestoft_files():
    ours = read_stock(shared("flr/cod4_stk.RData"))
    theirs = read_stock(shared("stocks/north-sea-cod-2018"))
    assert ours.configuration == theirs.configuration
    for name in ("catch_at_age", "stock_weight", "maturity", "landed_fraction", "discard_weight"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)


@pytest.mark.slow
def test_the_installed_flsam_gives_our_likelihood(plain):
    def r(code):
        return subprocess.run(["Rscript", "-e", code, ASSESSMENT], capture_output=True, text=True)

    need_r("FLSAM")
    result = r(
        "library(FLSAM); load(commandArgs(TRUE)); "
        "fit <- FLSAM(stock, indices, control, return.fit = TRUE); "
        "cat('', sprintf('%.6f', fit$opt$objective))"
    )
    assert simstudy.fit(plain).nll == pytest.approx(float(result.stdout.split()[-1]), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("stock@catch.n", lambda table: 1.01 * table, "differs from one of our observations"),
        ("indices$autumn@index", lambda t: np.where(t == t.max(), -1, t), "but the stock has"),
        ("control@cor.F", lambda flag: flag - 1, "fit@control@cor.F: it differs"),
    ],
)
def test_a_fit_of_other_data_or_another_control_is_not_compared(space, name, change, cause):
    set_values(space.part(name), change)
    stock = space.read()
    assert stock.inputs.flsam_fit is None
    assert cause in notes(stock)


def test_a_fit_of_other_biology_gives_a_warning(space):
    set_values(space.part("stock@m"), lambda table: 1.2 * table)
    with pytest.warns(InputWarning, match="does not agree with FLSAM's.*not record its biology"):
        simstudy.fit(space.read())


# The data


def test_the_objects_give_their_axes_timing_and_gaps(plain):
    assert (plain.years, plain.catch_years) == (range(2001, 2021), range(2001, 2020))
    assert [(s.name, s.ages, round(s.timing, 9)) for s in plain.surveys] == [
        ("spring trawl", range(1, 5), 0.2),
        ("autumn", range(2, 4), 0.8),
        ("eggs", None, 0.4),
    ]
    assert plain.catch_at_age[3, 0] == 0
    assert np.isnan([plain.catch_at_age[6, 4], plain.surveys[0].values[9, 1]]).all()
    np.testing.assert_allclose(plain.landed_fraction[0], [0.4, 0.8, 1, 1, 1])
    np.testing.assert_allclose(plain.landed_weight[:-1], 1.1 * plain.stock_weight[:-1])
    np.testing.assert_array_equal(plain.natural_mortality[-1], plain.natural_mortality[-2])


def test_a_year_of_zeros_is_closed_and_a_year_of_na_is_unknown(space):
    table = space.part("stock@catch.n").array
    table[:, 15], table[:, 16] = 0, np.nan
    set_values(space.part("stock@catch.n"), lambda _: table)
    assert np.flatnonzero(space.read().closed_years).tolist() == [15]


@pytest.mark.parametrize(
    ("slot", "unit", "factor"),
    [
        ("catch.n", "1", 1e3),
        ("catch.n", "10^6", 1e-3),
        ("landings.n", "millions", 1e-3),
        ("catch.n", "thousands + thousands", 1),
        ("stock.wt", "g", 1e3),
        ("catch.wt", "( 1000 * t + 1000 * t ) / 1000", 1e-3),
        ("discards.wt", "Grams", 1e3),
        ("landings.wt", "NA * kg", 1),
    ],
)
def test_each_slot_is_converted_from_its_own_unit(space, plain, slot, unit, factor):
    set_values(space.part(f"stock@{slot}"), lambda table: factor * table)
    space.set(f"stock@{slot}@units", strings(unit))
    stock = space.read()
    for name in ("catch_at_age", *simstudy.stock.stock.BIOLOGY):
        np.testing.assert_allclose(getattr(stock, name), getattr(plain, name))
    assert "SSB and catch are in tonnes." in notes(stock)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*"()+-*/^0 .e'", "kg", "g", "1000", "1e999"])).map("".join))
def test_any_text_is_a_unit_or_is_not_understood(text):
    unit = parse_unit(text)
    assert unit is None or math.isnan(unit.size) or 0 < unit.size < math.inf


def test_without_a_configuration_the_ranges_give_fbar_and_the_plus_groups(space):
    space.without("control", "fit")
    set_limits(space["stock"], minfbar=3, maxfbar=5, plusgroup=np.nan)
    with pytest.warns(InputWarning, match=NO_CONFIGURATION):
        stock = space.read()
    assert stock.inputs.configuration is None
    assert stock.configuration.fbar_ages == (3, 5)
    assert [fleet.plus_group for fleet in stock.configuration.fleets] == [False, False, True, False]


def test_a_narrower_range_cuts_the_data(space, plain):
    set_limits(space.part("indices$spring trawl"), maxyear=2018, min=2)
    set_limits(space["stock"], maxyear=2019)
    with pytest.warns(InputWarning, match="spring trawl@range: .* FLSAM and FLfse would use"):
        stock = space.read()
    np.testing.assert_array_equal(stock.surveys[0].values, plain.surveys[0].values[:-2, 1:])
    assert stock.years == range(2001, 2020)


def test_a_lone_biomass_index_is_a_survey(space, plain):
    space.without("control", "fit")
    space["indices"] = other("biomass")
    stock = space.read(config="defaults")
    (survey,) = stock.surveys
    assert (survey.name, survey.ages, survey.timing) == ("acoustic", None, 0.55)
    np.testing.assert_array_equal(survey.values, plain.surveys[2].values)
    assert "index of SSB" in notes(stock)


def test_flfses_weights_of_the_catch_are_read_without_a_control(space):
    space.set("stock@catch.n@weight", copy.deepcopy(space.part("stock@m")))
    stock = space.read(config="defaults")
    np.testing.assert_array_equal(stock.catch.weights, stock.natural_mortality[:-1])
    with pytest.warns(InputWarning, match="as in FLSAM they are not used"):
        assert space.read().catch.weights is None


def test_text_files_replace_the_surveys_a_table_and_the_configuration(plain, tmp_path):
    simstudy.write_stock(plain, tmp_path)
    files = {"indices": tmp_path / "survey.dat", "nm": tmp_path / "mo.dat"}
    stock = read_stock(ASSESSMENT, tmp_path / "model.cfg", file=files)
    assert stock.configuration == plain.configuration
    np.testing.assert_allclose(stock.surveys[1].values, plain.surveys[1].values)
    np.testing.assert_allclose(stock.natural_mortality, plain.maturity)


def raw_counts(space):
    space.set("indices$autumn@catch.n", space.part("indices$autumn@index"))
    set_values(space.part("indices$autumn@effort"), lambda table: np.arange(table.size))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.set("stock@harvest@units", strings("hr")), "stock@harvest: .*'hr', not 'f'"),
        (lambda s: s.set("stock@stock.wt@units", strings("g")), "stock@stock.wt: it differs"),
        (lambda s: s.set("indices$autumn@type", strings("biomass")), "fitted as numbers at age"),
        (raw_counts, r"autumn@index: it equals catch.n, though the effort varies"),
        (lambda s: set_limits(s["stock"], plusgroup=np.nan), "the configuration overrules it"),
        (lambda s: set_limits(s.part("indices$eggs"), min=3, max=5), "covers all the stock's ages"),
        (lambda s: s.set("control@constRecBreaks", numbers(2010)), "does not pass it on to SAM"),
        (lambda s: s.set("indices@names", strings("a", "autumn", "eggs")), "name other surveys"),
    ],
)
def test_what_may_not_be_meant_gives_a_warning(space, change, message):
    change(space)
    with pytest.warns(InputWarning, match=message):
        space.read()


# The configuration


def test_a_partial_list_fills_sams_defaults():
    configuration = read_stock(FLR / "made_stk.rds").configuration
    assert configuration.f_correlation == "independent"
    assert configuration.n_sd_keys == (0, 1, 2, 2, 2)
    assert configuration.fbar_ages == (2, 4)
    assert [fleet.plus_group for fleet in configuration.fleets] == [True, False, False, False]


def test_na_in_a_key_matrix_takes_the_default_of_its_cell(space):
    keys = np.full((4, 5), np.nan)
    keys[2, 2] = 9
    space.without("fit")
    space["control"] = r_list(keyLogFpar=numbers(*keys.T.flat, dim=numbers(4, 5)))
    assert [survey.catchability_keys for survey in space.read().survey_settings] == [
        (0, 1, 2, 2),
        (3, 9),
        (4,),
    ]


def test_scaled_years_become_catch_scales(space):
    space["control"] = other("scaled")
    configuration = space.read().configuration
    assert configuration.scaled_years == (2005, 2006)
    assert configuration.scale_keys == ((0,) * 5, (1,) * 5)


def test_a_control_of_flsam_2_has_a_plus_group_for_the_catch_alone(space):
    slots = space["control"].attributes
    for name in list(slots)[list(slots).index("fracMixF") : list(slots).index("simulate")]:
        del slots[name]
    slots["plus.group"] = numbers(1)
    assert [f.plus_group for f in space.read().configuration.fleets] == [True, False, False, False]


def test_a_control_for_admb_counts_from_one_and_has_no_keys_for_ssb(space, plain):
    slots = space["control"].attributes
    keyed = ("states", "logN.vars", "catchabilities", "power.law.exps", "f.vars", "obs.vars")
    for name in set(slots) - {*keyed, "class", "range", "fleets", "plus.group", "srr", "cor.F"}:
        del slots[name]
    for name in keyed:
        set_values(slots[name], lambda keys: np.where(keys < 0, np.nan, keys + 1))
    for name in ("catchabilities", "obs.vars"):
        set_values(slots[name], lambda keys: np.vstack([keys[:3], np.full(5, np.nan)]))
    with pytest.warns(InputWarning, match="ran SAM in ADMB"):
        assert space.read().configuration == plain.configuration


def test_r_files_configure_other_kinds_of_stock_and_estimators(plain, tmp_path):
    simstudy.write_stock(plain, tmp_path)
    (tmp_path / "model.cfg").unlink()
    assert read_stock(tmp_path, ASSESSMENT).configuration == plain.configuration
    misnamed = shutil.copy(FLR / "made_conf.rds", tmp_path / "settings.bin")
    configured = Config.from_option(misnamed).applied_to(plain).configuration
    assert configured.n_sd_keys == (0, 1, 2, 2, 2)
    with pytest.raises(InputError, match=r"sharp\$conf and smooth\$conf could each be"):
        read_stock(tmp_path, FITS)
    with pytest.raises(InputError, match=r"holds no configuration.*FLIndices"):
        read_stock(tmp_path, FLR / "made_idx.rds")
    with pytest.raises(InputError, match="only for the indices of an FLStock"):
        read_stock(tmp_path, file={"survey": FLR / "made_idx.rds"})


# Choosing the objects


def folder_of(folder, **copies):
    """Copies of the made-up `stk`, `idx` and `conf`, under the names that are given."""
    for name, kind in copies.items():
        shutil.copy(FLR / f"made_{kind}.rds", folder / f"{name}.rds")
    return folder


def test_files_that_are_named_found_beside_or_found_in_a_folder_give_one_stock(tmp_path):
    folder = folder_of(tmp_path, fish="stk", trawls="idx", model="conf")
    named = read_stock(folder / "fish.rds", "model.rds", file={"indices": "trawls.rds"})
    beside = read_stock(folder / "fish.rds")
    assert named.digests() == beside.digests() == read_stock(folder).digests()
    assert "came from trawls.rds" in notes(beside)
    assert "came from" not in notes(named)


def test_two_stocks_in_a_folder_keep_to_the_files_that_are_named_after_them(tmp_path):
    folder = folder_of(tmp_path, a_stk="stk", a_idx="idx", a_conf="conf", b_stk="stk", b_tun="idx")
    assert read_stock(folder, object="a_stk").inputs.configuration == str(folder / "a_conf.rds")
    with pytest.warns(InputWarning, match=NO_CONFIGURATION):
        assert read_stock(folder / "b_stk.rds").inputs.files["surveys"].endswith("b_tun.rds")
    with pytest.raises(InputError, match=r"a_stk in a_stk\.rds and b_stk in b_stk\.rds could each"):
        read_stock(folder)


@pytest.mark.parametrize(
    ("copies", "message"),
    [
        ({}, "needs surveys too.*--file survey=PATH"),
        ({"b_stk": "stk", "b_idx": "idx"}, "needs surveys too"),
        ({"x": "idx", "y": "idx"}, r"x in x\.rds and y in y\.rds; .* --file survey=PATH"),
        ({"b_stk": "stk", "x": "idx"}, r"whether to take x in x\.rds"),
        ({"a_idx": "idx", "x": "conf", "y": "conf"}, "--config FILE, or pass --config defaults"),
    ],
)
def test_a_doubtful_companion_is_listed_and_not_taken(tmp_path, copies, message):
    with pytest.raises(InputError, match=message):
        read_stock(folder_of(tmp_path, a_stk="stk", **copies) / "a_stk.rds")


def test_a_damaged_neighbour_is_named_and_passed_over(tmp_path):
    (folder_of(tmp_path, stk="stk", idx="idx", conf="conf") / "old.RData").write_text("lost")
    with pytest.warns(InputWarning, match=r"old\.RData.*not searched"):
        assert len(read_stock(tmp_path / "stk.rds").surveys) == 3


def test_a_flags_file_gives_further_parts_unless_it_has_a_stock(tmp_path, plain, monkeypatch):
    path = folder_of(tmp_path, stk="stk") / "stk.rds"
    with pytest.raises(InputError, match="needs surveys too"):
        read_stock(path, ASSESSMENT)
    others = {name: original(ASSESSMENT)[name] for name in ("indices", "control")}
    monkeypatch.setattr(choosing, "read_r_file", lambda path: others)
    assert read_stock(path, ASSESSMENT).digests() == plain.digests()
    assert read_stock(path, file={"survey": ASSESSMENT}).digests() == plain.digests()


def test_object_settles_stocks_indices_and_controls(space):
    space.update(old=space["stock"], eggs=other("biomass"), scaled=other("scaled"))
    for names, message in [
        (None, "stock and old could each be the stock"),
        ("old", "indices and eggs could each be the indices.*--object old,indices$"),
        ("old,indices", "control and scaled could each be the configuration"),
        ("old,indices,scalde", "--object old,indices,scaled$"),
        ("old,indices,scaled,nothing", "unknown FLR object 'nothing'"),
    ]:
        with pytest.raises(InputError, match=message):
            space.read(object=names)
    assert space.read(object="old, indices, scaled").configuration.scaled_years == (2005, 2006)
    stock = space.read(object=["old", "eggs", "indices"], config="defaults")
    assert [survey.name for survey in stock.surveys][:2] == ["acoustic", "spring trawl"]


def test_a_plain_list_and_a_fit_in_place_of_its_control_serve(space, plain):
    space.without("control")
    objects = r_list(**space)
    space.clear()
    space[""] = objects
    assert space.read().digests() == plain.digests()


def test_a_sam_fit_comes_before_an_flstock_in_its_file(space, plain):
    space["sharp"] = original(FITS)["sharp"]
    assert "for its FLStock, add --object stock" in notes(space.read())
    assert space.read(object="stock,control").digests() == plain.digests()


def test_an_flsam_fit_alone_says_what_it_lacks(space):
    space.without("stock", "indices", "control")
    with pytest.raises(InputError, match=r"no FLStock.*not all of its data.*--config"):
        space.read()


@pytest.mark.slow
def test_a_study_runs_grows_and_replays_from_flr_objects(tmp_path, call, threads):
    folder_of(tmp_path, fish="stk", spring="idx", autumn="idx", rival="conf")
    study, output = tmp_path / "study.toml", tmp_path / "run"
    study.write_text(f"""
stock = "fish.rds"
file.indices = "spring.rds"
config = "{ASSESSMENT.as_posix()}"
operating_models.honest.truth = "conditional"
estimators.rival = {{ model = "sam", config = "rival.rds" }}
""")
    warnings.filterwarnings("ignore", "the time limit")
    for count in (2, 3):
        cube = simstudy.run(study, output, replicates=count, client=threads, progress=False)
        assert cube.status.to_numpy().ravel().tolist() == [1] * count
    status, _, messages = call("replay", output, "--study", study)
    assert status == 0, messages


# Damage


@pytest.mark.parametrize("name", ["iterations", "seasons", "units", "areas"])
def test_further_dimensions_are_refused_by_name(space, name):
    space["stock"] = other(name)
    with pytest.raises(InputError, match=rf"x\.RData, stock@[\w.]+: it has \d {name}"):
        space.read()


def absolute_index(space):
    set_values(space.part("control@catchabilities"), lambda keys: np.minimum(keys, -1))
    space.set("stock@catch.n@units", strings("1"))


def untimed_total(space):
    set_limits(space.part("indices$eggs"), startf=np.nan, endf=np.nan)
    space.set("control@biomassTreat", numbers(-1, -1, -1, 5))


def relabelled(space, axis, labels):
    space.part("stock@mat@dimnames").value[axis] = strings(*map(str, labels))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s["stock"].attributes.pop("m"), "stock@m: the slot is missing"),
        (lambda s: s.set("stock@mat", numbers(1, 2)), "stock@mat: it must be an FLQuant"),
        (lambda s: relabelled(s, 0, [1, 2, 4, 5, 6]), "stock@mat: its ages must be whole"),
        (lambda s: relabelled(s, 1, range(19)), "stock@mat: it has .* but stock@catch.n has"),
        (lambda s: set_values(s.part("stock@mat"), lambda t: 100 * t), "stock@mat: .* percentage"),
        (lambda s: set_values(s.part("stock@m"), lambda t: -t), "stock@m: .* negative"),
        (lambda s: set_values(s.part("stock@m"), lambda t: np.inf * t), "stock@m: .* infinite"),
        (lambda s: set_values(s.part("stock@catch.n"), lambda t: 0 * t), "catch.n: .*computeCatch"),
        (lambda s: s.set("stock@catch.n@units", strings("t")), "catch.n: .*not known as a unit"),
        (lambda s: s.set("stock@catch.wt@units", strings("g + kg")), "catch.wt: .*not known"),
        (lambda s: s.set("stock@catch.n@recap", numbers(1)), "catch.n: .*tag recaptures"),
        (lambda s: s.set("stock@m@dimnames@names", strings("len")), "stock@m: it is by len"),
        (lambda s: set_limits(s["stock"], plusgroup=4), "stock@range: .*setPlusGroup"),
        (lambda s: set_limits(s["stock"], max=4), "stock@range: its max is 4"),
        (
            lambda s: set_limits(s.part("indices$autumn"), startf=9, endf=10),
            "autumn@range: .*0 to 1",
        ),
        (lambda s: s.set("indices$eggs@type", strings("partial")), "eggs@type: it is 'partial'"),
        (
            lambda s: set_values(s.part("indices$eggs@index.var"), np.zeros_like),
            r"indices\$eggs@index.var: it is 0 in 2001",
        ),
        (untimed_total, "eggs@range: .*needs its timing"),
        (absolute_index, "catch.n: 'spring trawl' has no catchability"),
        (lambda s: s.set("indices@names", strings("autumn", "spring trawl", "eggs")), "same order"),
        (lambda s: set_values(s.part("control@fleets"), lambda t: 2 * t), "fleets: the type 6"),
        (lambda s: s.set("control@srr", numbers(50)), "control@srr: .*50, which is not supported"),
        (lambda s: s.set("control@likFlag", strings("ALN")), "control@likFlag: .*not supported"),
        (lambda s: s.set("control@states", numbers()), "control@states: it is empty"),
        (lambda s: s.set("control@obs.weight", numbers(2)), "control@obs.weight: .*not supported"),
        (lambda s: s.set("control@seasons", numbers(2)), "control@seasons: .*not supported"),
    ],
)
def test_a_fault_is_named_with_its_file_object_and_slot(space, change, message):
    change(space)
    with pytest.raises(InputError, match=rf"x\.RData, .*{message}"):
        space.read()


def places(value, owner):
    """Every slot and element below `value`, after the name of the top object."""
    keys = [*value.attributes, *(range(len(value.value)) if value.kind == "list" else ())]
    for key in keys:
        yield (*owner, key)
        part = value.value[key] if isinstance(key, int) else value.attributes[key]
        yield from places(part, (*owner, key))


def each_number(number):
    return lambda part: RObject("numbers", np.full(part.numbers.size, number), part.attributes)


PLACES = [place for name, top in original(ASSESSMENT).items() for place in places(top, (name,))]
DAMAGES = [
    None,
    *(lambda _, value=value: value for value in (NULL, RObject("opaque"), numbers(), numbers(3))),
    *(lambda _, value=value: value for value in (strings(), strings("\x1b[2J"), r_list(a=NULL))),
    *map(each_number, (np.nan, np.inf, -1.0, 0.0, 0.5, 1e308, 1e-320)),
    lambda part: RObject(part.kind, part.value),
    lambda part: RObject(
        part.kind, None if part.value is None else part.value[1:], part.attributes
    ),
    lambda part: RObject("strings", ["7"] * part.numbers.size, part.attributes),
]


def damaged(value, keys, damage):
    """A copy of `value` that shares all but the way to the damaged part."""
    key, *rest = keys
    elements = list(value.value) if value.kind == "list" else value.value
    result = RObject(value.kind, elements, dict(value.attributes))
    parts = result.value if isinstance(key, int) else result.attributes
    if rest:
        parts[key] = damaged(parts[key], rest, damage)
    elif damage is None:
        del parts[key]
    else:
        parts[key] = damage(parts[key])
    return result


def check_damage(space, place, damage):
    name, *keys = place
    space.update(original(ASSESSMENT))
    space[name] = damaged(space[name], keys, damage)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", InputWarning)
        try:
            stock = space.read()
        except InputError as error:
            faults = error.faults
        else:
            assert not np.isnan(stock.natural_mortality + stock.stock_weight).any()
            return
    for fault in faults:
        assert fault.isprintable()
        assert fault.startswith(str(space.path)), (place, fault)
        assert "@" in fault or len(keys) == 1 or "class" in keys, (place, fault)


@settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(place=st.sampled_from(PLACES), damage=st.sampled_from(DAMAGES))
def test_damage_anywhere_gives_a_stock_or_a_message(space, place, damage):
    check_damage(space, place, damage)


@pytest.mark.slow
def test_every_damage_to_every_slot_gives_a_stock_or_a_message(space):
    for place in (place for place in PLACES if len(place) <= 2 + (place[0] == "indices")):
        for damage in DAMAGES:
            check_damage(space, place, damage)
