"""The `$name` entries of a `model.cfg`, and what their codes mean."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from simstudy.errors import Faults, InputError, listed, nearest, note, warn
from simstudy.files.number_rows import parse_number
from simstudy.files.r_objects import Held, is_r_file
from simstudy.files.sam.r_settings import only_settings, settings_of
from simstudy.files.text import read_text
from simstudy.stock.configuration import (
    NO_KEY,
    Biomass,
    Centre,
    ErrorCorrelation,
    FCorrelation,
    Keys,
    Recruitment,
)

DEFAULTS = Path("defaults")
"""In place of a file, this asks for SAM's defaults."""

_LOGICAL = {"TRUE": "1", "FALSE": "0", "<NA>": "NA"}
F_CORRELATIONS: dict[int, FCorrelation] = {
    0: "independent",
    1: "compound-symmetry",
    2: "ar1",
    3: "separable",
    4: "fixed at 0.99",
}
RECRUITMENTS: dict[int, Recruitment] = {
    0: "random-walk",
    1: "ricker",
    2: "beverton-holt",
    3: "constant",
    61: "hockey-stick",
    63: "smooth-hockey-stick",
}
BIOMASSES: dict[int, Biomass] = {
    0: "ssb",
    1: "catch",
    2: "fishable",
    3: "total catch",
    4: "total landings",
    5: "total",
    6: "numbers",
    10: "fbar",
}
CENTRES: dict[int, Centre] = {0: "median", 1: "mean", 2: "mode"}
# For each biological table: the switch of its process model, and its keys of means and variances.
PROCESS_ENTRIES = {
    "stock_weight": ("stockWeightModel", "keyStockWeightMean", "keyStockWeightObsVar"),
    "catch_weight": ("catchWeightModel", "keyCatchWeightMean", "keyCatchWeightObsVar"),
    "maturity": ("matureModel", "keyMatureMean", "keyMatureObsVar"),
    "natural_mortality": ("mortalityModel", "keyMortalityMean", "keyMortalityObsVar"),
}
ERROR_CORRELATIONS: dict[str, ErrorCorrelation] = {
    "ID": "independent",
    "AR": "ar",
    "US": "unstructured",
}
# Entries with a row a fleet and a column an age, and the settings that they fill.
FLEET_KEYS = {
    "keyLogFpar": "catchability_keys",
    "keyQpow": "power_keys",
    "keyVarObs": "sd_keys",
    "predVarObsLink": "variance_link_keys",
    "keyCorObs": "gap_keys",
}


@dataclass
class Entry:
    """One `$name` entry. `source` is its file, and `place` says where it stands there.

    One that `is_option` was not written for SAM, so surplus values are a fault. In one that
    `has_gaps`, NA stands for SAM's default. `row_names` are the fleets that it was written for.
    """

    name: str
    source: str
    place: str
    rows: list[list[str]] = field(default_factory=list)
    row_places: list[str] = field(default_factory=list)
    is_option: bool = False
    has_gaps: bool = False
    row_names: tuple[str, ...] = ()

    def fault(self, cause: str, row: int | None = None) -> InputError:
        place = self.place if row is None or not self.row_places else self.row_places[row]
        return InputError(f"{place}: ${self.name} {cause}")

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row]

    def first(self, count: int, *, one_serves_all: bool = False) -> "Entry":
        """The entry with just `count` values. SAM never looks at any beyond them."""
        words = self.words * count if one_serves_all and len(self.words) == 1 else self.words
        if len(words) < count:
            needed = f"1 or {count}" if one_serves_all and count > 1 else count
            raise self.fault(f"has {len(words)} values, but needs {needed}")
        if len(words) > count and self.is_option:
            raise self.fault(
                f"has {len(words)} values, but needs {count}; for the levels of a factor, write "
                "{ levels = [...] }"
            )
        if len(words) > count:
            note(f"${self.name} has {len(words)} values; as in SAM, only the first {count} count.")
        return Entry(self.name, self.source, self.place, [words[:count]], self.row_places[:1])

    def numbers(self) -> list[float]:
        return [self._number(word, at) for at, row in enumerate(self.rows) for word in row]

    def integers(self) -> Keys:
        return tuple(self._key(value, None) for value in self.numbers())

    def matrix(self, height: int, width: int, row_meaning: str) -> list[Keys]:
        if len(self.rows) != height:
            raise self.fault(f"has {len(self.rows)} rows, but needs {height}: one {row_meaning}")
        widths = [len(row) for row in self.rows]
        # Surplus columns are harmless, but one long row may hold a value that is typed twice.
        needed = width if self.is_option else max(width, min(widths, default=0))
        for at, count in enumerate(widths):
            if count != needed:
                raise self.fault(f"has {count} values in this row, but needs {needed}", at)
        if needed > width:
            note(f"${self.name} has {needed} columns; as in SAM, only the first {width} count.")
        return [
            tuple(self._key(self._number(word, at), at) for word in row[:width])
            for at, row in enumerate(self.rows)
        ]

    def _number(self, word: str, row: int) -> float:
        value = parse_number(word)
        if value is None:
            raise self.fault(f"holds {word[:30]!r}, which is not a number", row)
        return value

    def _key(self, value: float, row: int | None) -> int:
        if math.isnan(value) or value < 0:
            return NO_KEY
        if not value.is_integer() or value > 1e6:
            raise self.fault(f"holds {value:g}, where a small whole number belongs", row)
        return int(value)


