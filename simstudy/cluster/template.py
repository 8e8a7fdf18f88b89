"""What the fork server of `head_start` runs, by importing it. No other process should.

It must start no thread and run nothing of JAX's, since threads do not survive a fork.
"""

import gc
import os
import signal
from contextlib import suppress
from importlib import import_module

from simstudy.cluster.head_start import SAFE_PATH
from simstudy.processes import collect_rarely

# Ctrl-C is for the command, which then ends its workers.
_on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
if os.environ.get(SAFE_PATH) == __name__:
    del os.environ[SAFE_PATH]
_usual_threshold = gc.get_threshold()
collect_rarely()

# The command meets any such fault too, and reports it.
with suppress(Exception):
    from importlib.metadata import entry_points
    from pathlib import Path

    import numpy as np

    from simstudy.plugins.building import NAMING, load_class

    # Or all workers would give the same draws to a plug-in that uses NumPy's global generator.
    os.register_at_fork(after_in_child=np.random.seed)
    # Dask imports pandas to report its version.
    for module in ("pandas", "distributed", "simstudy.runner.task"):
        import_module(module)
    for kind in ("estimator", "truth"):
        load_class(kind, NAMING[kind][1], Path())
    for point in entry_points(group="simstudy.studies"):
        if point.module.startswith("simstudy."):
            point.load()

# A collection would write to every object, and so end the sharing of their memory.
gc.freeze()
# Or the large arrays of many batches would wait to be collected.
gc.set_threshold(*_usual_threshold)
# Or a program that a plug-in starts would ignore Ctrl-C too.
signal.signal(signal.SIGINT, _on_interrupt)
