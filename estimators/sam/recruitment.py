"""SAM's choices for μ[y], the expected log recruitment. Their parameters are `rec_pars`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.model.declaration import Named, Tables
from estimators.engine.model.parameters import Block, Plain
from estimators.parts.indexing import block_indicators, block_labels
from estimators.parts.population import lagged, parent_covariates
from estimators.parts.stock_recruit import CURVES, Curve, HockeyStick
from simstudy.stock.configuration import Configuration
from simstudy.stock.stock import Stock

_BEFORE = "a year before: "

LogSsb = Callable[[int, Named], Float[Array, "1"]]
"""Gives log SSB so many years back, from the covariates that hold the parents' tables."""


@dataclass(frozen=True)
class WalkingRecruits:
    """Recruitment R is a random walk on the log scale: μ[y] = log R[y − 1]."""

    curve = None
    lag = 1

    @property
    def parameters(self) -> tuple[Block, ...]:
        return (Block("rec_pars", ()),)

    def log_mean(
        self, past: Sequence[Named], log_ssb: LogSsb, theta: Named, year: Named
    ) -> Float[Array, "1"]:
        return past[0]["log_r"]

    def covariates(self, stock: Stock, biology: Tables) -> Tables:
        return {}

    def starting_values(
        self, log_recruits: Float[np.ndarray, " year"], log_ssb: Float[np.ndarray, " year"]
    ) -> tuple[float, ...]:
        return ()


@dataclass(frozen=True)
class BlockMeans:
    """μ[y] is one parameter for each block of years."""

    breaks: tuple[float, ...]

    curve = None
    lag = 1

    @property
    def parameters(self) -> tuple[Block, ...]:
        return (Block("rec_pars", block_labels(self.breaks)),)

    def log_mean(
        self, past: Sequence[Named], log_ssb: LogSsb, theta: Named, year: Named
    ) -> Float[Array, "1"]:
        return (year["recruitment_block"] * theta["rec_pars"]).sum(keepdims=True)

    def covariates(self, stock: Stock, biology: Tables) -> Tables:
        return {"recruitment_block": block_indicators(stock.years, self.breaks)}

    def starting_values(
        self, log_recruits: Float[np.ndarray, " year"], log_ssb: Float[np.ndarray, " year"]
    ) -> tuple[float, ...]:
        return (float(log_recruits.mean()),) * (len(self.breaks) + 1)


@dataclass(frozen=True)
class FromSpawners:
    """μ[y] = log R(SSB[y − `first_age`]), for a stock-recruit curve R."""

    curve: Curve
    first_age: int

    @property
    def lag(self) -> int:
        return max(self.first_age, 1)

    @property
    def parameters(self) -> tuple[Block, ...]:
        return self.curve.blocks("rec_pars")

    def log_mean(
        self, past: Sequence[Named], log_ssb: LogSsb, theta: Named, year: Named
    ) -> Float[Array, "1"]:
        return self.curve.log_recruits(log_ssb(self.first_age, year), theta["rec_pars"], year)

    def covariates(self, stock: Stock, biology: Tables) -> Tables:
        rounding = {"corner_rounding": np.zeros((len(stock.years), 1))}
        has_corner = isinstance(self.curve, HockeyStick)
        return {**parent_covariates(biology, self.first_age), **(rounding if has_corner else {})}

    def starting_values(
        self, log_recruits: Float[np.ndarray, " year"], log_ssb: Float[np.ndarray, " year"]
    ) -> tuple[float, ...]:
        return self.curve.starting_values(log_recruits, log_ssb, self.first_age)


@dataclass(frozen=True)
class Autocorrelated:
    """Autocorrelated recruitment: μ[y] = m[y] + φ (log R[y − 1] − m[y − 1]).

    m is the expected log recruitment of the `usual` model, and φ is tanh(`rec_transphi` / 2).
    """

    usual: WalkingRecruits | BlockMeans | FromSpawners

    @property
    def curve(self) -> Curve | None:
        return self.usual.curve

    @property
    def lag(self) -> int:
        return self.usual.lag + 1

    @property
    def parameters(self) -> tuple[Block, ...]:
        return (*self.usual.parameters, Block("rec_transphi", ("",), Plain((-14, 14))))

    def log_mean(
        self, past: Sequence[Named], log_ssb: LogSsb, theta: Named, year: Named
    ) -> Float[Array, "1"]:
        before = {n.removeprefix(_BEFORE): v for n, v in year.items() if n.startswith(_BEFORE)}
        last_mean = self.usual.log_mean(
            past[1:], lambda back, own: log_ssb(back + 1, own), theta, {**year, **before}
        )
        carried = jnp.tanh(theta["rec_transphi"] / 2) * (past[0]["log_r"] - last_mean)
        return self.usual.log_mean(past, log_ssb, theta, year) + carried

    def covariates(self, stock: Stock, biology: Tables) -> Tables:
        usual = self.usual.covariates(stock, biology)
        # The rounding is the same in all years, and is set later.
        return {
            **usual,
            **{_BEFORE + n: lagged(usual[n], 1) for n in usual if n != "corner_rounding"},
        }

    def starting_values(
        self, log_recruits: Float[np.ndarray, " year"], log_ssb: Float[np.ndarray, " year"]
    ) -> tuple[float, ...]:
        return self.usual.starting_values(log_recruits, log_ssb)


Recruitment = WalkingRecruits | BlockMeans | FromSpawners | Autocorrelated


def recruitment_of(configuration: Configuration, ages: range) -> Recruitment:
    usual: WalkingRecruits | BlockMeans | FromSpawners = WalkingRecruits()
    if configuration.recruitment == "constant":
        usual = BlockMeans(configuration.recruitment_breaks)
    elif configuration.recruitment != "random-walk":
        usual = FromSpawners(CURVES[configuration.recruitment], ages.start)
    return Autocorrelated(usual) if configuration.recruitment_is_autocorrelated else usual
