"""WHAM's options, against the input that WHAM itself prepares from them."""

import tomllib
from dataclasses import fields, replace

import numpy as np
import pytest

import simstudy
from simstudy.errors import InputError
from simstudy.files.wham.options import WhamOptions
from simstudy.options import build
from simstudy.plugins.assessment import Assumptions
from simstudy.stock.configuration import Configuration
from simstudy.stock.fleet import Fleet
from tests.asap3_files import write_asap3
from tests.r_programs import need_r, run_r
from tests.support import built_in, shared, small_stock
from tests.wham_inputs import assert_same_data, assert_same_model, r_object

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")

CORRECTED = "basic_info = {bias_correct_process = true, bias_correct_observation = true}\n"
YELLOWTAIL = """
selectivity.model = "age-specific"
selectivity.initial_pars = [[0.5,0.5,0.5,1,1,0.5], [0.5,0.5,0.5,1,0.5,0.5], [0.5,1,1,1,0.5,0.5]]
selectivity.fix_pars = [[4, 5], [4], [2, 3, 4]]
"""
CASES = {
    "01-gomcod-scaa": ("gomcod", ""),
    "02-snemayt-rec": (
        "snemayt",
        f'{CORRECTED}{YELLOWTAIL}NAA_re = {{sigma = "rec", cor = "iid"}}',
    ),
    "03-gomcod-mramp-rec-ar1": (
        "gomcod",
        """
        NAA_re = {sigma = "rec", cor = "ar1_y"}
        age_comp = "dir-mult"
        catch_info.catch_Neff = 1000
        index_info.index_Neff = 1000
        [selectivity]
        initial_pars = ["keep", "keep", "keep", "keep",
            [0.05, 0.2, 0.4, 0.79, 1, 1, 1, 1, 1], [1, 0.8, 0.6, 1, 1, 1, 0, 0, 0]]
        fix_pars = ["keep", "keep", "keep", "keep", [5, 6, 7, 8, 9], [1, 4, 5, 6, 7, 8, 9]]
        """,
    ),
    "04-snemayt-naa-iid": (
        "snemayt",
        f'{CORRECTED}{YELLOWTAIL}NAA_re.sigma = "rec+1"\nage_comp = "logistic-normal-miss0"',
    ),
    "05-gomcod-2dar1": (
        "gomcod",
        """
        NAA_re = {sigma = "rec+1", cor = "2dar1"}
        age_comp = "dirichlet-miss0"
        [selectivity]
        initial_pars = ["keep", "keep", "keep", "keep", "keep", [1, 0.8, 0.6, 0.5, 0.4, 1, 0, 0, 0]]
        fix_pars = ["keep", "keep", "keep", "keep", "keep", [1, 6, 7, 8, 9]]
        """,
    ),
    "06-bluefish-2dar1": (
        "bluefish",
        CORRECTED + 'NAA_re = {sigma = "rec+1", cor = "2dar1", decouple_recruitment = false}',
    ),
    "07-mackerel-ar1comp": (
        "mackerel",
        """
        NAA_re = {sigma = "rec+1", cor = "iid", N1_model = "equilibrium"}
        age_comp = "logistic-normal-ar1-miss0"
        index_info.map_index_sd_scale = [0, 1, 2]
        [selectivity]
        initial_pars = [[0.1, 0.4, 0.7, 1, 1, 1, 1, 1, 1, 1], "keep",
            [0, 0, 1, 0.6, 0.4, 0.2, 0, 0, 0, 0], [0, 0, 1, 0.6, 0.4, 0.2, 0, 0, 0, 0]]
        fix_pars = [[4, 5, 6, 7, 8, 9, 10], "keep", [1, 2, 3, 7, 8, 9, 10], [1, 2, 3, 7, 8, 9, 10]]
        """,
    ),
    "08-gbyt-selre-bh": (
        "gbyt",
        """
        NAA_re = {sigma = "rec+1", cor = "iid", recruit_model = 3, recruit_pars = [5, 1e-4]}
        age_comp = "logistic-normal-pool0"
        index_info.index_Neff = ["keep", "keep", 25]
        [selectivity]
        model = ["age-specific", "logistic", "logistic", "logistic"]
        re = ["ar1_y", "none", "none", "none"]
        initial_pars = [[0.1, 0.25, 0.5, 1, 1, 1], [2, 0.3], [2, 0.3], [2, 0.3]]
        fix_pars = [[4, 5, 6], [], [], []]
        """,
    ),
}
# WHAM starts these from the mean sample size, and we from the first.
DISPERSIONS = ("catch_paa_pars", "index_paa_pars")


