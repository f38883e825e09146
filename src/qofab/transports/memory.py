"""A network inside one process, for tests and examples. It needs no addresses.

Frames wait in a bounded queue for each pair of nodes, also while the receiver is not running. The
nodes may share one trio loop or run in different threads.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial

import trio

from qofab._kernel.wire import FrameQueue
from qofab.cluster import Cluster, Member, NodeKey
from qofab.errors import TransportError
from qofab.transports import Transport

__all__ = ["MemoryNetwork"]


class MemoryNetwork:
    """Joins the transports that it hands out."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._inboxes: dict[bytes, _Inbox] = {}

    def transport(self, key: NodeKey, cluster: Cluster | None = None) -> Transport:
        """A transport for the node that `key` belongs to. Only one of them can run at a time.

        A newcomer gives the `cluster` that it joins.
        """
        return _MemoryTransport(cluster or self._cluster, key, self._inboxes)


class _Inbox:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queues: dict[bytes, FrameQueue] = {}
        self._wake: Callable[[], None] | None = None
        self.reader = threading.Lock()

    def put(self, sender: bytes, frame: bytes, max_frame: int) -> None:
        with self._lock:
            if sender not in self._queues:
                self._queues[sender] = FrameQueue(max_frame)
            self._queues[sender].max_frame = max_frame
            self._queues[sender].put(frame)
            if self._wake is not None:
                self._wake()
                self._wake = None

    async def take(self) -> list[tuple[bytes, bytes]]:
        """Wait for frames, and return some from every sender that has any."""
        ready = trio.Event()
        with self._lock:
            if any(queue.frames for queue in self._queues.values()):
                ready.set()
            else:
                self._wake = partial(trio.lowlevel.current_trio_token().run_sync_soon, ready.set)
        try:
            await ready.wait()
        finally:
            with self._lock:
                self._wake = None
        with self._lock:
            waiting = [(sender, queue) for sender, queue in self._queues.items() if queue.frames]
            return [(sender, frame) for sender, queue in waiting for frame in queue.take()]


class _MemoryTransport:
    def __init__(self, cluster: Cluster, key: NodeKey, inboxes: dict[bytes, _Inbox]) -> None:
        self._node = cluster.index(key)
        self._me = key.public_key
        self._inboxes = inboxes
        self.set_members(cluster.members, cluster.max_frame)

    def set_members(self, members: Sequence[Member | None], max_frame: int) -> None:
        keys = {number: member.public_key for number, member in enumerate(members) if member}
        self._peers = {number: key for number, key in keys.items() if key != self._me}
        self._numbers = {key: number for number, key in reversed(self._peers.items())}
        self._max_frame = max_frame
        for key in {self._me, *self._numbers}:
            self._inboxes.setdefault(key, _Inbox())

    async def run(
        self,
        receive: Callable[[int, bytes], None],
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        inbox = self._inboxes[self._me]
        if not inbox.reader.acquire(blocking=False):
            raise TransportError(f"node {self._node} is already running on this network")
        try:
            task_status.started()
            while True:
                for sender, frame in await inbox.take():
                    if sender in self._numbers and len(frame) <= self._max_frame:
                        receive(self._numbers[sender], frame)
        finally:
            inbox.reader.release()

    def send(self, to: int, frame: bytes) -> None:
        if to in self._peers:
            self._inboxes[self._peers[to]].put(self._me, frame, self._max_frame)
