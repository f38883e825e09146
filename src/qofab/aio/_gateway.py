"""The gateway's own server, which is written for trio, beside a node under asyncio."""

import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from functools import partial

import trio

from qofab._base.settings import GatewayLimits
from qofab._system.groups import ungrouped
from qofab.aio._block import Block
from qofab.aio._proxy import Proxy
from qofab.errors import UsageError
from qofab.node import Node


@asynccontextmanager
async def open_gateway(
    node: Proxy[Node],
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
    node._block.check()
    serve = partial(serve_gateway, tls=tls, limits=limits, proxies=proxies, monitor=monitor)
    block = Block(_started(partial(serve, node._target, address)))
    async with block.open():
        yield block.target


@asynccontextmanager
async def _started(serve: Callable[..., Awaitable[None]]) -> AsyncIterator[str]:
    with ungrouped():
        async with trio.open_nursery() as nursery:
            yield await nursery.start(serve)
            nursery.cancel_scope.cancel()
