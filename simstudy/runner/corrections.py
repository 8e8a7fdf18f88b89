"""The methods that give other results now than when a cube of an earlier format was made."""

from collections.abc import Iterator

from simstudy.plugins.building import as_table
from simstudy.study.study import Study

_CENSORED_MODELS = ("van-beveren", "perreault", "sam-censored")


def corrected_methods(study: Study, format_version: int) -> Iterator[str]:
    """In words, those that the study uses."""
    if format_version >= 4:
        return
    design = study.design
    models = [design.table("estimator", cell).get("model") for cell in design.cells()]
    yield from (f"the estimator {n}" for n in ("sam-unknown-window", "censored-fa") if n in models)
    tables = (design.table("operating_model", cell).get("truth", {}) for cell in design.cells())
    if any(
        each.get("kind") in ("conditional", "posterior-draw")
        and each.get("model") in _CENSORED_MODELS
        and not each.get("redraw_bounds")
        for each in (as_table("truth", table) for table in tables)
    ):
        yield "the self-test of a censored catch"
    if study.settings.interval_thresholds:
        yield "the bias correction, where an observation's variance depends on its mean,"
