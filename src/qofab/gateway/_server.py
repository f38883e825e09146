"""The gateway's own server: it counts connections, and keeps their failures from the node."""

import socket
import ssl
from collections.abc import Iterable
from contextlib import ExitStack, suppress

import anyio
import attrs
import trio

from qofab._base import stream
from qofab._base.limits import KIB
from qofab._base.parameters import split_address
from qofab._base.settings import GatewayLimits
from qofab._system.log import RateLimitedLog
from qofab.errors import TransportError, UsageError
from qofab.gateway._calls import OPERATOR_ROUTES, ROUTES, answer
from qofab.gateway._connection import Frames, HttpExchange, Socket
from qofab.gateway._http import Refusal, Request
from qofab.gateway._quotas import Accounts
from qofab.gateway._service import Service
from qofab.gateway._stream import serve_stream
from qofab.node import Node

_ASIDE = GatewayLimits(
    client_connections=8, connections=64, client_request_rate=200, request_rate=400
)
"""For the monitoring port. Connections that are over a limit have a second set of these."""

_ASIDE_SECONDS = 1.0
"""A connection may wait this long for a rate. If refused, it has as long to send one request."""

_TLS_COST = 4
"""A handshake is the work of so many requests."""

_ACCEPTS = 32
"""Connections that are taken between two turns of the node."""

_REST = 0.25
"""Seconds before the next request on a connection is served, after a refusal for load."""

_log = RateLimitedLog("qofab.gateway")


