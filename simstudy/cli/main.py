"""The entry point: parse, dispatch, and turn every expected failure into a message."""

import atexit
import errno
import gc
import io
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from typing import Any, TextIO, cast

from simstudy.cli.parser import build_parser
from simstudy.cluster.head_start import head_start
from simstudy.errors import InputError, InputWarning, RunError
from simstudy.processes import collect_rarely, favour_one_core

_RESUME = "Finished fits are kept; the same command resumes."
_NO_MEMORY = "this computer ran out of memory; ask for fewer draws, replicates or workers"
# Windows reports a closed pipe as EINVAL, and a terminal that has hung up gives EIO.
_READER_GONE = (errno.EPIPE, errno.EINVAL, errno.EIO)
_STOP_SIGNALS = ("SIGTERM", "SIGHUP", "SIGBREAK")


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0 when done, 1 if the work failed, and 2 for bad input."""
    is_own_process = argv is None
    argv = sys.argv[1:] if argv is None else argv
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Windows would write a file or a pipe in its code page, and R reads them as UTF-8.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    with outliving_readers():
        arguments = build_parser(only=argv[0] if argv else "").parse_args(argv)
        favour_one_core()
        # Collecting JAX's and Numba's objects at exit takes half a second, and serves nothing.
        atexit.register(gc.freeze)
        collect_rarely()
        is_ahead = is_own_process and _has_local_workers(arguments)
        with _signals_as_interrupts(), head_start() if is_ahead else nullcontext():
            return _dispatch(arguments)


def _has_local_workers(arguments: Namespace) -> bool:
    otherwise = (vars(arguments).get(name) for name in ("client", "cluster", "dry_run"))
    return arguments.command in ("run", "audit") and not any(otherwise)


def _dispatch(arguments: Namespace) -> int:
    resumes = f" {_RESUME}" if arguments.command in ("run", "audit") else ""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = _show_warning
            module, function = arguments.handler.split(":")
            status = getattr(import_module(f"simstudy.cli.{module}"), function)(arguments) or 0
            sys.stdout.flush()
            return status
    except InputError as error:
        _say("error: " + str(error).replace("\n", "\nerror: "))
        return 2
    except (RunError, OSError) as error:
        _say(f"error: {error}.{resumes}")
        return 1
    except MemoryError:
        _say(f"error: {_NO_MEMORY}.{resumes}")
        return 1
    except KeyboardInterrupt as stop:
        _say(f"\nStopped.{resumes}")
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """Treat stop signals as Ctrl-C, so that workers and queued jobs are ended too.

    A signal that `nohup` ignores stays ignored.
    """
    numbers = [getattr(signal, name) for name in _STOP_SIGNALS if hasattr(signal, name)]
    stopping = False

    def stop(number: int, frame: Any) -> None:
        nonlocal stopping
        # A closing terminal sends two, and the second must not cut the clearing up short.
        if not stopping:
            stopping = True
            raise KeyboardInterrupt(number)

    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    _say(f"warning: {message}")


class _OutlivingStream:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._reader_may_be_gone():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._reader_may_be_gone():
            self._stream.flush()

    @contextmanager
    def _reader_may_be_gone(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in _READER_GONE and not isinstance(error, BrokenPipeError):
                raise
            # Or Python's last flush would fail too, and so would workers started from now on.
            with suppress(OSError, ValueError):
                descriptor = self._stream.fileno()
                os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


@contextmanager
def outliving_readers() -> Iterator[None]:
    """Let standard output and error outlive their reader, so that a command ends as it would."""
    out, err = (cast(TextIO, _OutlivingStream(stream)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield
