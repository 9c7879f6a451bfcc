"""Messages for the user. File names, tags and device names in them stay plain text.

If the reader of a message leaves, as `head` does, the message is dropped and the work goes on, so
that the exit code still says whether all of it was done.
"""

import errno
import os
import sys
from contextlib import suppress
from typing import TextIO

from streamfilt.render.text import printable


def say(text: str) -> None:
    """Print a line on standard error, if that is still possible."""
    try:
        sys.stderr.write(printable(text) + "\n")
        sys.stderr.flush()
    except OSError:
        _discard(sys.stderr)


def warn(text: str) -> None:
    say(f"warning: {text}")


def error(text: str) -> None:
    say(f"error: {text}")


def print_data(line: str) -> None:
    """Print a line on standard output. Only a closed pipe may lose it without an error."""
    try:
        sys.stdout.write(line + "\n")
        sys.stdout.flush()
    except OSError as problem:
        if problem.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives EINVAL.
            raise
        _discard(sys.stdout)


def _discard(stream: TextIO) -> None:
    """Send what is still buffered, and all that follows, to the null device."""
    with suppress(OSError), open(os.devnull, "wb") as null:
        os.dup2(null.fileno(), stream.fileno())


def show_debug_log() -> None:
    """Print the package's log records, such as the audio process's output, as `debug:` lines."""
    import logging

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            for line in self.format(record).splitlines():
                say(f"debug: {line}")

    logger = logging.getLogger("streamfilt")
    logger.setLevel(logging.DEBUG)
    logger.handlers = [Handler()]
