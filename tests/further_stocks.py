"""Small made-up folders that switch on SAM's further features, as a user would write them."""

import numpy as np

import simstudy
from estimators.engine.laplace.fitting import Start
from estimators.sam.estimator import Sam

YEARS, AGES = range(2000, 2012), range(1, 5)
SHAPE = len(YEARS), len(AGES)
SCALES = {"noScaledYears": 2, "keyScaledYears": "2003 2008", "keyParScaledYA": "0 0 0 0\n1 1 1 1"}
EACH_AGE = "0 1 2 3"

# The catch fleets' keys of F, the kinds of biomass index, and entries of model.cfg.
VARIANTS = {
    "separable": (
        ["0 1 2 2"],
        [],
        {
            "corFlag": 3,
            "logNMeanAssumption": "1 2",
            "keyXtraSd": "1 2003 2 0\n1 2004 1 0\n2 2005 3 1",
            "predVarObsLink": "0 0 -1 -1\n-1 -1 -1 -1",
        },
    ),
    "indices": (["0 1 2 2"], [3, 4, 6, 10], {"corFlag": 4, "initState": 1, **SCALES}),
    "fleets": (
        ["0 1 2 2", "-1 3 4 4", "5 6 7 7"],
        [0, 1, 2, 3],
        {
            "corFlag": "2 0 1",
            "obsCorStruct": '"AR"' + ' "ID"' * 8,
            "keyCorObs": "0 0 1" + "\n-1 -1 -1" * 8,
            "fracMixF": 0.1,
            **SCALES,
        },
    ),
    "fleet-weights": (
        ["0 1 2 2", "3 3 4 4"],
        [1],
        {
            "corFlag": "2 2",
            "catchWeightModel": 1,
            "keyCatchWeightMean": "0 1 2 3\n4 5 6 6",
            "keyCatchWeightObsVar": "0 0 0 0\n1 1 1 1",
        },
    ),
    "biology": (
        ["0 1 2 2"],
        [0, 5],
        {
            "stockRecruitmentModelCode": 1,
            "stockWeightModel": 2,
            "keyStockWeightMean": EACH_AGE,
            "keyStockWeightObsVar": "0 0 1 1",
            "matureModel": 1,
            "keyMatureMean": EACH_AGE,
            "mortalityModel": 1,
            "keyMortalityMean": "0 1 1 1",
            "keyMortalityObsVar": "0 0 0 0",
        },
    ),
    "tags": (["0 1 2 2"], [], {}),
}


def rows(values):
    return "".join(" ".join(map(str, row)).replace("nan", "NA") + "\n" for row in values)


def table(values, years=YEARS):
    return f"made up\n1 2\n{years[0]} {years[-1]}\n{AGES[0]} {AGES[-1]}\n1\n{rows(values)}"


