"""Making every call of a model or a part check the axes that its annotations name."""

from beartype import beartype
from jaxtyping import install_import_hook

PACKAGES = ("parts", "state_space", "sam", "wham", "perreault", "van_beveren", "cohort")


def check_axes():
    """Call it before those packages are imported."""
    install_import_hook([f"estimators.{name}" for name in PACKAGES], "tests.axes.arrays_checked")


def arrays_checked(function):
    """The other annotations are mypy's to check."""
    hints = function.__annotations__.items()
    function.__annotations__ = {name: hint for name, hint in hints if "jaxtyping" in repr(hint)}
    return beartype(function)
