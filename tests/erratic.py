"""A truth and an estimator that fill every variable of a cube with seeded noise."""

from dataclasses import dataclass, replace

import numpy as np

from simstudy import Estimate, Parameter, Replicate, Status
from simstudy.protocols.estimate import SERIES, Interval, interval_kinds
from tests.toy_plugins import replicate_of


def noise(rng, stock, years=None):
    """Series near 100, and N, F and catch at age. The last age is not the most selected."""
    years, ages = years or len(stock.years), len(stock.ages)
    level = rng.lognormal(np.log(100), 0.2)
    tables = {name: level * rng.lognormal(0, 0.2, years) for name in SERIES}
    at_age = {"n_at_age": 1000, "f_at_age": 0.4 * np.hanning(ages + 3)[2:-1], "catch_at_age": 50}
    return tables | {k: v * rng.lognormal(0, 0.2, (years, ages)) for k, v in at_age.items()}


class ErraticTruth:
    def prepare(self, stock, seed):
        def draw(streams):
            catch = np.full(stock.shape, float(streams.replicate))
            quantities = noise(streams("process"), stock)
            quantities["f_at_age"][:, 0] = 0
            return Replicate(
                stock=stock.with_catch(catch),
                quantities=quantities,
                parameters={"level": streams.replicate / 10},
                redraws=streams.replicate % 3,
            )

        return draw


@dataclass(frozen=True)
class Erratic:
    """It fails on the replicate `seed`, and a peel fails on the next."""

    seed: int = 1
    likelihood: str = "catch"
    has_scale: bool = True

    statistic_names = ("any_year_censored",)

    def parameter_keys(self, stock):
        return ["level"]

    def fit(self, stock):
        raise NotImplementedError

    def assess(self, stock, request):
        replicate, years = replicate_of(stock), len(stock.years)
        if replicate == self.seed:
            return Estimate(status=Status.NOT_CONVERGED, message=f"too steep at {replicate}")
        rng = np.random.default_rng([self.seed, replicate, round(1000 * stock.catch.values[-1, 0])])

        def errors():
            return {name: rng.uniform(0.05, 0.3, years) for name in SERIES}

        quantities, log_se = noise(rng, stock), errors()
        # No interval in one year, and no catch in the last.
        log_se["fbar"][-3] = log_se["catch"][-1] = quantities["catch"][-1] = np.nan
        if self.has_scale:
            window = np.broadcast_to((np.arange(years) >= years - 4)[:, None], stock.shape)
            quantities["scale"], log_se["scale"] = rng.lognormal(0, 0.3) ** window, 0.2 * window
        peels = [Estimate(quantities=noise(rng, stock, years - k)) for k in (1, 2)]
        if replicate == self.seed + 1:
            peels[1] = Estimate(status=Status.NO_MODE)
        kinds = interval_kinds(request.thresholds)[1:]
        level = Parameter("level", rng.normal(replicate / 10, 0.5), rng.uniform(0.2, 0.4))
        return Estimate(
            quantities=quantities,
            log_se=log_se,
            nll=float(rng.integers(3)),
            likelihood_of=self.likelihood,
            parameters=(replace(level, se=np.nan, at_boundary=True) if replicate % 4 else level,),
            statistics={"any_year_censored": float(rng.random() < 0.3)},
            detection=rng.normal(1, 1, years),
            peels=tuple(peels),
            intervals={kind: Interval(noise(rng, stock), errors()) for kind in kinds},
        )
