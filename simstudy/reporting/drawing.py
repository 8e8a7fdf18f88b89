"""Drawing a report's figures, on two cores if there are two.

Matplotlib holds the interpreter lock, so a second core needs a second process. That `Assistant`
loads its libraries while the report's tables are computed, and then both processes take figures
from one queue. It can only save time: any figure that it fails to draw, or draws with a warning, is
drawn again by the caller, who thus sees every error and warning as if there were no assistant.
"""

from __future__ import annotations

import io
import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from simstudy.errors import InputError
from simstudy.processes import ONE_CORE, collect_rarely

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from simstudy.store.output import Output

Make = Callable[[], "Figure"]

# Larger results are not worth the memory of a second copy.
_MOST_BYTES = 2**26
# Nor are the figures of a larger cube, some of which read all its series.
_MOST_FITS = 20_000


@dataclass(frozen=True)
class Drawing:
    """A figure's files, by their suffixes."""

    files: dict[str, bytes]
    is_logarithmic: bool


def drawings(makers: Sequence[Make], assistant: Assistant | None = None) -> list[Drawing | None]:
    """Draw each figure. One that raises `InputError` has no results to show, and gives None."""
    queue, done = deque(range(len(makers))), dict[int, Drawing | None]()
    if assistant:
        assistant.begin(makers, queue, done)
    for at in _taken(queue):
        done[at] = _drawn(makers[at])
    if assistant:
        assistant.finish_figure()
    return [done[at] if at in done else _drawn(make) for at, make in enumerate(makers)]


def _taken(queue: deque[int]) -> Iterator[int]:
    with suppress(IndexError):
        while True:
            yield queue.popleft()


def _drawn(make: Make) -> Drawing | None:
    from simstudy.reporting.style import encoded

    try:
        files = encoded(figure := make())
    except InputError:
        return None
    return Drawing(files, any("log" in (ax.get_xscale(), ax.get_yscale()) for ax in figure.axes))


@contextmanager
def assistant_if_useful(output: Output, fits: int = 0) -> Iterator[Assistant | None]:
    """Start an assistant, if it has a core and would draw exactly as this process does.

    Once Matplotlib is loaded here, the user may have given it other settings or fonts. Some
    figures read the cube, and a URL may name this process's memory.
    """
    from dask.system import CPU_COUNT

    assistant = None
    has_room = CPU_COUNT > 1 and fits <= _MOST_FITS
    if has_room and output.path and sys.executable and "matplotlib" not in sys.modules:
        with suppress(OSError):
            assistant = Assistant()
    if assistant is None:
        yield None
    else:
        with closing(assistant):
            yield assistant


class Assistant:
    """A new interpreter, which unlike one of `multiprocessing` never runs the user's script."""

    def __init__(self) -> None:
        paths = {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            env=ONE_CORE | os.environ | paths,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._drawing = threading.Lock()

    def begin(
        self, makers: Sequence[Make], queue: deque[int], done: dict[int, Drawing | None]
    ) -> None:
        """Take figures from the `queue` in the background, and add those that succeed to `done`."""
        with suppress(Exception):
            pickle.dump(list(makers), parcel := _Parcel())
            arguments = parcel.getvalue(), queue, done
            threading.Thread(target=self._work, args=arguments, daemon=True).start()

    def _work(self, makers: bytes, queue: deque[int], done: dict[int, Drawing | None]) -> None:
        with suppress(Exception):
            # No figure is taken until the assistant answers, so a slow start delays nothing.
            self._ask(makers)
            with self._drawing:
                for at in _taken(queue):
                    if drawing := self._ask(pickle.dumps(at)):
                        done[at] = drawing

    def _ask(self, request: bytes) -> Drawing | None:
        self.process.stdin.write(request)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def finish_figure(self) -> None:
        """Wait for the figure that is being drawn, once the queue is empty."""
        with self._drawing:
            return

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                pipe.close()


class _Parcel(io.BytesIO):
    def write(self, content: Any) -> int:
        if self.tell() + memoryview(content).nbytes > _MOST_BYTES:
            raise OverflowError("the results are too large to copy")
        return super().write(content)


def serve() -> None:
    """Be the assistant: read the figures' makers, and then answer each number with its drawing."""
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    # Whatever a figure prints must not be taken for an answer.
    os.dup2(2, 1)
    collect_rarely()
    for module in ("simstudy.reporting.style", "simstudy.factorial.report"):
        import_module(module)
    makers, drawing = pickle.load(requests), None
    while True:
        pickle.dump(drawing, answers)
        answers.flush()
        make, drawing = makers[pickle.load(requests)], None
        with warnings.catch_warnings(record=True) as caught, suppress(Exception):
            warnings.simplefilter("always")
            drawing = _drawn(make)
        if caught:
            drawing = None
