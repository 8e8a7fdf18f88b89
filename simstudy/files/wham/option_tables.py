"""The tables of WHAM's options, named as the arguments of its `prepare_wham_input`.

An option that is not given stays as the stock has it. Where an option may be a list, that has an
entry for each block, catch fleet or index, and one value stands for all. An entry of `keep` leaves
its owner as it is. The lists count any survey that has been left out.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from simstudy.errors import InputError
from simstudy.files.wham.defaults import FirstYearModel, SelectivityEffects
from simstudy.files.wham.structure import CompositionLikelihood, SelectivityForm
from simstudy.options import build

Keep: TypeAlias = Literal["keep"]
RecruitModel: TypeAlias = Literal[1, 2, 3, 4]
_Numbers: TypeAlias = float | tuple[float | Keep, ...] | None
_Map: TypeAlias = int | tuple[int, ...] | None
_Likelihoods: TypeAlias = CompositionLikelihood | tuple[Keep | CompositionLikelihood, ...] | None
_QEffects: TypeAlias = Literal["none", "iid", "ar1"]


class _Table:
    @classmethod
    def from_option(cls, value: Any) -> Any:
        """Read the table as one value, so that a study takes no list within it for a factor."""
        if isinstance(value, cls):
            return value
        if not isinstance(value, Mapping):
            raise InputError(f"expected a table, but found {str(value)[:60]!r}")
        return build(cls, value)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not _is_finite(value):
                raise InputError(f"{name}: expected a finite number")


def _is_finite(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_finite, value))
    return not isinstance(value, float) or abs(value) < 1e300


@dataclass(frozen=True, kw_only=True)
class NumbersOptions(_Table):
    """`NAA_re`: the random effects on the numbers at age.

    Attributes:
        sigma: Which numbers are random: `none`, the recruits (`rec`), or all, with one standard
            deviation for the recruits and one for the older ages (`rec+1`).
        cor: Their correlation: none (`iid`), over ages (`ar1_a`), over years (`ar1_y`), or over
            both (`2dar1`).
        decouple_recruitment: Whether the recruits' deviations are independent of the older ages'.
        N1_model: The first year's numbers: `age-specific-fe`, `equilibrium`, `iid-re` or `ar1-re`.
        recruit_model: The same as the option `recruit_model`, which it overrides.
        recruit_pars: The starting values of mean recruitment, or of α and β.
    """

    sigma: Literal["none", "rec", "rec+1"] | None = None
    cor: Literal["iid", "ar1_a", "ar1_y", "2dar1"] | None = None
    decouple_recruitment: bool | None = None
    N1_model: FirstYearModel | None = None
    recruit_model: RecruitModel | None = None
    recruit_pars: tuple[float, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class AgeCompOptions(_Table):
    """`age_comp`: the likelihoods of the compositions of the catch `fleets` and the `indices`."""

    fleets: _Likelihoods = None
    indices: _Likelihoods = None


@dataclass(frozen=True, kw_only=True)
class SelectivityOptions(_Table):
    """`selectivity`, by block. The catch fleets' blocks come first, and then one for each index.

    One value for all applies to the blocks that have age compositions.

    Attributes:
        model: `age-specific`, `logistic`, `double-logistic` or `decreasing-logistic`.
        re: The random effects: `none`, `iid`, correlated over ages and the same in all years
            (`ar1`, about one mean), the same at all ages and correlated over years (`ar1_y`), or
            `2dar1`.
        initial_pars: A list for each block, with the starting values of its parameters. A block
            whose model is changed starts by default in the middle of their ranges.
        fix_pars: A list for each block, with the positions from 1 of the parameters that are fixed.
    """

    model: SelectivityForm | tuple[SelectivityForm | Keep, ...] | None = None
    re: SelectivityEffects | tuple[SelectivityEffects | Keep, ...] | None = None
    initial_pars: tuple[Keep | tuple[float, ...], ...] | None = None
    fix_pars: tuple[Keep | tuple[int, ...], ...] | None = None


@dataclass(frozen=True, kw_only=True)
class MortalityOptions(_Table):
    """`M`: what is estimated of natural mortality.

    Attributes:
        mean_model: `fixed-M`, or `estimate-M` for one M at all ages. The estimate keeps the
            pattern of the stock's M over the years.
        re_model: The random effects, by age, by year or by both: `none`, `iid_a`, `iid_y`,
            `iid_ay`, `ar1_a`, `ar1_y` or `ar1_ay`. They replace that pattern.
        initial_means: The mean M, or its starting value, at all ages or at each.
        means_map: For `estimate-M`, a number for each age. Equal numbers share an estimate, and 0
            is fixed.
    """

    mean_model: Literal["fixed-M", "estimate-M"] | None = None
    re_model: Literal["none", "iid_a", "iid_y", "iid_ay", "ar1_a", "ar1_y", "ar1_ay"] | None = None
    initial_means: _Numbers = None
    means_map: tuple[int, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class CatchabilityOptions(_Table):
    """`catchability`, by index.

    Attributes:
        re: The yearly random effects: `none`, `iid` or `ar1`.
        initial_q: The starting value, or the centre of the prior.
        prior_sd: The standard deviation of a normal prior on the logit, or 0 for no prior.
    """

    re: _QEffects | tuple[_QEffects | Keep, ...] | None = None
    initial_q: _Numbers = None
    prior_sd: _Numbers = None


@dataclass(frozen=True, kw_only=True)
class CatchOptions(_Table):
    """`catch_info`, by catch fleet.

    Attributes:
        catch_cv: The CV of the total in every year.
        catch_Neff: The sample size of every composition that is used.
        initial_catch_sd_scale: A multiplier of the totals' standard deviations.
        map_catch_sd_scale: Which multipliers are estimated. Equal numbers share an estimate, and 0
            is fixed.
    """

    catch_cv: _Numbers = None
    catch_Neff: _Numbers = None
    initial_catch_sd_scale: _Numbers = None
    map_catch_sd_scale: _Map = None


@dataclass(frozen=True, kw_only=True)
class IndexOptions(_Table):
    """`index_info`, by index, with the same meanings as in `catch_info`."""

    index_cv: _Numbers = None
    index_Neff: _Numbers = None
    initial_index_sd_scale: _Numbers = None
    map_index_sd_scale: _Map = None


@dataclass(frozen=True, kw_only=True)
class BasicOptions(_Table):
    """`basic_info`.

    Attributes:
        bias_correct_process: Whether the model predicts the mean of the numbers at age, and not
            their median.
        bias_correct_observation: The same for the totals of the catch and the indices.
        percentSPR: The percentage of unfished SSB per recruit that defines the proxy for Fmsy.
    """

    bias_correct_process: bool | None = None
    bias_correct_observation: bool | None = None
    percentSPR: float | None = None
