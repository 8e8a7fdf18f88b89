"""WHAM with a change in its catch, its natural mortality or its catchability.

`estimators.changes` has the models, the searches and their options.
"""

from dataclasses import dataclass, fields

from estimators.changes.averaged import AveragedCatchScale
from estimators.changes.known_window import FixedCatchScale, MChange, QChange, WalkingCatchScale
from estimators.changes.scan import Scan
from estimators.changes.unknown_window import UnknownWindow
from estimators.wham.estimator import Wham
from estimators.wham.family import WhamFamily
from simstudy.errors import InputError
from simstudy.files.wham.options import WhamOptions
from simstudy.protocols.evidence import Knowledge
from simstudy.stock.stock import Stock


@dataclass(frozen=True, kw_only=True)
class WhamFixed(FixedCatchScale, Wham):
    """WHAM with one estimated catch scale (true over reported catch) in a window of years."""


@dataclass(frozen=True, kw_only=True)
class WhamRandomWalk(WalkingCatchScale, Wham):
    """WHAM with a catch scale at each age that follows a random walk over a window of years."""


@dataclass(frozen=True, kw_only=True)
class WhamMChange(MChange, Wham):
    """WHAM with an estimated multiplier on natural mortality over a window of years."""

    quantity_names = (*MChange.quantity_names, *Wham.quantity_names)


@dataclass(frozen=True, kw_only=True)
class WhamQChange(QChange, Wham):
    """WHAM with an estimated multiplier on survey catchability over a window of years."""

    quantity_names = (*QChange.quantity_names, *Wham.quantity_names)


@dataclass(frozen=True, kw_only=True)
class _AboutWham(WhamOptions):
    """An estimator whose `assessment` is WHAM, with WHAM's options among its own."""

    observes_compositions = True

    @property
    def assessment(self) -> Wham:
        return Wham(**{option.name: getattr(self, option.name) for option in fields(WhamOptions)})

    @property
    def quantity_names(self) -> tuple[str, ...]:
        return (*getattr(super(), "quantity_names", ()), *Wham.quantity_names)


@dataclass(frozen=True, kw_only=True)
class _WeighsWham(_AboutWham, Knowledge):
    def check(self, stock: Stock, has_all_years: bool = True) -> None:
        super().check(stock, has_all_years)
        if self.ages:
            raise InputError(_ALL_AGES.format("ages"))


# The evidence rests on correcting the data, and a corrected composition has another likelihood.
_ALL_AGES = (
    "{}: with WHAM, the evidence is weighed only for a catch scale that is the same at all ages; "
    "wham-fixed estimates one for some ages"
)


@dataclass(frozen=True, kw_only=True)
class WhamUnknownWindow(_AboutWham, UnknownWindow):
    """WHAM with one catch scale, for which the window of misreported years is estimated too."""

    def __post_init__(self) -> None:
        UnknownWindow.__post_init__(self)
        if self.age_groups:
            raise InputError(_ALL_AGES.format("age_groups"))


@dataclass(frozen=True, kw_only=True)
class WhamAveraged(_WeighsWham, AveragedCatchScale):
    """WHAM with a catch scale that is averaged over misreporting and its honest rivals."""


@dataclass(frozen=True, kw_only=True)
class WhamScan(_WeighsWham, Scan):
    """WHAM with the audit's evidence for a change in reporting, natural mortality or catchability.

    The estimates are those of `wham`.
    """

    family = WhamFamily()