def with_config(path, text, folder):
    (folder / "options.toml").write_text(text)
    return simstudy.read_stock(path, folder / "options.toml")


def options_of(text):
    return build(WhamOptions, tomllib.loads(text))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_asap3(tmp_path_factory.mktemp("asap3") / "stock.dat")


@pytest.fixture(scope="module")
def stock(path):
    return simstudy.read_stock(path)


@pytest.mark.parametrize("case", CASES)
def test_the_options_state_the_reference_case(case, tmp_path):
    name, text = CASES[case]
    fit = r_object(shared(f"wham/{case}.rds"))
    stock = with_config(shared(f"wham/{name}.dat"), text, tmp_path)
    assert_same_data(stock, fit["input"], has_same_m="mramp" not in case)
    count = assert_same_model(stock, fit["input"], DISPERSIONS)
    free_recruits = len(stock.years) - 1 if "scaa" in case else 0
    free_f = len(stock.years) * len(stock.fishing_fleets)
    assert count + free_f + free_recruits == fit["opt"]["par"].numbers.size


def test_the_options_state_the_haddock_case_and_replace_its_saved_fit(tmp_path):
    path = shared("wham/09-haddock-sel2dar1.rds")
    other = 'NAA_re.sigma = "none"\nage_comp = "multinomial"\nselectivity.re = "none"'
    plain = with_config(path, other, tmp_path)
    assert plain.saved_fit.replaced and not plain.saved_fit.estimates
    assert "no NAA_re" in plain.inputs.model
    stated = options_of("""
        NAA_re = {sigma = "rec+1", cor = "2dar1"}
        age_comp = "logistic-normal-miss0"
        [selectivity]
        re = ["none", "2dar1", "none", "none", "none"]
        fix_pars = [[], [], [8], [1], [9]]
    """).applied_to(plain)
    given = r_object(path)["input"]
    assert_same_model(stated, given, [name for name, _ in given["par"].items()])


IN_BOTH = {
    'recruit_model = 4, NAA_re = list(sigma = "rec+1", cor = "ar1_a", N1_model = "ar1-re")': """
        recruit_model = 4
        NAA_re = {sigma = "rec+1", cor = "ar1_a", N1_model = "ar1-re"}""",
    'recruit_model = 1, NAA_re = list(sigma = "rec+1", cor = "ar1_y", N1_model = "iid-re")': """
        recruit_model = 1
        NAA_re = {sigma = "rec+1", cor = "ar1_y", N1_model = "iid-re"}""",
    'age_comp = list(fleets = "logistic-normal-ar1-miss0", '
    'indices = c("dir-mult-linear", "dirichlet-pool0"))': """
        age_comp.fleets = "logistic-normal-ar1-miss0"
        age_comp.indices = ["dir-mult-linear", "dirichlet-pool0"]""",
    'catchability = list(re = c("ar1", "none"), prior_sd = c(NA, 0.3), initial_q = c(1, 2))': """
        catchability = {re = ["ar1", "none"], prior_sd = [0, 0.3], initial_q = [1, 2]}""",
    'selectivity = list(re = c("iid", "2dar1", "ar1_y", "ar1"))': """
        selectivity.re = ["iid", "2dar1", "ar1_y", "ar1"]""",
    'selectivity = list(model = c("double-logistic", "decreasing-logistic", "logistic", '
    '"age-specific"), initial_pars = list(c(1, 1, 4, 1), c(3, 1), c(2, 1), c(0, 1, 1, 1, 1, 1)), '
    "fix_pars = list(2, NULL, NULL, 3:4))": """
        [selectivity]
        model = ["double-logistic", "decreasing-logistic", "logistic", "age-specific"]
        initial_pars = [[1, 1, 4, 1], [3, 1], [2, 1], [0, 1, 1, 1, 1, 1]]
        fix_pars = [[2], [], [], [3, 4]]""",
    'M = list(mean_model = "estimate-M")': 'M.mean_model = "estimate-M"',
    **{
        f'M = list(re_model = matrix("{model}"))': f'M.re_model = "{model}"'
        for model in ("iid_a", "iid_y", "iid_ay", "ar1_a", "ar1_y", "ar1_ay")
    },
}


