"""The first-order autoregressive process of simulated errors."""

import numpy as np

from simstudy.arrays import Floats


def stationary_ar1(innovations: Floats, rho: Floats | float) -> Floats:
    """An AR(1) with the variance of its `innovations`, along the first axis."""
    series = innovations.copy()
    for year in range(1, len(series)):
        series[year] = rho * series[year - 1] + np.sqrt(np.maximum(1 - rho**2, 0)) * series[year]
    return series
