import pytest
from hypothesis import settings

from simstudy.processes import favour_one_core

favour_one_core()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def threads():
    """A Dask client in this process, which starts in a fraction of the time that workers take."""
    from distributed import Client

    options = {
        "dashboard_address": None,
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "set_as_default": False,
    }
    with Client(processes=False, n_workers=1, threads_per_worker=2, **options) as client:
        yield client
