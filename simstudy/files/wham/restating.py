"""What each table of WHAM's options changes in a stock and its structure."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import mean
from typing import Any, Literal

import numpy as np

from simstudy.arrays import Mask
from simstudy.errors import InputError
from simstudy.files.wham import defaults
from simstudy.files.wham.option_tables import (
    AgeCompOptions,
    BasicOptions,
    CatchabilityOptions,
    CatchOptions,
    IndexOptions,
    MortalityOptions,
    NumbersOptions,
    SelectivityOptions,
)
from simstudy.files.wham.structure import (
    RECRUITMENT_MODELS,
    Element,
    FirstYear,
    FleetModel,
    Mortality,
    Numbers,
    SelectivityBlock,
    WhamConfiguration,
    structure_of,
)
from simstudy.stock.fleet import Fleet
from simstudy.stock.stock import Stock

Side = Literal["catch", "index"]

_OWNERS = {"catch": "catch fleet", "index": "index"}
_RANDOM: dict[str, Any] = {"none": "none", "rec": "recruits", "rec+1": "all"}


def for_each(name: str, given: Any, count: int, owner: str) -> list[Any]:
    """An option's value for each of its owners, which is None where that is kept as it is."""
    if not isinstance(given, tuple):
        return [given] * count
    if len(given) != count:
        raise InputError(
            f"{name}: it needs {count} entries, one for each {owner}, not {len(given)}"
        )
    return [None if entry == "keep" else entry for entry in given]


def positive(name: str, value: float, or_zero: bool = False) -> float:
    if value < 0 or not (value or or_zero):
        raise InputError(
            f"{name}: it must be {'0 or more' if or_zero else 'above 0'}, not {value:g}"
        )
    return value


def _with_structure(stock: Stock, **changes: Any) -> Stock:
    assert isinstance(stock.configuration, WhamConfiguration)
    structure = replace(stock.configuration.structure, **changes)
    return replace(stock, configuration=replace(stock.configuration, structure=structure))


def _models(stock: Stock, side: Side) -> list[FleetModel]:
    models = structure_of(stock).fleets
    return [model for model in models if (model.catchability is None) == (side == "catch")]


def _with_models(stock: Stock, changed: Sequence[FleetModel]) -> Stock:
    by_name = {model.name: model for model in changed}
    models = structure_of(stock).fleets
    return _with_structure(stock, fleets=tuple(by_name.get(old.name, old) for old in models))


def _fleet(stock: Stock, model: FleetModel) -> Fleet | None:
    """None if it is a survey that has been left out."""
    return next((fleet for fleet in stock.fleets if fleet.name == model.name), None)


def _first_sample_size(fleet: Fleet | None) -> float:
    """WHAM starts from the mean sample size, but only the first is the same in every peel."""
    sizes = fleet.design.sample_size if fleet and fleet.design else np.zeros(0)
    return float(next(iter(sizes[sizes > 0]), 0.0))


def with_basic_info(stock: Stock, options: BasicOptions) -> Stock:
    changes = {
        "corrects_process_bias": options.bias_correct_process,
        "corrects_observation_bias": options.bias_correct_observation,
    }
    stock = _with_structure(stock, **{k: v for k, v in changes.items() if v is not None})
    if (percent := options.percentSPR) is None:
        return stock
    if not 0 < percent < 100:
        raise InputError(f"percentSPR: it must lie between 0 and 100, not {percent:g}")
    assert isinstance(stock.configuration, WhamConfiguration)
    return replace(stock, configuration=replace(stock.configuration, percent_spr=percent))


def with_catch_info(stock: Stock, options: CatchOptions) -> Stock:
    stock = _with_sampling(stock, "catch", options.catch_cv, options.catch_Neff)
    return _with_scales(stock, "catch", options.initial_catch_sd_scale, options.map_catch_sd_scale)


def with_index_info(stock: Stock, options: IndexOptions) -> Stock:
    stock = _with_sampling(stock, "index", options.index_cv, options.index_Neff)
    return _with_scales(stock, "index", options.initial_index_sd_scale, options.map_index_sd_scale)


