"""A function of a few small arrays as a program of a tape.

A call of XLA's is handed to another thread, and that takes longer than one year of a model does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from estimators.engine.native.cache import kept_tape
from estimators.engine.tape.graph import Graph, Unrecordable
from estimators.engine.tape.program import Outputs, Program, read_row
from estimators.engine.tape.recording import record


@dataclass(frozen=True, eq=False)
class TapedCall:
    """The program reads all the arguments as one flat array, and writes the results as another."""

    program: Program
    tree: Any
    results: list[tuple[slice, tuple[int, ...]]]

    def __call__(self, *arguments: Any) -> Any:
        output = self.program(1, np.concatenate(jax.tree.leaves(arguments), None, dtype=float))
        return self.tree.unflatten([output[at].reshape(shape) for at, shape in self.results])


def taped_call(
    function: Callable[..., Any], structure: Any, examples: Sequence[Any]
) -> TapedCall | None:
    """Record the function for arguments like the `examples`, or return None if no tape holds it.

    Our own source and `structure` must determine everything that the function closes over.
    """
    leaves, tree = jax.tree.flatten(examples)

    def make() -> TapedCall | None:
        graph = Graph()
        inputs = np.array([read_row(graph, 0, at) for at in range(sum(map(np.size, leaves)))])
        arguments = [inputs[at].reshape(shape) for at, shape in _places(leaves)]
        try:
            results, of_results = jax.tree.flatten(
                record(graph, function, *jax.tree.unflatten(tree, arguments))
            )
        except Unrecordable:
            return None
        outputs = Outputs(graph, len(nodes := np.concatenate(results, None).tolist()))
        for row, node in enumerate(nodes):
            outputs.to_row(int(node), row)
        return TapedCall(outputs.program(), of_results, _places(results))

    return kept_tape((structure, str(tree), list(map(np.shape, leaves))), make)


def _places(arrays: Sequence[Any]) -> list[tuple[slice, tuple[int, ...]]]:
    """Where each array lies when all are flattened into one, and its shape."""
    ends = np.cumsum(list(map(np.size, arrays))).tolist()
    return list(zip(map(slice, [0, *ends], ends), map(np.shape, arrays), strict=True))
