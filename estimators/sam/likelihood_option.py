"""The option `survey_likelihood`: finding the likelihood that it names, and checking it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Distribution, Independent, Normal
from estimators.engine.native.xla import float64
from estimators.parts.likelihoods import Errors, Likelihood, Lognormal
from simstudy.errors import Faults, InputError, unknown
from simstudy.options import convert, option_defaults
from simstudy.plugins.building import as_table, build_plugin
from simstudy.protocols.family import WithUnit
from simstudy.stock.configuration import FROM_THE_CATCH, FleetConfiguration
from simstudy.stock.fleet import Fleet
from simstudy.stock.stock import Stock

_PROBE = np.array([[0.02, 0.7, 30.0]])


@dataclass(frozen=True)
class NamedLikelihood:
    """A likelihood that is known by its class and its options, so that a model can be hashed."""

    cls: type
    options: str
    plugin: Likelihood = field(compare=False, repr=False)

    @property
    def unit(self) -> str:
        return str(self.plugin.unit) if isinstance(self.plugin, WithUnit) else "transformed"

    def transform(self, values: Float[np.ndarray, "year cell"]) -> Float[np.ndarray, "year cell"]:
        with np.errstate(all="ignore"):
            observed = np.asarray(self.plugin.transform(values), dtype=float)
        return np.where(np.isfinite(observed) & ~np.isnan(values), observed, np.nan)

    def inverse(self, observed: Float[np.ndarray, "year cell"]) -> Float[np.ndarray, "year cell"]:
        return np.asarray(self.plugin.inverse(observed), dtype=float)

    def distribution(self, log_prediction: Float[Array, " cell"], errors: Errors) -> Distribution:
        return self.plugin.distribution(log_prediction, errors)

    @cached_property
    def is_independent(self) -> bool:
        """Whether the likelihood rules out correlations. Finding out also tests that it runs."""
        found = []

        def probe(log_prediction: Float[Array, " cell"]) -> list[Float[Array, "..."]]:
            distribution = self.plugin.distribution(log_prediction, Errors(0 * log_prediction))
            if not isinstance(distribution, Normal | Independent):
                raise InputError("distribution must return errors.normal or errors.independent")
            found.append(isinstance(distribution, Independent))
            noise, value = jnp.stack([log_prediction] * 3), log_prediction
            return [distribution.nll(value, None), distribution.draw(noise, value, None)]

        with float64():
            shapes = {result.shape for result in jax.eval_shape(probe, np.zeros(3))}
        if shapes != {(3,)}:
            raise InputError("its density and its draws must have one value for each observation")
        return found[0]

    def check(self) -> None:
        try:
            returned = self.inverse(self.transform(_PROBE))
            self.is_independent  # noqa: B018 (it raises)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{type(error).__name__}: {error}") from None
        if not np.allclose(np.where(np.isnan(returned), _PROBE, returned), _PROBE, rtol=1e-5):
            raise InputError("inverse does not undo transform")


LOGNORMAL = NamedLikelihood(Lognormal, "[]", Lognormal())


@dataclass(frozen=True)
class SurveyLikelihood:
    """A likelihood for the named `surveys`, or for all. The catch is always lognormal."""

    likelihood: NamedLikelihood = LOGNORMAL
    surveys: tuple[str, ...] | None = None

    @staticmethod
    def from_option(value: Any) -> "SurveyLikelihood":
        table = dict(as_table("likelihood", value))
        surveys = convert(table.pop("surveys", None), tuple[str, ...] | None)
        if surveys == ():
            raise InputError(
                "surveys must name at least one survey; leave it out to choose all of them"
            )
        plugin = build_plugin("likelihood", table)
        options = option_defaults(type(plugin)) | table
        options.pop("likelihood", None)
        likelihood = NamedLikelihood(type(plugin), repr(sorted(options.items())), plugin)
        if likelihood != LOGNORMAL:
            faults = Faults()
            with faults.gathering(type(plugin).__name__):
                likelihood.check()
            faults.raise_any()
        return SurveyLikelihood(likelihood, surveys)

    def as_option(self) -> str:
        """How a study file states the default."""
        assert self == AS_IN_SAM
        return "lognormal"

    def by_fleet(self, stock: Stock) -> list[NamedLikelihood]:
        names = [*(survey.name for survey in stock.surveys), *stock.left_out.values()]
        if absent := [name for name in self.surveys or () if name not in names]:
            raise InputError(*(f"survey_likelihood: {unknown('survey', n, names)}" for n in absent))
        return list(map(self._of, stock.fleets, stock.configuration.fleets))

    def _of(self, fleet: Fleet, settings: FleetConfiguration) -> NamedLikelihood:
        is_of_catch = not fleet.is_survey or settings.biomass in FROM_THE_CATCH
        if is_of_catch or (self.surveys and fleet.name not in self.surveys):
            return LOGNORMAL
        is_correlated = settings.correlation != "independent" or fleet.correlations is not None
        needs_normal = is_correlated or settings.heavy_tail
        if needs_normal and self.likelihood != LOGNORMAL and self.likelihood.is_independent:
            raise InputError(
                f"survey_likelihood: {self.likelihood.cls.__name__} does not allow for the "
                f"{'correlation' if is_correlated else 'heavy tails'} of {fleet.name!r}; change "
                "the configuration, or list only the other surveys under `surveys`"
            )
        return self.likelihood


AS_IN_SAM = SurveyLikelihood()