def _with_sampling(stock: Stock, side: Side, given_cvs: Any, given_sizes: Any) -> Stock:
    models, fleets = _models(stock, side), {fleet.name: fleet for fleet in stock.fleets}
    cvs = for_each(f"{side}_cv", given_cvs, len(models), _OWNERS[side])
    sizes = for_each(f"{side}_Neff", given_sizes, len(models), _OWNERS[side])
    for model, cv, size in zip(models, cvs, sizes, strict=True):
        if not (fleet := fleets.get(model.name)) or not (design := fleet.design):
            continue
        if cv is not None:
            sd = defaults.log_sd_of(positive(f"{side}_cv", cv))
            design = replace(design, total_sd=np.where(np.isnan(design.total_sd), np.nan, sd))
        if size is not None:
            is_aged = design.sample_size > 0
            positive(f"{side}_Neff", size)
            if isinstance(given_sizes, tuple) and not is_aged.any():
                raise InputError(
                    f'{side}_Neff: {model.name!r} has no age compositions, so write "keep" for '
                    "it. If an ASAP3 file has its ages but no sample sizes, give this option in a "
                    "--config file, which applies as the file is read"
                )
            design = replace(design, sample_size=np.where(is_aged, size, 0.0))
        fleets[model.name] = replace(fleet, design=design)
    return stock.with_fleets(list(fleets.values()))


def _with_scales(stock: Stock, side: Side, given_starts: Any, given_map: Any) -> Stock:
    models, name = _models(stock, side), f"log_{side}_sig_scale"
    starts = for_each(f"initial_{side}_sd_scale", given_starts, len(models), _OWNERS[side])
    keys = for_each(f"map_{side}_sd_scale", given_map, len(models), _OWNERS[side])
    changed = []
    shared: dict[int, Element] = {}
    for model, start, key in zip(models, starts, keys, strict=True):
        scale = model.log_sd_scale
        if start is not None:
            scale = replace(scale, value=math.log(positive(f"initial_{side}_sd_scale", start)))
        if key is not None and positive(f"map_{side}_sd_scale", key, True) and _fleet(stock, model):
            sharers = [other.name for other, own in zip(models, keys, strict=True) if own == key]
            scale = shared.setdefault(key, Element(scale.value, name, " and ".join(sharers)))
        elif key is not None:
            scale = Element(scale.value)
        changed.append(replace(model, log_sd_scale=scale))
    return _with_models(stock, changed)


def with_age_comp(stock: Stock, options: AgeCompOptions | str) -> Stock:
    if isinstance(options, str):
        options = AgeCompOptions.from_option({"fleets": options, "indices": options})
    assert isinstance(options, AgeCompOptions)
    changed = []
    sides: dict[Side, str] = {"catch": "fleets", "index": "indices"}
    for side, name in sides.items():
        models = _models(stock, side)
        likelihoods = for_each(name, getattr(options, name), len(models), _OWNERS[side])
        for model, likelihood in zip(models, likelihoods, strict=True):
            if likelihood:
                size = _first_sample_size(_fleet(stock, model))
                dispersion = defaults.dispersion(likelihood, model.name, side == "catch", size)
                changed.append(replace(model, likelihood=likelihood, dispersion=dispersion))
    return _with_models(stock, changed)


