"""Logging that a peer can neither flood nor forge lines in. It is silent until the host asks."""

import logging
import math
import time
import traceback
from collections.abc import Hashable
from functools import partialmethod

logging.getLogger("qofab").addHandler(logging.NullHandler())

_LONGEST_ARGUMENT = 300
_DEEPEST_TRACEBACK = 20
_LONGEST_CHAIN = 3


class RateLimitedLog:
    """Writes each message at most once in `interval` seconds, and counts those that it leaves out.

    Messages with the same template and the same `about` are the same. Take `about` from a small
    set, such as the node numbers. Arguments and errors are escaped and cut short.
    """

    def __init__(self, name: str, interval: float = 10.0) -> None:
        self._logger = logging.getLogger(name)
        self._interval = interval
        self._recent: dict[tuple[str, Hashable], tuple[float, int]] = {}

    def _write(
        self,
        level: int,
        template: str,
        *arguments: object,
        about: Hashable = None,
        error: Exception | None = None,
    ) -> None:
        """`error` is shown with its traceback."""
        if not self._logger.isEnabledFor(level):
            return
        now = time.monotonic()
        written, skipped = self._recent.get((template, about), (-math.inf, 0))
        if now - written < self._interval:
            self._recent[template, about] = written, skipped + 1
            return
        self._recent[template, about] = now, 0
        if skipped:
            template += f" (and {skipped} more like it)"
        shown = list(map(_printable, arguments))
        if error is not None:  # Not as `exc_info`, which handlers print whole and unescaped.
            template += "\n%s"
            shown.append(_traceback(error))
        self._logger.log(level, template, *shown, stacklevel=2)

    info = partialmethod(_write, logging.INFO)
    warning = partialmethod(_write, logging.WARNING)


def _traceback(error: BaseException | None) -> str:
    """The frames are the host's own code, but a message may quote what a stranger has sent."""
    parts: list[str] = []
    while error is not None and len(parts) < _LONGEST_CHAIN:
        frames = "".join(traceback.format_tb(error.__traceback__, -_DEEPEST_TRACEBACK))
        message = "".join(traceback.format_exception_only(error)).rstrip("\n")
        parts.append(f"Traceback (most recent call last):\n{frames}{_printable(message)}")
        if isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        else:
            error = error.__cause__ if error.__suppress_context__ else error.__context__
    return "\nThat led to:\n".join(reversed(parts))


def _printable(value: object) -> object:
    if isinstance(value, int | float):
        return value
    # Not with a codec: its first use opens a file, and the news may be that none can be opened.
    return ascii(str(value)[:_LONGEST_ARGUMENT])[1:-1]
