"""The distributions in which a model states its transitions and observations."""
