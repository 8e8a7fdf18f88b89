import threading
from concurrent.futures import ThreadPoolExecutor

from simstudy import InputError
from simstudy.plugins.registry import load_class

SLOW_TO_LOAD = """
import time

time.sleep(0.2)
{last_line}

class Mine:
    def fit(self, stock): ...
"""


def load_on_four_threads(folder):
    together = threading.Barrier(4)

    def load(_):
        together.wait()
        try:
            return load_class("estimator", "mine.py:Mine", folder)
        except InputError as error:
            return str(error)

    with ThreadPoolExecutor(4) as pool:
        return set(pool.map(load, range(4)))


def test_no_thread_sees_a_file_that_is_half_loaded(tmp_path):
    (tmp_path / "mine.py").write_text(SLOW_TO_LOAD.format(last_line=""))
    found = load_on_four_threads(tmp_path)
    assert [getattr(each, "__name__", each) for each in found] == ["Mine"]


def test_every_thread_is_told_why_a_file_cannot_be_loaded(tmp_path):
    (tmp_path / "mine.py").write_text(SLOW_TO_LOAD.format(last_line="1 / 0"))
    assert load_on_four_threads(tmp_path) == {
        "cannot load 'mine.py': ZeroDivisionError: division by zero"
    }
