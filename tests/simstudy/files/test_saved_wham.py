"""Saved WHAM fits: real ones against WHAM's own reports, and a small one in every layout."""

import warnings
from dataclasses import astuple, is_dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy import InputError, read_stock
from simstudy.errors import InputWarning
from simstudy.files.rdata import read_r_file
from simstudy.files.wham.structure import Deviations, Element, FixedF
from simstudy.plugins.agreement import _compared
from simstudy.plugins.assessment import failure
from simstudy.protocols.estimate import Status
from simstudy.stock.statement import inputs_record, statement_rows
from tests.support import shared, slow_cases
from tests.wham_fits import AGES, LAYOUTS, NA, PHI, RHO, YEARS, observe, save, small_fit
from tests.wham_replay import Replay

REFERENCES = [
    "01-gomcod-scaa",
    "02-snemayt-rec",
    "03-gomcod-mramp-rec-ar1",
    "04-snemayt-naa-iid",
    "05-gomcod-2dar1",
    "06-bluefish-2dar1",
    "07-mackerel-ar1comp",
    "08-gbyt-selre-bh",
    "09-haddock-sel2dar1",
    "11-gbyt-m-q-re",
    "12-gbyt-v210",
    "13-snemayt-v109",
    "14-mackerel-v107-unconverged",
]


@pytest.fixture
def read(tmp_path):
    return lambda fit, **keywords: read_stock(save(tmp_path / "fit.rds", fit), **keywords)


def edited(layout="2.1.0.9009", *, data=(), values=(), levels=(), **parts):
    fit = small_fit(layout)
    fit["input"]["data"] |= dict(data)
    fit["input"]["map"] |= dict(levels)
    fit["input"] |= parts
    fit["parList"] |= dict(values)
    return fit


def estimated(part):
    """The name and label of each parameter that a part of a structure estimates."""
    if isinstance(part, Element):
        return {(part.name, part.label)} if part.name else set()
    parts = vars(part).values() if is_dataclass(part) else part if isinstance(part, tuple) else ()
    return set().union(*map(estimated, parts))


@pytest.mark.filterwarnings("ignore:.*had not converged")
@pytest.mark.parametrize("name", REFERENCES)
def test_what_is_read_gives_whams_own_likelihood(name):
    path = shared(f"wham/{name}.rds")
    stock, fit = read_stock(path), read_r_file(path)[""]
    replay, saved, structure = Replay(stock), stock.saved_fit, stock.configuration.structure
    assert sum(replay.nll.values()) == pytest.approx(fit["rep"]["nll"].numbers[0], abs=1e-7)
    np.testing.assert_allclose(replay.rep["SSB"], saved.ssb, rtol=1e-10)
    np.testing.assert_allclose(replay.rep["Fbar"], saved.fbar, rtol=1e-10)
    np.testing.assert_allclose(np.log(replay.rep["N1"]), saved.estimates["log_n"][0], rtol=1e-10)
    names = fit["opt"]["par"].attribute("names").strings
    yearly = ("F_pars", "log_F1", "F_devs", "log_NAA")
    assert len(estimated(structure)) == sum(name not in yearly for name in names)
    assert saved.converged == ("unconverged" not in name)


def test_a_real_covariate_is_refused():
    with pytest.raises(InputError, match="environmental covariate"):
        read_stock(shared("wham/10-snemayt-ecov.rds"))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_stock(read, layout):
    stock, latest = read(small_fit(layout)), read(small_fit())
    assert stock.configuration == latest.configuration
    assert stock.digests() == latest.digests()
    for name, values in latest.saved_fit.estimates.items():
        np.testing.assert_array_equal(stock.saved_fit.estimates[name], values)
    np.testing.assert_allclose(stock.saved_fit.fbar, np.linspace(0.2, 0.4, YEARS))
    assert (stock.saved_fit.version, stock.saved_fit.nll) == (layout, 123.5)


