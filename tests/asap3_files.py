"""A simulated stock as an ASAP3 input file, written from the format's description alone."""

from types import SimpleNamespace

import numpy as np

FIRST_YEAR = 2001
FLEET, INDICES = "trawl", ("spring", "autumn")


def simulated(seed=1, years=20, ages=6):
    """The truth and the data. The catch's selectivity changes halfway through the years.

    The spring index is in numbers. The autumn index is in weight, starts in the third year, and has
    no age composition in every fourth.
    """
    rng, age = np.random.default_rng(seed), np.arange(1, ages + 1)
    m = np.tile(np.linspace(0.3, 0.2, ages).round(3), (years, 1))
    maturity = np.tile((1 / (1 + np.exp(2 * (2.5 - age)))).round(3), (years, 1))
    weight = (3 * (1 - np.exp(-0.35 * age)) ** 3 * rng.lognormal(0, 0.05, (years, ages))).round(3)
    blocks = np.where(np.arange(years) < years // 2, 1, 2)
    curves = 1 / (1 + np.exp((np.where(blocks == 1, 2.0, 2.8)[:, None] - age) / 0.5))
    full_f = 0.25 + 0.35 * np.sin(np.linspace(0, 3, years)) ** 2 * rng.lognormal(0, 0.15, years)
    f = full_f[:, None] * curves / curves[:, -1:]
    z, n = f + m, np.empty((years, ages))
    n[0] = 10_000 * np.exp(z[0, 0] - np.cumsum(z[0])) * rng.lognormal(0, 0.3, ages)
    n[0, -1] /= 1 - np.exp(-z[0, -1])
    for year in range(1, years):
        left = n[year - 1] * np.exp(-z[year - 1])
        n[year] = [10_000, *left[:-2], left[-2:].sum()]
        n[year] *= rng.lognormal(0, np.where(age == 1, 0.5, 0.2))

    def sampled(numbers, weights, cv, size):
        totals = (numbers * weights).sum(axis=1) * rng.lognormal(0, cv, years)
        counts = np.array([rng.multinomial(size, row / row.sum()) for row in numbers], dtype=float)
        sizes = np.full(years, float(size))
        return SimpleNamespace(totals=totals.round(3), counts=counts, cv=cv, sizes=sizes)

    catch = sampled(n * f / z * (1 - np.exp(-z)), weight, 0.05, 200)
    rising = 1 / (1 + np.exp((1.5 - age) / 0.6))
    spring = sampled(0.2 * rising / rising[-1] * n * np.exp(-z * 3 / 12), 1, 0.2, 150)
    by_age = np.minimum(0.3 * age + 0.1, 1)
    autumn = sampled(0.05 * by_age * n * np.exp(-z * 9 / 12), weight, 0.25, 100)
    autumn.totals[:2] = -999
    lacks_ages = (np.arange(years) < 2) | (np.arange(years) % 4 == 3)
    autumn.counts[lacks_ages], autumn.sizes[lacks_ages] = -999, 0
    return SimpleNamespace(
        years=range(FIRST_YEAR, FIRST_YEAR + years),
        ages=range(1, ages + 1),
        m=m,
        maturity=maturity,
        weight=weight,
        blocks=blocks,
        n=n,
        f=f,
        ssb=(n * maturity * weight * np.exp(-0.25 * z)).sum(axis=1),
        catch=catch,
        indices=(spring, autumn),
    )


def entries(stock):
    """The file's entries in their order, by their headings."""
    years, ages = stock.m.shape

    def column(value):
        return np.broadcast_to(value, years)[:, None]

    def selectivity(a50=None):
        table = np.tile([0.5, -1.0, 0.0, 1.0], (ages + 6, 1))
        if a50:
            table[ages : ages + 2, :2] = [[a50, 1], [0.6, 1]]
        else:
            table[:2, 1], table[2:ages, 0] = 1, 1
        return table

    def index_data(index):
        columns = stock.years, index.totals, np.full(years, index.cv), index.counts, index.sizes
        return np.column_stack(columns)

    return {
        "Number of years": years,
        "First year": FIRST_YEAR,
        "Number of ages": ages,
        "Number of fleets": 1,
        "Number of selectivity blocks": 2,
        "Number of indices": 2,
        "Natural mortality": stock.m,
        "Fecundity option": 0,
        "Fraction of the year before spawning": 0.25,
        "Maturity": stock.maturity,
        "Number of weight matrices": 1,
        "Weight matrix 1": stock.weight,
        "Weight pointers": [[1]] * 6,
        "Selectivity block of each year": column(stock.blocks),
        "Selectivity forms": [2, 2],
        "Selectivity block 1": selectivity(2),
        "Selectivity block 2": selectivity(2.5),
        "Fleet first age": 1,
        "Fleet last age": ages,
        "Fbar ages": [ages - 2, ages - 1],
        "Fbar weighting": 1,
        "Likelihood constants": 0,
        "Release mortality": 0,
        "Catch": np.column_stack([stock.catch.counts, stock.catch.totals]),
        "Discards": np.zeros((years, ages + 1)),
        "Released": np.zeros((years, ages)),
        "Index units": [2, 1],
        "Index composition units": [2, 2],
        "Index weight matrix": [1, 1],
        "Index month": [4, 10],
        "Index link to a fleet": [-1, -1],
        "Index selectivity form": [2, 1],
        "Index first age": [1, 1],
        "Index last age": [ages, ages],
        "Use index composition": [1, 1],
        "Use index": [1, 1],
        "Index 1 selectivity": selectivity(1.5),
        "Index 2 selectivity": selectivity(),
        "Index 1 data": index_data(stock.indices[0]),
        "Index 2 data": index_data(stock.indices[1]),
        "Phases": [[1], [2], [2], [1], [1], [-1], [1], [-1]],
        "Recruitment CV": column(0.5),
        "Index lambdas": [1, 1],
        "Catch lambda": 1,
        "Discard lambda": 0,
        "Catch CV": column(stock.catch.cv),
        "Discard CV": column(0),
        "Catch sample size": column(stock.catch.sizes),
        "Discard sample size": column(0),
        "Lambdas and CVs of F": [[0], [1], [0], [1]],
        "Lambda and CV of first-year N": [[0], [1]],
        "Lambda of recruitment": 0,
        "Lambdas and CVs of catchability": [[0, 0], [1, 1], [0, 0], [1, 1]],
        "Lambdas and CVs of steepness and scale": [[0], [1], [0], [1]],
        "First-year N flag": 1,
        "First-year N": (10_000 * np.exp(-0.4 * np.arange(ages))).round(),
        "First-year F": 0.3,
        "Catchability": [0.1, 0.1],
        "Stock-recruit flag, scale and steepness": [[1], [10_000], [1]],
        "Greatest F": 5,
        "Ignore starting values": 0,
        "Project": 0,
        "Directed fleets": 1,
        "Last projected year": stock.years[-1] + 1,
        "Projection": [stock.years[-1] + 1, -1, 3, -99, 0],
        "MCMC and output": [[0], [0], [1000], [200], [1], [0], [2001], [2002], [1]],
        "Test value": -23456,
    }


def asap3_text(stock=None, changes=None):
    """`changes` has other values for some entries, by their headings."""
    lines, given = ["# ASAP VERSION 3.0", "# A simulated stock"], entries(stock or simulated())
    assert set(changes or {}) <= set(given)
    for heading, value in (given | (changes or {})).items():
        rows = (" ".join(f"{number:.10g}" for number in row) for row in np.atleast_2d(value))
        # WHAM's own reader needs a comment above each of the entries that share a heading here.
        is_group = heading.startswith(("Phases", "Lambda", "Stock-recruit", "MCMC"))
        lines += [f"# {heading}", ("\n#\n" if is_group else "\n").join(rows)]
    names = ["# Fleet Names", f"#${FLEET}", "# Survey Names", *(f"#${name}" for name in INDICES)]
    return "\n".join([*lines, "###### FINIS ######", *names, "#", ""])


def write_asap3(path, stock=None, changes=None):
    path.write_text(asap3_text(stock, changes), "utf-8")
    return path
