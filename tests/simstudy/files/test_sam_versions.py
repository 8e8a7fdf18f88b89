"""What SAM 0.12.4 adds, and what SAM's own functions make of the files that we read and write."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from simstudy import InputError, read_stock, write_stock
from simstudy.errors import InputWarning
from simstudy.files.rdata import RObject, read_r_file
from simstudy.files.sam import saved_fit
from simstudy.files.sam.saved_data import read_saved_tags
from simstudy.stock.configuration import Constraint
from tests.further_stocks import further_stock
from tests.support import FITS, edit, shared, small_stock

pytestmark = pytest.mark.filterwarnings("error::simstudy.errors.InputWarning")

STOCK = small_stock()


def numbers(values):
    values = np.asarray(values, dtype=float)
    dim = {"dim": RObject("numbers", np.array(values.shape))} if values.ndim > 1 else {}
    return RObject("numbers", values.ravel(order="F"), dim)


def named_list(**elements):
    return RObject("list", list(elements.values()), {"names": RObject("strings", list(elements))})


@pytest.fixture
def saved_with(monkeypatch):
    def read(part, name, value):
        fit = read_r_file(FITS)["sharp"]
        fit[part].value.append(value)
        fit[part].attribute("names").value.append(name)
        monkeypatch.setattr(saved_fit, "read_r_file", lambda path: {"": fit})
        return read_stock(FITS)

    return read


def configured(folder, change, stock=STOCK):
    write_stock(stock, folder)
    edit(folder / "model.cfg", change)
    return read_stock(folder)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("fecundityScaling", np.nan, "is NA, which asks SAM to estimate it"),
        ("fecundityScaling", 1.2, "is switched on"),
        ("mortalityModelMeanStructure", 0, "is switched on"),
        ("mortalityModelMeanStructure", 3, "is switched on"),
        ("keyCompRisk", 0, "is switched on"),
        ("recruitmentAutocorrelation", 2, "is 2, which is not supported"),
    ],
)
def test_entries_that_change_sams_fit_are_refused(tmp_path, saved_with, name, value, message):
    with pytest.raises(InputError, match=rf"model\.cfg, line \d+: \${name} {message}"):
        configured(tmp_path, lambda text: f"{text}${name}\n{value}\n".replace("nan", "NA"))
    with pytest.raises(InputError, match=rf"conf: \${name} {message}"):
        saved_with("conf", name, numbers([value]))


def test_saithe_with_estimated_fecundity_is_refused():
    with pytest.raises(InputError, match=r"\$fecundityScaling is NA"):
        read_stock(shared("stocks/arctic-saithe"), shared("faults/saithe-fecundity.cfg"))


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("data", "recruitmentTimeOfYear", numbers([-1] * 29 + [0.25])),
        ("data", "recruitmentTimeOfYear", numbers([0] * 30)),
        ("data", "CompRisk", RObject("list", [named_list(Model=numbers([1]))])),
        ("pl", "logFecundityScaling", numbers([0.2])),
    ],
)
def test_parts_of_a_saved_fit_that_change_it_are_refused(saved_with, part, name, value):
    with pytest.raises(InputError, match=f"(?i){name.removeprefix('log')}.*not supported"):
        saved_with(part, name, value)


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("data", "recruitmentTimeOfYear", numbers([-1] * 30)),
        ("data", "CompRisk", RObject("list", [])),
        ("conf", "fecundityScaling", numbers([1])),
        ("conf", "mortalityModelMeanStructure", numbers([-1])),
        ("conf", "keyCompRisk", numbers([])),
        ("pl", "logFecundityScaling", numbers([0])),
    ],
)
def test_sams_defaults_for_them_change_nothing(saved_with, part, name, value):
    clean = read_stock(FITS, object="sharp")
    stock = saved_with(part, name, value)
    assert (stock.digests(), stock.inputs.notes) == (clean.digests(), clean.inputs.notes)


def test_unknown_parts_of_a_saved_fit_are_named(saved_with):
    with pytest.warns(InputWarning, match=r"data has \$ageConfusion, which is unknown"):
        saved_with("data", "ageConfusion", numbers(np.eye(4)))
    stock = saved_with("conf", "newExponent", numbers([np.nan]))
    assert "$newExponent is unknown" in " ".join(stock.inputs.notes)


def test_counts_of_tags_are_rounded_down_only_where_sam_holds_them_as_integers():
    cells, counts = [[2003, 3, 2]], [[2005, 2001, 950.75, 80.5, 1]]
    common = {"fleetTypes": numbers([0, 2, 5]), "logobs": numbers([3])}
    older = named_list(aux=numbers(np.hstack([cells, counts])), **common)
    newer = named_list(aux=numbers(cells), auxData=numbers(counts), **common)
    for data, expected in ((older, [950, 80]), (newer, [950.75, 80.5])):
        tags = read_saved_tags(data, STOCK.years, STOCK.ages, "fit")
        assert [*tags.scanned, *tags.released] == expected


def test_the_bend_of_a_hockey_stick_is_estimated_as_after_load_conf(tmp_path):
    settings = replace(STOCK.configuration, recruitment="smooth-hockey-stick")
    free = replace(STOCK, configuration=settings)
    with pytest.warns(InputWarning, match=r"loadConf drops \$hockeyStickCurve"):
        stock = configured(tmp_path, lambda text: text + "$hockeyStickCurve\n20\n", free)
    assert stock.digests() == free.digests()


def test_a_bend_that_the_saved_fit_fixed_stays_fixed_when_it_is_written(tmp_path):
    stock = read_stock(FITS, object="smooth")
    write_stock(stock, tmp_path)
    assert Constraint("rec_pars", 2, 6.0) in read_stock(tmp_path).configuration.constraints
    assert "SAM does not read" in (tmp_path / "model.cfg").read_text("utf-8")


@pytest.mark.parametrize("header", ["$corFlag\t\n0", " $corFlag\n0", "$corFlag 0", '"$corFlag"\n0'])
def test_an_entry_that_load_conf_would_miss_is_read_and_named(tmp_path, header):
    with pytest.warns(InputWarning, match=r"line \d+: SAM's loadConf does not read \$corFlag"):
        stock = configured(tmp_path, lambda text: text.replace("$corFlag\n2", header))
    assert stock.configuration.f_correlation == "independent"


def test_values_beside_and_below_a_name_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"\$corFlag has values both beside its name and below"):
        configured(tmp_path, lambda text: text.replace("$corFlag\n2", "$corFlag 0\n2"))


@given(st.text(max_size=12))
@example("Ålesund")
@example("Баренц")
@example("NA")
@example("2nd quarter")
@example("a\x1a #' @b")
def test_sam_finds_a_written_survey_of_any_name(tmp_path_factory, name):
    folder = tmp_path_factory.mktemp("written")
    write_stock(replace(STOCK, surveys=(replace(STOCK.surveys[0], name=name),)), folder)
    lines = (folder / "survey.dat").read_text("utf-8").split("\n")[2:]
    # SAM takes each line that begins with a letter from A to Z, or with #, for a survey's name.
    assert [at for at, line in enumerate(lines) if re.match("[A-Za-z#]", line)] == [0]
    assert lines[0].isprintable()
    assert "#" not in lines[0]
    np.testing.assert_array_equal(read_stock(folder).surveys[0].values, STOCK.surveys[0].values)


@pytest.mark.parametrize("at", [0, 5, 11])
def test_a_survey_of_one_year_is_written_with_two_rows(tmp_path, at):
    trawl = STOCK.surveys[0]
    short = replace(trawl, years=trawl.years[at : at + 1], values=trawl.values[at : at + 1])
    write_stock(replace(STOCK, surveys=(short,)), tmp_path)
    (written,) = read_stock(tmp_path).surveys
    assert len(written.years) == 2
    np.testing.assert_array_equal(written.over(STOCK.years), short.over(STOCK.years))


def test_a_table_with_no_value_is_written_as_numbers_for_r(tmp_path):
    write_stock(replace(STOCK, landed_fraction=np.full(STOCK.shape, np.nan)), tmp_path)
    assert set((tmp_path / "lf.dat").read_text("utf-8").split()[9:]) == {"NaN"}
    assert np.isnan(read_stock(tmp_path).landed_fraction).all()


@pytest.mark.parametrize("kind", [0, 5])
def test_a_biomass_index_without_a_time_is_read_unless_it_needs_one(monkeypatch, kind):
    path = shared("fits/pok-ns-2025.RData")
    fit = read_r_file(path)["fit"]
    at = list(fit["data"]["fleetTypes"].numbers).index(3)
    for part, name, value in (("data", "sampleTimes", np.nan), ("conf", "keyBiomassTreat", kind)):
        values = fit[part][name].numbers.astype(float)
        values[at] = value
        fit[part].value[fit[part].attribute("names").strings.index(name)] = numbers(values)
    monkeypatch.setattr(saved_fit, "read_r_file", lambda path: {"": fit})
    if kind == 5:
        with pytest.raises(InputError, match=r"sampleTimes is NA for .* needs its time"):
            read_stock(path)
    else:
        assert read_stock(path).fleets[at].timing == 0


def test_a_modelled_m_may_state_that_its_means_are_by_key(tmp_path):
    stock = further_stock(tmp_path, "biology")

    def with_means(code):
        entry = f"\n$mortalityModelMeanStructure\n{code}\n"
        return configured(tmp_path / str(code), lambda text: text + entry, stock)

    assert with_means(0).configuration == stock.configuration
    with pytest.raises(InputError, match="an estimated curve of natural mortality"):
        with_means(1)