@pytest.mark.slow
def test_the_options_mean_what_they_do_in_wham(tmp_path):
    need_r("wham")
    m = np.outer(np.linspace(0.1, 0.3, 20), np.linspace(1.5, 1, 6))
    stock = simstudy.read_stock(write_asap3(tmp_path / "s.dat", changes={"Natural mortality": m}))
    calls = ", ".join(f"prepare_wham_input(file, {arguments})" for arguments in IN_BOTH)
    program = f'library(wham); file <- read_asap3_dat("s.dat"); saveRDS(list({calls}), "all.rds")'
    done = run_r(program, tmp_path)
    assert not done.returncode, done.stderr
    for text, (_, given) in zip(
        IN_BOTH.values(), r_object(tmp_path / "all.rds").items(), strict=True
    ):
        stated = options_of(text).applied_to(stock)
        assert_same_data(stated, given)
        assert_same_model(stated, given)


@pytest.mark.parametrize("text", [*IN_BOTH.values(), "catch_info.catch_Neff = [50]", CORRECTED])
def test_a_file_and_an_estimator_take_the_same_options(text, path, stock, tmp_path):
    options = options_of(text)
    assert hash(options) == hash(options_of(text))
    stated = options.applied_to(stock)
    assert stated.digests() == with_config(path, text, tmp_path).digests() != stock.digests()
    assert options.applied_to(stock.peel(3)).configuration == stated.configuration
    assert options.applied_to(stated).configuration == stated.configuration


def test_no_options_leave_the_stock_itself(stock):
    assert WhamOptions().applied_to(stock) is stock


def test_an_option_that_is_not_given_stays_as_the_stock_has_it(stock):
    first = options_of('recruit_model = 3\nNAA_re = {sigma = "rec+1", cor = "2dar1"}')
    then = options_of('NAA_re.sigma = "rec"').applied_to(first.applied_to(stock))
    at_once = options_of('recruit_model = 3\nNAA_re = {sigma = "rec", cor = "ar1_y"}')
    assert then.configuration == at_once.applied_to(stock).configuration


@pytest.mark.parametrize("is_converted", [False, True])
def test_lists_count_a_survey_that_is_left_out(is_converted, stock):
    stock = built_in() if is_converted else stock
    fewer = Assumptions(without_surveys=stock.surveys[0].name).applied_to(stock)
    options = options_of('catchability.re = ["ar1", "iid"]\nselectivity.re = "iid"')
    structure = options.applied_to(fewer).configuration.structure
    _, gone, kept = structure.fleets
    assert not gone.catchability.deviations and not structure.blocks[-2].deviations
    assert kept.catchability.deviations.phi.is_nil and structure.blocks[-1].deviations


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('NAA_re.sigm = "rec"', "NAA_re: unknown option 'sigm'; did you mean 'sigma'"),
        ('age_comp = "dirmult"', "did you mean 'dir-mult'"),
        ('age_comp.indices = ["dirmult", "keep"]', "indices: unknown choice 'dirmult'"),
        ('age_comp.indices = ["dir-mult"]', "needs 2 entries, one for each index, not 1"),
        ('NAA_re = {sigma = "rec", cor = "2dar1"}', r"needs a sigma of \"rec\+1\""),
        ("recruit_model = 3", "no effect while recruits are fixed effects"),
        ('selectivity.model = "age-specific"', "block 1 becomes age-specific"),
        ("selectivity.fix_pars = [[3], [], [], []]", "block 1 has the parameters 1 to 2, not 3"),
        ("selectivity.fix_pars = [1, 2, 3, 4]", "fix_pars: expected a list"),
        ('selectivity.initial_pars = [[7, 1], "keep", "keep", "keep"]', "not between 0 and 6"),
        ('selectivity.re = "ar1"', "block 1 must be age-specific"),
        ("index_info.index_Neff = -1", "index_Neff: it must be above 0"),
        ("catch_info.catch_cv = inf", "expected a finite number"),
        ("M.means_map = [1, 1, 1, 1, 1, 1]", "needs a mean_model of 'estimate-M'"),
    ],
)
def test_a_faulty_option_is_named(text, message, path, stock, tmp_path):
    with pytest.raises(InputError, match=rf"options\.toml: .*{message}"):
        with_config(path, text, tmp_path)
    with pytest.raises(InputError, match=message):
        options_of(text).applied_to(stock)


