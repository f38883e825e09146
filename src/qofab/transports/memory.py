"""A network inside one process, for tests and examples. It needs no addresses.

Frames wait in a bounded queue for each pair of nodes, also while the receiver is not running. The
nodes may share one trio loop or run in different threads.
"""

import threading
from collections.abc import Callable
from functools import partial

import trio

from qofab._base.queue import FrameQueue
from qofab.cluster import Cluster, NodeKey
from qofab.errors import TransportError
from qofab.transports import Transport

__all__ = ["MemoryNetwork"]


class MemoryNetwork:
    """Joins the transports that it hands out."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._inboxes = {node: _Inbox(cluster, node) for node in range(cluster.n)}

    def transport(self, key: NodeKey) -> Transport:
        """A transport for the node that `key` belongs to. Only one of them can run at a time."""
        return _MemoryTransport(self._cluster.index(key), self._inboxes)


class _Inbox:
    def __init__(self, cluster: Cluster, node: int) -> None:
        self._lock = threading.Lock()
        self._queues = {p: FrameQueue(cluster.max_frame) for p in range(cluster.n) if p != node}
        self._wake: Callable[[], None] | None = None
        self.reader = threading.Lock()

    def put(self, sender: int, frame: bytes) -> None:
        with self._lock:
            self._queues[sender].put(frame)
            if self._wake is not None:
                self._wake()
                self._wake = None

    async def take(self) -> list[tuple[int, bytes]]:
        """Wait for frames, and return some from every sender that has any."""
        ready = trio.Event()
        with self._lock:
            if any(self._queues.values()):
                ready.set()
            else:
                self._wake = partial(trio.lowlevel.current_trio_token().run_sync_soon, ready.set)
        try:
            await ready.wait()
        finally:
            with self._lock:
                self._wake = None
        with self._lock:
            return [(p, frame) for p, queue in self._queues.items() for frame in queue.take()]


class _MemoryTransport:
    def __init__(self, node: int, inboxes: dict[int, _Inbox]) -> None:
        self._node = node
        self._inboxes = inboxes

    async def run(
        self,
        receive: Callable[[int, bytes], None],
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        inbox = self._inboxes[self._node]
        if not inbox.reader.acquire(blocking=False):
            raise TransportError(f"node {self._node} is already running on this network")
        try:
            task_status.started()
            while True:
                for sender, frame in await inbox.take():
                    receive(sender, frame)
        finally:
            inbox.reader.release()

    def send(self, to: int, frame: bytes) -> None:
        if to != self._node and to in self._inboxes:
            self._inboxes[to].put(self._node, frame)
