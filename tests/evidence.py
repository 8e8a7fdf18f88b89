"""An audit's evidence, made up from the likelihood of each hypothesis."""

import math

from simstudy.protocols.evidence import Background, Evidence, Finding, Hypothesis, Multiplier

CLEAN = Background(0.0, 0.0, 0.0, 0.0)
PRIORS = {"stable": 9, "drift": 7, "catch": 4, "natural_mortality": 4, "catchability": 8}


def evidence(multiplier=1.5, year_effects=1, misfit=1, backgrounds=(), finding=(), **likelihoods):
    """Each likelihood is 1 unless it is given, and a hypothesis with None was not weighed."""
    priors = {n: prior for n, prior in PRIORS.items() if likelihoods.get(n, 1) is not None}
    weights = {n: prior * likelihoods.get(n, 1) for n, prior in priors.items()}
    backgrounds = {"drift": CLEAN._replace(q_drift_sd=0.05), **dict(backgrounds)}
    hypotheses = {
        name: Hypothesis(
            prior=priors[name] / sum(priors.values()),
            log_probability=math.log(weight / sum(weights.values())),
            background=backgrounds.get(name, CLEAN),
        )
        for name, weight in weights.items()
    }

    def statistic(name):
        own = hypotheses[name]
        return 2 * math.log(own.probability / (1 - own.probability) * (1 / own.prior - 1))

    step = {"first_year": 2005, "last_year": 2014, **dict(finding)}
    step["multiplier"] = Multiplier(multiplier, multiplier / 1.2, multiplier * 1.2)
    return Evidence(
        statistic=-statistic("stable"),
        misfit=2 * math.log(misfit),
        flaws={
            "year_effects": 2 * math.log(year_effects),
            "q_drift": statistic("drift"),
            "m_drift": 0,
        },
        causes={n: Finding(statistic=statistic(n), **step) for n in list(priors)[2:]},
        windows={},
        hypotheses=hypotheses,
        scale=None,
        mean_errors={"Q1": 0.1, "Q3": 0.2},
        walking=range(1983, 2015),
    )
