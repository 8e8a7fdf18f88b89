"""The `[precision]` table of a study file: the Monte Carlo errors wanted, and the ceiling."""

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from simstudy.errors import Faults, InputError, listed, unknown
from simstudy.limits import check_limit
from simstudy.options import convert, option_types

LEAST_REPLICATES = 50
"""No standard error from fewer scores counts. `benchmarks/stopping.py` shows why."""


class SummaryRow(NamedTuple):
    """What tells one of a cell's rows of the summary from the others."""

    metric: str
    quantity: str = ""
    period: str = "all"
    interval: str = "marginal"


@dataclass(frozen=True, kw_only=True)
class Target:
    """The greatest `mcse` wanted in some rows of the summary. A label that is None matches all."""

    metric: str
    quantity: str | None = None
    period: str | None = None
    interval: str | None = None
    mcse: float

    def __post_init__(self) -> None:
        if not 0 < self.mcse < math.inf:
            raise InputError(f"mcse: must be a number above zero, but is {self.mcse:g}")

    @property
    def labels(self) -> dict[str, str]:
        """The labels that it states, by the summary's column."""
        given = {column: getattr(self, column) for column in SummaryRow._fields}
        return {column: label for column, label in given.items() if label is not None}

    @property
    def name(self) -> str:
        name = f"{self.metric} of {self.quantity}" if self.quantity else self.metric
        further = [f"{key} {self.labels[key]}" for key in self.labels if key not in _NAMING]
        return f"{name} ({', '.join(further)})" if further else name

    def check(self, rows: Collection[SummaryRow]) -> None:
        """Refuse a label that none of the summary's `rows` has."""
        for column, label in self.labels.items():
            known = {getattr(row, column) for row in rows}
            if known == {""} and label:
                raise InputError(f"{column}: the metric {self.metric} has none, so leave it out")
            if label not in known:
                raise InputError(f"{column}: {unknown(column, label, known - {''})}")
            rows = [row for row in rows if getattr(row, column) == label]
        if len(quantities := sorted({row.quantity for row in rows})) > 1:
            raise InputError(
                f"quantity: it is needed, because the metric {self.metric} has {listed(quantities)}"
            )


_NAMING = ("metric", "quantity")


@dataclass(frozen=True, kw_only=True)
class Precision:
    """A study's `targets`, for which a run may grow up to `max_replicates`."""

    targets: tuple[Target, ...]
    max_replicates: int

    def check(self, rows: Collection[SummaryRow]) -> None:
        faults = Faults()
        for number, target in enumerate(self.targets, start=1):
            with faults.gathering(_place(number, len(self.targets))):
                target.check(rows)
        faults.raise_any()

    def as_attribute(self) -> str:
        targets = [{**target.labels, "mcse": target.mcse} for target in self.targets]
        return json.dumps(asdict(self) | {"targets": targets})


def _place(number: int, count: int) -> str:
    return f"[precision], target {number}" if count > 1 else "[precision]"


def read_precision(table: Any) -> Precision:
    """Read a table that is itself one target, or that lists its `targets`."""
    if not isinstance(table, Mapping):
        raise InputError(
            "precision must be one [precision] table; several targets are its "
            "[[precision.targets]] tables"
        )
    faults, of_target = Faults(), option_types(Target)
    with faults.gathering("[precision]"):
        known = {*of_target, *option_types(Precision)}
        if strays := sorted(table.keys() - known):
            raise InputError(*(unknown("key", key, known) for key in strays))
        single = {key: value for key, value in table.items() if key in of_target}
        if single and "targets" in table:
            raise InputError(f"with [[precision.targets]], {listed(single)} must be in each target")
        tables = table.get("targets", [single])
        if not (isinstance(tables, list) and tables):
            raise InputError("targets: expected one or more [[precision.targets]] tables")
    faults.raise_any()
    targets = []
    for number, of_one in enumerate(tables, start=1):
        with faults.gathering(_place(number, len(tables))):
            targets.append(convert(of_one, Target))
    with faults.gathering("[precision]: max_replicates"):
        if "max_replicates" not in table:
            raise InputError("it is needed, as the most replicates that the run may grow to")
        if (ceiling := convert(table["max_replicates"], int)) < 1:
            raise InputError(f"must be at least 1, but is {ceiling}")
    faults.raise_any()
    check_limit("replicates", ceiling, "[precision]: max_replicates")
    return Precision(targets=tuple(targets), max_replicates=ceiling)


def stored_precision(attributes: Mapping[str, Any]) -> Precision | None:
    """The precision that a cube's study asked for when it was last run, if any."""
    if "precision" not in attributes:
        return None
    return read_precision(json.loads(attributes["precision"]))
