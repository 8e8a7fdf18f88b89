"""WHAM's options, for an estimator or from a file, and the stock that has them."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from simstudy.errors import Faults, InputError
from simstudy.files.text import read_text
from simstudy.files.wham import restating
from simstudy.files.wham.conversion import with_totals_and_compositions
from simstudy.files.wham.description import described
from simstudy.files.wham.option_tables import (
    AgeCompOptions,
    BasicOptions,
    CatchabilityOptions,
    CatchOptions,
    IndexOptions,
    MortalityOptions,
    NumbersOptions,
    RecruitModel,
    SelectivityOptions,
)
from simstudy.files.wham.structure import CompositionLikelihood, WhamConfiguration
from simstudy.options import build
from simstudy.stock.stock import Stock

# The sample sizes come first, since the likelihoods' starting values depend on them.
_CHANGES: dict[str, Callable[[Stock, Any], Stock]] = {
    "catch_info": restating.with_catch_info,
    "index_info": restating.with_index_info,
    "age_comp": restating.with_age_comp,
    "selectivity": restating.with_selectivity,
    "NAA_re": restating.with_numbers,
    "M": restating.with_mortality,
    "catchability": restating.with_catchability,
    "basic_info": restating.with_basic_info,
}


@dataclass(frozen=True, kw_only=True)
class WhamOptions:
    """The arguments of WHAM's `prepare_wham_input`. Each is by default as the stock has it.

    Attributes:
        recruit_model: Recruitment varies about last year's (1), a constant mean (2), a
            Beverton-Holt curve (3) or a Ricker curve (4).
        NAA_re: The random effects on the numbers at age, and the first year's numbers.
        age_comp: The likelihood of all the age compositions, or a table of `fleets` and `indices`.
        selectivity: The form, the random effects and the fixed parameters of each block.
        M: What is estimated of natural mortality.
        catchability: The random effects and the priors of the indices' catchabilities.
        catch_info: The errors of the total catch, and the sample sizes of its compositions.
        index_info: The same for the indices.
        basic_info: The two bias corrections, and the proxy for Fmsy.
    """

    recruit_model: RecruitModel | None = None
    NAA_re: NumbersOptions | None = None
    age_comp: CompositionLikelihood | AgeCompOptions | None = None
    selectivity: SelectivityOptions | None = None
    M: MortalityOptions | None = None
    catchability: CatchabilityOptions | None = None
    catch_info: CatchOptions | None = None
    index_info: IndexOptions | None = None
    basic_info: BasicOptions | None = None

    def applied_to(self, stock: Stock) -> Stock:
        """Return the stock with WHAM's structure, as these options change it.

        A stock that has only numbers at age is first given totals and age compositions.

        Args:
            stock: Any stock, or a peel of one.

        Raises:
            InputError: If an option does not suit the stock, or WHAM cannot be fitted to it.
        """
        if not isinstance(stock.configuration, WhamConfiguration):
            stock = with_totals_and_compositions(stock)
        tables = {name: getattr(self, name) for name in _CHANGES}
        if self.recruit_model:
            numbers = self.NAA_re or NumbersOptions()
            model = numbers.recruit_model or self.recruit_model
            tables["NAA_re"] = replace(numbers, recruit_model=model)
        faults = Faults()
        for name, table in tables.items():
            if table is not None:
                with faults.gathering(name):
                    stock = _CHANGES[name](stock, table)
        faults.raise_any()
        return stock


def read_options(path: Path) -> WhamOptions:
    """Read a TOML file whose keys are the options."""
    if path.suffix.lower() != ".toml":
        raise InputError(
            f"{path}: the configuration of a WHAM assessment is a .toml file of options"
        )
    text, faults = read_text(path), Faults()
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    with faults.gathering(str(path)):
        return build(WhamOptions, document)
    raise InputError(*faults.found)


def configured(stock: Stock, path: Path, options: WhamOptions) -> Stock:
    """Apply the options of that file. A saved fit's estimates are then no longer of this model."""
    faults = Faults()
    with faults.gathering(str(path)):
        stock = options.applied_to(stock)
    faults.raise_any()
    assert stock.inputs
    saved, model = stock.inputs.saved_fit, described(restating.structure_of(stock))
    saved = saved and replace(saved, replaced=True, estimates={}, digests=stock.digests())
    inputs = replace(stock.inputs, configuration=str(path), model=model, saved_fit=saved)
    return replace(stock, inputs=inputs)
