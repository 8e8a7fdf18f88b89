"""A family of assessment models, and what operating models ask of its estimators.

A stock belongs to one family. The family names its estimators by the part that each plays, so that
a fit, a diagnostic and an audit need know no model. An operating model asks the estimator that it
is given for a `FittedModel`, and draws its true stocks from that.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, Protocol, runtime_checkable

import numpy as np

from simstudy.arrays import Floats
from simstudy.protocols.detail import YearEffects
from simstudy.protocols.operating_model import FlawedDraw
from simstudy.stock.stock import Stock

Role = Literal["assessment", "catch_scale", "m_change", "q_change", "averaged", "scan"]
"""The family's model as it is; with a change in catch, M or catchability over a window; with the
catch scale that is averaged over an audit's explanations; and with the evidence for them."""


@runtime_checkable
class Family(Protocol):
    """A kind of assessment model, such as SAM."""

    @property
    def name(self) -> str:
        """What messages call it."""

    @property
    def models(self) -> Mapping[Role, str]:
        """Its estimators, as a study file would name them. Only an audit needs all of them."""


@runtime_checkable
class WithTerms(Protocol):
    """A family whose stocks are by default reported in other terms than ICES's."""

    @property
    def terms(self) -> str:
        """With `us`, fits and forecasts also show full F, and F40% with its SSB and yield."""


@runtime_checkable
class WithSprPercent(Protocol):
    """A stock's configuration that says which percentage defines its proxy for Fmsy."""

    @property
    def percent_spr(self) -> float: ...


@runtime_checkable
class OfFamily(Protocol):
    """A stock's configuration that is not SAM's, and so names its own family."""

    @property
    def family(self) -> str:
        """An entry point's name, or `module:name`."""


class FittedModel(Protocol):
    """A state-space model with values for its parameters and its random effects."""

    @property
    def stock(self) -> Stock:
        """The data that it was fitted to. Simulated data have the same years, ages and gaps."""

    @property
    def quantities(self) -> Mapping[str, Floats]:
        """The estimates, as in an `Estimate`."""

    @property
    def year_effects(self) -> Sequence[YearEffects]:
        """Each survey's year effects, from a further fit. There are none if that fails."""

    def conditional(self, rng: np.random.Generator | None, keeps_bounds: bool) -> FlawedDraw:
        """Redraw only the observations.

        The random effects are the fitted ones or, with `rng`, one draw of them given the data.
        With `keeps_bounds`, a censored catch has its real bounds.
        """

    def with_fitted_history(self) -> FlawedDraw:
        """Redraw the errors of survival too, but keep recruitment and F."""

    def unconditional(
        self, max_f: float, redraw_first_year: bool, persistence: Mapping[str, float]
    ) -> FlawedDraw:
        """Redraw all process errors, and reject a stock whose F exceeds `max_f`.

        Each random walk that has a `persistence` becomes an AR(1) with that autocorrelation.
        """


@runtime_checkable
class Simulates(Protocol):
    """An estimator whose fit can be an operating model."""

    @property
    def censors_catch(self) -> bool: ...

    def random_walks(self, stock: Stock) -> Collection[str]:
        """Which of `f` and `recruitment` follow a random walk."""

    def fitted_model(self, stock: Stock) -> FittedModel:
        """Fit the stock, or raise `RunError` with the cause of the failure."""

    def given_model(self, stock: Stock) -> FittedModel | None:
        """Return the model that a built-in stock's figures give with no fit, if they do."""


@runtime_checkable
class WithUnit(Protocol):
    """A survey likelihood that names the scale of its transformed indices, such as `log`."""

    @property
    def unit(self) -> str: ...
