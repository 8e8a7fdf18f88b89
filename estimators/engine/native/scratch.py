"""Work arrays that each thread keeps between calls.

A new large array costs a page fault for every 512 values, and is in none of the processor's caches.
"""

import math
import threading

import numpy as np
from numpy.typing import NDArray

from estimators.engine.native.vectors import LANES

# Beyond this, the work done on an array outweighs its making, and keeping it would waste memory.
_MOST_KEPT = 2**22
_of_thread = threading.local()


def scratch(use: str, size: int) -> NDArray[np.floating]:
    """At least `size` values, aligned with the cache lines, which hold whatever was left in them.

    The next call for the same `use` returns the same memory.
    """
    kept = _of_thread.__dict__
    if (array := kept.get(use)) is None or len(array) < size:
        spacious = np.zeros(size + LANES)
        array = spacious[-spacious.ctypes.data // 8 % LANES :]
        if size <= _MOST_KEPT:
            kept[use] = array
    return array


def scratch_table(use: str, *shape: int) -> NDArray[np.floating]:
    size = math.prod(shape)
    return scratch(use, size)[:size].reshape(shape)
