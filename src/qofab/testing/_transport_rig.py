"""Transports on loopback, each with a record of what it has received."""

import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import asynccontextmanager, contextmanager
from typing import Generic, TypeVar

import trio

from qofab._system.groups import first_error
from qofab._system.keygen import generate_cluster
from qofab.cluster import Cluster, NodeKey
from qofab.transports import Transport
from qofab.transports._choice import free_addresses

MakeTransport = Callable[[Cluster, NodeKey], Transport]
R = TypeVar("R")


class Endpoint:
    """One transport, and each (sender, frame) that it has handed over."""

    def __init__(self, make: MakeTransport, cluster: Cluster, key: NodeKey) -> None:
        self.node = cluster.index(key)
        self.public_key = key.public_key
        self.transport = make(cluster, key)
        self.received: list[tuple[int, bytes]] = []

    def receive(self, sender: int, frame: bytes) -> None:
        if type(sender) is not int or type(frame) is not bytes:
            raise AssertionError(f"receive got {type(sender)} and {type(frame)}, not int and bytes")
        self.received.append((sender, frame))

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        await self.transport.run(self.receive, task_status=task_status)
        await trio.lowlevel.checkpoint()
        raise AssertionError("run returned before it was cancelled")


class Rig:
    """A new cluster on free ports. Whatever must happen gets `patience` seconds."""

    def __init__(self, make: MakeTransport, patience: float, n: int = 3) -> None:
        self.make = make
        self.patience = patience
        addresses = free_addresses(n)
        self.cluster, self.keys = generate_cluster(n, addresses=addresses)

    def endpoint(self, node: int) -> Endpoint:
        return Endpoint(self.make, self.cluster, self.keys[node])

    @contextmanager
    def in_time(self, failure: str) -> Iterator[None]:
        with trio.move_on_after(self.patience) as scope:
            yield
        require(not scope.cancelled_caught, f"{failure} within {self.patience} s")

    @asynccontextmanager
    async def running(self, *endpoints: Endpoint) -> AsyncIterator[None]:
        async with trio.open_nursery() as nursery:
            for endpoint in endpoints:
                with self.in_time("run did not call task_status.started()"):
                    await nursery.start(endpoint.run)
            yield
            nursery.cancel_scope.cancel()

    async def deliver(self, source: Endpoint, target: Endpoint, *frames: bytes) -> None:
        """Send the frames again and again, ever more slowly, until all have arrived."""
        missing, seen, turn = dict.fromkeys(frames), len(target.received), 0
        with self.in_time(f"frames from node {source.node} did not reach node {target.node}"):
            while missing:
                if turn in (0, 10, 30) or turn % 100 == 0:
                    for frame in missing:
                        source.transport.send(target.node, frame)
                turn += 1
                await trio.sleep(0.005)
                arrived = target.received[seen:]
                seen += len(arrived)
                for _, frame in arrived:
                    missing.pop(frame, None)

    async def exchange(self, one: Endpoint, other: Endpoint, *frames: bytes) -> None:
        """Deliver the frames in both directions at once."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.deliver, one, other, *frames)
            nursery.start_soon(self.deliver, other, one, *frames)


class NamedCase(Generic[R]):
    """A coroutine function of a rig. Test runners show the case under its name."""

    def __init__(self, body: Callable[[R], Awaitable[None]]) -> None:
        self._body = body
        self.__name__ = body.__name__.lstrip("_")
        self.__doc__ = body.__doc__

    def __repr__(self) -> str:
        return self.__name__


class Case(NamedCase[Rig]):
    def __call__(self, make: MakeTransport, *, patience: float = 20.0) -> None:
        """Raise `AssertionError` if the transports from `make(cluster, key)` fail this case."""
        outcome: Future[None] = Future()

        def run() -> None:
            try:
                outcome.set_result(trio.run(self._body, Rig(make, patience)))
            except BaseException as error:
                outcome.set_exception(first_error(error))

        # In a thread, so that a transport that blocks or cannot be cancelled fails and ends.
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(5 * patience)
        require(outcome.done(), "the case hangs: the transport blocks, or ignores cancellation")
        outcome.result()


def require(condition: bool, failure: str) -> None:
    if not condition:
        raise AssertionError(failure)
