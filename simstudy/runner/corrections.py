"""The methods that give other results now than when a cube of an earlier format was made."""

from collections.abc import Iterator

from simstudy.plugins.building import StudyTable, as_table, plugin_class
from simstudy.study.study import Study

_CENSORED_MODELS = ("van-beveren", "perreault", "sam-censored")


def corrected_methods(study: Study, format_version: int) -> Iterator[str]:
    """Name each method of the study that has been corrected since that format."""
    if format_version >= 4:
        return
    design = study.design

    def is_kind_of(table: StudyTable, name: str) -> bool:
        """A plug-in may be named by its module, or derive from one of ours."""
        own, ours = (plugin_class("estimator", t, study.folder) for t in (table, {"model": name}))
        return issubclass(own, ours)

    estimators = [design.table("estimator", cell) for cell in design.cells()]
    for name in ("sam-unknown-window", "censored-fa"):
        if any(is_kind_of(table, name) for table in estimators):
            yield f"the estimator {name}"
    tables = (design.table("operating_model", cell).get("truth", {}) for cell in design.cells())
    if any(
        each.get("kind") in ("conditional", "posterior-draw")
        and any(is_kind_of(each, name) for name in _CENSORED_MODELS)
        and not each.get("redraw_bounds")
        for each in (as_table("truth", table) for table in tables)
    ):
        yield "the self-test of a censored catch"
    if study.settings.interval_thresholds:
        yield "the bias correction, where an observation's variance depends on its mean,"
