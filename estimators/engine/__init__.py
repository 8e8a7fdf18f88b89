"""The Laplace approximation for state-space models whose Hessian is banded over years.

In this package, "states" are the random effects, and their "mode" is the result of the inner
optimisation. `theta` holds the parameters, and "nll" is the negative log likelihood.

Each folder imports only those before it: `distributions` and `native`, then `model` and `tape`,
then `derivatives`, `laplace` and `inference`.
"""
