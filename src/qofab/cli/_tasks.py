"""Running a command's trio tasks so that it ends as a command should."""

import signal
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from qofab._system.groups import first_error
from qofab.cli._signals import terminating
from qofab.errors import QofabError

_T = TypeVar("_T")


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
