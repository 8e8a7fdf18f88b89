"""The structure of an assessment, as a `model.cfg` states it, in named types."""

from dataclasses import dataclass, fields
from typing import Any, Literal

Keys = tuple[int, ...]
"""One key an age. Equal keys share a parameter; NO_KEY means none."""

NO_KEY = -1


FCorrelation = Literal["independent", "compound-symmetry", "ar1", "separable", "fixed at 0.99"]
ErrorCorrelation = Literal["independent", "ar", "unstructured"]
Recruitment = Literal[
    "random-walk", "ricker", "beverton-holt", "constant", "hockey-stick", "smooth-hockey-stick"
]
Biomass = Literal[
    "ssb", "catch", "fishable", "total", "total catch", "total landings", "numbers", "fbar"
]
FROM_THE_CATCH = ("total catch", "total landings")
"""These indices have no parameters: their errors follow from those of the catch at age."""
Centre = Literal["median", "mean", "mode"]


@dataclass(frozen=True, kw_only=True)
class FleetConfiguration:
    """How one fleet observes the stock. Keys run over the fleet's own ages.

    Each of the `extra_sd_keys` is a year, an age and a key.
    """

    sd_keys: Keys
    catchability_keys: Keys
    power_keys: Keys
    variance_link_keys: Keys
    gap_keys: Keys
    correlation: ErrorCorrelation = "independent"
    plus_group: bool = False
    biomass: Biomass | None = None
    heavy_tail: float = 0.0
    weights_are_variances: bool = False
    extra_sd_keys: tuple[Keys, ...] = ()


@dataclass(frozen=True)
class Fishing:
    """The F process of one catch fleet. Its random effects are numbered across all fleets."""

    keys: Keys
    sd_keys: Keys
    correlation: FCorrelation

    @property
    def state_count(self) -> int:
        return len(set(self.keys) - {NO_KEY})

    @property
    def has_rho(self) -> bool:
        return self.correlation in ("compound-symmetry", "ar1") and self.state_count > 1


@dataclass(frozen=True, kw_only=True)
class BiologyProcess:
    """A model of one biological `table`, whose values are then observations of random effects.

    Those run on for `later_years` past the stock's last. Each catch `fleet` has its own weights.
    """

    table: str
    mean_keys: Keys
    sd_keys: Keys
    links_plus_group: bool
    later_years: int
    fleet: int = 0


@dataclass(frozen=True)
class Constraint:
    """An element of a SAM parameter that is fixed at `value`, or is the `same_as` a free one."""

    parameter: str
    key: int
    value: float | None = None
    same_as: int | None = None


@dataclass(frozen=True, kw_only=True)
class Configuration:
    """The structure of the population model. `fleets` are in the order of the stock's.

    `f_keys`, `f_sd_keys` and `f_correlation` are the first catch fleet's. `n_centres` say which
    value of recruitment, and of the older ages' numbers, the model predicts; none is the median.
    """

    fbar_ages: tuple[int, int]
    f_keys: Keys
    f_sd_keys: Keys
    n_sd_keys: Keys
    n_heavy_tails: tuple[float, ...]
    fleets: tuple[FleetConfiguration, ...]
    f_correlation: FCorrelation = "ar1"
    f_heavy_tail: float = 0.0
    recruitment: Recruitment = "random-walk"
    recruitment_breaks: tuple[float, ...] = ()
    scaled_years: tuple[int, ...] = ()
    scale_keys: tuple[Keys, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    further_fishing: tuple[Fishing, ...] = ()
    biology: tuple[BiologyProcess, ...] = ()
    tag_keys: Keys = ()
    n_centres: tuple[Centre, ...] = ()
    estimates_first_year: bool = False
    recruitment_is_autocorrelated: bool = False

    def common_fields(self) -> dict[str, Any]:
        """The fields of this class alone, from which another family's configuration is made."""
        return {part.name: getattr(self, part.name) for part in fields(Configuration)}

    @property
    def fishing(self) -> tuple[Fishing, ...]:
        return (Fishing(self.f_keys, self.f_sd_keys, self.f_correlation), *self.further_fishing)

    @property
    def is_fished(self) -> tuple[bool, ...]:
        """By age, whether any fleet fishes it."""
        by_age = zip(*(process.keys for process in self.fishing), strict=True)
        return tuple(max(keys) != NO_KEY for keys in by_age)

    @property
    def modelled_tables(self) -> set[str]:
        return {process.table for process in self.biology}

    @property
    def plus_group(self) -> bool:
        return self.fleets[0].plus_group
