"""Simulation studies of fish stock assessments when catch is misreported."""

__version__ = "0.1.0"
