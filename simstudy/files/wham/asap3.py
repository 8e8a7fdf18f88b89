"""An ASAP3 input file as a stock, with the data and the default model that WHAM makes of it."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYear, ByYearAge
from simstudy.errors import Faults, InputError, listed, note, warn
from simstudy.files.r_objects import R_FILES, is_r_file
from simstudy.files.sam.contents import content_of
from simstudy.files.text import first_text
from simstudy.files.wham import defaults
from simstudy.files.wham.asap3_entries import Asap3, Selectivity
from simstudy.files.wham.asap3_numbers import Entry
from simstudy.files.wham.options import WhamOptions, configured, read_options
from simstudy.files.wham.restating import for_each
from simstudy.files.wham.structure import (
    SELECTIVITY_FORMS,
    Catchability,
    Element,
    FleetModel,
    Numbers,
    SelectivityBlock,
    Structure,
    structure_of,
)
from simstudy.files.wham.tables import FleetTables, Tables, stock_of
from simstudy.stock.inputs import Inputs
from simstudy.stock.stock import Stock

_LEAST, _CV_OF_NONE = 1e-15, 100.0
_IN_WEIGHT = 1
_GLANCE = 65_536
_TITLE = re.compile(r"^\W*#\W*ASAP VERSION", re.IGNORECASE | re.MULTILINE)
_SIZES = re.compile(r"\s*\d{1,3}\s+[12]\d{3}(\s+[1-9]\d?){4}\s+0?\.\d")
_RESULTS = re.compile(r"^### This file written with ADMB2R|^Age Structured Assessment Program")


def is_asap3(path: Path) -> bool:
    """Whether a file starts as ASAP3's input does, by its title or by its first numbers."""
    if not path.is_file() or path.suffix.lower() in R_FILES:
        return False
    # A file that is damaged further on may be text only at its very start.
    text = first_text(path, _GLANCE) or first_text(path, 64)
    return bool(_TITLE.search(text[:1000]) or _SIZES.match(re.sub("#.*", "", text)))


def asap3_file_at(path: Path) -> Path | None:
    """The file itself if it is ASAP3's input, or the one in a folder that has no other stock."""
    if not path.is_dir():
        text = first_text(path, 4_000_000) if path.is_file() and not is_r_file(path) else ""
        if path.suffix.lower() == ".rdat" or _RESULTS.match(text):
            raise InputError(
                f"{path}: this holds the results of ASAP, and not an assessment's input; give the "
                "ASAP3 input file (.dat) or a saved WHAM fit (.rds)"
            )
        has_check_value = re.search(r"^\s*-23456\s*(#|$)", text, re.MULTILINE)
        return path if has_check_value or is_asap3(path) else None
    try:
        files = sorted(file for file in path.iterdir() if not file.name.startswith("."))
        found = [file for file in files if is_asap3(file)]
    except OSError:
        return None
    others = (file for file in files if file not in found and file.is_file())
    if not found or any(content_of(file) in ("table", "surveys") for file in others):
        return None
    if len(found) > 1:
        raise InputError(
            f"{path}: it holds several ASAP3 files, {listed(file.name for file in found)}; name one"
        )
    return found[0]


def read_asap3(path: Path, config: Path | None, named: Mapping[str, Path]) -> Stock:
    """`config` is a TOML file of WHAM's options."""
    if named:
        raise InputError(
            f"{path}: an ASAP3 file holds all its own tables, so --file does not apply"
        )
    options = WhamOptions() if config is None else read_options(config)
    file, faults = Asap3(path), Faults()
    names = file.names()
    used = np.flatnonzero(file.uses_index.values).tolist()
    if not used:
        raise InputError(f"{file.uses_index.place}: all the indices are switched off")
    with faults.gathering(str(config)):
        catch_sizes = _stated_sizes(options, "catch", len(file.fleets))
        index_sizes = _stated_sizes(options, "index", len(used))
    faults.raise_any()
    catches = [_catch(file, at, names[at], catch_sizes[at]) for at in file.fleets]
    indices = [
        _index(file, at, names[len(catches) + at], len(file.fleet_selectivities) + order, size)
        for order, (at, size) in enumerate(zip(used, index_sizes, strict=True))
    ]
    first, last = file.fbar_ages.integers.tolist()
    tables = Tables(
        years=file.years,
        natural_mortality=file.natural_mortality.values,
        maturity=file.maturity.values,
        spawning_weight=file.weight(file.spawning_pointer).values,
        spawning_time=np.full(len(file.years), file.spawning_time.values),
        fbar_ages=(first, last),
        catches=catches,
        indices=indices,
    )
    inputs = Inputs(source=str(path), files={"ASAP3 input": str(path)})
    stock = stock_of(path.stem, tables, _structure(file, tables, used), inputs)
    stock = stock if config is None else configured(stock, config, options)
    for entry, what in file.ignored_by_wham(names):
        warn(f"{entry.place}: WHAM ignores {what}")
    if unused := [repr(names[len(catches) + at]) for at in file.indices if at not in used]:
        note(f"The indices that the file switches off are left out: {listed(unused)}.")
    _remark_on_model(stock, path, config)
    return stock