def test_the_data_and_the_model_of_a_small_fit(read):
    fit = small_fit()
    stock, data = read(fit), fit["input"]["data"]
    assert (stock.years, stock.configuration.fbar_ages) == (range(2001, 2009), (2, 4))
    assert stock.configuration.percent_spr == 35
    np.testing.assert_allclose(stock.reported_catch, data["agg_catch"][:, 0])
    np.testing.assert_allclose(stock.natural_mortality[[0, -1], 0], 0.2 * np.exp([0, 0.7]))
    np.testing.assert_array_equal(stock.stock_weight, data["waa"][2])
    aged, biomass = stock.surveys
    np.testing.assert_allclose(aged.values, data["index_paa"][0] * data["agg_indices"][:, :1])
    np.testing.assert_array_equal(biomass.values[:, 0], [NA, NA, *data["agg_indices"][2:, 1]])

    structure = stock.configuration.structure
    assert structure.numbers.rho == Element(RHO, "atanh_NAA_rho", "ages")
    assert structure.numbers.phi == Element(PHI, "atanh_NAA_rho", "years")
    assert [sd.label for sd in structure.numbers.log_sds] == ["age 1", *["ages 2 to 4"] * 3]
    assert structure.blocks[0].deviations == Deviations(
        columns=(0, 1, -1, -1),
        log_sd=Element(-1.5, "sel_repars", "block 1 sd"),
        phi=Element(0.4, "atanh_sel_rho", "block 1 years"),
    )
    assert structure.blocks[1].logits == structure.blocks[2].logits
    assert structure.blocks[1].logits[0].label == "block 2 a50, block 3 a50"
    assert astuple(structure.mortality) == ((), None)
    # Its map leaves it free, but the second index has no compositions.
    assert not estimated(structure.fleets[2].dispersion)


@pytest.mark.parametrize(
    ("layout", "data", "label"),
    [
        ("1.0", {"n_NAA_sigma": 1}, "years"),
        ("2.1.0.9009", {"NAA_re_model": 1}, "years"),
        ("2.1.0.9009", {"NAA_re_model": 1, "decouple_recruitment": 1}, "recruits"),
    ],
)
def test_the_correlation_of_recruits_alone(read, layout, data, label):
    values = {"log_NAA_sigma": [-0.5]} if layout == "1.0" else {}
    fit = edited(layout, data=data, values=values, levels={"trans_NAA_rho": [1, 2, 3]})
    numbers = read(fit).configuration.structure.numbers
    assert numbers.recruit_phi.label == label
    assert numbers.rho.is_nil
    assert numbers.phi.is_nil


@pytest.mark.parametrize(("config", "is_step"), [(1, True), (2, False)])
def test_a_fixed_f(read, config, is_step):
    fit = edited(data={"F_config": config}, levels={"F_pars": [NA, 1, NA, 2, 3, 4, 5, 6]})
    stock, values = read(fit), fit["parList"]["F_pars"][:, 0]
    expected = (FixedF(2001, values[0], False), FixedF(2003, values[2], is_step))
    assert stock.configuration.structure.fleets[0].fixed_f == expected
    log_f = stock.saved_fit.estimates["log_f"][:, 0]
    np.testing.assert_allclose(log_f, values.cumsum() if is_step else values)


def test_random_effects_of_m_by_age_leave_a_known_column_in_the_stock(read):
    effects = np.tile([0.1, -0.2, 0.3, 0.5], (YEARS, 1))
    fit = edited(
        data={"M_re_model": 2, "n_M_re": 3},
        values={"M_re": effects},
        levels={"M_re": np.repeat([1, 2, 3, NA], YEARS), "Mpars": [1, 1, NA, NA]},
        random=("log_NAA", "selpars_re", "M_re"),
    )
    stock = read(fit)
    mortality = stock.configuration.structure.mortality
    assert (mortality.deviations.columns, mortality.deviations.by_year) == ((0, 1, 2, -1), False)
    assert [mean.label for mean in mortality.log_means] == ["ages 1 to 2"] * 2 + [""] * 2
    np.testing.assert_allclose(stock.natural_mortality[0], 0.2 * np.exp([0, 0, 0, 0.5]))
    np.testing.assert_array_equal(stock.saved_fit.estimates["log_m_deviations"], effects[:, :3])


def test_na_points_to_no_random_effect_of_selectivity(read):
    fit = edited(data={"selpars_re_index": [[1, 2, 2, NA], [0] * AGES, [0] * AGES]})
    assert read(fit).configuration.structure.blocks[0].deviations.columns == (0, 1, 1, -1)


def test_a_single_column_has_no_correlation_over_columns(read):
    fit = edited(data={"selpars_re_index": [[1, 1, 0, 0], [0] * AGES, [0] * AGES]})
    fit["input"]["data"]["n_selpars_re"] = [1, 1, 1]
    fit["parList"]["sel_repars"][0, 1] = 0.8
    assert read(fit).configuration.structure.blocks[0].deviations.rho.is_nil


