"""A small saved WHAM fit in each of the three layouts, written without R.

It has 8 years, 4 ages, one fleet and two indices. The fleet's selectivity has yearly random
effects at two ages, the first index has logistic-normal compositions, and the second has none.
"""

import gzip
import struct

import numpy as np

YEARS, AGES, NA = 8, 4, np.nan
LAYOUTS = ("1.0", "2.1.0", "2.1.0.9009")
RHO, PHI = 0.3, 0.6
_NULL = struct.pack(">i", 254)


def _strings(texts):
    encoded = [text.encode() for text in texts]
    pieces = (struct.pack(">ii", 9 | 1 << 15, len(raw)) + raw for raw in encoded)
    return struct.pack(">ii", 16, len(texts)) + b"".join(pieces)


def _attribute(name, content):
    return struct.pack(">ii", 2 | 1 << 10, 1) + _strings([name])[8:] + content + _NULL


def serialized(value):
    """A dict as a named list, a tuple as a character vector, and numbers as an array."""
    if isinstance(value, dict):
        elements = b"".join(map(serialized, value.values()))
        names = _attribute("names", _strings(list(value)))
        return struct.pack(">ii", 19 | 1 << 9, len(value)) + elements + names
    if isinstance(value, tuple):
        return _strings(value)
    array = np.asarray(value, dtype=">f8")
    dim = _attribute("dim", serialized(list(array.shape))) if array.ndim > 1 else b""
    return struct.pack(">ii", 14 | bool(dim) << 9, array.size) + array.tobytes("F") + dim


def save(path, value):
    header = b"X\n" + struct.pack(">iii", 2, 0x040300, 0x020300)
    path.write_bytes(gzip.compress(header + serialized(value), compresslevel=1))
    return path


def observe(data):
    """Make `obsvec` and its pointers from the tables, as WHAM's `set_osa_obs` does."""
    vector, ages = [], []

    def append(values, own_ages):
        vector.extend(values)
        ages.extend(own_ages)
        return len(vector) - len(values), len(values)

    for keep, name, use in (("C", "catch", "agg_catch"), ("I", "indices", "indices")):
        data[f"keep_{keep}"] = np.full(data[f"use_{use}"].shape, NA)
        for at in map(tuple, np.argwhere(data[f"use_{use}"])):
            data[f"keep_{keep}"][at] = append([np.log(data[f"agg_{name}"][at])], [NA])[0]
    for keep, name, kind in (("C", "catch", "fleets"), ("I", "index", "indices")):
        data[f"keep_{keep}paa"] = np.full((len(data[f"{name}_paa"]), YEARS, 2), NA)
        for year, fleet in np.argwhere(data[f"use_{name}_paa"]):
            shares, own = data[f"{name}_paa"][fleet, year], np.arange(AGES)
            code = data[f"age_comp_model_{kind}"][fleet]
            values = shares * data[f"{name}_Neff"][year, fleet]
            if code not in (1, 2, 11):
                own = np.flatnonzero(shares)
                values = shares[own]
            if code in (5, 6, 7):
                values = [*np.log(values[:-1] / values[-1]), NA]
            data[f"keep_{keep}paa"][fleet, year] = append(values, own + 1)
    data |= {"obsvec": np.array(vector), "agesvec": np.array(ages)}


def _data(random):
    ones, by_index = np.ones((YEARS, 1)), np.ones((YEARS, 2))
    index_paa = random.dirichlet([5] * AGES, (2, YEARS)) * [[[1]], [[0]]]
    index_paa[0, 2] = [0.5, 0, 0.3, 0.2]
    data = {
        "n_years_model": YEARS,
        "n_ages": AGES,
        "n_fleets": 1,
        "n_indices": 2,
        "n_selblocks": 3,
        "n_years_proj": 0,
        "Ecov_model": 0,
        "Fbar_ages": [2, 3, 4],
        "percentSPR": 35,
        "fracyr_SSB": 0.25 * ones,
        "mature": ones * [0, 0.5, 1, 1],
        "waa": random.uniform(0.9, 1.1, (3, YEARS, AGES)) * np.arange(1, AGES + 1),
        "waa_pointer_fleets": [1],
        "waa_pointer_indices": [1, 2],
        "waa_pointer_ssb": 3,
        "agg_catch": random.uniform(500, 900, ones.shape),
        "use_agg_catch": ones.copy(),
        "agg_catch_sigma": 0.05 * ones,
        "catch_paa": random.dirichlet([5] * AGES, (1, YEARS)),
        "use_catch_paa": ones.copy(),
        "catch_Neff": 100 * ones,
        "age_comp_model_fleets": [1],
        "selblock_pointer_fleets": ones.copy(),
        "agg_indices": random.uniform(5, 9, by_index.shape),
        "use_indices": by_index * (np.arange(YEARS)[:, None] >= [0, 2]),
        "agg_index_sigma": 0.3 * by_index,
        "index_paa": index_paa,
        "use_index_paa": by_index * [1, 0],
        "index_Neff": 30 * by_index,
        "age_comp_model_indices": [5, 5],
        "selblock_pointer_indices": by_index * [2, 3],
        "units_indices": [2, 1],
        "units_index_paa": [2, 2],
        "fracyr_indices": by_index * [0.25, 0.75],
        "q_lower": [0, 0],
        "q_upper": [1000, 1000],
        "use_q_re": [0, 0],
        "use_q_prior": [0, 0],
        "logit_q_prior_sigma": [1, 1],
        "selblock_models": [1, 2, 2],
        "selblock_years": np.ones((YEARS, 3)),
        "selpars_lower": np.zeros((3, AGES + 6)),
        "selpars_upper": np.ones((3, 1)) * ([1] * AGES + [AGES] * 6),
        "recruit_model": 2,
        "N1_model": 0,
        "which_F_age": AGES * ones[:, 0],
        "M_re_model": 1,
        "bias_correct_pe": 1,
        "bias_correct_oe": 0,
    }
    observe(data)
    return data


