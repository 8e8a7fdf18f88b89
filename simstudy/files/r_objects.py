"""The objects that an R file holds, each under the name by which R would reach it.

FLR's objects are S4, so their slots are attributes. A message about one names its place as R
would: `NSH.RData, NSH@catch.n`.
"""

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from simstudy.errors import InputError, listed
from simstudy.files.rdata import RObject, unpacked

R_FILES = (".rdata", ".rds", ".rda")
_DEEPEST, _MOST_FOUND = 3, 1000


@dataclass(frozen=True)
class Held:
    """An object of the file at `path`, or a part of one. `name` is R's expression for it."""

    path: Path
    name: str
    value: RObject

    @property
    def place(self) -> str:
        return f"{self.path}, {self.name}"

    @property
    def r_class(self) -> str:
        return "".join(self.value.classes[:1])

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def has(self, slot: str) -> bool:
        return slot in self.value.attributes

    def slot(self, name: str) -> "Held":
        part = Held(self.path, f"{self.name}@{printable(name)}", self.value.attribute(name))
        if not self.has(name):
            raise part.fault("the slot is missing, so the object is damaged or incomplete")
        return part

    def elements(self) -> Iterator[tuple[str, "Held"]]:
        """The elements of a list, each after its label, which may be empty."""
        labels = [label for label, _ in self.value.items()]
        are_distinct = len(set(labels)) == len(labels)
        for number, (label, element) in enumerate(self.value.items(), start=1):
            # A comma parts the names that --object is given.
            is_usable = label and are_distinct and label.isprintable() and "," not in label
            name = self.name + (f"${label}" if is_usable else f"[[{number}]]")
            yield label, Held(self.path, name.removeprefix("$"), element)

    def named_numbers(self) -> dict[str, float]:
        names, numbers = self.value.attribute("names").strings, self.value.numbers.tolist()
        if not numbers or len(names) != len(numbers):
            raise self.fault("it must hold numbers, each with a name")
        return dict(zip(names, numbers, strict=True))


def printable(text: str) -> str:
    """The text on one line, without any character that could steer a terminal."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def found_in(
    path: Path, objects: Mapping[str, RObject], is_wanted: Callable[[RObject], bool]
) -> list[Held]:
    """The wanted objects, in lists too. That of an `.rds` file is named after the file."""

    def search(held: Held, depth: int) -> Iterator[Held]:
        if is_wanted(held.value):
            yield Held(path, held.name or path.stem, held.value)
        elif depth and held.value.kind == "list":
            for _, element in held.elements():
                yield from search(element, depth - 1)

    tops = (Held(path, printable(name), value) for name, value in objects.items())
    return list(islice((held for top in tops for held in search(top, _DEEPEST)), _MOST_FOUND))


def what_is_held(objects: Mapping[str, RObject]) -> str:
    """A clause that lists a file's objects, to follow one that says what it lacks."""
    words = (printable(" ".join([name, *value.classes[:1]])) for name, value in objects.items())
    held = listed(filter(None, words))
    return f"; it holds {held}" if held else ""


def as_words(value: RObject) -> list[list[str]]:
    """A vector, a factor or a matrix as the rows of words that a `model.cfg` would have."""
    if value.kind == "strings":
        return [list(map(printable, value.strings))]
    if levels := dict(enumerate(value.attribute("levels").strings, start=1)):
        return [[printable(levels.get(code, "NA")) for code in value.numbers.tolist()]]
    table = value.array if value.array.ndim == 2 else value.numbers[None]
    return [list(map(as_word, row)) for row in table.tolist() if row]


def as_word(number: float) -> str:
    if not math.isfinite(number):
        return "NA" if math.isnan(number) else "Inf" if number > 0 else "-Inf"
    return str(int(number)) if number.is_integer() else repr(number)


def is_r_file(path: Path) -> bool:
    """Whether a file is R's, by its name or by how it begins."""
    if path.suffix.lower() in R_FILES:
        return True
    if not os.path.isfile(path):  # noqa: PTH113 (never raises)
        return False
    with suppress(InputError):
        return bool(re.match(rb"(RD[XAB]\d\n)?[XB]\n[\0-\3]", unpacked(path, 16)))
    return False
