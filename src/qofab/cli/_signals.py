"""The signals that ask a command to stop, and running it so that it ends tidily on them."""

import signal
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NoReturn, TypeVar

import trio

from qofab._system.errors import first_error
from qofab.errors import QofabError

_T = TypeVar("_T")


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


def until_signal(main: Callable[[], Awaitable[_T]]) -> _T | signal.Signals:
    """The result of `main`, or the signal that cancelled it.

    Errors that the command line reports in one line come out bare, not in a group.
    """
    try:
        return trio.run(_race, main)
    except ExceptionGroup as group:
        if group.split((QofabError, OSError))[1] is not None:
            raise
        raise first_error(group) from None


async def _race(main: Callable[[], Awaitable[_T]]) -> _T | signal.Signals:
    outcomes: list[_T | signal.Signals] = []

    async def work() -> None:
        outcomes.append(await main())
        nursery.cancel_scope.cancel()

    with trio.open_signal_receiver(signal.SIGINT, *terminating()) as signals:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(work)
            outcomes.append(signal.Signals(await anext(signals)))
            nursery.cancel_scope.cancel()
    return outcomes[0]