def _stated_sizes(options: WhamOptions, side: str, count: int) -> list[float | None]:
    """The sample sizes that are listed fleet by fleet, which a fleet may lack in the file."""
    given = getattr(getattr(options, f"{side}_info"), f"{side}_Neff", None)
    owner = "catch fleet" if side == "catch" else "index that is used"
    return for_each(f"{side}_Neff", given if isinstance(given, tuple) else None, count, owner)


def _catch(file: Asap3, at: int, name: str, stated_size: float | None) -> FleetTables:
    table = file.catches[at]
    totals, total_sd = _totals(table[:, -1], file.catch_cvs[:, at], name, file.years)
    if (is_missing := np.isnan(totals)).any():
        warn(
            f"{table[is_missing].place}: {name!r} has no total catch in "
            f"{listed(np.array(file.years)[is_missing], 4)}; WHAM takes that as unknown, not as 0"
        )
    sizes = file.catch_sample_sizes.values[:, at]
    shares, sample_size = _compositions(table.values[:, :-1], sizes, stated_size)
    return FleetTables(
        name=name,
        totals=totals,
        total_sd=total_sd,
        shares=shares,
        sample_size=sample_size,
        weight=file.weight(file.catch_pointers[at]).values,
        blocks=file.fleet_blocks[at].integers[:, 0] - 1,
    )


def _index(file: Asap3, at: int, name: str, block: int, stated_size: float | None) -> FleetTables:
    table, uses_shares = file.index_data[at], bool(file.uses_shares.values[at])
    totals, total_sd = _totals(table[:, 1], table[:, 2], name, file.years)
    shares, sample_size = _compositions(table.values[:, 3:-1], table.values[:, -1], stated_size)
    total_is_weight = bool(file.total_units[at].whole(1, 2).values == _IN_WEIGHT)
    of_weight = uses_shares and bool(file.share_units[at].whole(1, 2).values == _IN_WEIGHT)
    needs_weight = total_is_weight or of_weight
    return FleetTables(
        name=name,
        totals=totals,
        total_sd=total_sd,
        shares=shares,
        sample_size=sample_size * uses_shares,
        weight=file.weight(file.index_pointers[at]).values
        if needs_weight
        else np.ones_like(shares),
        blocks=np.full(len(file.years), block),
        timing=np.full(len(file.years), _timing(file.months[at], name)),
        total_is_weight=total_is_weight,
        shares_are_of_weight=of_weight,
    )


def _timing(month: Entry, name: str) -> float:
    if month.values not in (0, -1):
        return (float(month.within(1, 13).values) - 1) / 12
    # ASAP takes an index of month -1 as a mean over the year.
    timing, words = (0.5, "middle") if month.values else (0.0, "start")
    warn(
        f"{month.place}: {name!r} has the month {month.values:g}, for which WHAM has no timing; it "
        f"is taken at the {words} of the year"
    )
    return timing


def _totals(totals: Entry, cvs: Entry, name: str, years: range) -> tuple[ByYear, ByYear]:
    """The totals, and the standard deviations of their logs."""
    has_total, has_cv = totals.values >= _LEAST, cvs.values >= _LEAST
    if not has_total.any():
        raise InputError(f"{totals.place}: {name!r} has no total above 0 in any year")
    if (lacks_cv := has_total & ~has_cv).any():
        warn(
            f"{cvs[lacks_cv].place}: {name!r} has no CV in {listed(np.array(years)[lacks_cv], 4)}; "
            f"as in WHAM it is taken as {_CV_OF_NONE:g}, so those totals hardly count"
        )
    sds = np.sqrt(np.log1p(np.where(has_cv, cvs.values, _CV_OF_NONE) ** 2))
    return np.where(has_total, totals.values, np.nan), sds


