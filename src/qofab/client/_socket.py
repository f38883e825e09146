"""A gateway's address, and a WebSocket to it under whichever event loop is running."""

import logging
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from inspect import isawaitable
from ssl import SSLContext
from typing import Any, TypeAlias
from urllib.parse import urlsplit

import sniffio
import websockets.asyncio.client
import websockets.trio.client
from websockets.exceptions import InvalidProxy, InvalidURI
from websockets.proxy import get_proxy, parse_proxy
from websockets.uri import parse_uri

from qofab._base import stream
from qofab._base.limits import MIB
from qofab._base.parameters import split_address
from qofab.errors import ConfigError

Socket: TypeAlias = (
    websockets.trio.client.ClientConnection | websockets.asyncio.client.ClientConnection
)

_SCHEMES = {"http": "ws", "https": "wss", "ws": "ws", "wss": "wss"}

_QUIET = logging.Logger("qofab.client.socket", logging.CRITICAL + 1)
"""The library would log tracebacks, and at the level DEBUG passwords and payloads."""


def shown(gateway: str) -> str:
    """A gateway's name in logs and errors: without a user, a password or a query."""
    return re.sub(r"(?s)^(\w+://)?(?:.*@)?([^?#]*).*", r"\1\2", gateway)


def stream_url(gateway: str, tls: bool) -> str:
    """From "host:port", or from the URL under which the gateway's paths lie."""
    if not isinstance(gateway, str):
        raise ConfigError(f'a gateway is "host:port" or a URL, not {type(gateway).__name__}')
    if shown(gateway) == gateway and "://" not in gateway:
        split_address(gateway)
        return f"{'wss' if tls else 'ws'}://{gateway}{stream.PATH}"
    try:
        parts = urlsplit(gateway)
        if parts.query or parts.fragment or "@" in parts.path:
            raise ValueError
        url = f"{_SCHEMES[parts.scheme]}://{parts.netloc}{parts.path.rstrip('/')}{stream.PATH}"
        secure = parse_uri(url).secure
    except (KeyError, ValueError, InvalidURI):  # Their words may quote the password.
        raise ConfigError(
            f"the gateway {shown(gateway)!r} is not a usable URL: write it as "
            "http[s]://[user:password@]host[:port][/path], with any other / ? # or @ escaped"
        ) from None
    if tls and not secure:
        raise ConfigError(
            f"TLS was asked for, but the gateway {shown(gateway)!r} would be reached without it: "
            "write it with https://"
        )
    return url


def proxy_for(url: str) -> str | None:
    """As HTTPS_PROXY, NO_PROXY and their like say."""
    try:
        if proxy := get_proxy(parse_uri(url)):
            parse_proxy(proxy := proxy if "://" in proxy else f"http://{proxy}")
    except (ValueError, InvalidProxy):
        raise ConfigError(
            f"the environment's proxy {shown(proxy or '')!r} is not a usable URL: write it as "
            "http://[user:password@]host:port"
        ) from None
    return proxy


async def ping(socket: Socket) -> None:
    """Wait for the answer to a ping."""
    pong = await socket.ping()
    await (pong if isawaitable(pong) else pong.wait())


class _NoRedirects:
    """A faulty gateway must not be able to point the client at some other host."""

    def process_redirect(self, exc: Exception) -> Exception | str:
        return exc


class _TrioConnect(_NoRedirects, websockets.trio.client.connect):
    pass


class _AsyncioConnect(_NoRedirects, websockets.asyncio.client.connect):
    pass


class _AsyncioSocket(websockets.asyncio.client.ClientConnection):
    """The library answers each ping at once, and queues the answers that nobody reads."""

    _unread_pongs = 0

    def data_received(self, data: bytes) -> None:
        queued = self.transport.get_write_buffer_size()
        super().data_received(data)
        added = self.transport.get_write_buffer_size() - queued
        self._unread_pongs = self._unread_pongs + added if queued else 0
        if self._unread_pongs > MIB:
            self.transport.abort()


@asynccontextmanager
async def open_socket(
    url: str, proxy: str | None, ssl: SSLContext | None, largest: int
) -> AsyncIterator[Socket]:
    """No more than a few messages wait unread."""
    options: dict[str, Any] = {"compression": None, "proxy": proxy, "close_timeout": 1}
    options |= {"max_size": largest, "max_queue": 4, "ping_interval": None, "logger": _QUIET}
    if ssl is not None:
        options["ssl"] = ssl
    if sniffio.current_async_library() == "trio":
        async with _TrioConnect(url, **options) as trio_socket:
            yield trio_socket
    else:
        socket = await _AsyncioConnect(url, create_connection=_AsyncioSocket, **options)
        try:
            yield socket
        finally:
            socket.transport.abort()  # A closing handshake cannot be awaited once cancelled.
