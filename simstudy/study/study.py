"""A checked study: its settings, its design and its stock."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from simstudy.closed_loop.procedure import LoopSettings
from simstudy.errors import InputError
from simstudy.limits import check_limit
from simstudy.plugins.building import StudyTable
from simstudy.protocols.estimator import Request
from simstudy.stock.stock import Stock
from simstudy.stock.window import Window
from simstudy.study.design import Design, canonical


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The plain keys of a study file."""

    title: str = ""
    description: str = ""
    config: str = ""
    file: Mapping[str, str] = field(default_factory=dict)
    object: str = ""
    closed_years: str | tuple[int, ...] | None = None
    replicates: int = 100
    seed: int = 1
    peels: int = 0
    evaluation_years: Window | None = None
    periods: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    interval_thresholds: tuple[float, ...] = ()
    verdict: bool = False
    batch_size: int | None = None

    def __post_init__(self) -> None:
        least = {"replicates": 1, "seed": 0, "batch_size": 1}
        for name, value in least.items():
            if getattr(self, name) is not None and getattr(self, name) < value:
                raise InputError(f"{name}: must be at least {value}, but is {getattr(self, name)}")
        check_limit("replicates", self.replicates, "replicates")


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """A study that has been read and checked.

    `source` is the bundled name or the path. Plug-in files are looked for in `folder`. `origin`
    holds the keys that would read its stock again from anywhere, and `overrides` the flags that
    would make the same changes to it. `common_years` are those that every estimator's fleets reach.
    """

    name: str
    source: str
    folder: Path
    settings: Settings
    design: Design
    stock: Stock
    origin: Mapping[str, Any]
    plugin_files: Mapping[str, bytes]
    metrics: Mapping[str, StudyTable]
    metric_files: Mapping[str, bytes]
    overrides: tuple[str, ...]
    loop: LoopSettings | None = None
    common_years: range | None = None

    @property
    def years(self) -> range:
        """The stock's years, followed by the managed years of a closed loop."""
        if not self.loop:
            return self.stock.years
        return range(self.stock.years.start, self.loop.managed_years(self.stock).stop)

    @property
    def evaluation_years(self) -> range:
        window = self.settings.evaluation_years
        return window.years(self.stock) if window else self.common_years or self.stock.years

    @property
    def plugin_hashes(self) -> dict[str, str]:
        return {name: hashlib.sha256(text).hexdigest() for name, text in self.plugin_files.items()}

    @property
    def request(self) -> Request:
        return Request(peels=self.settings.peels, thresholds=self.settings.interval_thresholds)

    def resolved(self) -> dict[str, Any]:
        """The study as plain data, in the grammar of a study file."""
        settings, years = self.settings, self.evaluation_years
        factors = self.design.factors
        labelled = {
            name: dict(zip(map(str, f.labels), f.levels, strict=True))
            for name, f in factors.items()
        }
        of_kind = {
            "peels": settings.peels,
            "evaluation_years": {"first_year": years[0], "last_year": years[-1]},
            "periods": settings.periods,
            "interval_thresholds": settings.interval_thresholds,
            "verdict": settings.verdict,
        }
        if self.loop:
            periods = settings.periods or self.loop.periods(self.stock)
            given = {name: each for name, each in vars(self.loop).items() if each is not None}
            of_kind = {"periods": periods, "closed_loop": given}
        document = {
            "title": settings.title or self.name,
            "description": settings.description,
            **self.origin,
            "seed": settings.seed,
            **of_kind,
            **{section: labelled.pop(side) for side, section in self.design.sides.items()},
            "factors": labelled,
            **({"metrics": self.metrics} if self.metrics else {}),
        }
        return json.loads(json.dumps(document, default=lambda each: json.loads(canonical(each))))
