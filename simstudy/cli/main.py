"""The entry point: parse, dispatch, and turn every expected failure into a message."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from simstudy.cli.parser import build_parser
from simstudy.errors import InputError, InputWarning, RunError
from simstudy.processes import favour_one_core

_RESUME = "Finished fits are kept; the same command resumes."


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0 when done, 1 if the work failed, and 2 for bad input."""
    arguments = build_parser().parse_args(argv)
    favour_one_core()
    # Collecting JAX's and Numba's objects at exit takes half a second, and serves nothing.
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    resumes = f" {_RESUME}" if arguments.command == "run" else ""
    previous = signal.signal(signal.SIGTERM, _stop)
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
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (RunError, OSError) as error:
        _say(f"error: {error}.{resumes}")
        return 1
    except KeyboardInterrupt as stop:
        _say(f"\nStopped.{resumes}")
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _stop(number: int, frame: Any) -> None:
    raise KeyboardInterrupt(number)


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    _say(f"warning: {message}")
