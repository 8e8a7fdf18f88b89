"""The entries of an ASAP3 input file, in their order, each checked for its range."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simstudy.errors import InputError, listed, warn
from simstudy.files.r_objects import printable
from simstudy.files.text import read_text
from simstudy.files.wham.asap3_numbers import CHECK_VALUE, Entry, NumberStream
from simstudy.limits import LIMITS

_MOST_TABLES = 1000
_PHASES = (
    "first-year F",
    "F",
    "recruitment",
    "first-year numbers",
    "catchability",
    "changes in catchability",
    "the stock-recruit scale",
    "steepness",
)


@dataclass(frozen=True)
class Selectivity:
    """`parameters` has a row for each age and six for the curves, with ASAP's four columns."""

    form: Entry
    parameters: Entry


class Asap3:
    """A file's entries. Those about indices include the ones that are switched off.

    `penalties` has the weight of each of ASAP's penalties, by what it penalizes.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._stream = path, NumberStream(path, read_text(path))
        self._read_sizes()
        self._read_biology()
        self._read_fleets()
        self._read_indices()
        self._read_weighting()
        self._read_starting_values()
        self._read_to_the_end()

    def _count(self, what: str, least: int, most: int) -> int:
        return int(self._stream.take(what).whole(least, most).values)

    def _by_year(self, what: str, width: int) -> Entry:
        return self._stream.table(what, len(self.years), width)

    def _read_sizes(self) -> None:
        count = self._count("the number of years", 3, LIMITS["years"])
        first = self._count("the first year", 0, 9999)
        self.years = range(first, first + count)
        self.ages = range(1, self._count("the number of ages", 2, LIMITS["ages"]) + 1)
        self.fleets = range(self._count("the number of fleets", 1, LIMITS["catch fleets"]))
        self._block_count = self._count("the number of selectivity blocks", 1, _MOST_TABLES)
        self.indices = range(self._count("the number of indices", 1, LIMITS["surveys"]))
        self._stream.expect_rows(len(self.years), len(self.ages))

    def _read_biology(self) -> None:
        take, ages = self._stream.take, len(self.ages)
        self.natural_mortality = self._by_year("the natural mortality", ages).within(0, 20)
        self.fecundity_option = take("the fecundity option").whole(0, 1)
        self.spawning_time = take("the share of the year before spawning").within(0, 1)
        self.maturity = self._by_year("the maturity", ages).within(0, 1)
        count = self._count("the number of weight matrices", 1, _MOST_TABLES)
        self.weights = [self._by_year(f"weight matrix {n + 1}", ages) for n in range(count)]
        pointers = take("the number of a weight matrix", 2 * len(self.fleets) + 4).whole(0, count)
        self.catch_pointers, self.spawning_pointer = pointers[:-4:2], pointers[-2]

    def weight(self, pointer: Entry) -> Entry:
        return self.weights[int(pointer.whole(1, len(self.weights)).values) - 1].within(0)

    def _selectivities(self, forms: Entry, owner: str) -> list[Selectivity]:
        blocks = []
        for at in range(len(forms.values)):
            what = f"the selectivity of {owner} {at + 1}"
            blocks.append(Selectivity(forms[at], self._stream.table(what, len(self.ages) + 6, 4)))
            blocks[-1].parameters[:, 1].whole()
        return blocks

    def _read_fleets(self) -> None:
        take, count, ages = self._stream.take, len(self.fleets), len(self.ages)
        self.fleet_blocks = [
            self._by_year(f"the selectivity blocks of fleet {n + 1}", 1).whole(1, self._block_count)
            for n in self.fleets
        ]
        forms = take("the form of a selectivity block", self._block_count).whole(1, 3)
        self.fleet_selectivities = self._selectivities(forms, "block")
        self.fleet_ages = [
            take(f"a fleet's {end} age", count).whole(0, ages) for end in ("first", "last")
        ]
        self.fbar_ages = take("Fbar's first or last age", 2).whole(1, ages)
        self.fbar_ages[1].within(self.fbar_ages.values[0], ages)
        self.fbar_weighting = take("the weighting of Fbar").whole(0, 3)
        take("the flag for the likelihood's constants").whole(0, 1)
        take("the mortality of released fish", count).within(0, 1)
        self.catches = [self._by_year(f"the catch of fleet {n + 1}", ages + 1) for n in self.fleets]
        self.discards = [
            self._by_year(f"the discards of fleet {n + 1}", ages + 1) for n in self.fleets
        ]
        self.releases = [
            self._by_year(f"the shares released by fleet {n + 1}", ages) for n in self.fleets
        ]

    def _read_indices(self) -> None:
        def row(what: str) -> Entry:
            return self._stream.row(f"the indices' {what}", len(self.indices))

        self.total_units = row("units").whole()
        self.share_units = row("units of age composition").whole()
        self.index_pointers = row("weight matrices").whole()
        self.months = row("months")
        self.links = row("links to fleets").whole(most=len(self.fleets))
        forms = row("forms of selectivity").whole()
        self.index_ages = row("first ages").whole(), row("last ages").whole()
        self.uses_shares = row("flags for using the age composition").whole(0, 1)
        self.uses_index = row("flags for using the index").whole(0, 1)
        self.index_selectivities = self._selectivities(forms, "index")
        self.index_data = []
        for n in self.indices:
            table = self._by_year(f"the data of index {n + 1}", len(self.ages) + 4)
            years = Entry(self.path, f"a year of index {n + 1}", table.values, table.lines)
            for at, year in enumerate(self.years if self.uses_index.values[n] else ()):
                years[at, 0].require(years.values[at, 0] == year, str(year))
            self.index_data.append(table)

    def _read_weighting(self) -> None:
        stream, fleets, indices = self._stream, len(self.fleets), len(self.indices)
        self.phases = {name: stream.take(f"the phase of {name}").whole() for name in _PHASES}
        self._by_year("the CVs of recruitment", 1)
        self.index_lambdas = stream.row("the indices' lambdas", indices).within(0)
        self.catch_lambdas = stream.row("the catch's lambdas", fleets).within(0)
        stream.row("the discards' lambdas", fleets).within(0)
        self.catch_cvs = self._by_year("the CVs of the catch", fleets)
        self._by_year("the CVs of the discards", fleets)
        self.catch_sample_sizes = self._by_year("the sample sizes of the catch", fleets)
        self._by_year("the sample sizes of the discards", fleets)
        self.penalties = {}
        for name, count in {
            "first-year F": fleets,
            "changes in F": fleets,
            "first-year numbers": 1,
            "recruitment": 1,
            "catchability": indices,
            "changes in catchability": indices,
            "steepness": 1,
            "the stock-recruit scale": 1,
        }.items():
            self.penalties[name] = stream.row(f"the lambdas of {name}", count).within(0)
            if name != "recruitment":
                stream.row(f"the CVs of {name}", count)

    def _read_starting_values(self) -> None:
        stream = self._stream
        stream.take("the flag for the first year's numbers").whole(0, 2)
        self.first_numbers = stream.row("the first year's numbers", len(self.ages)).positive()
        stream.row("the first year's F", len(self.fleets)).within(0)
        self.catchabilities = stream.row("the catchabilities", len(self.indices))
        stream.take("the flag for the stock-recruit scale").whole(0, 1)
        stream.take("the stock-recruit scale")
        self.steepness = stream.take("the steepness").within(0, 1)
        stream.take("the greatest F").within(0)
        stream.take("the flag for ignoring the starting values").whole(0, 1)

    def _read_to_the_end(self) -> None:
        stream = self._stream
        stream.take("the flag for projections").whole(0, 1)
        stream.take("the flags for directed fleets", len(self.fleets)).whole(0, 1)
        last = self._count("the last projected year", -1, self.years[-1] + LIMITS["years"])
        stream.table("the projection table", max(last - self.years[-1], 0), 5)
        stream.take("the settings of MCMC and output", 9)
        check = stream.take("its check value")
        check.require(check.values == CHECK_VALUE, str(CHECK_VALUE))
        stream.check_headings_of_entries()

    def names(self) -> list[str]:
        """The fleets' and then all the indices'. They follow the check value, if there are any."""
        lines = [line.strip() for line in self._stream.after]
        marked = [line[2:] for line in lines if line.startswith("#$")]
        given = marked or [line for line in lines if line and not line.startswith("#")]
        if any(line.partition("#")[0].split() == [str(CHECK_VALUE)] for line in lines):
            raise InputError(f"{self.path}: it has ASAP3's check value twice; is it two files?")
        names = [f"fleet_{n + 1}" for n in self.fleets] + [f"index_{n + 1}" for n in self.indices]
        if given and len(given) != len(names):
            warn(
                f"{self.path}: it ends with {len(given)} names for {len(names)} fleets and "
                "indices, so they are numbered instead"
            )
        elif given:
            names = [printable(own) or name for own, name in zip(given, names, strict=True)]
        while len(set(names)) < len(names):
            names = [f"{n} ({at + 1})" if n in names[:at] else n for at, n in enumerate(names)]
        return names

    def ignored_by_wham(self, names: list[str]) -> Iterator[tuple[Entry, str]]:
        """Each thing in use that WHAM has no place for, with the entry that shows it."""
        for at, name in enumerate(names[: len(self.fleets)]):
            for what, table in ("discards", self.discards[at]), ("releases", self.releases[at]):
                if (is_given := table.values > 0).any():
                    yield table[is_given], f"the {what} of {name!r}, which add nothing to its catch"
        if self.fecundity_option.values:
            yield self.fecundity_option, "the fecundity option, so maturity is multiplied by weight"
        if self.fbar_weighting.values > 1:
            yield self.fbar_weighting, "the weighting of Fbar, which is a plain mean over its ages"
        yield from self._ignored_of_fleets(names)
        yield from self._ignored_of_estimation()

    def _ignored_of_fleets(self, names: list[str]) -> Iterator[tuple[Entry, str]]:
        is_used = np.r_[np.ones(len(self.fleets)), self.uses_index.values] > 0
        whole = np.array([[1], [len(self.ages)]])
        both = self.fleet_ages, self.index_ages
        ranges = np.hstack([[row.values for row in rows] for rows in both])
        is_narrower = (ranges != whole).any(axis=0)
        lambdas = np.r_[self.catch_lambdas.values, self.index_lambdas.values]
        links = np.r_[np.zeros(len(self.fleets)), self.links.values]
        for of_catch, of_index, is_in_use, what in (
            (self.fleet_ages[0], self.index_ages[0], is_narrower, "first and last ages"),
            (self.catch_lambdas, self.index_lambdas, lambdas != 1, "lambda that weights the total"),
            (self.links, self.links, links > 0, "link to a fleet's selectivity"),
        ):
            if positions := np.flatnonzero(is_in_use & is_used).tolist():
                entry = of_catch if positions[0] in self.fleets else of_index
                yield entry, f"the {what} of {listed(repr(names[at]) for at in positions)}"

    def _ignored_of_estimation(self) -> Iterator[tuple[Entry, str]]:
        is_used = self.uses_index.values > 0
        penalties = {
            name: entry[is_used] if name.endswith("catchability") else entry
            for name, entry in self.penalties.items()
        }
        penalties = {name: entry for name, entry in penalties.items() if entry.values.any()}
        used = [self.index_selectivities[at] for at in np.flatnonzero(is_used)]
        for block in (*self.fleet_selectivities, *used):
            rows = self.rows_of(block)
            if (is_penalized := (rows.values[:, 1:3] > 0).all(axis=1)).any():
                penalties.setdefault("selectivity", rows[is_penalized])
        if penalties:
            yield next(iter(penalties.values())), f"ASAP's penalties on {listed(penalties)}"
        phases = self.phases
        if fixed := [name for name in _PHASES[:5] if phases[name].values <= 0]:
            yield phases[fixed[0]], f"the phases that fix {listed(fixed)}, which it estimates"
        if (changes := phases["changes in catchability"]).values > 0:
            yield changes, "the changes in catchability; the option catchability.re has its own"
        if phases["steepness"].values > 0 or self.steepness.values < 1:
            yield self.steepness, "the stock-recruit curve; the option recruit_model has its own"

    def rows_of(self, block: Selectivity) -> Entry:
        """The parameters of the form that the block has."""
        ages, form = len(self.ages), int(block.form.whole(1, 3).values)
        edges = (0, ages, ages + 2, ages + 6)
        return block.parameters[edges[form - 1] : edges[form]]
