"""A blocking call, on one of trio's worker threads."""

from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from typing import TypeVar

from trio import lowlevel

A = TypeVar("A")
R = TypeVar("R")


@lowlevel.enable_ki_protection
async def in_thread(function: Callable[[A], R], argument: A) -> R:
    """Cheaper than `trio.to_thread.run_sync`, and never queued behind the host's own threads.

    Cancelling does not end the wait, so that no call outlives its node.
    """
    task, token = lowlevel.current_task(), lowlevel.current_trio_token()
    lowlevel.start_thread_soon(
        partial(copy_context().run, function, argument),
        partial(token.run_sync_soon, lowlevel.reschedule, task),
    )
    result: R = await lowlevel.wait_task_rescheduled(lambda _: lowlevel.Abort.FAILED)
    return result
