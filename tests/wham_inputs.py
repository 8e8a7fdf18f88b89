"""Comparing a stock with the `input` that WHAM's `prepare_wham_input` made."""

import numpy as np
import pytest

from simstudy.files.rdata import read_r_file
from simstudy.files.wham.structure import Element

FORMS = ("age-specific", "logistic", "double-logistic", "decreasing-logistic")
LIKELIHOODS = {
    "multinomial": 1,
    "dir-mult": 2,
    "dirichlet-miss0": 3,
    "dirichlet-pool0": 4,
    "logistic-normal-miss0": 5,
    "logistic-normal-ar1-miss0": 6,
    "logistic-normal-pool0": 7,
    "dir-mult-linear": 11,
}


def r_object(path):
    (value,) = read_r_file(path).values()
    return value


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def assert_same_data(stock, given, has_same_m=True):
    data = {name: value.array for name, value in given["data"].items()}
    weights = data["waa"]
    assert list(stock.years) == given["years"].numbers.tolist()
    close(stock.maturity, data["mature"][0])
    close(stock.stock_weight, weights[int(data["waa_pointer_ssb"][0]) - 1])
    close(stock.m_before_spawning[:, 0], data["fracyr_SSB"].ravel())
    first, last = stock.configuration.fbar_ages
    fbar_ages = given["data"]["Fbar_ages"].numbers
    assert list(range(first, last + 1)) == fbar_ages[fbar_ages > 0][: last - first + 1].tolist()
    if has_same_m:
        means, by_year = (given["par"][name].array[0, 0] for name in ("Mpars", "M_re"))
        is_known = data["M_re_model"].item() == 1
        close(stock.natural_mortality, np.exp(means + by_year * is_known))
    for word, plural, fleets in (
        ("catch", "fleets", stock.fishing_fleets),
        ("index", "indices", stock.surveys),
    ):
        of_totals = "agg_catch" if word == "catch" else "agg_indices"
        assert len(fleets) == data[of_totals].shape[1]
        for at, fleet in enumerate(fleets):
            design, weight = fleet.design, weights[int(data[f"waa_pointer_{plural}"][at]) - 1]
            has_total = data["use_agg_catch" if word == "catch" else "use_indices"][:, at] == 1
            is_aged = data[f"use_{word}_paa"][:, at] == 1
            assert (~np.isnan(design.total_sd) == has_total).all()
            close(design.total_sd[has_total], data[f"agg_{word}_sigma"][has_total, at])
            close(design.sample_size, data[f"{word}_Neff"][:, at] * is_aged)
            close(design.blocks + 1, data[f"selblock_pointer_{plural}"][:, at])
            in_weight = word == "catch" or data["units_indices"][at] == 1
            close(design.total_weights, weight if in_weight else 1)
            if word == "index":
                close(design.timing, data["fracyr_indices"][:, at])
            if fleet.ages is None:
                close(fleet.values[has_total, 0], data[of_totals][has_total, at])
                continue
            if word == "index":
                close(design.share_weights, weight if data["units_index_paa"][at] == 1 else 1)
            numbers = np.nan_to_num(fleet.on_axes(stock.years, stock.ages))
            totals = (numbers * design.total_weights).sum(axis=1)
            close(totals[has_total], data[of_totals][has_total, at])
            shares = (numbers * design.share_weights)[is_aged]
            close(shares / shares.sum(axis=1)[:, None], data[f"{word}_paa"][at, is_aged])


