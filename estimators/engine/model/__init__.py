"""What a model declares, its parameters, and their layout as flat arrays."""
