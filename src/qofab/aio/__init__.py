"""The node under asyncio: the arguments and methods of `qofab.open_node` and `qofab.Node`.

The trio driver runs as a guest of the asyncio loop, on its thread. So the transports and stores are
the same, and callbacks may touch the application's state without locks.
"""

import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING

import trio

from qofab._base.settings import GatewayLimits
from qofab._system.groups import ungrouped
from qofab.aio._guest import Held
from qofab.aio._proxy import Proxy, awaited, direct, iterated, opener
from qofab.cluster import Cluster
from qofab.errors import UsageError
from qofab.node import Node as TrioNode
from qofab.node import open_node as open_trio_node

__all__ = ["Node", "open_client", "open_gateway", "open_node"]


class Node(Proxy[TrioNode]):
    """A running node, from `open_node`. Any number of the loop's tasks may use it at once."""

    submit = awaited(TrioNode.submit)
    blocks = iterated(TrioNode.blocks)
    receipt = awaited(TrioNode.receipt)
    receipt_by_id = awaited(TrioNode.receipt_by_id)
    block_receipts = awaited(TrioNode.block_receipts)
    proven_block = awaited(TrioNode.proven_block)
    changes = awaited(TrioNode.changes)
    attest = awaited(TrioNode.attest)
    result = awaited(TrioNode.result)
    block_results = awaited(TrioNode.block_results)
    wait_executed = awaited(TrioNode.wait_executed)
    answer = awaited(TrioNode.answer)
    snapshot_part = awaited(TrioNode.snapshot_part)
    heights = awaited(TrioNode.heights)
    save_snapshot = awaited(TrioNode.save_snapshot)
    prune = awaited(TrioNode.prune)
    fetch_snapshot = awaited(TrioNode.fetch_snapshot)
    statistics = direct(TrioNode.statistics)
    health = direct(TrioNode.health)
    room = direct(TrioNode.room)
    wait_level = awaited(TrioNode.wait_level)
    approve = awaited(TrioNode.approve)
    withdraw = awaited(TrioNode.withdraw)
    approvals = direct(TrioNode.approvals)
    wait_retired = awaited(TrioNode.wait_retired)

    @property
    def cluster(self) -> Cluster:
        return self._target.cluster


open_node = opener(open_trio_node, Node)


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

    if not isinstance(node, Proxy):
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
