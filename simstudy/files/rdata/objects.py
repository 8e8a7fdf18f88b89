"""An R object as plain data."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from simstudy.arrays import Floats

Kind = Literal["null", "numbers", "strings", "list", "environment", "symbol", "opaque"]

_NA_INTEGER = -(2**31)


@dataclass(eq=False, repr=False, slots=True)
class RObject:
    """`value` is an array, a list of strings or objects, an environment's variables, or a name.

    Functions, calls, byte code and pointers are `opaque`, and keep nothing.
    """

    kind: Kind
    value: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> "RObject":
        return self.attributes.get(name, NULL)

    @property
    def strings(self) -> list[str]:
        """The elements of a character vector, with NA as R prints it. Other objects have none."""
        return ["NA" if s is None else s for s in self.value] if self.kind == "strings" else []

    @property
    def numbers(self) -> Floats:
        """The elements of a logical, integer or double vector, with NaN for NA."""
        if self.kind != "numbers":
            return np.empty(0)
        # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
        with np.errstate(invalid="ignore"):
            is_na = (
                np.isnan(self.value) if self.value.dtype.kind == "f" else self.value == _NA_INTEGER
            )
            return np.where(is_na, np.nan, self.value)

    @property
    def array(self) -> Floats:
        """The numbers in the shape of the attribute `dim`, if that fits them."""
        numbers, dim = self.numbers, self.attribute("dim").numbers
        is_shape = 0 < len(dim) < 8 and ((dim >= 0) & (dim < 2**31) & (np.floor(dim) == dim)).all()
        if numbers.size and is_shape and dim.prod() == numbers.size:
            return numbers.reshape(dim.astype(int), order="F")
        return numbers

    @property
    def classes(self) -> list[str]:
        return self.attribute("class").strings

    def items(self) -> Iterator[tuple[str, "RObject"]]:
        """The elements of a list or an environment. One without a name has an empty one."""
        if self.kind == "environment":
            yield from self.value.items()
        elif self.kind == "list":
            names = self.attribute("names").strings
            for at, element in enumerate(self.value):
                yield names[at] if at < len(names) else "", element

    def __getitem__(self, name: str) -> "RObject":
        """The first element of that name, or NULL."""
        return next((element for each, element in self.items() if each == name), NULL)


NULL = RObject("null")