def with_catchability(stock: Stock, options: CatchabilityOptions) -> Stock:
    models, changed = _models(stock, "index"), []
    given = [for_each(name, value, len(models), "index") for name, value in vars(options).items()]
    for model, effects, start, prior_sd in zip(models, *given, strict=True):
        if not (q := model.catchability) or not _fleet(stock, model):
            continue
        if start is not None:
            if not q.lower < start < q.upper:
                raise InputError(
                    f"initial_q: it must lie between {q.lower:g} and {q.upper:g}, not {start:g}"
                )
            q = replace(q, logit=replace(q.logit, value=defaults.logit(start, q.lower, q.upper)))
        if prior_sd is not None and positive("prior_sd", prior_sd, True):
            q = replace(q, logit=Element(q.logit.value), prior_sd=prior_sd)
        elif prior_sd is not None and q.prior_sd:
            q = replace(q, logit=Element(q.logit.value, "logit_q", model.name), prior_sd=None)
        if effects:
            yearly = defaults.deviations("q", model.name, (0,), has_phi=effects == "ar1")
            q = replace(q, deviations=None if effects == "none" else yearly)
        changed.append(replace(model, catchability=q))
    return _with_models(stock, changed)


def with_numbers(stock: Stock, options: NumbersOptions) -> Stock:
    structure = structure_of(stock)
    numbers = _with_correlations(_with_recruitment(stock, options), structure.numbers, options)
    first_year = _first_year(stock, options.N1_model) if options.N1_model else structure.first_year
    return _with_structure(stock, numbers=numbers, first_year=first_year)


def _with_recruitment(stock: Stock, options: NumbersOptions) -> Numbers:
    old, first_year = structure_of(stock).numbers, structure_of(stock).first_year
    new = old
    if options.sigma:
        random = _RANDOM[options.sigma]
        new = replace(new, random=random, log_sds=defaults.numbers_sds(random, stock.ages))
    model = (
        RECRUITMENT_MODELS[options.recruit_model - 1] if options.recruit_model else old.recruitment
    )
    is_random = new.random != "none"
    if not is_random and (options.recruit_pars or (options.recruit_model or 0) > 2):
        raise InputError(
            "a model of recruitment has no effect while recruits are fixed effects; set "
            'NAA_re.sigma to "rec" or "rec+1"'
        )
    if model == old.recruitment and is_random == (old.random != "none") and old.curve:
        curve = old.curve
    else:
        curve = defaults.recruitment_curve(model, first_year.elements[0].value, is_random)
    if options.recruit_pars is not None:
        starts = for_each("recruit_pars", options.recruit_pars, len(curve), "parameter")
        curve = tuple(
            replace(own, value=math.log(positive("recruit_pars", start)))
            for own, start in zip(curve, starts, strict=True)
        )
    return replace(new, recruitment=model, curve=curve)


def _with_correlations(new: Numbers, old: Numbers, options: NumbersOptions) -> Numbers:
    if options.decouple_recruitment is not None:
        new = replace(new, decoupled=options.decouple_recruitment)
    if not options.cor and (new.random, new.decoupled) == (old.random, old.decoupled):
        return new
    if options.cor:
        over_ages, over_years = options.cor in ("ar1_a", "2dar1"), options.cor in ("ar1_y", "2dar1")
        if (over_ages and new.random != "all") or (over_years and new.random == "none"):
            needed = '"rec+1"' if over_ages else '"rec" or "rec+1"'
            raise InputError(f"cor: {options.cor!r} needs a sigma of {needed}")
    else:
        over_ages, over_years = not old.rho.is_nil, not (old.phi.is_nil and old.recruit_phi.is_nil)
    are_all, name = new.random == "all", "atanh_NAA_rho"
    has_own = new.random == "recruits" or (are_all and new.decoupled)
    return replace(
        new,
        rho=defaults.element(name, "over ages", over_ages and are_all),
        phi=defaults.element(name, "over years", over_years and are_all),
        recruit_phi=defaults.element(name, "recruits, over years", over_years and has_own),
    )


def _first_year(stock: Stock, model: defaults.FirstYearModel) -> FirstYear:
    structure = structure_of(stock)
    if model == "age-specific-fe" and structure.first_year.form == "age-specific":
        return structure.first_year
    # WHAM's equilibrium F is that of the oldest age, which here must be one that is fished.
    caught = np.flatnonzero((stock.catch_at_age > 0).any(axis=0))
    return defaults.first_year(model, stock.ages, full_age=int(caught.max(initial=0)))


