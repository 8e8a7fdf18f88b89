import errno
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import platformdirs
import pytest
from platformdirs.macos import MacOS

from estimators.engine.native import cache
from estimators.engine.native.cache import compiled
from estimators.engine.native.xla import float64


class Counted:
    def __init__(self):
        self.traces = 0

    def run(self, factor=2.0, size=3):
        def function(x):
            self.traces += 1
            return factor * x

        with float64():
            return np.asarray(
                compiled(function, factor, (np.ones(size),), hot=False)(np.ones(size))
            )


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SIMSTUDY_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_an_entry_is_traced_once_and_keyed_by_structure_and_shape(folder):
    counted = Counted()
    assert [counted.run()[0], counted.run()[0], counted.traces] == [2, 2, 1]
    assert [counted.run(factor=3.0)[0], len(counted.run(size=4)), counted.traces] == [3, 4, 3]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:40] + b"x" + b[41:]]
)
def test_a_damaged_entry_is_rebuilt(folder, damage):
    counted = Counted()
    counted.run()
    (entry,) = folder.glob("*.xla")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [counted.run()[0], counted.run()[0], counted.traces] == [2, 2, 2]


def test_a_tape_is_made_once_unless_its_entry_is_damaged_and_so_is_the_lack_of_one(folder):
    made = []

    def kept():
        return cache.kept_tape("a model", lambda: made.append(1))

    assert [kept(), kept(), len(made)] == [None, None, 1]
    (entry,) = folder.glob("*.tape")
    entry.write_bytes(entry.read_bytes()[:-1])
    assert [kept(), kept(), len(made)] == [None, None, 2]


def test_a_cache_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("a file stands where the folder should be")
    assert Counted().run()[0] == 2


def test_concurrent_callers_compile_once(folder):
    counted = Counted()
    with ThreadPoolExecutor(3) as pool:
        assert [each[0] for each in pool.map(lambda _: counted.run(), range(3))] == [2, 2, 2]
    assert counted.traces == 1


def test_the_entries_used_longest_ago_make_way_and_other_files_stay(folder, monkeypatch):
    counted = Counted()
    for factor in (2.0, 3.0):
        counted.run(factor)
    (folder / "notes.xla").write_bytes(bytes(10**6))
    for path in folder.glob("*.xla"):
        os.utime(path, (0, 0))
    size = min(path.stat().st_size for path in folder.glob("*.xla"))
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * size)
    for factor in (2.0, 4.0, 2.0, 4.0):
        counted.run(factor)
    assert (counted.traces, len(list(folder.glob("*.xla")))) == (3, 3)
    assert (folder / "notes.xla").exists()


def test_the_default_folder_is_the_platforms_own(monkeypatch):
    monkeypatch.delenv("SIMSTUDY_CACHE", raising=False)
    monkeypatch.setattr(platformdirs, "PlatformDirs", MacOS)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert cache.cache_folder().parts[-3:] == ("Library", "Caches", "simstudy")


def test_a_file_system_without_locks_leaves_no_marker_to_wait_for(folder, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    markers = []
    compile_for_cpu = cache.compile_for_cpu

    def watched(*arguments):
        markers.extend(path.read_bytes() for path in folder.glob("*.lock"))
        return compile_for_cpu(*arguments)

    monkeypatch.setattr(cache, "compile_for_cpu", watched)
    assert Counted().run()[0] == 2
    assert not any(markers)