async def serve_gateway(
    node: Node,
    address: str,
    *,
    tls: ssl.SSLContext | None = None,
    limits: GatewayLimits | None = None,
    proxies: Iterable[str] = (),
    monitor: str | None = None,
    task_status: trio.TaskStatus[str] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve clients on "host:port" until cancelled. `nursery.start` returns the gateway's URL.

    Port 0 takes any free port. `tls` is a server's context, with its certificate loaded.
    `proxies` are the addresses or networks whose `X-Forwarded-For` names the client.
    `monitor` is a second address, for the operator's health checks and metrics, in plain HTTP.
    """
    if not isinstance(node, Node):
        raise UsageError(
            f"serve_gateway needs the node of qofab.open_node, not {node!r}; "
            "under asyncio, use qofab.aio.open_gateway(node, address)"
        )
    if not isinstance(tls, ssl.SSLContext | None):
        raise UsageError(f"tls must be an ssl.SSLContext, not {type(tls).__name__}")
    await anyio.lowlevel.checkpoint()  # It loads its trio backend now, while files can be opened.
    service = Service(node, limits, proxies)
    with ExitStack() as stack:
        public = _Port(service, service.accounts, tls, public=True)
        ports = dict.fromkeys(await _listen(address, stack), public)
        host, port = address.rpartition(":")[0], next(iter(ports)).getsockname()[1]
        if monitor is not None:
            private = _Port(service, Accounts(_ASIDE), None, public=False)
            ports |= dict.fromkeys(await _listen(monitor, stack), private)
        async with trio.open_nursery() as nursery:
            for listener, its_port in ports.items():
                nursery.start_soon(its_port.accept, listener, nursery)
            task_status.started(f"{'https' if tls else 'http'}://{host}:{port}")


async def _listen(address: str, stack: ExitStack) -> list[socket.socket]:
    any_port = isinstance(address, str) and address.endswith(":0")
    host, port = split_address(address[:-1] + "1" if any_port else address)
    try:
        opened = await trio.open_tcp_listeners(0 if any_port else port, host=host)
    except OSError as error:
        cause = error.strerror or error
        raise TransportError(f"the gateway cannot listen on {address}: {cause}") from None
    listeners = [stack.enter_context(socket.socket(fileno=each.socket.detach())) for each in opened]
    for listener in listeners:  # Connections inherit the options.
        listener.setblocking(False)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        with suppress(OSError, AttributeError):  # Or the kernel keeps megabytes for a slow reader.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 64 * KIB)
    return listeners


@attrs.define
class _Port:
    _service: Service
    _accounts: Accounts
    _tls: ssl.SSLContext | None
    _public: bool
    _overflow: Accounts = attrs.Factory(lambda: Accounts(_ASIDE))

    async def accept(self, listener: socket.socket, nursery: trio.Nursery) -> None:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                with suppress(BlockingIOError, ConnectionError):
                    for _ in range(_ACCEPTS):
                        raw, address = listener.accept()
                        nursery.start_soon(self._serve, raw, address[0])
            except OSError as error:  # Out of descriptors, most likely. That passes.
                _log.warning("the gateway cannot accept a connection: %s", error)
                await trio.sleep(0.1)

    async def _serve(self, raw: socket.socket, peer: str) -> None:
        try:
            with raw:
                raw.setblocking(False)
                await self._admit(raw, peer)
        except* OSError:
            pass
        except* Exception as errors:
            _log.warning("the gateway dropped a connection after %r", errors.exceptions[0])

    async def _admit(self, raw: socket.socket, peer: str) -> None:
        """A connection over a limit may still make one request, since that may be a probe."""
        account, cost = self._accounts.of_connection(peer), _TLS_COST if self._tls else 0.5
        try:
            with account.opened("connections"):
                await account.pay(requests=cost, patience=_ASIDE_SECONDS)
                await self._talk(raw, peer, None)
                return
        except Refusal as error:
            refusal = error
        with suppress(Refusal), (account := self._overflow.of(peer)).opened("connections"):
            await account.pay(requests=cost, patience=0)
            await self._talk(raw, peer, refusal)
            return
        response = self._service.refuse(refusal).response()
        if self._tls is None:  # Under TLS it is only closed: a handshake costs too much to give.
            with suppress(BlockingIOError):
                raw.recv(16 * KIB)  # Closing with unread data would reset the connection.
            await HttpExchange(Socket(raw, 0), b"", last=True, public=self._public).respond(
                response
            )

    async def _talk(self, raw: socket.socket, peer: str, refusal: Refusal | None) -> None:
        service, timeout, leftover = self._service, self._service.limits.timeout, b""
        routes, account = ROUTES if self._public else OPERATOR_ROUTES, None
        if refusal or not self._public:
            account = (self._overflow if refusal else self._accounts).of(peer)
        if self._tls:
            raw = self._tls.wrap_socket(raw, server_side=True, do_handshake_on_connect=False)
        with raw:
            sock = Socket(raw, timeout)
            while True:
                exchange = HttpExchange(sock, leftover, last=bool(refusal), public=self._public)
                deadline = trio.current_time() + (_ASIDE_SECONDS if refusal else timeout)
                request = await exchange.request(peer, deadline)
                if exchange.parsed > KIB:  # Each kibibyte of a head is the work of a request.
                    sender = service.account_of(request) if request else self._accounts.of(peer)
                    (account or sender).spend(requests=exchange.parsed / KIB - 1)
                if request is None:
                    break
                if account is None and _asks_for_a_stream(request):
                    limit = service.body_limit
                    frames = await exchange.upgrade(request, service.account_of(request), limit)
                    if frames:
                        await self._stream(request, frames)
                        if frames.closed_by_client:
                            return
                    break
                respond = exchange.respond
                await answer(service, routes, request, respond, account=account, refusal=refusal)
                leftover = exchange.leftover
                if exchange.last:
                    if exchange.is_read and not leftover:
                        return
                    break
                if exchange.status in (429, 503) and not self._accounts.is_proxy(peer):
                    await trio.sleep(_REST)
                await trio.lowlevel.checkpoint()
            await sock.linger(account or self._accounts.of(peer))

    async def _stream(self, request: Request, frames: Frames) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(frames.keep_alive)
                await serve_stream(self._service, request, frames)
                nursery.cancel_scope.cancel()
        except* ConnectionError:
            pass


def _asks_for_a_stream(request: Request) -> bool:
    headers = request.headers
    return (
        (request.method, request.path) == ("GET", stream.PATH)
        and headers.get("upgrade", "").lower() == "websocket"
        and headers.get("sec-websocket-version") == "13"
    )