def with_selectivity(stock: Stock, options: SelectivityOptions) -> Stock:
    blocks, (is_used, is_seen) = list(structure_of(stock).blocks), _sightings(stock)
    given = {}
    for name, value in vars(options).items():
        entries = for_each(name, value, len(blocks), "selectivity block")
        applies = is_used if isinstance(value, tuple) else np.asarray(is_seen.any(axis=1))
        given[name] = [entry if applies[at] else None for at, entry in enumerate(entries)]
    for at, old in enumerate(blocks):
        form, starts, fixed = (given[name][at] for name in ("model", "initial_pars", "fix_pars"))
        block, effects = old, given["re"][at]
        if (form or old.form) != old.form or starts is not None or fixed is not None:
            block = _block(at, old, form or old.form, starts, fixed, stock.ages, is_seen[at])
            effects = effects or _effects_of(old)
        if effects == "ar1" and block.form != "age-specific":
            raise InputError(f"re: block {at + 1} must be age-specific to have 'ar1'")
        if effects == "ar1":
            # The effects by age take the place of the ages' own parameters, which share one mean.
            label = f"block {at + 1}, mean over ages"
            logits = [replace(own, label=label) if own.name else own for own in block.logits]
            block = replace(block, logits=_with_shared_starts(logits))
        if effects:
            block = replace(block, deviations=defaults.selectivity_deviations(at, block, effects))
        if block.deviations and not block.deviations.phi.is_nil and _has_gaps(stock, at):
            raise InputError(
                f"re: block {at + 1} would have random effects that are correlated over years, but "
                "its years have gaps, which is not supported"
            )
        blocks[at] = block
    return _with_structure(stock, blocks=tuple(blocks))


def _has_gaps(stock: Stock, block: int) -> bool:
    years = [
        fleet.marked(stock.years, fleet.design.blocks == block)
        for fleet in stock.fleets
        if fleet.design
    ]
    return bool((np.diff(np.flatnonzero(np.any(years, axis=0))) > 1).any())


def _with_shared_starts(elements: Sequence[Element]) -> tuple[Element, ...]:
    """As in TMB, elements that are one parameter start from the mean of their values."""

    def start(label: str) -> float:
        return mean(other.value for other in elements if other.label == label)

    return tuple(replace(own, value=start(own.label)) if own.name else own for own in elements)


def _sightings(stock: Stock) -> tuple[Mask, Mask]:
    """Whether each block is in use, and by block and age, whether its compositions have fish."""
    is_seen = np.zeros((len(structure_of(stock).blocks), len(stock.ages)), dtype=bool)
    is_used = np.zeros(len(is_seen), dtype=bool)
    for fleet in stock.fleets:
        assert fleet.design
        is_used[fleet.design.blocks] = True
        if fleet.ages is not None:
            is_aged = fleet.design.sample_size > 0
            has_fish = fleet.on_axes(fleet.years, stock.ages)[is_aged] > 0
            np.logical_or.at(is_seen, fleet.design.blocks[is_aged], has_fish)
    return is_used, is_seen


def _effects_of(block: SelectivityBlock) -> defaults.SelectivityEffects:
    if not (own := block.deviations):
        return "none"
    if not own.by_year:
        return "ar1"
    return "iid" if own.phi.is_nil else "ar1_y" if own.width == 1 else "2dar1"


