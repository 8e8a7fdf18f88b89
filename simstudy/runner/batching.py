"""How a study's fits are divided into batches."""

import math
from collections.abc import Mapping

from simstudy.protocols.estimate import STORED_SERIES
from simstudy.store.layout import Labels
from simstudy.study.design import Design
from simstudy.study.study import Study

_USUAL_BATCH, _MOST_BATCHES, _MOST_BATCH_BYTES = 72, 400, 2**27
_MOST_BATCHES_A_CORE = 4
# Fewer and larger batches are worth this much more wall time.
_SLACK = 1.15
# A stage of a study that grows adds about one part in so many, and must keep the cores busy too.
_PARTS_OF_A_STAGE = 3


def axis_labels(study: Study) -> Labels:
    return {
        **study.kind.axes(study),
        **{name: factor.labels for name, factor in study.design.factors.items()},
        "replicate": range(1, study.settings.replicates + 1),
        "quantity": STORED_SERIES,
        "year": study.years,
        "age": study.stock.ages,
    }


def fit_bytes(study: Study) -> int:
    """The most that one fit adds to the cube, before compression."""
    sizes = {axis: len(labels) for axis, labels in axis_labels(study).items()}
    variables = study.kind.variables.values()
    return sum(8 * math.prod(sizes.get(axis, 20) for axis in it.axes) for it in variables)


def batch_shape(study: Study, cores: int = 1) -> dict[str, int]:
    """Choose batches large enough to keep the files few, but that keep all `cores` busy."""
    if study.settings.batch_size:
        return _shape(study.design, study.settings.batch_size)
    usual = _usual_size(study)
    if cores == 1:
        return _shape(study.design, usual)
    if study.grows:
        cores *= _PARTS_OF_A_STAGE
    shapes = [_shape(study.design, size) for size in range(max(usual, 1), 0, -1)]
    most = max(_MOST_BATCHES, _MOST_BATCHES_A_CORE * cores, batch_count(study, shapes[0]))
    shapes = [shape for shape in shapes if batch_count(study, shape) <= most]
    # The fits of the busiest core.
    spans = [math.ceil(batch_count(study, s) / cores) * math.prod(s.values()) for s in shapes]
    enough = min(cores, batch_count(study, shapes[-1]))
    fitting = [at for at, shape in enumerate(shapes) if batch_count(study, shape) >= enough]
    least = min(spans[at] for at in fitting)
    return next(shapes[at] for at in fitting if spans[at] <= _SLACK * least)


def batch_count(study: Study, shape: Mapping[str, int]) -> int:
    sizes = dict(zip(study.design.factors, study.design.shape, strict=True))
    sizes["replicate"] = study.settings.replicates
    return math.prod(math.ceil(size / shape[dim]) for dim, size in sizes.items())


def has_outgrown(study: Study, shape: Mapping[str, int], cores: int) -> bool:
    """Whether batches that suited an earlier stage would now leave very many files."""
    better = batch_count(study, batch_shape(study, cores))
    return study.grows and batch_count(study, shape) > max(2 * better, _MOST_BATCHES // 4)


def _usual_size(study: Study) -> int:
    cells = math.prod(study.design.shape)
    fits = cells * study.settings.replicates
    at_once = math.ceil(fits / _PARTS_OF_A_STAGE) if study.grows else fits
    size = min(_USUAL_BATCH, math.ceil(at_once / 4))
    # A design of few cells is often one of slow fits, which need finer shares.
    if cells <= 4:
        size = min(size, fits // 24)
    return min(max(size, math.ceil(fits / _MOST_BATCHES)), _MOST_BATCH_BYTES // fit_bytes(study))


def _shape(design: Design, fits: int) -> dict[str, int]:
    """Return a batch shape of about that many fits, with each data set's estimators together."""
    sizes = dict(zip(design.factors, design.shape, strict=True))
    shape = {dim: size for dim, size in sizes.items() if dim not in design.data_factors}
    for dim in reversed(design.data_factors):
        shape[dim] = min(max(fits // math.prod(shape.values()), 1), sizes[dim])
    return shape | {"replicate": max(round(fits / math.prod(shape.values())), 1)}
