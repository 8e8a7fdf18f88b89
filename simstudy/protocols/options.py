"""What any plug-in may say of its options. `simstudy.options` has what their types may do."""

from typing import TYPE_CHECKING, Protocol, runtime_checkable

# `simstudy list` has no need of NumPy.
if TYPE_CHECKING:
    from simstudy.stock.stock import Stock


@runtime_checkable
class WithIdleOptions(Protocol):
    """A plug-in that can tell which of its options have no effect, so that the user is told."""

    def idle_options(self, stock: "Stock") -> dict[str, str]:
        """Return each such option with the reason. A dot in a name leads into a nested table."""
