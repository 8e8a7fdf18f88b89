"""Options that are given, but that other options leave without effect."""

from collections.abc import Mapping
from typing import Any

from simstudy.remarks import warn
from simstudy.stock.stock import Stock


def idle_options(plugin: Any, table: Any, stock: Stock, prefix: str = "") -> dict[str, str]:
    """Return the options in `table` that have no effect on the plug-in, each with the reason.

    A dot in an option's name leads into a nested table.
    """
    idle = plugin.idle_options(stock) if hasattr(plugin, "idle_options") else {}
    return {prefix + name: why for name, why in idle.items() if value_at(table, name) is not None}


def value_at(table: Any, path: str) -> Any:
    for key in path.split("."):
        table = table.get(key) if isinstance(table, Mapping) else None
    return table


def warn_of_idle(idle: Mapping[str, str], place: str = "") -> None:
    for name, why in idle.items():
        warn(f"{place}{name} has no effect, because {why}")
