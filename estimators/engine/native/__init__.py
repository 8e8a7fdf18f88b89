"""Running on the processor: Numba's loops, XLA, and the cache of compiled code."""
