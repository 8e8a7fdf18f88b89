"""A year's density as a tape of scalar operations, which is differentiated and run over all years.

JAX traces the model, but XLA takes many seconds to compile its derivatives for each shape of data,
and most of those are zero. A tape instead lists one year's operations on single numbers. For a step
of a random walk from a to b, and a Poisson count of 3 with the log mean b,

    f = ½ (b − a)² + exp(b) − 3 b      is      d = b − a,  e = exp(b),  f = ½ d d + e − 3 b

The chain rule adds its derivatives to the same list, where they reuse what is there:

    ∂f/∂a = −d      ∂f/∂b = d + e − 3      ∂²f/∂a² = 1      ∂²f/∂a∂b = −1      ∂²f/∂b² = 1 + e

So they can be differentiated again, and one that is zero never appears: of the third derivatives
only ∂³f/∂b³ = e is left. Every year has the same list, so it runs once, on vectors of years.

`recording` writes a JAX function on a `graph`, which simplifies and differentiates it. `program`
turns the nodes that are wanted into instructions, and the `interpreter` runs those.
"""
