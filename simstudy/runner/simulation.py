"""A study's plug-ins, built once in each process, and the two verbs: generate and analyse."""

from functools import cached_property, partial
from typing import Any

from simstudy.arrays import ByYearAge
from simstudy.plugins.assess import not_finite
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.metric import NamedMetric
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.protocols.operating_model import Draw, Replicate, Streams
from simstudy.runner.plugin_folder import PluginFolder
from simstudy.study.design import MAKERS, Cell, canonical
from simstudy.study.metrics import build_metrics
from simstudy.study.study import Study


class Simulation:
    def __init__(self, study: Study) -> None:
        self.study, self._folder = study, PluginFolder(study)
        self._keys: dict[tuple[str, Cell], str] = {}
        self._built: dict[tuple[str, str], Any] = {}
        self._of_truths: dict[str, Draw] = {}
        self._draws: dict[str, Draw] = {}
        self._last_honest: tuple[Any, Replicate] | None = None

    @cached_property
    def metrics(self) -> list[NamedMetric]:
        return build_metrics(self.study.metrics, self._folder.path)

    def key(self, side: str, cell: Cell) -> str:
        """Return a key that is equal for cells with the same table on this side."""
        if (side, cell) not in self._keys:
            self._keys[side, cell] = canonical(self.study.design.table(side, cell))
        return self._keys[side, cell]

    def _plugin(self, side: str, cell: Cell) -> Any:
        key = side, self.key(side, cell)
        if key not in self._built:
            self._built[key] = MAKERS[side](self.study.design.table(side, cell), self._folder.path)
        return self._built[key]

    def _draw(self, cell: Cell) -> Draw:
        if (key := self.key("operating_model", cell)) not in self._draws:
            model = self._plugin("operating_model", cell)
            stock, seed = self.study.stock, self.study.settings.seed
            truth = canonical(self.study.design.table("operating_model", cell).get("truth", {}))
            if truth not in self._of_truths:
                self._of_truths[truth] = model.truth.prepare(stock, seed)
            draw = self._of_truths[truth]
            if not (model.changes or model.sampling):
                draw = partial(self._shared_draw, draw)
            self._draws[key] = model.prepare(stock, seed, draw)
        return self._draws[key]

    def generate(self, cell: Cell, replicate: int) -> Replicate:
        data = self._draw(cell)(Streams(self.study.settings.seed, replicate))
        if fault := not_finite(data.quantities, data.stock):
            raise ValueError(f"the true {fault}")
        data.stock.lock()
        return data

    def _shared_draw(self, draw: Draw, streams: Streams) -> Replicate:
        """Operating models that differ only in their misreporting share one honest replicate."""
        if self._last_honest is None or self._last_honest[0] != (draw, streams):
            self._last_honest = (draw, streams), draw(streams)
        return self._last_honest[1]

    def forget_draw(self) -> None:
        """Make the next data set a new draw, even if it is of the same replicate as the last."""
        self._last_honest = None

    def assessment(self, cell: Cell) -> Assessment:
        return self._plugin("estimator", cell)

    def analyse(self, cell: Cell, data: Replicate, request: Request | None = None) -> Estimate:
        return self.assessment(cell)(data.stock, request or self.study.request)

    def assumed_m(self, cell: Cell, data: Replicate) -> ByYearAge:
        """The natural mortality that the cell's estimator takes the stock to have."""
        return self.assessment(cell).assumptions.with_m(data.stock).natural_mortality
