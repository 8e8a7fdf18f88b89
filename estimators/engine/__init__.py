"""The Laplace approximation for state-space models that are banded over years."""
