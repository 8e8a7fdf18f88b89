"""What any plug-in may say of its options, and what the type of an option may do."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, runtime_checkable

# `simstudy list` has no need of NumPy.
if TYPE_CHECKING:
    from simstudy.stock.stock import Stock


@runtime_checkable
class WithIdleOptions(Protocol):
    """A plug-in that can tell which of its options have no effect, so that the user is told."""

    def idle_options(self, stock: "Stock") -> dict[str, str]:
        """Return each such option with the reason. A dot in a name leads into a nested table."""


@runtime_checkable
class WithExclusiveOptions(Protocol):
    """A plug-in with pairs of options that say the same thing, so that only one may be given."""

    exclusive_options: ClassVar[Sequence[tuple[str, str]]]


@runtime_checkable
class ReadsOption(Protocol):
    """The type of an option that makes its own value from what a study file holds."""

    @staticmethod
    def from_option(value: Any) -> Any:
        """Return the option's value, or raise `InputError`."""


@runtime_checkable
class StatesOption(Protocol):
    """An option's default that can say how a study file would state it."""

    def as_option(self) -> Any: ...


@runtime_checkable
class Listable(Protocol):
    """An array or a number of NumPy or pandas, which may be given in place of plain data."""

    def tolist(self) -> Any: ...
