"""A progress bar on standard error."""

import sys
import time

_WIDTH = 30
_REDRAW_SECONDS = 0.1


class ProgressBar:
    """On a terminal it is redrawn in place. Elsewhere it prints `lines` lines in all."""

    def __init__(self, lines: int = 0) -> None:
        self._lines = lines
        self._printed = 0
        self._due = 0.0

    def show(self, done: int, total: int, text: str) -> None:
        line = f"[{'#' * (_WIDTH * done // total):{_WIDTH}}] {text}"
        if not sys.stderr.isatty():
            if self._lines * done // total > self._printed:
                self._printed = self._lines * done // total
                print(line, file=sys.stderr)
        elif time.monotonic() >= self._due:
            self._due = time.monotonic() + _REDRAW_SECONDS
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    def wipe(self) -> None:
        if self._due:
            self._due = 0.0
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