@settings(max_examples=15)
@given(st.lists(st.sampled_from([1, 2, 3, NA]), min_size=AGES, max_size=AGES))
def test_elements_share_a_label_only_if_the_map_ties_them(tmp_path_factory, levels):
    path = save(tmp_path_factory.mktemp("map") / "fit.rds", edited(levels={"log_N1": levels}))
    elements = read_stock(path).configuration.structure.first_year.elements
    is_tied = [[bool(a.name) and a.label == b.label for a in elements] for b in elements]
    np.testing.assert_array_equal(is_tied, np.equal.outer(levels, levels))


@pytest.mark.parametrize("code", [1, 11, 4])
def test_obsvec_wins_over_tables_that_were_edited_later(read, code):
    fit = edited(data={"age_comp_model_fleets": [code]})
    observe(data := fit["input"]["data"])
    before = read(fit)
    data["agg_catch"][1] *= 2
    data["catch_paa"][0, 3] = 1 / AGES
    data["catch_Neff"][4] *= 1 if code == 4 else 10
    with pytest.warns(InputWarning, match="after obsvec was made") as caught:
        after = read(fit)
    assert len(caught) == 2
    np.testing.assert_allclose(after.catch_at_age, before.catch_at_age)
    np.testing.assert_allclose(after.catch.design.sample_size, 100)


_GAPS = np.array([[1, 1, 2, 2, 1, 1, 1, 1]]).T
_REFUSALS = {
    "2 stocks": edited(data={"n_stocks": 2}),
    "4 seasons": edited(data={"n_seasons": 4}),
    "projection years": edited(data={"n_years_proj": 3}),
    "function of weight": edited("1.0", data={"M_model": 3}),
    "environmental covariate": edited(data={"Ecov_model": [0, 2]}),
    "L_model": edited(data={"L_model": 1}),
    "steepness": edited("1.0", data={"use_steepness": 1}),
    "decouple_rec": edited("1.0", data={"decouple_rec": 1}),
    "Tweedie": edited(data={"age_comp_model_fleets": [10]}),
    "retrospective peel": edited(data={"years_use": np.arange(YEARS - 1)}),
    "successive ages": edited(data={"Fbar_ages": [1, 3]}),
    "estimates growth_a": edited(values={"growth_a": [0.2]}),
    "ties F": edited(levels={"F_pars": [1, 2, 3, 3, 3, 4, 5, 6]}),
    "fixes effects of the numbers": edited(levels={"log_NAA": [NA, *range(27)]}),
    "ties effects of the numbers": edited(levels={"log_NAA": [1, *range(27)]}),
    "ties a correlation": edited(levels={"sel_repars": [1, NA, NA, NA, NA, NA, 1, NA, NA]}),
    "outside their density": edited(data={"n_selpars_re": [1, 1, 1]}),
    "without a density": edited(levels={"M_re": np.arange(YEARS * AGES)}),
    "fixed deviations of the catchability": edited(values={"q_re": np.ones((YEARS, 2))}),
    "fixed deviations of selectivity block 1": edited(levels={"selpars_re": [NA] * 96}),
    "penalized": edited(random=("log_NAA",)),
    "random has logit_q": edited(random=("log_NAA", "selpars_re", "logit_q")),
    "disagree about its years": edited(data={"selblock_pointer_fleets": _GAPS}),
    "years have gaps": edited(
        data={
            "selblock_pointer_fleets": _GAPS,
            "selblock_years": np.column_stack([_GAPS == 1, np.ones((YEARS, 2))]),
        }
    ),
    "logistic normal reads both": edited(data={"index_paa": np.full((2, YEARS, AGES), 0.25)}),
    "obsvec has no total": edited(data={"use_indices": np.ones((YEARS, 2))}),
    "obsvec has no composition": edited(data={"use_index_paa": np.ones((YEARS, 2))}),
}


@pytest.mark.parametrize("words", _REFUSALS)
def test_what_is_not_supported_is_refused_by_name(read, words):
    with pytest.raises(InputError, match=f"fit.rds: .*{words}"):
        read(_REFUSALS[words])


def test_all_faults_are_named_at_once(read):
    data = {"Ecov_model": 1, "age_comp_model_fleets": [8]}
    with pytest.raises(InputError, match=r"(?s)covariate.*zero-inflated.*ties F.*penalized"):
        read(edited(data=data, levels={"F_pars": [1] * YEARS}, random=("selpars_re",)))


def test_choosing_among_fits_and_inputs(read):
    fit, other = small_fit(), small_fit("1.0")
    assert read({"input": other["input"], "m1": fit}).saved_fit.version == "2.1.0.9009"
    assert read({"runs": {"a": fit, "b": other}}, object="runs$b").saved_fit.version == "1.0"
    with pytest.raises(InputError, match="2 WHAM models: a and b; choose one with --object"):
        read({"a": fit, "b": other})
    with pytest.raises(InputError, match="unknown fit 'c'"):
        read({"a": fit, "b": other}, object="c")
    with pytest.raises(InputError, match=r"is a \.toml file of options"):
        read(fit, config="defaults")


def test_an_input_starts_tied_elements_at_their_mean(read):
    given = small_fit()["input"]
    given["par"]["log_NAA_sigma"] = [0, 1, 2, 6]
    stock = read(given)
    assert stock.saved_fit is None
    assert [sd.value for sd in stock.configuration.structure.numbers.log_sds] == [0, 3, 3, 3]


def test_names_are_distinct_and_other_age_labels_are_noted(read):
    labels = {"ages.lab": ("0", "1", "2", "3+")}
    stock = read(edited(fleet_names=("# trawl",), index_names=("trawl", ""), **labels))
    assert [fleet.name for fleet in stock.fleets] == ["trawl", "trawl (index 1)", "index_2"]
    assert "0, 1, 2 and 3+" in stock.inputs.notes[0]


def test_the_statement_speaks_of_wham_alone(read):
    stock = read(small_fit())
    rows = dict(statement_rows(inputs_record(stock)))
    assert rows["saved by WHAM version"] == "2.1.0.9009"
    assert rows["WHAM model"].startswith("NAA_re rec+1, 2dar1, coupled; constant recruitment")
    assert "multinomial (fleet_1), logistic-normal-miss0 (index_1" in rows["WHAM model"]
    unconfigured = replace(stock, inputs=replace(stock.inputs, configuration=None))
    assert "SAM" not in str(statement_rows(inputs_record(unconfigured)))


@pytest.mark.parametrize(
    "change", [{"final_gradient": [0.5]}, {"final_gradient": [NA]}, {"sdrep": {"pdHess": 0}}]
)
def test_a_fit_that_had_not_converged_is_named_even_if_ours_fails(read, change):
    with pytest.warns(InputWarning, match="WHAM's own fit had not converged"):
        saved = read(small_fit() | change).saved_fit
    ours = failure(Status.RAISED, ValueError("no optimum"))
    assert "WHAM's fit had not converged" in _compared(saved, ours, "WHAM").sentence


def _with_first(value, number):
    changed = np.array(value, dtype=float)
    changed.flat[0] = number
    return changed


_DAMAGES = {
    "missing": None,
    "na": lambda value: _with_first(value, NA),
    "longer": lambda value: np.append(value, 1),
    "empty": lambda _: [],
    "text": lambda _: ("a",),
    "list": lambda _: {"a": 1},
    "zeros": lambda value: np.zeros(np.shape(value)),
    "negative": lambda value: _with_first(value, -3),
    "infinite": lambda value: _with_first(value, np.inf),
    "vast": lambda value: _with_first(value, 1e300),
}


def _elements(whole):
    for name, value in list(whole.items()):
        yield whole, name, value
        if isinstance(value, dict) and name != "par":
            yield from _elements(value)


@pytest.mark.parametrize("layout", [LAYOUTS[-1], *slow_cases(*LAYOUTS[:-1])])
@pytest.mark.parametrize("damage", ["missing", *slow_cases(*list(_DAMAGES)[1:])])
def test_damage_is_refused_or_leaves_a_usable_stock(read, layout, damage):
    fit, refused = small_fit(layout), 0
    for whole, name, value in _elements(fit):
        if damage == "missing":
            del whole[name]
        else:
            whole[name] = _DAMAGES[damage](1 if isinstance(value, dict | tuple) else value)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.simplefilter("ignore", InputWarning)
                stock = read(fit)
        except InputError as error:
            refused += 1
            assert all("fit.rds" in fault for fault in error.faults), name
        else:
            assert np.isfinite([stock.natural_mortality, stock.stock_weight]).all(), name
            assert "nan" not in repr(stock.configuration.structure), name
        whole[name] = value
    assert refused > 20
