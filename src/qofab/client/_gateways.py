"""The connections to all gateways, and what enough of them together can be believed to say."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from ssl import SSLContext
from typing import Generic, TypeVar

import anyio

from qofab._base.stream import Kind
from qofab.client._calls import Signal
from qofab.client._clusters import Clusters
from qofab.client._connection import Connection, StreamRequest
from qofab.cluster import Cluster
from qofab.errors import ApplicationError, ConfigError, PrunedError, UsageError

T = TypeVar("T")

_PRUNED_PATIENCE = 5.0
"""Seconds that the other connected gateways get to answer, once more than f have pruned."""


class Gateways:
    def __init__(self, cluster: Cluster, gateways: Sequence[str], ssl: SSLContext | None) -> None:
        if not isinstance(cluster, Cluster):
            raise UsageError(f"cluster must be a Cluster, not {type(cluster).__name__}")
        if isinstance(gateways, str | bytes) or not isinstance(gateways, Sequence):
            kind = type(gateways).__name__
            raise UsageError(f'gateways must be a list like ["host:port", ...], not {kind}')
        if not isinstance(ssl, SSLContext | None):
            raise UsageError(f"tls must be an ssl.SSLContext, not {type(ssl).__name__}")
        if not gateways:
            raise ConfigError(f"give one gateway for each of the {cluster.n} nodes, not 0")
        self.clusters = Clusters(cluster)
        self.changed = Signal()
        self.waiting: set[Signal] = set()
        """Each is notified with `changed`."""
        self.closed = False
        self.on_hopeless: Callable[[], None] = lambda: None
        """Called when `check` may have begun to raise."""
        self.all = [
            Connection(self.clusters, gateway, ssl, self._on_change) for gateway in gateways
        ]
        addresses = [each.address for each in self.all]
        if twice := [each.gateway for each in self.all if addresses.count(each.address) > 1]:
            raise ConfigError(f"the gateway {twice[0]} is given twice")

    @property
    def cluster(self) -> Cluster:
        return self.clusters.newest

    @property
    def f(self) -> int:
        """How many gateways may be faulty. They may be those of a cluster that has grown."""
        return max(self.cluster.f, (len(self.all) - 1) // 3)

    @property
    def _have_most_answered(self) -> bool:
        """One that has failed is among the faulty, so a leaver's gateway holds nothing up."""
        answered = sum(each.told_changes or bool(each.problem) for each in self.all)
        return answered >= len(self.all) - self.f

    async def hear_out(self) -> None:
        """Wait until all but f gateways have told of their changes, or have failed."""
        while not self._have_most_answered:
            self.check()
            await self.changed.wait()

    def close(self) -> None:
        self.closed = True
        self._on_change()

    def _on_change(self) -> None:
        overran = sum(each.overran == self.clusters.largest_proof for each in self.all)
        if overran >= min(len(self.all), self.f + 1):
            self.clusters.allow_larger_proofs()
        for signal in self.changed, *self.waiting:
            signal.notify()
        if self.closed or self._serve_another_chain():
            self.on_hopeless()

    def _serve_another_chain(self) -> bool:
        others = sum(each.other_chain for each in self.all)
        return others >= min(len(self.all), max(self.cluster.n - self.cluster.f, self.f + 1))

    def ask(self, request: StreamRequest) -> None:
        for connection in self.all:
            connection.ask(request)

    def withdraw(self, request: StreamRequest) -> None:
        for connection in self.all:
            connection.withdraw(request)

    @contextmanager
    def asking(self, request: StreamRequest) -> Iterator[None]:
        self.ask(request)
        try:
            yield
        finally:
            self.withdraw(request)

    def check(self) -> None:
        """Raise if waiting is of no use."""
        if self.closed:
            raise UsageError("the client is closed: use it inside `async with open_client(...)`")
        if self._serve_another_chain():
            connection = next(each for each in self.all if each.other_chain)
            raise ConfigError(
                f"the gateways do not serve cluster {self.cluster.fingerprint}: "
                f"{connection.gateway} says {connection.problem!r}"
            )


class FloorClaims:
    """When to believe that history is gone. One gateway that still has it is enough."""

    def __init__(self, gateways: Gateways, wake: Callable[[], None]) -> None:
        self._gateways = gateways
        self._wake = wake
        self.floors: dict[Connection, int] = {}
        self._deadline = math.inf

    def note(self, connection: Connection, floor: int) -> None:
        self.floors[connection] = floor
        self._wake()

    def passed(self, height: int) -> None:
        """The question has moved on to `height`."""
        self.floors = {each: floor for each, floor in self.floors.items() if floor > height}
        self._deadline = math.inf

    def check(self, what: str) -> float:
        """Raise if waiting is of no use. Returns how many seconds it may be of use."""
        connections, f = self._gateways.all, self._gateways.f
        if len(self.floors) < min(f + 1, len(connections)):
            return math.inf
        now = anyio.current_time()
        self._deadline = min(self._deadline, now + _PRUNED_PATIENCE)
        if now < self._deadline and any(
            not (each.problem or each in self.floors) for each in connections
        ):
            return self._deadline - now
        floor = sorted(self.floors.values(), reverse=True)[: f + 1][-1]
        raise PrunedError(
            f"{what} is pruned: the gateways' history starts at height {floor}", floor
        )


class Inquiry(Generic[T]):
    """A request to the gateways, which is open until `accept` has made a value of some answer.

    `accept` raises `ProtocolError` at a lie, and gives None if it needs further answers.
    """

    def __init__(
        self,
        gateways: Gateways,
        kind: Kind,
        body: bytes,
        accept: Callable[[bytes], T | None],
        first: Connection | None = None,
    ) -> None:
        """With `first`, the others are asked only by `ask_all`."""
        self._gateways, self._accept = gateways, accept
        self._value: T | None = None
        self.answered_by = first
        self._unable: set[Connection] = set()
        self._heard: set[Connection] = set()
        self._changed = Signal()
        self._floors = FloorClaims(gateways, self._changed.notify)
        self._request = StreamRequest(kind, body, self._on_answer, self._floors.note)
        self.ask_all = partial(gateways.ask, self._request)
        gateways.waiting.add(self._changed)
        (first or gateways).ask(self._request)

    def close(self) -> None:
        self._gateways.withdraw(self._request)
        self._gateways.waiting.discard(self._changed)

    def ask_again(self) -> int:
        """Only those that have answered, so that a slow one keeps its turn. Returns how many."""
        heard, self._heard = self._heard, set()
        for connection in heard:
            connection.withdraw(self._request)
            connection.ask(self._request)
        return len(heard)

    async def wait(self, what: str) -> T:
        gateways = self._gateways
        while self._value is None:
            gateways.check()
            if len(self._unable) >= min(len(gateways.all), gateways.cluster.n - gateways.cluster.f):
                raise ApplicationError(
                    f"the gateways cannot give {what}: their nodes run no application, or it has "
                    "stopped, or its reply is over 1 MiB"
                )
            with anyio.move_on_after(self._floors.check(what)):
                await self._changed.wait()
        return self._value

    def _on_answer(self, connection: Connection, body: bytes) -> bool:
        if not body:
            self._unable.add(connection)
        elif self._value is None:
            self._heard.add(connection)
            self._value, self.answered_by = self._accept(body), connection
        self._changed.notify()
        return bool(body) and self._value is None
