"""Running a study of any kind, in batches on Dask workers.

Before anything is added to a cube, the workers repeat a few of its fits. `tolerances` says what
counts as a difference, and `changed_code` which plug-in is to blame. Only then does `preparation`
make or grow the cube. Each `task` locks one batch, makes its records, scores them and writes them.
"""
