"""Dask workers on this machine or on a batch system, and the guard over them. It knows no study."""