def _pairs(structure, given):
    """Yield our elements, with the name of WHAM's array and their flat positions in it."""
    data = {
        name: value.numbers.astype(int) for name, value in given["data"].items() if _whole(value)
    }
    numbers, first, ages = structure.numbers, structure.first_year, int(data["n_ages"][0])
    assert ("none", "recruits", "all").index(numbers.random) == data["NAA_re_model"][0]
    assert ("age-specific", "equilibrium", "random").index(first.form) == data["N1_model"][0]
    assert structure.corrects_process_bias == data["bias_correct_pe"][0]
    assert structure.corrects_observation_bias == data["bias_correct_oe"][0]
    yield "N1_repars" if first.form == "random" else "log_N1", enumerate(first.elements)
    if numbers.random != "none":
        models = ("random-walk", "constant", "beverton-holt", "ricker")
        assert models.index(numbers.recruitment) + 1 == data["recruit_model"][0]
        assert numbers.decoupled == data["decouple_recruitment"][0]
        yield "mean_rec_pars", enumerate(numbers.curve)
        yield "log_NAA_sigma", enumerate(numbers.log_sds)
        yield "trans_NAA_rho", enumerate((numbers.rho, numbers.phi, numbers.recruit_phi))
    count = len(structure.blocks)
    for at, block in enumerate(structure.blocks):
        assert FORMS.index(block.form) + 1 == data["selblock_models"][at]
        start = {"age-specific": 0, "double-logistic": ages + 2}.get(block.form, ages)
        places = at + count * (start + np.arange(len(block.logits)))
        close(block.upper, given["data"]["selpars_upper"].numbers[places])
        yield "logit_selpars", zip(places, block.logits, strict=True)
        assert bool(block.deviations) == bool(data["selblock_models_re"][at])
        if own := block.deviations:
            columns = data["selpars_re_index"][at::count][: len(own.columns)] - 1
            assert own.columns == tuple(columns)
            assert own.by_year == (data["selblock_models_re"][at] != 2)
            yield "sel_repars", zip(range(at, 3 * count, count), _process(own), strict=True)
    catches = [fleet for fleet in structure.fleets if not fleet.catchability]
    indices = [fleet for fleet in structure.fleets if fleet.catchability]
    for word, plural, fleets in ("catch", "fleets", catches), ("index", "indices", indices):
        for at, fleet in enumerate(fleets):
            if data[f"use_{word}_paa"].reshape(len(fleets), -1)[at].any():
                assert LIKELIHOODS[fleet.likelihood] == data[f"age_comp_model_{plural}"][at]
            yield f"{word}_paa_pars", zip((at, at + len(fleets)), fleet.dispersion, strict=True)
            yield f"log_{word}_sig_scale", [(at, fleet.log_sd_scale)]
    for at, q in enumerate(fleet.catchability for fleet in indices):
        assert bool(q.deviations) == data["use_q_re"][at]
        assert bool(q.prior_sd) == data["use_q_prior"][at]
        yield "logit_q", [(at, q.logit)]
        if q.deviations:
            yield "q_repars", [(at, q.deviations.log_sd), (at + len(indices), q.deviations.phi)]
    yield "Mpars", enumerate(structure.mortality.log_means)
    if own := structure.mortality.deviations:
        assert own.columns == tuple(data["M_re_index"] - 1)
        assert own.by_year == (data["M_re_model"][0] != 2)
        yield "M_repars", enumerate(_process(own))


def _whole(value):
    return bool((np.nan_to_num(value.numbers, nan=0.5, posinf=0.5, neginf=0.5) % 1 == 0).all())


def _process(deviations):
    return deviations.log_sd, deviations.rho, deviations.phi


def assert_same_model(stock, given, other_starts=()):
    """The same elements are estimated, tied and fixed, from the same values."""
    ours, theirs = {}, {}
    for name, pairs in _pairs(stock.configuration.structure, given):
        values, levels = given["par"][name].numbers, given["map"][name].numbers
        levels = levels if levels.size else np.arange(values.size)
        for at, element in pairs:
            assert isinstance(element, Element)
            assert bool(element.name) == (not np.isnan(levels[at])), (name, at)
            if name not in other_starts:
                assert element.value == pytest.approx(values[at], abs=1e-9), (name, at)
            if element.name:
                ours.setdefault((element.name, element.label), set()).add((name, at))
                theirs.setdefault((name, levels[at]), set()).add((name, at))
    assert list(ours.values()) == list(theirs.values())
    return len(ours)
