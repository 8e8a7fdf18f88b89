"""The `$name` entries of a `model.cfg`, and what their codes mean."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from simstudy.errors import Faults, InputError, nearest
from simstudy.files.numbers import parse_number
from simstudy.files.text import read_text
from simstudy.stock.configuration import (
    NO_KEY,
    Biomass,
    ErrorCorrelation,
    FCorrelation,
    Keys,
    Recruitment,
)

F_CORRELATIONS: dict[int, FCorrelation] = {0: "independent", 1: "compound-symmetry", 2: "ar1"}
RECRUITMENTS: dict[int, Recruitment] = {
    0: "random-walk",
    1: "ricker",
    2: "beverton-holt",
    3: "constant",
}
BIOMASSES: dict[int, Biomass] = {0: "ssb", 1: "catch", 2: "fishable", 5: "total"}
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
_SUPPORTED = {
    *FLEET_KEYS,
    *("minAge", "maxAge", "maxAgePlusGroup", "fbarRange"),
    *("keyLogFsta", "corFlag", "keyVarF", "keyVarLogN", "obsCorStruct", "keyBiomassTreat"),
    *("stockRecruitmentModelCode", "constRecBreaks"),
    *("noScaledYears", "keyScaledYears", "keyParScaledYA"),
    *("fracMixF", "fracMixN", "fracMixObs"),
}
# Unsupported switches, and the value that leaves each off.
_OFF = {
    "obsLikelihoodFlag": "LN",
    "fixVarToWeight": "0",
    "stockWeightModel": "0",
    "catchWeightModel": "0",
    "matureModel": "0",
    "mortalityModel": "0",
    "logNMeanAssumption": "0",
    "initState": "0",
    "recruitmentAutocorrelation": "0",
}
# These only matter under a switch or a recruitment code that is refused.
_INERT = {
    *("keyStockWeightMean", "keyStockWeightObsVar", "keyCatchWeightMean", "keyCatchWeightObsVar"),
    *("keyMatureMean", "keyMortalityMean", "keyMortalityObsVar", "hockeyStickCurve"),
}


@dataclass
class Entry:
    name: str
    path: Path
    line: int
    rows: list[list[str]] = field(default_factory=list)
    row_lines: list[int] = field(default_factory=list)

    def fault(self, cause: str, row: int | None = None) -> InputError:
        line = self.line if row is None else self.row_lines[row]
        return InputError(f"{self.path}, line {line}: ${self.name} {cause}")

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row]

    def numbers(self, *counts: int) -> list[float]:
        """All the values, whose number must be one of `counts`, if any are given."""
        values = [self._number(word, at) for at, row in enumerate(self.rows) for word in row]
        if counts and len(values) not in counts:
            expected = " or ".join(map(str, sorted(set(counts))))
            raise self.fault(f"has {len(values)} values, but needs {expected}")
        return values

    def integers(self, *counts: int) -> Keys:
        return tuple(self._key(value, None) for value in self.numbers(*counts))

    def matrix(self, height: int, width: int, row_meaning: str) -> list[Keys]:
        if len(self.rows) != height:
            raise self.fault(f"has {len(self.rows)} rows, but needs {height}: one {row_meaning}")
        for at, row in enumerate(self.rows):
            if len(row) != width:
                raise self.fault(f"has {len(row)} values in this row, but needs {width}", at)
        return [
            tuple(self._key(self._number(word, at), at) for word in row)
            for at, row in enumerate(self.rows)
        ]

    def _number(self, word: str, row: int) -> float:
        value = parse_number(word)
        if value is None:
            raise self.fault(f"holds {word[:30]!r}, which is no number", row)
        return value

    def _key(self, value: float, row: int | None) -> int:
        if math.isnan(value) or value < 0:
            return NO_KEY
        if not value.is_integer() or value > 1e6:
            raise self.fault(f"holds {value:g}, where a small whole number belongs", row)
        return int(value)


def read_entries(path: Path, faults: Faults) -> dict[str, Entry]:
    """The supported entries. Any other that is switched on is a fault."""
    entries: dict[str, Entry] = {}
    entry = None
    for number, raw in enumerate(read_text(path).split("\n"), start=1):
        words = re.sub(r"""["',;]""", " ", raw.split("#")[0]).split()
        if words and words[0].startswith("$"):
            entry = Entry(words.pop(0)[1:], path, number)
            if entry.name in entries:
                faults.add(f"{path}, line {number}: ${entry.name} appears twice")
            entries[entry.name] = entry
        if words and entry is None:
            raise InputError(f"{path}, line {number}: expected a comment or a $name entry")
        if words and entry is not None:
            entry.rows.append(words)
            entry.row_lines.append(number)
    if not entries:
        raise InputError(f"{path}, line 1: the file holds no $name entry")
    for name in sorted(entries.keys() - _SUPPORTED - _INERT):
        with faults.gathering():
            _refuse_if_on(entries[name])
    return entries


def _refuse_if_on(entry: Entry) -> None:
    off = _OFF.get(entry.name, "-1")
    if all(re.fullmatch(rf"NA|{off}(\.0*)?", word) for word in entry.words):
        return
    meant = None if entry.name in _OFF else nearest(entry.name, _SUPPORTED, cutoff=0.85)
    hint = f"; did you mean ${meant}?" if meant else ""
    raise entry.fault(f"is switched on, but it is not supported{hint}")
