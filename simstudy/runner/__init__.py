"""Running a study: batches of fits on Dask workers."""