def _block(
    at: int,
    old: SelectivityBlock,
    form: Any,
    starts: tuple[float, ...] | None,
    fix_pars: tuple[int, ...] | None,
    ages: range,
    is_seen: Mask,
) -> SelectivityBlock:
    is_alike, owner = form == old.form, f"block {at + 1}"
    lower, upper = (old.lower, old.upper) if is_alike else defaults.default_bounds(form, ages)
    count = len(lower)
    logits = [own.value for own in old.logits] if is_alike else [0.0] * count
    if starts is not None:
        for_each("initial_pars", starts, count, f"parameter of {owner}, which is {form}")
        for start, least, most in zip(starts, lower, upper, strict=True):
            if not least <= start <= most:
                raise InputError(
                    f"initial_pars: {start:g} in {owner} is not between {least:g} and {most:g}"
                )
        logits = list(map(defaults.logit, starts, lower, upper))
    if fix_pars is not None:
        fixed = {position - 1 for position in fix_pars}
    elif is_alike:
        fixed = {position for position, own in enumerate(old.logits) if not own.name}
    elif form == "age-specific":
        raise InputError(
            f"fix_pars: {owner} becomes age-specific, and is not identifiable unless an age is "
            "fixed; list it here, and give it the value 1 in initial_pars"
        )
    else:
        fixed = set()
    for position in sorted(fixed - set(range(count))):
        raise InputError(f"fix_pars: {owner} has the parameters 1 to {count}, not {position + 1}")
    elements = defaults.selectivity_logits(at, form, ages, logits, fixed, is_seen)
    if is_alike and fix_pars is None:
        # New starting values leave the ties between the parameters as they are.
        pairs = zip(old.logits, elements, strict=True)
        elements = _with_shared_starts(
            [replace(own, value=new.value) if new.name else new for own, new in pairs]
        )
    block = SelectivityBlock(form=form, logits=elements, lower=lower, upper=upper)
    if defaults.selects_nothing(block):
        raise InputError(
            f"{owner} would select no age, since an age that its compositions lack is fixed at 0; "
            "fix its values with initial_pars and fix_pars"
        )
    return block


def with_mortality(stock: Stock, options: MortalityOptions) -> Stock:
    old, table, count = structure_of(stock).mortality, stock.natural_mortality, len(stock.ages)
    if not (table > 0).all():
        raise InputError("the stock's natural mortality must be above 0 in all years and ages")
    if options.means_map is not None and options.mean_model != "estimate-M":
        raise InputError("means_map: it needs a mean_model of 'estimate-M'")
    own_means = table[0] if (table == table[0]).all() else np.exp(np.log(table).mean(axis=0))
    pattern, random = table / own_means, old.deviations
    if options.re_model == "none":
        random = None
    elif options.re_model:
        kind, axes = options.re_model.split("_")
        pattern = np.ones(table.shape)
        random = defaults.deviations(
            "M",
            "M",
            tuple(range(count)) if "a" in axes else (0,) * count,
            by_year="y" in axes,
            has_rho=kind == "ar1" and "a" in axes,
            has_phi=kind == "ar1" and "y" in axes,
        )
    starts = for_each("initial_means", options.initial_means, count, "age")
    means = np.array(
        [
            own if start is None else positive("initial_means", start)
            for own, start in zip(own_means, starts, strict=True)
        ]
    )
    log_means: tuple[Element, ...] = ()
    if options.mean_model == "estimate-M":
        keys = for_each("means_map", options.means_map or 1, count, "age")
        log_means = _log_means(stock.ages, means.tolist(), keys)
        means = np.exp([own.value for own in log_means])
    elif options.mean_model is None and old.log_means:
        shifts = np.log(means / own_means).tolist()
        pairs = zip(old.log_means, shifts, strict=True)
        log_means = tuple(replace(own, value=own.value + shift) for own, shift in pairs)
    stock = replace(stock, natural_mortality=pattern * means)
    return _with_structure(stock, mortality=Mortality(log_means=log_means, deviations=random))


def _log_means(ages: range, means: Sequence[float], keys: Sequence[int]) -> tuple[Element, ...]:
    """Ages that share an estimate start from the youngest one's M."""
    elements = []
    for start, key in zip(means, keys, strict=True):
        sharers = [str(age) for age, own in zip(ages, keys, strict=True) if own == key]
        label = "all ages" if len(sharers) == len(ages) else f"age {', '.join(sharers)}"
        shared = Element(math.log(means[keys.index(key)]), "Mpars", label)
        elements.append(shared if positive("means_map", key, True) else Element(math.log(start)))
    return tuple(elements)