def read_entries(path: Path) -> dict[str, Entry]:
    """The entries of a `model.cfg`, or of the one configuration that an R file holds."""
    return entries_of(only_settings(path, SUPPORTED)) if is_r_file(path) else _text_entries(path)


def entries_of(held: Held) -> dict[str, Entry]:
    """The entries of a list of SAM's settings, an FLSAM.control or an FLSAM fit."""
    entries = {}
    for name, setting in settings_of(held).items():
        is_left_open = setting.has_gaps and all(set(row) <= {"NA"} for row in setting.rows)
        if not (is_left_open and name in SUPPORTED):
            entries[name] = Entry(name, held.place, **setting._asdict())
    return entries


def _text_entries(path: Path) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    unseen: list[Entry] = []
    entry, faults = None, Faults()
    lines = read_text(path).split("\n")
    if not any(line.partition("#")[0].strip() for line in lines):
        warn(f"{path}: it holds no entry, so SAM's defaults are used")
    elif not any(line.lstrip("\"' \t").startswith("$") for line in lines):
        raise InputError(
            f"{path}, line 1: the file holds no $name entry, so it is not a configuration that "
            "SAM's saveConf wrote; name another with --config, or pass --config defaults"
        )
    for number, raw in enumerate(lines, start=1):
        place = f"{path}, line {number}"
        # Old headers go on after a bar: `$obsCorStruct | Possible values are: ...`.
        words = re.sub(r"""["',;]""", " ", re.split("[#|]", raw)[0]).split()
        if words and words[0].startswith("$"):
            entry = Entry(words.pop(0)[1:], str(path), place)
            if entry.name in entries:
                faults.add(f"{place}: ${entry.name} appears twice")
            entries[entry.name] = entry
            if words or not re.match(rf"\${re.escape(entry.name)}( |$)", raw):
                unseen.append(entry)
        if words and entry is None:
            raise InputError(f"{place}: expected a comment or a $name entry")
        if words and entry is not None:
            entry.rows.append([_LOGICAL.get(word, word) for word in words])
            entry.row_places.append(place)
    for entry in unseen:
        if entry.row_places[1:] and entry.row_places[0] == entry.place:
            faults.add(
                f"{entry.place}: ${entry.name} has values both beside its name and below it, and "
                "SAM reads only those below; put them all below it"
            )
    faults.raise_any()
    _mention_what_sam_passes_over(path, lines, unseen)
    return entries


def _mention_what_sam_passes_over(path: Path, lines: list[str], unseen: list[Entry]) -> None:
    """Name the entries that are read as they are written, though `loadConf` would miss them."""
    if any(line.startswith("$") for line in lines) and not any(
        line.startswith("#") for line in lines
    ):
        note(
            f"{path} was read as it is written. SAM's loadConf takes its defaults in place of a "
            "file in which no line begins with #, so add a comment before you give it to SAM."
        )
    if unseen:
        warn(
            f"{unseen[0].place}: SAM's loadConf does not read "
            f"{listed((f'${entry.name}' for entry in unseen), 4)} as it is read here; for SAM, a "
            "name must stand alone at the start of its line, with no tab, comma or quote"
        )


Meaning = TypeVar("Meaning")

