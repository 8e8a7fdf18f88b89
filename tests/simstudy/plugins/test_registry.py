import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from simstudy import InputError, write_stock
from simstudy.plugins.building import load_class
from tests.support import small_stock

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


@pytest.mark.parametrize("name", ["estimators.py", "operating_models/__init__.py"])
def test_a_users_file_that_hides_our_package_is_named_with_the_cure(tmp_path, name):
    stock = tmp_path / "stock"
    write_stock(small_stock(), stock)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("raise SystemExit('it must not be run')")
    (tmp_path / "script.py").write_text(f"import simstudy\nsimstudy.fit({str(stock)!r})")
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    hidden = name.partition("/")[0]
    assert f"InputError: {tmp_path / hidden}: Python finds it in place of" in done.stderr
    assert f"rename it, for instance to my_{hidden}" in done.stderr
