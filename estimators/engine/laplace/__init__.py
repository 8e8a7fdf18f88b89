"""The Laplace approximation, and the search for its optimum."""
