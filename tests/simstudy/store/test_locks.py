import errno
import subprocess
import sys
import threading
import time

import pytest

from simstudy.store import output as locks
from simstudy.store.output import Output

fcntl = pytest.importorskip("fcntl")

# Takes the lock as a process on another host, and dies with it.
DEAD_NODE = """
import errno, fcntl, os, socket, sys
def unsupported(*arguments): raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock, socket.gethostname = unsupported, lambda: "another-node"
from simstudy.store import output
output._LEASE_SECONDS = 1.0
with output.Output(sys.argv[1]).lock("batch-0"):
    os._exit(0)
"""


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def no_flock(request, monkeypatch):
    def unsupported(*arguments):
        raise OSError(request.param, "no locks here")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(locks, "_LEASE_SECONDS", 1.0)


@pytest.fixture
def output(tmp_path):
    Output(tmp_path).claim()
    return Output(tmp_path)


def contender(output):
    entered = threading.Event()

    def enter():
        with output.lock("batch-0"):
            entered.set()

    threading.Thread(target=enter, daemon=True).start()
    return entered


def test_without_flock_the_lock_of_a_dead_node_is_reclaimed(no_flock, output):
    subprocess.run([sys.executable, "-c", DEAD_NODE, output.location], check=True)
    assert any(b"another-node" in each.read_bytes() for each in output.path.glob(".simstudy/*"))
    assert contender(output).wait(60)


@pytest.mark.parametrize("no_flock", [errno.ENOSYS], indirect=True)
def test_without_flock_a_living_holder_keeps_its_lock(no_flock, output):
    with output.lock("batch-0"):
        entered = contender(output)
        assert not entered.wait(2.5)
    assert entered.wait(60)


def test_a_wait_for_a_lock_is_announced(output, monkeypatch, capsys):
    monkeypatch.setattr(locks, "_QUIET_SECONDS", 0.05)
    said, deadline = "", time.monotonic() + 60
    with output.lock("batch-0"):
        entered = contender(output)
        while "batch-0, which another run holds" not in (said := said + capsys.readouterr().err):
            assert time.monotonic() < deadline
            time.sleep(0.05)
    assert entered.wait(60)
