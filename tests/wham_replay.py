"""WHAM's joint negative log likelihood at a saved fit's estimates, from the stock that was read.

It uses nothing but the stock, so it equals WHAM's own only if the data, the structure and the
estimates were all read rightly. It is written for clarity, with dense covariances.
"""

import numpy as np
from scipy.special import expit, gammaln
from scipy.stats import Covariance, multivariate_normal, norm


def values(elements):
    return np.array([element.value for element in elements])


def ar_nll(table, log_sds, rho, phi, corrects_bias=False):
    def correlations(r, count):
        return r ** np.abs(np.subtract.outer(range(count), range(count)))

    rho, phi, (years, columns) = np.tanh(rho), np.tanh(phi), table.shape
    sds = np.exp(log_sds) * np.ones(columns) / np.sqrt((1 - rho**2) * (1 - phi**2))
    covariance = np.kron(correlations(phi, years), np.outer(sds, sds) * correlations(rho, columns))
    errors = table + (sds**2 / 2 if corrects_bias else 0)
    root = multivariate_normal(cov=Covariance.from_cholesky(np.linalg.cholesky(covariance)))
    return -root.logpdf(errors.ravel())


def composition_nll(fleet, observed, predicted, size):
    first, second = values(fleet.dispersion)
    stored, observed = observed, observed / observed[predicted > 0].sum() * (predicted > 0)
    if fleet.likelihood.startswith(("multinomial", "dir-mult")):
        x, p = size * observed[predicted > 0], predicted[predicted > 0]
        constant = gammaln(size + 1) - gammaln(x + 1).sum()
        if fleet.likelihood == "multinomial":
            return -constant - x @ np.log(p)
        alpha = p * np.exp(first) * (size if fleet.likelihood.endswith("linear") else 1)
        ratio = gammaln(alpha.sum()) - gammaln(size + alpha.sum())
        return -constant - ratio - (gammaln(x + alpha) - gammaln(alpha)).sum()
    seen = np.flatnonzero(observed > 1e-15)
    o, p = observed[seen], predicted[seen] / predicted[seen].sum()
    if fleet.likelihood.endswith("pool0"):
        p = np.add.reduceat(predicted, np.append(0, seen[:-1] + 1))
    if fleet.likelihood.startswith("dirichlet"):
        alpha = p * np.exp(first)
        return -gammaln(alpha.sum()) - ((alpha - 1) * np.log(o) - gammaln(alpha)).sum()
    rho = expit(second) if "ar1" in fleet.likelihood else 0.0
    covariance = np.exp(2 * first) / size * rho ** np.abs(np.subtract.outer(seen, seen))[:-1, :-1]
    errors = np.log(o[:-1] / o[-1]) - np.log(p[:-1] / p[-1])
    return np.log(stored[seen]).sum() - multivariate_normal.logpdf(errors, cov=covariance)