SUPPORTED = (
    *("minAge", "maxAge", "maxAgePlusGroup", "keyLogFsta", "corFlag", "keyVarF", "keyVarLogN"),
    *FLEET_KEYS,
    *("obsCorStruct", "stockRecruitmentModelCode", "constRecBreaks", "hockeyStickCurve"),
    *("noScaledYears", "keyScaledYears", "keyParScaledYA", "fbarRange", "keyBiomassTreat"),
    *("fixVarToWeight", "fracMixF", "fracMixN", "fracMixObs"),
    *(name for names in PROCESS_ENTRIES.values() for name in names),
    *("keyXtraSd", "logNMeanAssumption", "initState", "recruitmentAutocorrelation"),
)
# What each unsupported entry switches on, and the values that leave it off.
_UNSUPPORTED: dict[str, tuple[str, tuple[float | str, ...]]] = {
    "obsLikelihoodFlag": ("an observation likelihood other than the lognormal", ("LN",)),
    "keyVarLogP": ("a process for the components of a stock", (-1,)),
    "recVarScaleDegree": ("a recruitment variance that depends on the stock", (0,)),
    "fecundityScaling": ("fecundity that is not proportional to weight", (1,)),
    "keyScaleMModel": ("a scale on natural mortality", (0,)),
    "mortalityModelMeanStructure": ("an estimated curve of natural mortality", (-1,)),
    "keyCompRisk": ("a further cause of death", (-1,)),
    "keyLogFmu": ("a mean-reverting F", (-1,)),
    "keyLogFrho": ("a mean-reverting F", (-1,)),
    "keyLogFseason": ("seasonal fishing", (-1,)),
    "seasonTimes": ("seasonal fishing", (0, 1)),
    "isFishingSeason": ("seasonal fishing", (1,)),
    "seasonFirstYear": ("seasonal fishing", ("-Inf",)),
    "seasonFixedEffect": ("seasonal fishing", (0,)),
    **{
        f"keyLogFbound{kind}": ("a bound on F", (-1,))
        for kind in ("_kappa", "_alpha", "_tau", "TAC_kappa", "TAC_alpha")
    },
}
# This only matters where natural mortality is modelled.
_OF_MODELLED_M = {"keyMortalityCovariate": ("a covariate of natural mortality", (-1,))}
# NA leaves any other entry off, but asks SAM to estimate this one.
_ESTIMATED_IF_NA = "fecundityScaling"


def is_known(name: str) -> bool:
    return name in SUPPORTED or name in _UNSUPPORTED or name in _OF_MODELLED_M


def is_on(entry: Entry) -> bool:
    _, off = _UNSUPPORTED.get(entry.name, ("", (0,) if entry.name in SUPPORTED else (-1,)))
    na_is_off = entry.name != _ESTIMATED_IF_NA
    values = ((word, parse_number(word)) for word in entry.words)
    return not all(
        word in off or value in off or (na_is_off and value is not None and math.isnan(value))
        for word, value in values
    )


def refuse_unsupported(entries: Mapping[str, Entry]) -> None:
    """Name each feature that is switched on and not built, once."""
    faults, named = Faults(), set()
    features = {**_UNSUPPORTED, **_OF_MODELLED_M}
    inert = set(_OF_MODELLED_M)
    if "natural_mortality" in modelled_tables(entries):
        # In SAM 0.12.4, 0 gives a modelled M the means by key that it has in earlier versions.
        means = entries.get("mortalityModelMeanStructure")
        inert = {means.name} if means and list(map(parse_number, means.words)) == [0] else set()
    for name, entry in entries.items():
        if not is_known(name) and not is_on(entry):
            note(f"${name} is unknown here and holds no key, so it was not used.")
        if name in SUPPORTED or name in inert or not is_on(entry):
            continue
        with faults.gathering():
            if name not in features:
                meant = nearest(name, SUPPORTED, cutoff=0.85)
                hint = f"; did you mean ${meant}?" if meant else ""
                raise entry.fault(f"is switched on, but it is not supported{hint}")
            if (feature := features[name][0]) not in named:
                named.add(feature)
                state = "is switched on"
                if name == _ESTIMATED_IF_NA and "NA" in entry.words:
                    state = "is NA, which asks SAM to estimate it"
                raise entry.fault(f"{state}, but {feature} is not supported")
    faults.raise_any()


def modelled_tables(entries: Mapping[str, Entry] | None) -> list[str]:
    switches = ((table, (entries or {}).get(names[0])) for table, names in PROCESS_ENTRIES.items())
    return [table for table, entry in switches if entry and is_on(entry)]


def meaning_of(entry: Entry, code: object, meanings: Mapping[Any, Meaning]) -> Meaning:
    if code not in meanings:
        choices = ", ".join(f"{known} ({meaning})" for known, meaning in meanings.items())
        raise entry.fault(f"is {code}, which is not supported; use {choices}")
    return meanings[code]