def _fixed(values):
    return np.array(values, dtype=float), np.full(np.size(values), NA)


def _mapped(values, levels):
    return np.array(values, dtype=float), np.array(levels, dtype=float).ravel("F")


def _free(values):
    return np.array(values, dtype=float), None


def small_fit(layout="2.1.0.9009"):
    """The same model and the same estimates, whatever the layout."""
    random = np.random.default_rng(1)
    data, per_atanh = _data(random), 1 if layout == "1.0" else 2
    logits, levels = np.zeros((3, AGES + 6)), np.full((3, AGES + 6), NA)
    logits[0, :AGES], levels[0, :2] = [-1, 0.5, np.inf, np.inf], [1, 2]
    logits[1:, AGES : AGES + 2], levels[1:, AGES : AGES + 2] = [-0.2, -1], [3, 4]
    effects = random.normal(0, 0.2, (YEARS, 2))
    effect_levels = np.arange(1.0, 2 * YEARS + 1).reshape(2, YEARS).T
    steps = np.append(np.log(0.3), random.normal(0, 0.1, YEARS - 1))[:, None]
    log_n = random.normal(6, 0.3, (YEARS, AGES))
    known_m = np.linspace(0, 0.7, YEARS)[:, None] * np.ones(AGES)
    repars = [[-1.5, 0, per_atanh * 0.4], [0, 0, 0], [0, 0, 0]]
    parts = {
        "logit_q": _free([-11, -12]),
        "q_prior_re": _fixed([0, 0]),
        "q_re": _fixed(np.zeros((YEARS, 2))),
        "q_repars": _fixed(np.zeros((2, 2))),
        "trans_NAA_rho": _mapped(per_atanh * np.array([RHO, PHI, 0]), [1, 2, NA]),
        "logit_selpars": _mapped(logits, levels),
        "sel_repars": _mapped(repars, [[1, NA, 2], [NA] * 3, [NA] * 3]),
        "catch_paa_pars": _fixed(np.zeros((1, 3))),
        "index_paa_pars": _mapped([[1.5, 0, 0], [0, 0, 0]], [[1, NA, NA], [2, NA, NA]]),
        "log_catch_sig_scale": _fixed([0]),
        "log_index_sig_scale": _fixed([0, 0]),
        "M_repars": _fixed([0, 0, 0]),
    }
    if layout == "1.0":
        data |= {"n_NAA_sigma": 2, "NAA_sigma_pointers": [1, 2, 2, 2], "M_model": 2}
        parts |= {
            "mean_rec_pars": _free([6]),
            "log_F1": _free(steps[0]),
            "F_devs": _free(steps[1:]),
            "log_N1_pars": _free(log_n[0]),
            "log_NAA": _free(log_n[1:]),
            "log_NAA_sigma": _free([-0.5, -1]),
            "M_a": _fixed(np.log([0.2] * AGES)),
            "M_re": _fixed(known_m),
            "selpars_re": _mapped(effects.ravel("F"), effect_levels),
        }
    else:
        data |= dict.fromkeys(("n_stocks", "n_regions", "n_seasons", "M_model", "F_config"), 1)
        data |= {"NAA_re_model": 2, "decouple_recruitment": 0, "years_use": np.arange(YEARS)}
        data |= {"M_re_index": [[[1, 2, 3, 4]]], "n_M_re": AGES, "mature": data["mature"][None]}
        table, table_levels = np.zeros((3, YEARS, AGES)), np.full((3, YEARS, AGES), NA)
        table[0, :, :2], table_levels[0, :, :2] = effects, effect_levels
        parts |= {
            "mean_rec_pars": _mapped([[6, 0]], [1, NA]),
            "F_pars": _free(steps),
            "log_N1": _free(log_n[None, :1]),
            "N1_repars": _fixed([[[0, 0, 0]]]),
            "log_NAA": _free(log_n[None, None, 1:]),
            "log_NAA_sigma": _mapped([[[-0.5, -1, -1, -1]]], [1, 2, 2, 2]),
            "Mpars": _fixed(np.log([[[0.2] * AGES]])),
            "M_re": _fixed(known_m[None, None]),
            "selpars_re": _mapped(table, table_levels),
        }
    if layout == "2.1.0.9009":
        data |= {"selblock_models_re": [4, 0, 0], "n_selpars_re": [2, 1, 1]}
        data["selpars_re_index"] = np.array([[1.0, 2, 0, 0], [0] * AGES, [0] * AGES])
    else:
        data |= {"selblock_models_re": [5, 1, 1], "selpars_est": ~np.isnan(levels)}
    given = {
        "data": data,
        "par": {name: values.copy() for name, (values, _) in parts.items()},
        "map": {name: own for name, (_, own) in parts.items() if own is not None},
        "random": ("log_NAA", "selpars_re"),
        "years": np.arange(2001, 2001 + YEARS),
        "ages.lab": ("1", "2", "3", "4+"),
    }
    fbar = np.linspace(0.2, 0.4, YEARS)
    return {
        "input": given,
        "parList": {name: values for name, (values, _) in parts.items()},
        "opt": {"objective": 123.5, "convergence": 0},
        "rep": {
            "NAA": np.exp(log_n if layout == "1.0" else log_n[None, None]),
            "SSB": np.linspace(900, 700, YEARS),
            "Fbar": fbar if layout == "1.0" else fbar[:, None] * [0.5, 0.7, 1],
        },
        "final_gradient": [1e-8, -1e-7],
        "sdrep": {"pdHess": 1},
        "wham_version": (f"{layout} / Github",),
    }
