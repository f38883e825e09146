"""The signals that ask a command to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NoReturn


def terminating() -> list[signal.Signals]:
    """A hang-up that is ignored, as under nohup, stays ignored."""
    ignored = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    return [signal.SIGTERM] if ignored else [signal.SIGTERM, signal.SIGHUP]


@contextmanager
def tidy_exit() -> Iterator[None]:
    """Those signals unwind the block, as Ctrl-C does, so that it removes its temporary files."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in terminating():
                stack.callback(signal.signal, number, signal.signal(number, _exit))
        yield


def _exit(number: int, _frame: object) -> NoReturn:
    raise SystemExit(128 + number)
