"""The transport contract. The transports are in `memory`, `tcp` and `zeromq`."""

from collections.abc import Callable
from typing import Protocol

import trio

__all__ = ["Transport"]


class Transport(Protocol):
    """Carries frames of up to `cluster.max_frame` bytes between the members of one cluster.

    A frame arrives whole and under its true sender, and a frame sent again and again between
    correct nodes gets through in the end. Frames may be lost, repeated and reordered.

    To follow a change of members it also needs `set_members(members, max_frame)`, and may have
    `check_members(members)`. See docs/components.md.
    """

    async def run(
        self,
        receive: Callable[[int, bytes], None],
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        """Open, call `task_status.started()`, and call `receive(sender, frame)` for each frame.

        Run until cancelled, then close everything. Raise `TransportError` if opening fails;
        nothing that a peer or a stranger does may raise.
        """

    def send(self, to: int, frame: bytes) -> None:
        """Try to send `frame`, without waiting or raising. Drop it if too much is queued."""
