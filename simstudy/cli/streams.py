"""Standard output and error that outlive their reader, so that a command ends as it would have."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO, cast

# Windows reports a closed pipe as EINVAL, and a terminal that has hung up gives EIO.
_READER_GONE = (errno.EPIPE, errno.EINVAL, errno.EIO)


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
    out, err = (cast(TextIO, _OutlivingStream(each)) for each in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield
