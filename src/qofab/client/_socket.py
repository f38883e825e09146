"""A gateway's address, and a WebSocket to it under whichever event loop is running."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from ssl import SSLContext
from typing import Any, Protocol
from urllib.parse import urlsplit

import sniffio
import websockets.asyncio.client
import websockets.trio.client
from websockets.exceptions import InvalidURI
from websockets.uri import parse_uri

from qofab._base import stream
from qofab._base.address import split_address
from qofab.errors import ConfigError

_SCHEMES = {"http": "ws", "https": "wss", "ws": "ws", "wss": "wss"}


class Socket(Protocol):
    async def send(self, message: bytes, /) -> None: ...

    async def recv(self) -> str | bytes: ...


def stream_url(gateway: str) -> str:
    """From "host:port", or from the URL under which the gateway's paths lie."""
    if not isinstance(gateway, str) or "://" not in gateway:
        split_address(gateway)
        return f"ws://{gateway}{stream.PATH}"
    try:
        parts = urlsplit(gateway)
        if parts.scheme not in _SCHEMES or parts.query or parts.fragment:
            raise ValueError("it must start with http:// or https://, and have no ? or #")
        url = f"{_SCHEMES[parts.scheme]}://{parts.netloc}{parts.path.rstrip('/')}{stream.PATH}"
        parse_uri(url)
    except (ValueError, InvalidURI) as error:
        raise ConfigError(f"the gateway {gateway!r} is not a usable URL: {error}") from None
    return url


class _NoRedirects:
    """A faulty gateway must not be able to point the client at some other host."""

    def process_redirect(self, exc: Exception) -> Exception | str:
        return exc


class _TrioConnect(_NoRedirects, websockets.trio.client.connect):
    pass


class _AsyncioConnect(_NoRedirects, websockets.asyncio.client.connect):
    pass


@asynccontextmanager
async def open_socket(url: str, ssl: SSLContext | None, largest: int) -> AsyncIterator[Socket]:
    """Pings find a gateway that has gone silently. No more than a few messages wait unread."""
    options: dict[str, Any] = {"compression": None, "proxy": None, "close_timeout": 1}
    options |= {"max_size": largest, "max_queue": 4}
    if ssl is not None and url.startswith("wss:"):
        options["ssl"] = ssl
    if sniffio.current_async_library() == "trio":
        async with _TrioConnect(url, **options) as trio_socket:
            yield trio_socket
    else:
        socket = await _AsyncioConnect(url, **options)
        try:
            yield socket
        finally:
            socket.transport.abort()  # A closing handshake cannot be awaited once cancelled.
