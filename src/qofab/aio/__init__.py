"""The node under asyncio: the arguments and methods of `qofab.open_node` and `qofab.Node`.

The trio driver runs as a guest of the asyncio loop, on its thread. So the transports and stores are
the same, and callbacks may touch the application's state without locks.
"""

import inspect
import ssl
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar

import sniffio
import trio

from qofab._base.settings import GatewayLimits
from qofab._system.errors import ungrouped
from qofab.aio._guest import Held
from qofab.cluster import Cluster
from qofab.errors import UsageError
from qofab.node import Node as TrioNode
from qofab.node import open_node as open_trio_node

P = ParamSpec("P")
R = TypeVar("R")

__all__ = ["Node", "open_client", "open_gateway", "open_node"]


# The asyncio forms of the trio node's methods, with their signatures and docstrings.


def _awaited(
    method: Callable[Concatenate[TrioNode, P], Awaitable[R]],
) -> Callable[Concatenate["Node", P], Coroutine[Any, Any, R]]:
    @wraps(method)
    async def call(self: "Node", /, *args: P.args, **keywords: P.kwargs) -> R:
        return await self._held.call(partial(method, self._target, *args, **keywords))

    return call


def _iterated(
    method: Callable[Concatenate[TrioNode, P], AsyncIterator[R]],
) -> Callable[Concatenate["Node", P], AsyncIterator[R]]:
    @wraps(method)
    def call(self: "Node", /, *args: P.args, **keywords: P.kwargs) -> AsyncIterator[R]:
        return _Iterator(self._held, method(self._target, *args, **keywords))

    return call


def _direct(method: Callable[Concatenate[TrioNode, P], R]) -> Callable[Concatenate["Node", P], R]:
    @wraps(method)
    def call(self: "Node", /, *args: P.args, **keywords: P.kwargs) -> R:
        return method(self._target, *args, **keywords)

    return call


class _Iterator(Generic[R]):
    """Asyncio can cancel a wait whose item has already come. That item is kept for the next."""

    def __init__(self, held: Held[Any], items: AsyncIterator[R]) -> None:
        self._held = held
        self._items = items
        self._ready: deque[R] = deque()

    def __aiter__(self) -> "_Iterator[R]":
        return self

    async def __anext__(self) -> R:
        while not self._ready:
            await self._held.call(self._fetch)
        return self._ready.popleft()

    async def aclose(self) -> None:
        if close := getattr(self._items, "aclose", None):
            await self._held.call(close)

    async def _fetch(self) -> None:
        self._ready.append(await anext(self._items))


def _opener(
    open: Callable[P, AbstractAsyncContextManager[TrioNode]],
) -> Callable[P, AbstractAsyncContextManager["Node"]]:
    """The asyncio form of `open_node`, whose keywords may be callbacks."""

    @asynccontextmanager
    @wraps(open, assigned=("__name__", "__qualname__", "__doc__"))
    async def opened(*args: P.args, **keywords: P.kwargs) -> AsyncIterator["Node"]:
        for name, value in keywords.items():
            keywords[name] = _for_host(name, value)
        held = Held(open(*args, **keywords))
        async with held.open():
            yield Node(held)

    return opened


def _for_host(name: str, value: Any) -> Any:
    """Libraries such as anyio ask sniffio which loop runs. The host's code must hear "asyncio"."""
    if name == "consensus" and hasattr(value, "propose"):
        return _Consensus(value)
    if inspect.iscoroutinefunction(value):
        raise UsageError(f"{name} is called and not awaited, so it cannot be an `async def`")
    if name == "app" or not callable(value):
        return value

    @wraps(value, updated=())
    def call(*args: object, **keywords: object) -> object:
        library, sniffio.thread_local.name = sniffio.thread_local.name, "asyncio"
        try:
            return value(*args, **keywords)
        finally:
            sniffio.thread_local.name = library

    return call


class _Consensus:
    """A `HostConsensus`, whose methods are callbacks."""

    def __init__(self, target: Any) -> None:
        self._target = target
        self.propose = _for_host("consensus.propose", target.propose)

    def __getattr__(self, attribute: str) -> Any:
        return _for_host(f"consensus.{attribute}", getattr(self._target, attribute))


class Node:
    """A running node, from `open_node`. Any number of the loop's tasks may use it at once."""

    def __init__(self, held: Held[TrioNode]) -> None:
        self._held = held
        self._target = held.target

    submit = _awaited(TrioNode.submit)
    blocks = _iterated(TrioNode.blocks)
    receipt = _awaited(TrioNode.receipt)
    receipt_by_id = _awaited(TrioNode.receipt_by_id)
    block_receipts = _awaited(TrioNode.block_receipts)
    proven_block = _awaited(TrioNode.proven_block)
    changes = _awaited(TrioNode.changes)
    attest = _awaited(TrioNode.attest)
    result = _awaited(TrioNode.result)
    block_results = _awaited(TrioNode.block_results)
    wait_executed = _awaited(TrioNode.wait_executed)
    answer = _awaited(TrioNode.answer)
    snapshot_part = _awaited(TrioNode.snapshot_part)
    heights = _awaited(TrioNode.heights)
    save_snapshot = _awaited(TrioNode.save_snapshot)
    prune = _awaited(TrioNode.prune)
    fetch_snapshot = _awaited(TrioNode.fetch_snapshot)
    statistics = _direct(TrioNode.statistics)
    health = _direct(TrioNode.health)
    room = _direct(TrioNode.room)
    wait_level = _awaited(TrioNode.wait_level)
    approve = _awaited(TrioNode.approve)
    withdraw = _awaited(TrioNode.withdraw)
    approvals = _direct(TrioNode.approvals)
    wait_retired = _awaited(TrioNode.wait_retired)

    @property
    def cluster(self) -> Cluster:
        return self._target.cluster


open_node = _opener(open_trio_node)


@asynccontextmanager
async def open_gateway(
    node: Node,
    address: str,
    *,
    tls: ssl.SSLContext | None = None,
    limits: GatewayLimits | None = None,
    proxies: Iterable[str] = (),
    monitor: str | None = None,
) -> AsyncIterator[str]:
    """Serve clients on "host:port" for the length of the block, which gets the gateway's URL.

    The arguments are those of `qofab.gateway.serve_gateway`.
    """
    from qofab.gateway import serve_gateway  # On demand, since it needs the extra.

    if not isinstance(node, Node):
        raise UsageError(
            f"open_gateway needs the node of qofab.aio.open_node, not {node!r}; "
            "under trio, use qofab.gateway.serve_gateway"
        )
    node._held.check()
    serve = partial(serve_gateway, tls=tls, limits=limits, proxies=proxies, monitor=monitor)
    held = Held(_started(partial(serve, node._target, address)))
    async with held.open():
        yield held.target


@asynccontextmanager
async def _started(serve: Callable[..., Awaitable[None]]) -> AsyncIterator[str]:
    with ungrouped():
        async with trio.open_nursery() as nursery:
            yield await nursery.start(serve)
            nursery.cancel_scope.cancel()


if TYPE_CHECKING:
    from qofab.client import open_client
else:

    def __getattr__(name):
        if name == "open_client":  # On demand, since it needs the extra. It runs on either loop.
            from qofab.client import open_client

            return open_client
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