class Replay:
    """`nll` holds the parts under WHAM's names, and `rep` its tables."""

    def __init__(self, stock):
        self.stock, self.estimates = stock, stock.saved_fit.estimates
        self.structure = stock.configuration.structure
        self.nll = dict.fromkeys(("sel", "M", "q", "q_prior", "NAA", "N1", "totals", "acomp"), 0.0)
        by_block = np.array([self.selectivity(at) for at in range(len(self.structure.blocks))])
        rows, caught = np.arange(len(stock.years)), len(stock.fishing_fleets)
        selected = [by_block[fleet.design.blocks, rows] for fleet in stock.fleets]
        f = np.exp(self.estimates["log_f"].T)[:, :, None] * selected[:caught]
        m = stock.natural_mortality * np.exp(
            self.added("M", "log_m_deviations", self.structure.mortality.deviations)
        )
        z, n = m + f.sum(axis=0), np.exp(self.estimates["log_n"])
        ssb = (n * stock.maturity * stock.stock_weight * np.exp(-stock.m_before_spawning * z)).sum(
            1
        )
        self.numbers(n, z, ssb)
        first = self.first_year(n[0], m[0], f.sum(axis=0)[0])
        for at, (fleet, model) in enumerate(zip(stock.fleets, self.structure.fleets, strict=True)):
            if at < caught:
                self.observe(fleet, model, n * f[at] / z * (1 - np.exp(-z)))
            else:
                survival = np.exp(-fleet.design.timing[:, None] * z)
                self.observe(fleet, model, self.catchability(model) * selected[at] * n * survival)
        youngest, oldest = stock.configuration.fbar_ages
        fbar = f.sum(axis=0)[:, youngest - 1 : oldest].mean(axis=1)
        self.rep = {"MAA": m, "SSB": ssb, "Fbar": fbar, "N1": first}

    def added(self, part, key, deviations, rows=slice(None)):
        if deviations is None:
            return np.zeros((len(self.stock.years), 1))
        table = self.estimates[key]
        own = table[rows] if deviations.by_year else table[rows][:1]
        self.nll[part] += ar_nll(own, *values([deviations.log_sd, deviations.rho, deviations.phi]))
        return np.pad(table, ((0, 0), (0, 1)))[:, deviations.columns]

    def selectivity(self, at):
        block, ages = self.structure.blocks[at], np.array(self.stock.ages)
        rows = np.any([fleet.design.blocks == at for fleet in self.stock.fleets], axis=0)
        added = self.added("sel", f"selectivity_deviations {at}", block.deviations, rows)
        lower, upper = np.array(block.lower), np.array(block.upper)
        theta = lower + (upper - lower) * expit(values(block.logits) + added)
        if block.form == "age-specific":
            return theta
        rising = expit((ages - theta[:, :1]) / theta[:, 1:2])
        if block.form == "double-logistic":
            return rising * (1 - expit((ages - theta[:, 2:3]) / theta[:, 3:4]))
        if block.form == "logistic":
            return rising / rising[:, -1:]
        return np.where(ages == 1, 1.0, 1 - rising)

    def catchability(self, model):
        q = model.catchability
        logit = q.logit.value
        if q.prior_sd:
            logit = self.estimates[f"q_prior {model.name}"][0, 0]
            self.nll["q_prior"] -= norm.logpdf(logit, q.logit.value, q.prior_sd)
        added = self.added("q", f"q_deviations {model.name}", q.deviations)
        return q.lower + (q.upper - q.lower) * expit(logit + added)

    def numbers(self, n, z, ssb):
        model, corrects = self.structure.numbers, self.structure.corrects_process_bias
        if model.random == "none":
            return
        survivors, curve, ssb = (n * np.exp(-z))[:-1], np.exp(values(model.curve)), ssb[:-1]
        recruits = {
            "random-walk": lambda: n[:-1, 0],
            "constant": lambda: curve[0] * np.ones(len(ssb)),
            "beverton-holt": lambda: curve[0] * ssb / (1 + curve[1] * ssb),
            "ricker": lambda: curve[0] * ssb * np.exp(-curve[1] * ssb),
        }[model.recruitment]()
        expected = np.column_stack([recruits, survivors[:, :-1]])
        expected[:, -1] += survivors[:, -1]
        errors, sds = np.log(n[1:] / expected), values(model.log_sds)
        rho, phi, recruit_phi = values([model.rho, model.phi, model.recruit_phi])
        own = int(model.random == "recruits" or model.decoupled)
        if own:
            self.nll["NAA"] += ar_nll(errors[:, :1], sds[:1], 0, recruit_phi, corrects)
        if model.random == "all":
            self.nll["NAA"] += ar_nll(errors[:, own:], sds[own:], rho, phi, corrects)

    def first_year(self, n, m, f):
        first = self.structure.first_year
        given = values(first.elements)
        if first.form == "random":
            self.nll["N1"] += ar_nll(np.log(n)[None] - given[0], given[1], given[2], 0)
            return n
        if first.form == "age-specific":
            return np.exp(given)
        z = m + np.exp(given[1]) * f / f[first.full_age]
        numbers = np.exp(given[0] - np.append(0, z[:-1].cumsum()))
        return np.append(numbers[:-1], numbers[-1] / (1 - np.exp(-z[-1])))

    def observe(self, fleet, model, predicted):
        stock, design = self.stock, fleet.design
        if fleet.ages is None:
            totals = fleet.values[:, 0]
        else:
            numbers = np.nan_to_num(fleet.on_axes(stock.years, stock.ages))
            totals = (numbers * design.total_weights).sum(axis=1)
        sd = design.total_sd * np.exp(model.log_sd_scale.value)
        mean = np.log((predicted * design.total_weights).sum(axis=1))
        mean -= sd**2 / 2 * self.structure.corrects_observation_bias
        used = ~np.isnan(sd)
        self.nll["totals"] -= norm.logpdf(np.log(totals[used]), mean[used], sd[used]).sum()
        for row in np.flatnonzero(design.sample_size):
            observed, p = (table[row] * design.share_weights[row] for table in (numbers, predicted))
            observed *= design.share_total[row] / observed.sum()
            size = design.sample_size[row]
            self.nll["acomp"] += composition_nll(model, observed, p / p.sum(), size)