def _compositions(
    at_age: ByYearAge, sizes: ByYear, stated_size: float | None
) -> tuple[ByYearAge, ByYear]:
    at_age = np.maximum(at_age, 0)
    sums = at_age.sum(axis=1, keepdims=True)
    if stated_size and not (sizes > 0).any():
        sizes = np.full(len(sizes), stated_size)
    is_used = (sizes > 0) & ((at_age > 0).sum(axis=1) >= 2)
    return at_age / np.where(sums > 0, sums, 1), np.where(is_used, sizes, 0.0)


def _structure(file: Asap3, tables: Tables, used: Sequence[int]) -> Structure:
    models = [FleetModel(name=catch.name) for catch in tables.catches]
    for at, index in zip(used, tables.indices, strict=True):
        start = file.catchabilities[at].positive()
        start.require(start.values < 1000, "below WHAM's bound of 1000")
        logit = Element(defaults.logit(float(start.values), 0, 1000), "logit_q", index.name)
        models.append(FleetModel(name=index.name, catchability=Catchability(logit=logit)))
    given = [*file.fleet_selectivities, *(file.index_selectivities[at] for at in used)]
    log_numbers = np.log(file.first_numbers.values).tolist()
    return Structure(
        fleets=tuple(models),
        blocks=tuple(_block(file, tables, at, block) for at, block in enumerate(given)),
        numbers=Numbers(
            curve=defaults.recruitment_curve("constant", log_numbers[0], False),
            log_sds=defaults.numbers_sds("none", file.ages),
        ),
        first_year=defaults.first_year("age-specific-fe", file.ages, log_numbers),
    )


def _block(file: Asap3, tables: Tables, position: int, given: Selectivity) -> SelectivityBlock:
    rows, form = file.rows_of(given), SELECTIVITY_FORMS[int(given.form.values) - 1]
    lower, upper = defaults.default_bounds(form, file.ages)
    is_seen = np.zeros(len(file.ages), dtype=bool)
    for fleet in (*tables.catches, *tables.indices):
        is_seen |= (fleet.shares[(fleet.blocks == position) & (fleet.sample_size > 0)] > 0).any(0)
    starts, is_fixed = rows.values[:, 0], rows.values[:, 1] <= 0
    if (is_beyond := is_fixed & ((starts < lower) | (starts > upper))).any():
        warn(
            f"{rows[is_beyond].place}: this selectivity parameter is fixed beyond WHAM's bounds of "
            f"0 and {upper[0]:g}, so it is taken at the nearer bound"
        )
    logits = list(map(defaults.logit, starts.tolist(), lower, upper))
    fixed = np.flatnonzero(is_fixed).tolist()
    try:
        elements = defaults.selectivity_logits(position, form, file.ages, logits, fixed, is_seen)
    except InputError as error:
        raise InputError(f"{rows.place}: {error}") from None
    return SelectivityBlock(form=form, logits=elements, lower=lower, upper=upper)


def _remark_on_model(stock: Stock, path: Path, config: Path | None) -> None:
    if config is None:
        note(
            "An ASAP3 file does not say which model was fitted, so WHAM's defaults are assumed: no "
            "random effects, multinomial age compositions, free numbers in the first year, the "
            "file's natural mortality and selectivity, and no bias correction. An estimator's "
            "options, from --set or a study file, take their place, and --config FILE.toml gives "
            "the stock others."
        )
    else:
        note(f"WHAM's defaults are assumed for the options that {config.name} does not state.")
    blocks = structure_of(stock).blocks
    for fleet in stock.fleets:
        assert fleet.design
        for at in np.unique(fleet.design.blocks).tolist():
            owner = f"{path}: selectivity block {at + 1}, of {fleet.name!r},"
            if defaults.selects_nothing(blocks[at]):
                warn(
                    f"{owner} is 0 at every age, since WHAM fixes at 0 an estimated age that no "
                    "composition has; to fit it, give it sample sizes or fix its selectivity, with "
                    "--config FILE.toml"
                )
            elif blocks[at].form == "age-specific" and not any(map(_sets_scale, blocks[at].logits)):
                warn(
                    f"{owner} has no age fixed above 0, so its scale is not identifiable; fix one "
                    "with the option selectivity.fix_pars"
                )


def _sets_scale(logit: Element) -> bool:
    return not logit.name and logit.value > -np.inf
