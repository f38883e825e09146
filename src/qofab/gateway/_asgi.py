"""The gateway as an ASGI application, under the host's own server."""

from collections.abc import Awaitable, Callable, Iterable, MutableMapping
from contextlib import suppress
from typing import Any, TypeAlias, cast

import anyio

from qofab._base import stream
from qofab._base.settings import GatewayLimits
from qofab.gateway._calls import ROUTES, answer
from qofab.gateway._http import STEP_BYTES, Request, Response, join_headers
from qofab.gateway._quotas import Claim
from qofab.gateway._service import Service
from qofab.gateway._stream import serve_stream
from qofab.node import Node

_Message: TypeAlias = MutableMapping[str, Any]
_Receive: TypeAlias = Callable[[], Awaitable[_Message]]
_Send: TypeAlias = Callable[[_Message], Awaitable[None]]


def make_app(
    node: object, *, limits: GatewayLimits | None = None, proxies: Iterable[str] = ()
) -> Callable[[_Message, _Receive, _Send], Awaitable[None]]:
    """The gateway as an ASGI application, to mount in the host's own. It needs no lifespan.

    Serve it on the event loop of its node: trio for `qofab.open_node`, asyncio for `qofab.aio`.
    """
    return _AsgiApp(Service(cast(Node, node), limits, proxies))  # The two are alike.


class _AsgiApp:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def __call__(self, scope: _Message, receive: _Receive, send: _Send) -> None:
        if scope["type"] == "lifespan":
            for step in "startup", "shutdown":
                await receive()
                await send({"type": f"lifespan.{step}.complete"})
            return
        exchange = _AsgiExchange(receive, send, self._service.limits.timeout)
        root = scope.get("root_path", "")
        request = Request(
            scope.get("method", "GET"),
            scope["path"].removeprefix(root),
            scope["query_string"].decode("latin-1"),
            join_headers(scope["headers"]),
            (scope.get("client") or [""])[0],
            exchange.read,
            exchange.wait_left,
            root,
        )
        with suppress(ConnectionError):
            if scope["type"] == "http":
                await answer(self._service, ROUTES, request, exchange.respond)
            elif request.path != stream.PATH:
                await exchange.close(1008, "there is no such path")
            else:
                await receive()
                await exchange.tell(type="websocket.accept")
                await serve_stream(self._service, request, exchange)


class _AsgiExchange:
    """One request, or one WebSocket."""

    def __init__(self, receive: _Receive, send: _Send, timeout: float) -> None:
        self._receive, self._send, self._timeout = receive, send, timeout
        self._more_body = True
        self._unread = 0
        """The size of the last message. The server may take the next only once that is out."""

    async def tell(self, size: int = 0, **message: object) -> None:
        seconds, self._unread = self._timeout * (1 + (size + self._unread) / STEP_BYTES), size
        try:
            with anyio.fail_after(seconds):
                await self._send(message)
        except (OSError, RuntimeError) as error:  # Servers raise either once the client has gone.
            raise ConnectionError from error

    async def _hear(self) -> _Message:
        message = await self._receive()
        if message["type"].endswith(".disconnect"):
            raise ConnectionError
        return message

    async def read(self) -> bytes:
        piece = b""
        while self._more_body and not piece:
            message = await self._hear()
            piece, self._more_body = message.get("body", b""), message.get("more_body", False)
        return piece

    async def wait_left(self) -> None:
        with suppress(ConnectionError):
            while True:
                await self._hear()

    async def respond(self, response: Response) -> None:
        """In pieces, so that the answer keeps its claim on memory until the client has read it."""
        headers = [(k.lower().encode(), v.encode()) for k, v in response.all_headers().items()]
        await self.tell(type="http.response.start", status=response.status, headers=headers)
        for start in range(0, len(response.body) or 1, STEP_BYTES):
            end = start + STEP_BYTES
            piece, more = response.body[start:end], end < len(response.body)
            await self.tell(type="http.response.body", body=piece, more_body=more)

    async def receive(self, memory: Claim) -> bytes | str:
        data: bytes | None = (await self._hear()).get("bytes")
        memory.account.spend(size=len(data or b""))
        return "" if data is None else data

    async def send(self, message: bytes) -> None:
        await self.tell(len(message), type="websocket.send", bytes=message)

    async def close(self, code: int, reason: str) -> None:
        await self.tell(type="websocket.close", code=code, reason=reason)
