"""Functions of a model that XLA compiles on first use."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from estimators.engine.cache import compiled
from estimators.engine.layout import Layout
from estimators.engine.outside_code import identified


class XlaFunctions:
    """Compiles functions that take the `owner` first. The layout must determine all it holds."""

    def __init__(self, owner: Any, layout: Layout, hot: Collection[Callable] = ()) -> None:
        self._owner, self._layout, self._hot = owner, layout, hot
        self._executables: dict[tuple, Any] = {}

    def __call__(
        self, function: Callable[..., Any], *arguments: Any, variant: Sequence[str] = ()
    ) -> Any:
        """Run `function(owner, *arguments)` compiled, and return NumPy arrays.

        Calls whose arguments differ in structure must name different variants.
        """
        key = function, *variant
        if key not in self._executables:

            def bound(*traced: Any) -> Any:
                return function(self._owner, *traced)

            identity = key, type(self._owner), identified(self._layout)
            self._executables[key] = compiled(bound, identity, arguments, function in self._hot)
        result = self._executables[key](*arguments)
        return np.asarray(result) if isinstance(result, Array) else jax.tree.map(np.asarray, result)
