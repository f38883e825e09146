"""The gateway's own server: it counts connections, and keeps their failures from the node."""

import json
import logging
import os
import socket
import ssl
from contextlib import AsyncExitStack, suppress
from http import HTTPStatus

import anyio
import trio
from hypercorn.config import Config
from starlette.middleware.cors import CORSMiddleware

from qofab._base.address import split_address
from qofab._base.gateway_limits import GatewayLimits
from qofab._base.limits import READ_BYTES
from qofab._system.log import RateLimitedLog
from qofab.errors import ConfigError, TransportError, UsageError
from qofab.gateway._app import build_app
from qofab.gateway._connection import Connection
from qofab.gateway._quotas import Account
from qofab.gateway._refusal import Refusal
from qofab.gateway._service import Service
from qofab.node import Node

_LINGER_SECONDS, _LINGER_READS = 1.0, 256
"""A socket that is closed with unread data resets, and the client may lose our last answer."""

_log = RateLimitedLog("qofab.gateway")


def tls_context(certificate: str | os.PathLike[str], key: str | None) -> ssl.SSLContext:
    """From PEM files. Without `key`, the certificate's file holds the key too."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        why = "not PEM, encrypted, or not a pair" if isinstance(error, ssl.SSLError) else None
        raise ConfigError(
            f"cannot use the certificate {certificate} with the key in {key or certificate}: "
            f"{why or error.strerror}"
        ) from None
    return context


async def serve_gateway(
    node: Node,
    address: str,
    *,
    tls: ssl.SSLContext | None = None,
    limits: GatewayLimits | None = None,
    task_status: trio.TaskStatus[str] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve clients on "host:port" until cancelled. `nursery.start` returns the gateway's URL.

    Port 0 takes any free port. `tls` is a server's context, with its certificate loaded.
    """
    if not isinstance(node, Node):
        raise UsageError(
            f"serve_gateway needs the node of qofab.open_node, not {node!r}; "
            "under asyncio, use qofab.aio.open_gateway(node, address)"
        )
    if not isinstance(tls, ssl.SSLContext | None):
        raise UsageError(f"tls must be an ssl.SSLContext, not {type(tls).__name__}")
    await anyio.lowlevel.checkpoint()  # It loads its trio backend now, while files can be opened.
    server = _Server(Service(node, limits), tls)
    async with AsyncExitStack() as stack:
        listeners = [await stack.enter_async_context(each) for each in await _listen(address)]
        host, port = address.rpartition(":")[0], listeners[0].socket.getsockname()[1]
        async with trio.open_nursery() as nursery:
            for listener in listeners:
                nursery.start_soon(server.accept, listener, nursery)
            task_status.started(f"{'https' if tls else 'http'}://{host}:{port}")


async def _listen(address: str) -> list[trio.SocketListener]:
    any_port = isinstance(address, str) and address.endswith(":0")
    host, port = split_address(address[:-1] + "1" if any_port else address)
    try:
        return await trio.open_tcp_listeners(0 if any_port else port, host=host)
    except OSError as error:
        cause = error.strerror or error
        raise TransportError(f"the gateway cannot listen on {address}: {cause}") from None


class _Server:
    def __init__(self, service: Service, tls: ssl.SSLContext | None) -> None:
        self._service = service
        self._tls = tls
        # Any web page may call: there are no cookies, and nothing here is one visitor's secret.
        self._app = CORSMiddleware(
            build_app(service), allow_origins=["*"], allow_methods=["*"], allow_headers=["*"]
        )
        self._config = config = Config()
        config.errorlog = logging.getLogger("qofab.gateway")
        config.include_server_header = False
        config.keep_alive_timeout = service.limits.timeout
        config.websocket_ping_interval = 2 * service.limits.timeout

    async def accept(self, listener: trio.SocketListener, nursery: trio.Nursery) -> None:
        while True:
            try:
                stream = await listener.accept()
            except OSError as error:  # Out of descriptors, most likely. That passes.
                _log.warning("the gateway cannot accept a connection: %s", error)
                await trio.sleep(0.1)
            else:
                nursery.start_soon(self._serve, stream)

    async def _serve(self, stream: trio.SocketStream) -> None:
        with stream.socket:
            try:
                client = stream.socket.getpeername()[:2]
                account = self._service.accounts.of(client[0])
                with account.opened("connections"):
                    await account.pay(requests=1)
                    await self._talk(stream, account, client)
            except* Refusal as refusals:
                await self._refuse(stream, refusals.exceptions[0])
            except* (OSError, trio.BrokenResourceError):
                pass
            except* Exception as errors:
                _log.warning("the gateway dropped a connection after %r", errors.exceptions[0])

    async def _talk(
        self, raw: trio.SocketStream, account: Account, client: tuple[str, int]
    ) -> None:
        stream: trio.abc.Stream = raw
        if self._tls is not None:
            stream = trio.SSLStream(raw, self._tls, server_side=True, https_compatible=True)
        self._config.websocket_max_message_size = self._service.body_limit
        connection = Connection(self._app, self._config, account, stream)
        await connection.run(client, raw.socket.getsockname()[:2])
        raw.socket.shutdown(socket.SHUT_WR)
        with trio.move_on_after(_LINGER_SECONDS):
            for _ in range(_LINGER_READS):
                if not await raw.receive_some(READ_BYTES):
                    break

    async def _refuse(self, stream: trio.SocketStream, refusal: BaseException) -> None:
        """Under TLS the connection is only closed, since a handshake costs too much to give."""
        if not isinstance(refusal, Refusal):
            return
        self._service.refused(refusal)
        if self._tls is None:
            body = json.dumps(refusal.body)
            answer = (
                f"HTTP/1.1 {refusal.status} {HTTPStatus(refusal.status).phrase}\r\n"
                "Connection: close\r\nRetry-After: 1\r\nContent-Type: application/json\r\n"
                f"Content-Length: {len(body)}\r\n\r\n{body}"
            )
            with suppress(trio.BrokenResourceError):
                await stream.send_all(answer.encode())
                await stream.send_eof()
