import pytest
from hypothesis import settings

from estimators.engine.native import notice
from simstudy.cli.main import main
from simstudy.processes import favour_one_core
from tests.axes import check_axes

favour_one_core()
check_axes()
# Or what a test reads from standard error would depend on the tests that ran before it.
notice.PATIENCE_SECONDS = 600
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def call(capsys):
    """A command in this process: its exit status, standard output and standard error."""

    def call(*arguments):
        status = main([str(each) for each in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def threads():
    """A Dask client in this process, which starts in a fraction of the time that workers take."""
    from distributed import Client

    options = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "set_as_default": False,
    }
    with Client(processes=False, n_workers=1, threads_per_worker=2, **options) as client:
        yield client
