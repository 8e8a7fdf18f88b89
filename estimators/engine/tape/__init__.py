"""A year's density as a tape of scalar operations, which is differentiated and run over all years.

JAX traces the model, but XLA takes many seconds to compile its derivatives for each shape of data.
A tape takes a fraction of that, serves any number of years, and holds only the derivatives that are
not zero.
"""
