"""How a study's fits are divided into batches, and in which order those are run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.arrays import Floats
from simstudy.protocols.estimate import STORED_SERIES
from simstudy.store.layout import Batch, Labels, Layout
from simstudy.store.shares import is_asked
from simstudy.study.study import Study

_USUAL_BATCH, _MOST_BATCHES, _MOST_BATCH_BYTES = 72, 400, 2**27
_MOST_BATCHES_A_CORE = 4
# Fewer and larger batches are worth this much more wall time.
_SLACK, _SLACK_OF_ROUNDS = 1.15, 1.05
# Writing a batch takes about as long as so many quick fits.
_FITS_IN_A_WRITE = 2
# A stage of a study that grows adds about one part in so many, and must keep the cores busy too.
_PARTS_OF_A_STAGE = 3
_VECTORIZED_REPLICATES, _MOST_VECTORIZED_BYTES = 500, 20_000_000
# Slow cells among quick ones are divided into so many batches, unless those would be too small.
_PARTS_OF_SLOW_WORK, _LEAST_MEAN_BATCH = 16, 24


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
    run = _replicates_at_once(study)
    if study.settings.batch_size:
        return _shape(study, study.settings.batch_size, run)
    usual = _usual_size(study)
    if run:
        usual = max(min(usual, _MOST_VECTORIZED_BYTES // fit_bytes(study)), run * _together(study))
    if cores == 1 and not _is_uneven(study):
        return _shape(study, usual, run)
    shapes = [_shape(study, size, run) for size in range(max(usual, 1), 0, -1)]
    shapes = list({tuple(shape.values()): shape for shape in shapes}.values())
    if cores > 1:
        shapes = _for_cores(study, shapes, cores * (_PARTS_OF_A_STAGE if study.grows else 1))
    return _dividing_slow_work(study, shapes, cores) if _is_uneven(study) else shapes[0]


def _for_cores(study: Study, shapes: list[dict[str, int]], cores: int) -> list[dict[str, int]]:
    """The shapes from the first that keeps the cores busy."""
    counts = [batch_count(study, shape) for shape in shapes]
    # The cores take batches in rounds, and a last round that is not full leaves some idle.
    rounds = [math.ceil(count / cores) for count in counts]
    most = max(math.ceil(_MOST_BATCHES / cores), _MOST_BATCHES_A_CORE, rounds[0])
    allowed = [at for at, count in enumerate(rounds) if count <= most]
    enough = min(cores, counts[allowed[-1]])
    # The time of the busiest core, in fits.
    spans = {
        at: rounds[at] * (math.prod(shapes[at].values()) + _FITS_IN_A_WRITE)
        for at in allowed
        if counts[at] >= enough
    }
    least = min(spans.values())
    return shapes[next(at for at, span in spans.items() if span <= _SLACK_OF_ROUNDS * least) :]


def _dividing_slow_work(study: Study, shapes: list[dict[str, int]], cores: int) -> dict[str, int]:
    """The first shape in which no batch has much of the slow work, or else about the best."""
    asked, weights = study.asked, _weights(study)
    most = max(
        min(_MOST_BATCHES, int(asked.sum()) // _LEAST_MEAN_BATCH),
        _MOST_BATCHES_A_CORE * cores,
        batch_count(study, shapes[0]),
    )
    shapes = [shape for shape in shapes if batch_count(study, shape) <= most]
    heaviest = [
        _by_block(np.add, weights * np.minimum(asked, shape["replicate"]), study, shape).max()
        for shape in shapes
    ]
    fair = (weights * asked).sum() / max(_PARTS_OF_SLOW_WORK, cores)
    enough = _SLACK * max(fair, min(heaviest))
    return next(shape for shape, work in zip(shapes, heaviest, strict=True) if work <= enough)


def _is_uneven(study: Study) -> bool:
    """Whether some cells may be known to take far longer than others."""
    return bool(study.replicate_shares) or study.kind.has_vectorized_cells(study)


def _weights(study: Study) -> Floats:
    """A guess at the time of each cell's records, in which those made at once take none.

    A level is taken to have fewer replicates in proportion to its cost.
    """
    weights = 1 / np.maximum(study.cell_shares, 1 / study.settings.replicates)
    if study.kind.has_vectorized_cells(study):
        simulation = study.kind.simulation(study)
        for cell in filter(simulation.is_vectorized, study.design.cells()):
            weights[cell] = 0
    return weights


def _by_block(
    gather: np.ufunc, of_cells: NDArray[Any], study: Study, shape: Mapping[str, int]
) -> NDArray[Any]:
    """Gather the values of the cells that are in the same batches."""
    for axis, dim in enumerate(study.design.factors):
        of_cells = gather.reduceat(of_cells, range(0, of_cells.shape[axis], shape[dim]), axis)
    return of_cells


def batch_count(study: Study, shape: Mapping[str, int]) -> int:
    """How many batches of that shape hold replicates that are asked for."""
    asked = _by_block(np.maximum, study.asked, study, shape)
    return int(np.ceil(asked / shape["replicate"]).sum())


def scheduled(study: Study, layout: Layout, shard: Sequence[int] = (1, 1)) -> list[Batch]:
    """A shard's batches, with the slowest first. They are dealt to the shards in that order.

    It depends on nothing that is stored, so shards agree on it whenever they start.
    """
    batches = list(layout.batches(study.settings.replicates))
    if _is_uneven(study):
        asked, weights = study.asked, _weights(study)

        def work(batch: Batch) -> tuple[float, int]:
            counts = is_asked(asked, batch.region).sum(axis=-1)
            *cells, _ = batch.region.values()
            return float((weights[tuple(cells)] * counts).sum()), int(counts.sum())

        batches.sort(key=work, reverse=True)
    return batches[shard[0] - 1 :: shard[1]]


def has_outgrown(study: Study, shape: Mapping[str, int], cores: int) -> bool:
    """Whether batches that suited fewer replicates would now leave many files, or small calls."""
    better = batch_shape(study, cores)
    count, enough = batch_count(study, shape), 2 * batch_count(study, better)
    if study.kind.has_vectorized_cells(study):
        return count > enough or 2 * shape["replicate"] < better["replicate"]
    return study.grows and count > max(enough, _MOST_BATCHES // 4)


def _together(study: Study) -> int:
    """The cells that share a data set, and so are always in the same batch."""
    design = study.design
    return math.prod(len(it) for n, it in design.levels.items() if n not in design.data_factors)


def _replicates_at_once(study: Study) -> int:
    """How many replicates of a vectorized cell a batch should have, or 0 if there is none."""
    if not study.kind.has_vectorized_cells(study):
        return 0
    room = _MOST_VECTORIZED_BYTES // (fit_bytes(study) * _together(study))
    return max(min(_VECTORIZED_REPLICATES, room, study.settings.replicates), 1)


def _usual_size(study: Study) -> int:
    cells = math.prod(study.design.shape)
    fits = cells * study.settings.replicates
    at_once = math.ceil(fits / _PARTS_OF_A_STAGE) if study.grows else fits
    size = min(_USUAL_BATCH, math.ceil(at_once / 4))
    # A design of few cells is often one of slow fits, which need finer shares.
    if cells <= 4:
        size = min(size, fits // 24)
    return min(max(size, math.ceil(fits / _MOST_BATCHES)), _MOST_BATCH_BYTES // fit_bytes(study))


def _shape(study: Study, fits: int, run: int) -> dict[str, int]:
    """Return a batch shape of about that many fits, with each data set's estimators together.

    It has further cells only when each has a `run` of replicates.
    """
    design, replicates = study.design, study.settings.replicates
    sizes = dict(zip(design.factors, design.shape, strict=True))
    shape = {dim: size for dim, size in sizes.items() if dim not in design.data_factors}
    for dim in reversed(design.data_factors):
        shape[dim] = min(max(fits // max(run, 1) // math.prod(shape.values()), 1), sizes[dim])
    count = max(round(fits / math.prod(shape.values())), 1)
    if run:
        # Equal parts, so that no call is left with a few replicates.
        count = math.ceil(replicates / math.ceil(replicates / min(count, run)))
    return shape | {"replicate": count}
