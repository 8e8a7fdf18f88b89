"""WHAM's joint likelihood at arbitrary points, against the dense one of `tests.wham_replay`."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import simstudy
from estimators.engine.derivatives import kernels
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.declaration import MULTIPLIERS
from estimators.engine.native.xla import float64
from estimators.wham.estimator import Wham
from estimators.wham.parameters import Parameters, with_elements
from simstudy.files.wham.structure import FixedF
from tests.wham_fits import save, small_fit
from tests.wham_replay import Replay, values
from tests.wham_stocks import read_asap3, survivors, wham_stock, with_options

CORRECTED = "basic_info = {bias_correct_process = true, bias_correct_observation = true}\n"
OPTIONS = {
    "no random effects": """
        age_comp = {fleets = "dir-mult", indices = ["dir-mult-linear", "multinomial"]}
        M.mean_model = "estimate-M"
        catch_info.map_catch_sd_scale = 1
        index_info.map_index_sd_scale = [1, 2]""",
    "recruits on a curve, from an equilibrium": f"""{CORRECTED}
        NAA_re = {{sigma = "rec", cor = "ar1_y", recruit_model = 3, N1_model = "equilibrium"}}
        age_comp = {{fleets = "dirichlet-pool0", indices = ["dirichlet-miss0", "multinomial"]}}
        catchability = {{re = ["ar1", "none"], prior_sd = [0, 0.3]}}""",
    "all numbers, coupled, from a random first year": f"""{CORRECTED}
        NAA_re.sigma = "rec+1"
        NAA_re.cor = "2dar1"
        NAA_re.decouple_recruitment = false
        NAA_re.N1_model = "ar1-re"
        recruit_model = 4
        age_comp.fleets = "logistic-normal-ar1-miss0"
        age_comp.indices = ["logistic-normal-pool0", "logistic-normal-miss0"]""",
    "random selectivity and M": """
        NAA_re = {sigma = "rec+1", cor = "ar1_y", recruit_model = 1}
        selectivity.re = ["iid", "2dar1", "ar1_y", "ar1"]
        M.re_model = "ar1_ay" """,
    "every form of selectivity": """
        NAA_re = {sigma = "rec", N1_model = "iid-re"}
        [selectivity]
        model = ["double-logistic", "decreasing-logistic", "logistic", "age-specific"]
        initial_pars = [[1, 1, 4, 1], [3, 1], [2, 1], [0, 0.5, 0.5, 1, 1, 1]]
        fix_pars = [[2], [], [], [1, 4, 5]]""",
    **{
        f"M {model}": f'NAA_re.sigma = "rec"\nrecruit_model = 3\nM.re_model = "{model}"'
        for model in ("iid_a", "iid_y", "iid_ay", "ar1_a", "ar1_y")
    },
    "M in groups of ages": """
        NAA_re = {sigma = "rec+1", cor = "2dar1", recruit_model = 3}
        M = {mean_model = "estimate-M", means_map = [1, 1, 2, 2, 0, 0], re_model = "ar1_y"}""",
    "all numbers, decoupled, from an equilibrium": f"""{CORRECTED}
        NAA_re = {{sigma = "rec+1", cor = "2dar1", N1_model = "equilibrium"}}""",
    "all numbers, over ages": f"""{CORRECTED}
        NAA_re = {{sigma = "rec+1", cor = "ar1_a", decouple_recruitment = false}}
        catchability = {{re = "iid", prior_sd = 0.5}}""",
    "a walk of recruits": f"""{CORRECTED}
        NAA_re = {{sigma = "rec", cor = "ar1_y", recruit_model = 1}}
        selectivity.re = "2dar1" """,
    "fixed recruits from a random first year": 'NAA_re.N1_model = "ar1-re"',
    "fixed recruits from an equilibrium": 'NAA_re.N1_model = "equilibrium"',
}


def replayed(stock, structure, estimates):
    """The obvious likelihood of the stock's data, with another structure's values."""
    m, own = stock.natural_mortality, stock.configuration.structure.mortality.log_means
    if own:
        m = m * np.exp(values(structure.mortality.log_means) - values(own))
    axes = "years", "ages", "fleets", "fishing_fleets"
    names = *axes, "maturity", "stock_weight", "m_before_spawning"
    return Replay(
        SimpleNamespace(
            **{name: getattr(stock, name) for name in names},
            natural_mortality=m,
            configuration=replace(stock.configuration, structure=structure),
            saved_fit=SimpleNamespace(estimates=estimates),
        )
    )


def arbitrary(stock, model, rng):
    """A structure with other values, and states in which only what is determined is not random."""
    years, steps = len(stock.years), {}

    def moved(element):
        step = steps.setdefault((element.name, element.label), rng.uniform(-0.5, 0.5))
        return replace(element, value=element.value + step)

    structure = with_elements(stock.configuration.structure, moved)
    states = {"log_f": rng.normal(-1, 0.3, (years, 1)), "log_n": rng.normal(8, 0.7, stock.shape)}
    for fixed in structure.fleets[0].fixed_f:
        row = stock.years.index(fixed.year)
        states["log_f"][row] = fixed.value + fixed.is_step * states["log_f"][row - 1]
    for name, own in model.deviations.items():
        rows = rng.normal(0, 0.3, (years if own.by_year else 1, own.width))
        states[name] = np.broadcast_to(rows, (years, own.width))
    rough, log_n = replayed(stock, structure, states), states["log_n"]
    log_n[0] = np.log(rough.rep["N1"])
    selected = np.array([rough.selectivity(at) for at in range(len(structure.blocks))])
    z = (
        rough.rep["MAA"]
        + np.exp(states["log_f"]) * selected[stock.catch.design.blocks, range(years)]
    )
    for year in range(years - 1) if structure.numbers.random != "all" else ():
        log_n[year + 1, 1:] = np.log(survivors(np.exp(log_n), z)[year])
    return structure, states


def check(stock):
    problem, rng = Wham().problem(stock), np.random.default_rng(1)
    for _ in range(3):
        structure, states = arbitrary(stock, problem.model, rng)
        expected = replayed(stock, structure, states)
        ours = states | {"log_r": states["log_n"][:, :1], "log_n": states["log_n"][:, 1:]}
        for fleet in structure.fleets:
            if (name := f"q_prior {fleet.name}") in ours:
                ours[name] = ours[name] - fleet.catchability.logit.value
        if count := problem.model.state_sizes.get(MULTIPLIERS):
            ours[MULTIPLIERS] = rng.normal(size=(len(stock.years), count))
        table = problem.state_table(ours)
        with float64():
            laplace = Laplace(problem)
            point = laplace.point(
                table, problem.theta(table, Parameters(structure).starting_values())
            )
            cells = laplace.kernels.by_year(kernels.cells, point, laplace.data)
            report = laplace.report(point)
        found = sum(nll.sum() for _, _, nll, _ in cells.values())
        assert found == pytest.approx(sum(expected.nll.values()), rel=1e-10)
        for name in ("SSB", "Fbar"):
            assert np.exp(report[name.lower()][:, 0]) == pytest.approx(expected.rep[name], 1e-10)


@pytest.mark.parametrize("name", OPTIONS)
def test_the_joint_likelihood_is_the_obvious_one(name):
    check(wham_stock(OPTIONS[name]))


def test_it_is_so_with_a_given_f_a_yearly_m_and_an_index_without_ages(tmp_path):
    stock = simstudy.read_stock(save(tmp_path / "fit.rds", small_fit()))
    structure = stock.configuration.structure
    catch, *surveys = structure.fleets
    catch = replace(catch, fixed_f=(FixedF(2003, -1.2, False), FixedF(2006, 0.2, True)))
    structure = replace(structure, fleets=(catch, *surveys))
    check(replace(stock, configuration=replace(stock.configuration, structure=structure)))


def test_it_is_so_where_a_block_returns_and_a_composition_is_in_weight():
    blocks = np.repeat([1, 2, 1, 2], 5)[:, None]
    changes = {"Selectivity block of each year": blocks, "Index composition units": [1, 1]}
    stock = read_asap3(changes=changes)
    check(with_options(stock, 'selectivity.re = "iid"'))
    with pytest.raises(simstudy.InputError, match=r"block 1 would have .* its years have gaps"):
        with_options(stock, 'selectivity.re = "2dar1"')
