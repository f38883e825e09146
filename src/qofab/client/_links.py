"""The links to all gateways."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from ssl import SSLContext

import anyio

from qofab.client._clusters import Clusters
from qofab.client._link import Link, Request
from qofab.client._signal import Signal
from qofab.cluster import Cluster
from qofab.errors import ConfigError, UsageError


class Links:
    def __init__(self, cluster: Cluster, gateways: Sequence[str], ssl: SSLContext | None) -> None:
        if not isinstance(cluster, Cluster):
            raise UsageError(f"cluster must be a Cluster, not {type(cluster).__name__}")
        if isinstance(gateways, str | bytes) or not isinstance(gateways, Sequence):
            raise UsageError(f'gateways must be a list like ["host:port", ...], not {gateways!r}')
        if not isinstance(ssl, SSLContext | None):
            raise UsageError(f"tls must be an ssl.SSLContext, not {type(ssl).__name__}")
        if not gateways:
            raise ConfigError(f"give one gateway for each of the {cluster.n} nodes, not 0")
        self.clusters = Clusters(cluster)
        self.changed = Signal()
        self.closed = False
        self.on_hopeless: Callable[[], None] = lambda: None
        """Called when `check` may have begun to raise."""
        self.all = [Link(self.clusters, gateway, ssl, self._on_change) for gateway in gateways]
        urls = [link.url for link in self.all]
        if twice := [link.gateway for link in self.all if urls.count(link.url) > 1]:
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
        answered = sum(link.told_changes or bool(link.problem) for link in self.all)
        return answered >= len(self.all) - self.f

    async def run(self, scope: anyio.CancelScope) -> None:
        with scope:
            async with anyio.create_task_group() as tasks:
                for link in self.all:
                    tasks.start_soon(link.run)

    async def hear_of_changes(self) -> None:
        """Wait until n - f gateways have told what they know, or all but f if fewer are given.

        A quorum has run the newest cluster, so one of so many is correct and knows of it. Of only
        f + 1, all but one may lie and that one lag.
        """
        while True:
            self.check()
            needed = min(len(self.all), self.cluster.n) - self.cluster.f
            told = sum(link.told_changes for link in self.all)
            if told >= max(needed, 1) and self._have_most_answered:
                return
            await self.changed.wait()

    async def hear_out(self) -> None:
        """Wait until all but f gateways have told of their changes, or have failed."""
        while not self._have_most_answered:
            self.check()
            await self.changed.wait()

    def close(self) -> None:
        self.closed = True
        self._on_change()

    def _on_change(self) -> None:
        overran = sum(link.overran == self.clusters.largest_proof for link in self.all)
        if overran >= min(len(self.all), self.f + 1):
            self.clusters.allow_larger_proofs()
        self.changed.notify()
        if self.closed or self._serve_another_chain():
            self.on_hopeless()

    def _serve_another_chain(self) -> bool:
        others = sum(link.other_chain for link in self.all)
        return others >= min(len(self.all), max(self.cluster.n - self.cluster.f, self.f + 1))

    def ask(self, request: Request) -> None:
        for link in self.all:
            link.ask(request)

    def withdraw(self, request: Request) -> None:
        for link in self.all:
            link.withdraw(request)

    @contextmanager
    def asking(self, request: Request) -> Iterator[None]:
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
            link = next(link for link in self.all if link.other_chain)
            raise ConfigError(
                f"the gateways do not serve cluster {self.cluster.fingerprint}: "
                f"{link.gateway} says {link.problem!r}"
            )