def test_only_a_file_of_options_can_use_ages_that_have_no_sample_size(tmp_path):
    path = write_asap3(tmp_path / "s.dat", changes={"Catch sample size": np.zeros((20, 1))})
    text = "catch_info.catch_Neff = [40]"
    assert (with_config(path, text, tmp_path).catch.design.sample_size == 40).all()
    with pytest.raises(InputError, match="give this option in a --config file"):
        options_of(text).applied_to(simstudy.read_stock(path))


def selectivity(block):
    logits = np.array([own.value for own in block.logits])
    return np.array(block.upper) / (1 + np.exp(-logits))


def test_a_stock_of_numbers_at_age_gets_totals_and_compositions():
    given = small_stock(ages=5)
    stock = WhamOptions().applied_to(given)
    for part in fields(Configuration):
        assert getattr(stock.configuration, part.name) == getattr(given.configuration, part.name)
    design = stock.catch.design
    totals = np.nansum(stock.catch.values * design.total_weights, axis=1)
    assert totals == pytest.approx(given.counted_catch[: len(totals)])
    structure = stock.configuration.structure
    for fleet, block in zip(stock.fleets, structure.blocks, strict=True):
        assert selectivity(block) == pytest.approx(np.isin(stock.ages, fleet.ages) * 1.0)
        assert any(np.isfinite(own.value) and not own.name for own in block.logits)
    assert structure.blocks[0].logits[-1] == structure.blocks[0].logits[-2]
    assert all((survey.design.total_weights == 1).all() for survey in stock.surveys)
    for other in (given.peel(4), small_stock(ages=5, seed=2)):
        assert WhamOptions().applied_to(other).configuration.structure == structure


def test_what_is_not_observed_has_no_error_and_no_selectivity():
    given = small_stock(ages=4)
    catch = given.catch_at_age.copy()
    catch[:, 0], catch[3], catch[5], catch[7, 2:] = 0, 0, np.nan, 0
    stock = WhamOptions().applied_to(given.with_catch(catch))
    assert np.flatnonzero(np.isnan(stock.catch.design.total_sd)).tolist() == [3, 5]
    assert np.flatnonzero(stock.catch.design.sample_size == 0).tolist() == [3, 5, 7]
    assert selectivity(stock.configuration.structure.blocks[0]) == pytest.approx([0, 1, 1, 1])


def configured(stock, **changes):
    return replace(stock, configuration=replace(stock.configuration, **changes))


def with_index(stock, kind):
    index = Fleet.survey("eggs", stock.years, None, np.ones((len(stock.years), 1)), 0.3)
    settings = replace(stock.configuration.fleets[-1], biomass=kind)
    stock = replace(stock, surveys=(*stock.surveys, index))
    return configured(stock, fleets=(*stock.configuration.fleets, settings))


@pytest.mark.parametrize(
    ("kind", "weights", "timing", "block"),
    [
        ("ssb", [0.1, 0.6, 1.5], 0, 2),
        ("total", [0.5, 1, 1.5], 0.3, 2),
        ("numbers", [1, 1, 1], 0.3, 2),
        ("fishable", [0.5, 1, 1.5], 0.5, 0),
    ],
)
def test_a_biomass_index_weighs_the_ages_as_its_kind_does(kind, weights, timing, block):
    stock = WhamOptions(age_comp="dir-mult").applied_to(with_index(small_stock(), kind))
    design, structure = stock.surveys[-1].design, stock.configuration.structure
    assert design.total_weights[0] == pytest.approx(weights)
    assert (design.timing[0], design.blocks[0]) == (timing, block)
    assert selectivity(structure.blocks[2]).tolist() == [1, 1, 1]
    assert not structure.fleets[-1].dispersion[0].name


def test_what_cannot_be_converted_is_refused_by_name():
    stock = with_index(small_stock(), "fbar")
    catch, *others = stock.configuration.fleets
    stock = configured(
        stock, fleets=(replace(catch, plus_group=False), *others), scaled_years=(2005,)
    )
    trawl = replace(
        stock.surveys[0], ages=range(1, 3), values=stock.surveys[0].values[:, :2] * [1, 0]
    )
    with pytest.raises(InputError) as error:
        WhamOptions().applied_to(replace(stock, surveys=(trawl, stock.surveys[1])))
    causes = "not a plus group", "catch scales", "'trawl' has a plus group", "'eggs' is an index"
    for fault, cause in zip(error.value.faults, causes, strict=True):
        assert cause in fault
