"""SAM's random walks of log F: correlated over a fleet's ages, and independent between fleets."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from estimators.engine.distributions.continuous import Normal
from estimators.engine.distributions.correlation import Blocks
from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block, Correlation, log_sds
from estimators.parts import correlation
from estimators.parts.indexing import key_labels, pick, renumbered
from simstudy.stock.configuration import NO_KEY, Fishing, Keys
from simstudy.stock.constraints import f_sd_keys, f_state_positions, keys_in_use


@dataclass(frozen=True)
class FWalks:
    """The random walks of log F of all catch `fleets`, whose parameters `names` label."""

    ages: range
    fleets: tuple[Fishing, ...]
    names: tuple[str, ...]
    heavy_tail: float

    is_random_walk = True
    first_year_nll = 0.0

    @cached_property
    def _sd_keys(self) -> tuple[Keys, ...]:
        return renumbered(list(map(f_sd_keys, self.fleets)))

    @property
    def error_labels(self) -> tuple[str, ...]:
        return tuple(f"age {self.ages[a]}" for f in self.fleets for a in f_state_positions(f.keys))

    @property
    def parameters(self) -> tuple[Block, ...]:
        owners, rhos = [], []
        for name, fleet, sd_keys in zip(self.names, self.fleets, self._sd_keys, strict=True):
            of_state = dict(zip(keys_in_use([fleet.keys]), sd_keys, strict=True))
            owners.append((name, self.ages, tuple(of_state.get(k, NO_KEY) for k in fleet.keys)))
            least = -1 / max(fleet.state_count - 1, 1) if fleet.correlation != "ar1" else -1
            link = Correlation((float(np.arctanh(least + 2e-6)), 7.0))
            rhos.append(Block("itrans_rho", (name,) * fleet.has_rho, link, dispersion=True))
        return (log_sds("logSdLogFsta", key_labels(owners)), *rhos)

    def starting_values(
        self, log_f: Float[np.ndarray, "year state"], sd: float
    ) -> dict[str, ArrayLike]:
        return {"logSdLogFsta": math.log(0.6 * sd), "itrans_rho": 0.5}

    def transition(self, last: Float[Array, " state"], theta: Named) -> Normal:
        log_sd = pick(theta["logSdLogFsta"], (key for keys in self._sd_keys for key in keys))
        firsts = np.cumsum([0, *(each.has_rho for each in self.fleets)])
        blocks = [
            (
                correlation.of_kind(f.correlation, theta["itrans_rho"][at:], f.state_count),
                f.state_count,
            )
            for f, at in zip(self.fleets, firsts.tolist(), strict=False)
        ]
        return Normal(last, log_sd, Blocks.of(blocks), self.heavy_tail)
