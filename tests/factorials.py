"""Made-up results with known effects, and a check that a figure can be read."""

from collections import Counter
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg

from simstudy.factorial.responses import Response
from simstudy.factorial.results import FactorialResults
from simstudy.fits.kept_scores import KeptScores, mean
from simstudy.fits.kind import Fits
from simstudy.store.layout import Layout
from simstudy.study.precision import SummaryRow


def made_up(scores, labels=None, worlds=(), summarize=mean, ideal=0.0, ignoring=(), **facts):
    """Results of one metric, whose `scores` have an axis for each factor and for the replicate.

    The `worlds` are the further factors of the operating models. The estimators use the others,
    unless they are among those `ignoring` them.
    """
    names = ["operating_model", "estimator", *"cdefg"]
    labels = labels or {
        name: [f"{name[0]}{at}" for at in range(size)]
        for name, size in zip(names, scores.shape[:-1], strict=False)
    }
    factors, labels = tuple(labels), {**labels, "replicate": list(range(scores.shape[-1]))}
    kept = KeptScores(Layout(labels=labels, factors=factors, data_factors=(), chunks={}, schema={}))
    kept.add(scores, dict.fromkeys(labels, slice(None)))
    options = {name: {"factor": name} for name in factors[2:] if name not in worlds}
    response = Response(
        key=SummaryRow("score"),
        ideal=ideal,
        estimate=partial(kept.estimate, summarize),
        has_score=kept.has_score,
        failed=np.isnan(scores).sum(axis=-1),
        is_main=True,
        decides=True,
        **{"label": "Score (%)", **facts},
    )
    estimators = {name: {} if name in ignoring else options for name in labels["estimator"]}
    return FactorialResults(
        kind=Fits(),
        study={"estimators": estimators, "factors": {}},
        labels=labels,
        factors=factors,
        counts=Counter(),
        summary=pd.DataFrame(columns=[*factors, "metric", "quantity"]),
        responses=[response],
        world_factors=("operating_model", *worlds),
    )


def noise(seed, *shape, common=1.0):
    """Normal errors, with a part that all the cells of a replicate share."""
    rng = np.random.default_rng(seed)
    # Rounded as they are kept, so that a plain version can agree to the last digits.
    return (common * rng.normal(size=shape[-1]) + rng.normal(size=shape)).astype("f4").astype(float)


def assert_legible(figure, screen=(11.5, 7.0)):
    """No label is cut off or lies on another, and the figure fits a screen of so many inches."""
    assert (figure.get_size_inches() <= screen).all(), figure.get_size_inches()
    FigureCanvasAgg(figure).draw()
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for ax in figure.axes:
        texts += [ax.title, ax._left_title, *(text for text in ax.texts if text.get_in_layout())]
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            low, high = sorted(axis.get_view_interval())
            ticks = (tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high)
            texts += [axis.label, *(text for tick in ticks for text in (tick.label1, tick.label2))]
    boxes = [
        (text.get_text(), text.get_window_extent().padded(-1))
        for text in texts
        if text.get_visible() and text.get_text()
    ]
    assert boxes
    for words, box in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), words
    for (words, box), (other_words, other) in combinations(boxes, 2):
        assert not box.overlaps(other), (words, other_words)