def further_folder(folder, name, gaps=True):
    """With `gaps`, some observations are missing."""
    f_keys, indices, entries = VARIANTS[name]
    rng, count = np.random.default_rng(7), len(f_keys)
    cohorts = rng.normal(8, 0.5, sum(SHAPE))[np.subtract.outer(*map(range, SHAPE)) + len(AGES)]
    n = np.exp(cohorts - 0.6 * np.arange(len(AGES)))

    def noisy(values, sd=0.2):
        return np.round(values * np.exp(rng.normal(0, sd, np.shape(values))), 5)

    def survey(label, ages, values):
        return f"{label}\n2000 2011\n1 1 0.4 0.6\n{ages}\n{rows([1, *row] for row in values)}"

    weight = np.broadcast_to(0.5 * np.array(AGES), SHAPE)
    maturity = noisy(np.broadcast_to([0.1, 0.4, 0.7, 0.8], SHAPE), 0.08)
    stock_weight, caught = noisy(weight, 0.1), noisy(0.3 / count * np.stack([n] * count))
    if name == "biology":
        maturity[:2], maturity[5, 3], stock_weight[4, 1] = np.nan, 1, np.nan
    levels = dict.fromkeys(indices, 0.3 * n @ weight[0]) | {10: np.full(len(n), 0.4)}
    biomasses = [noisy(levels[code])[:, None] for code in indices]
    for each in biomasses if gaps else ():
        each[3] = -1
    files = {
        "sw.dat": table(stock_weight),
        "mo.dat": table(maturity),
        "nm.dat": table(noisy(np.full(SHAPE, 0.2), 0.1)),
        "pm.dat": table(np.full(SHAPE, 0.3)),
        "survey.dat": f"surveys\n{101 + len(indices)}\n{survey('trawl', '1 4', noisy(0.02 * n))}"
        + "".join(survey(f"kind {c}", "-1 -1", v) for c, v in zip(indices, biomasses, strict=True)),
    }
    for at, keys in enumerate(f_keys):
        own, first = f"_{at + 1}" * (count > 1), 4 * (count > 1 and at < 2)
        caught[at][:, np.array(keys.split()) == "-1"] = -1
        files[f"cn{own}.dat"] = table(caught[at, first:], YEARS[first:])
        files[f"cw{own}.dat"] = table(noisy(weight * (1 + 0.1 * at), 0.1))
        files[f"pf{own}.dat"] = table(np.full(SHAPE, 0.1 * (at + 1)).round(1))
    files |= {"lw.dat": table(noisy(weight, 0.1)), "lf.dat": table(noisy(0.7 + 0 * weight, 0.05))}
    if count > 1:
        summed = caught[:2, :4].clip(0).sum(axis=0).round(5)
        summed[2, 1] = -1 if gaps else summed[2, 1]
        files["early.dat"] = table(summed, YEARS[:4])
        listed = (
            f"{'ABC'[k - 1]},cn_{k}.dat,cw_{k}.dat,pf_{k}.dat,\n" for k in range(1, count + 1)
        )
        files["catch-fleets.csv"] = f"fleet,cn,cw,pf,sum_of\n{''.join(listed)}AB,early.dat,,,1+2\n"
    if name == "tags":
        files["tag.dat"] = "ReleaseY RecaptureY Yearclass Nscan R r Type\n" + rows(
            (year, year + k, year - age, 9000 + 500 * k, 900, rng.poisson(2 + age), 1 + year % 2)
            for year in YEARS[2:9]
            for age in (2, 4, 5)
            for k in range(1, 2 + year % 3)
        )
    height = count + 1 + len(indices) + (count > 1) + (name == "tags")
    entries = {
        "keyLogFsta": "\n".join([*f_keys, *["-1 -1 -1 -1"] * (height - count)]),
        "fbarRange": "2 3",
        "keyBiomassTreat": " ".join(map(str, [-1] * (count + 1) + indices + [-1] * (count > 1))),
        **entries,
    }
    files["model.cfg"] = "".join(f"${key}\n{value}\n" for key, value in entries.items())
    folder.mkdir(exist_ok=True)
    for file_name, text in files.items():
        (folder / file_name).write_text(text, "utf-8")
    return folder


def further_stock(folder, name, gaps=True):
    return simstudy.read_stock(further_folder(folder / name, name, gaps))


def arbitrary_point(stock):
    """Seeded random effects and parameters of plausible size, which owe nothing to a fit."""
    problem, rng = Sam().problem(stock), np.random.default_rng(3)
    centres = {"log_r": 8, "log_n": 6.8, "log_f": -1.5, "logNM": -1.6, "logFpar": -3}
    centres |= {"initN": 7, "initF": -1.5, "meanLogNM": -1.6, "rec_pars": np.array([0.5, -9])}
    states = {
        name: centres.get(name, 0.3) + rng.normal(0, 0.2, (problem.all_years, size))
        for name, size in problem.model.state_sizes.items()
    }
    sizes = {}
    for block in problem.model.parameters:
        sizes[block.name] = sizes.get(block.name, 0) + len(block.labels)
    parameters = {
        name: centres.get(name, -1 if "Sd" in name else 0.3) + rng.normal(0, 0.2, size)
        for name, size in sorted(sizes.items())
        if size
    }
    return problem, Start(states, parameters)
