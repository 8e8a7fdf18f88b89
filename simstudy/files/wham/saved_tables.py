"""The data of a saved WHAM fit.

WHAM's likelihood does not read the tables of totals and compositions, but `obsvec`, which is made
from them. A script may have edited the tables since, so the two are compared, and `obsvec` wins.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.arrays import ByAge, ByYear, ByYearAge, Floats, Integers, Mask, YearMask
from simstudy.errors import Faults, InputError, listed, note, warn
from simstudy.files.r_objects import printable
from simstudy.files.wham.saved_arrays import ANY, Saved, shaped
from simstudy.files.wham.structure import CompositionLikelihood
from simstudy.files.wham.tables import FleetTables, Tables
from simstudy.limits import check_limit

LIKELIHOODS: dict[int, CompositionLikelihood] = {
    1: "multinomial",
    2: "dir-mult",
    3: "dirichlet-miss0",
    4: "dirichlet-pool0",
    5: "logistic-normal-miss0",
    6: "logistic-normal-ar1-miss0",
    7: "logistic-normal-pool0",
    11: "dir-mult-linear",
}
_EMPTY, _ROUNDING, _VAST = 1e-15, 1e-9, 1e15
_RENEW = "in R, run set_osa_obs on the input and fit it again"


@dataclass(frozen=True, kw_only=True)
class Kind:
    """The names by which WHAM knows the catch fleets, or the indices."""

    one: str
    several: str
    word: str
    totals: str
    use_totals: str
    keep: str


CATCH = Kind(
    one="fleet",
    several="fleets",
    word="catch",
    totals="agg_catch",
    use_totals="use_agg_catch",
    keep="keep_C",
)
INDEX = Kind(
    one="index",
    several="indices",
    word="index",
    totals="agg_indices",
    use_totals="use_indices",
    keep="keep_I",
)


@dataclass(frozen=True, kw_only=True)
class Axes:
    years: range
    ages: range
    block_count: int
    names: dict[Kind, list[str]]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.years), len(self.ages)

    def years_text(self, is_named: YearMask) -> str:
        return listed(np.array(self.years)[is_named], 4)


def read_axes(saved: Saved) -> Axes:
    counts = {
        "years": saved.code("n_years_model", range(3, 10**6)),
        "ages": saved.code("n_ages", range(2, 10**6)),
        "catch fleets": saved.code("n_fleets", range(1, 10**6)),
        "surveys": saved.code("n_indices", range(1, 10**6)),
    }
    for what, count in counts.items():
        check_limit(what, count, "input$data")
    labels = shaped(saved.input["years"], (counts["years"],), "input$years")
    first = int(labels[0]) if abs(labels[0]) < 10**6 else 0
    years, ages = range(first, first + len(labels)), range(1, counts["ages"] + 1)
    if not np.array_equal(labels, years):
        raise InputError("input$years must be whole years, each one after the last")
    given = [printable(label) for label in saved.input["ages.lab"].strings]
    if given and [label.rstrip("+") for label in given] != list(map(str, ages)):
        note(
            f"The fit labels its ages {listed(given, 60)}. As within WHAM, they are numbered "
            f"1 to {ages[-1]} here, and recruits come from the SSB of the year before."
        )
    catches = _names(saved, CATCH, counts["catch fleets"], [])
    names = {CATCH: catches, INDEX: _names(saved, INDEX, counts["surveys"], catches)}
    blocks = saved.code("n_selblocks", range(1, 1000))
    return Axes(years=years, ages=ages, block_count=blocks, names=names)


def _names(saved: Saved, kind: Kind, count: int, taken: Sequence[str]) -> list[str]:
    given, names = saved.input[f"{kind.one}_names"].strings, list(taken)
    for at in range(count):
        # WHAM keeps a part of the mark that an ASAP3 file has before a name.
        name = printable(given[at]).lstrip("#$ ") if len(given) == count else ""
        if name in ("", "NA"):
            name = f"{kind.one}_{at + 1}"
        while name in names:
            name += f" ({kind.one} {at + 1})"
        names.append(name)
    return names[len(taken) :]


def likelihood_codes(saved: Saved, axes: Axes, kind: Kind) -> list[int]:
    name = f"age_comp_model_{kind.several}"
    return saved.codes(name, (len(axes.names[kind]),), range(1, 100)).tolist()


def read_saved_tables(saved: Saved, axes: Axes, natural_mortality: ByYearAge) -> Tables:
    fleets: dict[Kind, list[FleetTables]] = {CATCH: [], INDEX: []}
    faults = Faults()
    for kind, names in axes.names.items():
        for at in range(len(names)):
            with faults.gathering():
                fleets[kind].append(_Fleet(saved, axes, kind, at).tables())
    with faults.gathering():
        fbar_ages = _fbar_ages(saved, axes)
    with faults.gathering():
        maturity = _within(saved.table("mature", axes.shape), 1, "mature", axes)
        time = _within(saved.table("fracyr_SSB", axes.shape[:1]), 1, "fracyr_SSB", axes)
        weight = _weights(saved, axes, "waa_pointer_ssb", 1, 0)
    percent = saved.table("percentSPR", (ANY,)) if saved.has("percentSPR") else np.array([40.0])
    if not (percent.size and 0 < percent[0] < 100):
        faults.add("input$data$percentSPR must be between 0 and 100")
    faults.raise_any()
    return Tables(
        years=axes.years,
        natural_mortality=natural_mortality,
        maturity=maturity,
        spawning_weight=weight,
        spawning_time=time,
        fbar_ages=fbar_ages,
        catches=fleets[CATCH],
        indices=fleets[INDEX],
        percent_spr=float(percent[0]),
    )


def _fbar_ages(saved: Saved, axes: Axes) -> tuple[int, int]:
    ages = sorted(saved.codes("Fbar_ages", (ANY,), axes.ages).tolist())
    if not ages or ages != list(range(ages[0], ages[-1] + 1)):
        raise InputError(
            f"input$data$Fbar_ages are {listed(ages) or 'empty'}, but only a run of successive "
            "ages is supported"
        )
    return ages[0], ages[-1]


def _within(table: Floats, most: float, name: str, axes: Axes) -> Floats:
    is_valid = np.isfinite(table) & (table >= 0) & (table <= most)
    if not is_valid.all():
        wanted = "from 0 to 1" if most == 1 else "finite, and not negative"
        years = axes.years_text(np.asarray(~is_valid.reshape(len(table), -1).all(axis=1)))
        raise InputError(f"input$data${name} must be {wanted}, but is not in {years}")
    return table


def _weights(saved: Saved, axes: Axes, pointer: str, count: int, at: int) -> ByYearAge:
    tables = saved.table("waa", (ANY, *axes.shape))
    number = saved.table(pointer, (count,))[at]
    if number not in range(1, len(tables) + 1):
        raise InputError(f"input$data${pointer} must point to one of the {len(tables)} in waa")
    return _within(tables[int(number) - 1], np.inf, f"waa[{number:g}, , ]", axes)


@dataclass(frozen=True)
class _Fleet:
    saved: Saved
    axes: Axes
    kind: Kind
    at: int

    @property
    def name(self) -> str:
        return self.axes.names[self.kind][self.at]

    @property
    def count(self) -> int:
        return len(self.axes.names[self.kind])

    @property
    def by_year(self) -> tuple[int, int]:
        return len(self.axes.years), self.count

    def column(self, name: str) -> ByYear:
        return self.saved.table(name, self.by_year)[:, self.at].copy()

    def require(self, is_valid: YearMask, name: str, wanted: str) -> None:
        if not is_valid.all():
            raise InputError(
                f"input$data${name} must be {wanted} where {self.name!r} is used, but is not in "
                f"{self.axes.years_text(~is_valid)}"
            )

    def tables(self) -> FleetTables:
        saved, kind = self.saved, self.kind
        allowed = range(1, self.axes.block_count + 1)
        blocks = saved.codes(f"selblock_pointer_{kind.several}", self.by_year, allowed) - 1
        totals, total_sd = self.totals()
        shares, sample_size = self.compositions(blocks[:, self.at])
        timing, in_weight = None, [True, False]
        if kind is INDEX:
            units = ("units_indices", "units_index_paa")
            in_weight = [saved.codes(n, (self.count,), range(1, 3))[self.at] == 1 for n in units]
            timing = self.timing((totals > 0) | (sample_size > 0))
        elif np.isnan(totals).all():
            raise InputError(
                f"{self.name!r} has no total catch in any year, which is not supported"
            )
        weight: ByYearAge = np.ones(self.axes.shape)
        if any(in_weight):
            weight = _weights(saved, self.axes, f"waa_pointer_{kind.several}", self.count, self.at)
        return FleetTables(
            name=self.name,
            totals=totals,
            total_sd=total_sd,
            shares=shares,
            sample_size=sample_size,
            weight=weight,
            blocks=blocks[:, self.at],
            timing=timing,
            total_is_weight=bool(in_weight[0]),
            shares_are_of_weight=bool(in_weight[1]),
        )

    def timing(self, is_seen: YearMask) -> ByYear:
        timing = self.column("fracyr_indices")
        is_valid = (timing >= 0) & (timing <= 1)
        self.require(is_valid | ~is_seen, "fracyr_indices", "from 0 to 1")
        return np.where(is_valid, timing, np.median(timing[is_valid]) if is_valid.any() else 0.0)

    def totals(self) -> tuple[ByYear, ByYear]:
        kind, vector = self.kind, self.saved.table("obsvec", (ANY,))
        is_used = self.saved.flags(kind.use_totals, self.by_year)[:, self.at]
        sd, given = self.column(f"agg_{kind.word}_sigma"), self.column(kind.totals)
        self.require(~is_used | (np.isfinite(sd) & (sd > 0)), f"agg_{kind.word}_sigma", "positive")
        positions, logs = self.column(kind.keep), np.full(len(given), np.nan)
        is_kept = is_used & np.isin(positions, np.arange(len(vector)))
        logs[is_kept] = vector[positions[is_kept].astype(int)]
        if (is_lost := is_used & ~(np.abs(logs) < 300)).any():
            raise InputError(
                f"input$data${kind.use_totals} has {self.name!r} in "
                f"{self.axes.years_text(is_lost)}, but obsvec has no total there; {_RENEW}"
            )
        is_edited = is_used & ~np.isclose(given, np.exp(logs), rtol=_ROUNDING, atol=0)
        self.warn_of_edits(is_edited, kind.totals)
        return np.where(is_used & ~is_edited, given, np.exp(logs)), sd

    def compositions(self, blocks: Integers) -> tuple[ByYearAge, ByYear]:
        word = self.kind.word
        is_used = self.saved.flags(f"use_{word}_paa", self.by_year)[:, self.at]
        given = self.saved.table(f"{word}_paa", (self.count, *self.axes.shape))[self.at]
        shares = np.where(is_used[:, None], given, 0.0)
        size = np.where(is_used, self.column(f"{word}_Neff"), 0.0)
        likelihood = LIKELIHOODS.get(likelihood_codes(self.saved, self.axes, self.kind)[self.at])
        if likelihood is None or not is_used.any():
            return shares, size
        is_counts = likelihood.startswith(("multinomial", "dir-mult"))
        is_ratios = likelihood.startswith("logistic")
        self.require(_are_amounts(shares), f"{word}_paa", "0 or more")
        is_sized = (size < _VAST) & (size >= 0 if is_counts else size > 0)
        self.require(is_sized | ~is_used, f"{word}_Neff", "positive")

        is_selected = _is_selected(self.saved, self.axes)[blocks]
        observed = np.zeros(shares.shape)
        is_lost = np.zeros(len(shares), dtype=bool)
        for row, ages, values in self.in_obsvec(is_used):
            observed[row, ages] = _from_log_ratios(values) if is_ratios else values
            is_whole = np.array_equal(ages, np.flatnonzero(is_selected[row]))
            is_lost[row] = not is_whole if is_counts else not len(ages)
        is_lost |= ~_are_amounts(observed)
        is_lost |= ((observed > 0) & ~is_selected).any(axis=1)
        if not is_counts:
            is_lost |= is_used & ~np.isclose(observed.sum(axis=1), 1, rtol=_ROUNDING)
        if is_lost.any():
            raise InputError(
                f"obsvec has no composition of {self.name!r} in {self.axes.years_text(is_lost)} "
                f"that suits its likelihood and the ages that it selects; {_RENEW}"
            )

        expected = np.where(is_selected, shares, 0.0)
        expected /= np.maximum(expected.sum(axis=1, keepdims=True), _EMPTY)
        if is_counts:
            expected *= size[:, None]
        is_same = np.isclose(observed, expected, rtol=_ROUNDING, atol=10 * _EMPTY)
        is_edited = np.asarray(~is_same.all(axis=1))
        if is_ratios and is_edited.any():
            raise InputError(
                f"input$data${word}_paa and obsvec disagree about {self.name!r} in "
                f"{self.axes.years_text(is_edited)}, and the logistic normal reads both; {_RENEW}"
            )
        self.warn_of_edits(is_edited, f"{word}_paa" + (f" or {word}_Neff" if is_counts else ""))
        sums = observed.sum(axis=1)
        shares[is_edited] = (observed / np.maximum(sums, _EMPTY)[:, None])[is_edited]
        return shares, np.where(is_counts & (is_edited | (sums == 0)), sums, size)

    def in_obsvec(self, is_used: YearMask) -> Iterator[tuple[int, Integers, Floats]]:
        """Each used year's row, with its ages from 0 and its values. Both are empty if damaged."""
        vector = self.saved.table("obsvec", (ANY,))
        all_ages = self.saved.table("agesvec", vector.shape)
        shape = (self.count, len(self.axes.years), 2)
        spans = self.saved.table(f"{self.kind.keep}paa", shape)[self.at]
        for row in np.flatnonzero(is_used).tolist():
            start, length = spans[row]
            is_inside = start >= 0 and length >= 0 and start + length <= len(vector)
            own = slice(int(start), int(start + length)) if is_inside else slice(0)
            if not (
                np.isin(all_ages[own], self.axes.ages).all() and all(np.diff(all_ages[own]) > 0)
            ):
                own = slice(0)
            yield row, all_ages[own].astype(int) - 1, vector[own]

    def warn_of_edits(self, is_edited: YearMask, name: str) -> None:
        if is_edited.any():
            warn(
                f"{self.saved.source}: input$data${name} was changed for {self.name!r} in "
                f"{self.axes.years_text(is_edited)} after obsvec was made. WHAM fits obsvec, so "
                "the earlier values are used here too"
            )


def _are_amounts(table: ByYearAge) -> YearMask:
    return np.asarray(((table >= 0) & (table < _VAST)).all(axis=1))


def _from_log_ratios(values: Floats) -> ByAge:
    """The proportions. The last age is the reference, whose own value is NA."""
    ratios = np.exp(np.append(values[:-1], 0.0).clip(max=300))[: len(values)]
    return ratios / ratios.sum()


def _is_selected(saved: Saved, axes: Axes) -> Mask:
    """By block and age, whether selectivity is anything but fixed at 0."""
    shape, count = (axes.block_count, len(axes.ages) + 6), len(axes.ages)
    is_by_age = saved.codes("selblock_models", shape[:1]) == 1
    is_lowest = saved.parameter("logit_selpars", shape).values == -np.inf
    return ~(is_by_age[:, None] & is_lowest & (saved.table("selpars_lower", shape) == 0))[:, :count]
