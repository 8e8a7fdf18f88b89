"""The structure of a WHAM assessment of one stock in one region, in named types.

It says the same for every layout of a saved fit. The terms are those of Stock and Miller (2021).
"""

from dataclasses import dataclass
from typing import Literal, get_args

from simstudy.stock.configuration import Configuration, Keys
from simstudy.stock.stock import Stock

SelectivityForm = Literal["age-specific", "logistic", "double-logistic", "decreasing-logistic"]
CompositionLikelihood = Literal[
    "multinomial",
    "dir-mult",
    "dir-mult-linear",
    "dirichlet-miss0",
    "dirichlet-pool0",
    "logistic-normal-miss0",
    "logistic-normal-ar1-miss0",
    "logistic-normal-pool0",
]
RecruitmentModel = Literal["random-walk", "constant", "beverton-holt", "ricker"]

# Both are in the order of WHAM's codes, which count from 1.
SELECTIVITY_FORMS: tuple[SelectivityForm, ...] = get_args(SelectivityForm)
RECRUITMENT_MODELS: tuple[RecruitmentModel, ...] = get_args(RecruitmentModel)


@dataclass(frozen=True)
class Element:
    """One element of a parameter, on the scale on which WHAM estimates it.

    Without a `name` it is fixed at its `value`. With one it is estimated, from that starting value.
    Elements with the same name and `label` are one parameter.
    """

    value: float = 0.0
    name: str = ""
    label: str = ""

    @property
    def is_nil(self) -> bool:
        return not (self.name or self.value)


@dataclass(frozen=True, kw_only=True)
class Deviations:
    """Random effects that are AR(1) over their columns with ρ, and over the years with φ.

    `columns` say which is added to each of their owner's parameters, from 0, or NO_KEY for none.
    `log_sd` is that of the conditional standard deviation, and a correlation is the tanh of its
    element. Unless they are `by_year`, one row serves all years.
    """

    columns: Keys
    log_sd: Element
    rho: Element = Element()
    phi: Element = Element()
    by_year: bool = True

    @property
    def width(self) -> int:
        return max(self.columns) + 1


@dataclass(frozen=True, kw_only=True)
class SelectivityBlock:
    """Each of the form's parameters lies between its bounds, by the logistic of its logit.

    There is one for each age, or a50 and the slope's reciprocal for each limb. A logit that is
    fixed may be infinite. WHAM sets a decreasing logistic to 1 at the first age, and does not
    rescale the other ages.
    """

    form: SelectivityForm
    logits: tuple[Element, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    deviations: Deviations | None = None


@dataclass(frozen=True, kw_only=True)
class Catchability:
    """With a `prior_sd`, the logit is a random effect about the fixed `logit`."""

    logit: Element
    lower: float = 0.0
    upper: float = 1000.0
    deviations: Deviations | None = None
    prior_sd: float | None = None


@dataclass(frozen=True)
class FixedF:
    """A year's log of fully selected F is `value`, or if it `is_step`, that above the last."""

    year: int
    value: float
    is_step: bool


@dataclass(frozen=True, kw_only=True)
class FleetModel:
    """How the catch fleet or the survey of that `name` is observed.

    `dispersion` holds the first two parameters of the composition's likelihood, and
    `log_sd_scale` multiplies the standard deviations of the totals. F is estimated in every year
    but those of `fixed_f`.
    """

    name: str
    likelihood: CompositionLikelihood = "multinomial"
    dispersion: tuple[Element, Element] = (Element(), Element())
    log_sd_scale: Element = Element()
    catchability: Catchability | None = None
    fixed_f: tuple[FixedF, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Numbers:
    """Which numbers at age are `random` effects, and their autoregression.

    `log_sds` are conditional, with one for each age, and a correlation is the tanh of its element.
    Where recruits have an autoregression of their own, because they are the only random effects or
    are `decoupled`, `recruit_phi` is its correlation. `curve` holds log α and log β, as far as the
    model of `recruitment` has them.
    """

    random: Literal["none", "recruits", "all"] = "none"
    recruitment: RecruitmentModel = "constant"
    curve: tuple[Element, ...] = ()
    log_sds: tuple[Element, ...] = ()
    rho: Element = Element()
    phi: Element = Element()
    recruit_phi: Element = Element()
    decoupled: bool = True


@dataclass(frozen=True, kw_only=True)
class FirstYear:
    """The first year's numbers, whose `elements` depend on their `form`.

    `age-specific` has the log numbers at each age. `equilibrium` has the logs of the recruits and
    of the F at the position `full_age` among the ages. `random` has the mean, the log of the
    conditional standard deviation, and the atanh of the correlation over ages.
    """

    form: Literal["age-specific", "equilibrium", "random"]
    elements: tuple[Element, ...]
    full_age: int = 0


@dataclass(frozen=True, kw_only=True)
class Mortality:
    """What is estimated of natural mortality.

    `log_means` is empty, or has an element for each age. The stock's own M is that at the
    elements' values, without the `deviations`.
    """

    log_means: tuple[Element, ...] = ()
    deviations: Deviations | None = None


@dataclass(frozen=True, kw_only=True)
class Structure:
    """The whole model. A fleet's `Design` says which of the `blocks` it has in each year."""

    fleets: tuple[FleetModel, ...]
    blocks: tuple[SelectivityBlock, ...]
    numbers: Numbers
    first_year: FirstYear
    mortality: Mortality = Mortality()
    corrects_process_bias: bool = False
    corrects_observation_bias: bool = False


@dataclass(frozen=True, kw_only=True)
class WhamConfiguration(Configuration):
    """WHAM's `structure`, beside SAM's default configuration for the same data.

    `percent_spr` defines the proxy for Fmsy, such as F40%.
    """

    structure: Structure
    percent_spr: float = 40.0
    family: str = "wham"


def structure_of(stock: Stock) -> Structure:
    assert isinstance(stock.configuration, WhamConfiguration)
    return stock.configuration.structure
