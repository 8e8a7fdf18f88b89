"""The derivatives of a model's joint density, from its tape or from JAX."""
