"""One client's connection: hypercorn's HTTP/1.1 and WebSocket protocol, driven within our limits.

Hypercorn's own server trusts its clients too far to share a process with a node. It takes any
number of connections, waits for ever on one that does not read, inflates compressed messages
before it measures them, goes on buffering a message that is too large, and stops as a whole if
one connection raises. So the sockets are read and written here, and hypercorn does all parsing.
"""

import math
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import Any

import h11
import trio
from hypercorn.config import Config
from hypercorn.events import Closed, Event, RawData, Updated
from hypercorn.protocol.h11 import H11Protocol
from hypercorn.protocol.ws_stream import WSStream
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.typing import ConnectionState
from starlette.types import ASGIApp, Message, Scope

from qofab._base.limits import KIB, MIB
from qofab._system.log import RateLimitedLog
from qofab.gateway._quotas import Account

_READ_BYTES = MIB
"""The node takes a turn between two reads. If a batch took many, peers would list its payloads
first, and the node would fetch from them what is already waiting in this socket."""

_PARSED_BYTES = 64 * KIB

_WRITE_BYTES = 256 * KIB
"""A client that takes less than this within the timeout has stalled."""

_FRAGMENTS = 256
"""WebSocket frames in `_PARSED_BYTES` that end no message. They would be parsed without a pause."""

_REST = 0.25
"""Seconds before the next request on a connection is served, after a refusal for load."""

_log = RateLimitedLog("qofab.gateway")


class _Protocol(H11Protocol):
    """With no upgrade to HTTP/2, whose streams would evade the limits, and no compression."""

    async def _check_protocol(self, event: h11.Request) -> None:
        pass

    async def _create_stream(self, request: h11.Request) -> None:
        headers = [each for each in request.headers if each[0] != b"sec-websocket-extensions"]
        await super()._create_stream(
            h11.Request(
                method=request.method,
                target=request.target,
                headers=headers,
                http_version=request.http_version,
            )
        )


class Connection:
    def __init__(
        self, app: ASGIApp, config: Config, account: Account, stream: trio.abc.Stream
    ) -> None:
        self._app = app
        self._config = config
        self._timeout = config.keep_alive_timeout
        self._account = account
        self._stream = stream
        self._reading = trio.CancelScope(deadline=trio.current_time() + self._timeout)
        self._writing = trio.StrictFIFOLock()
        self._broken = False
        self._caught_up = trio.lowlevel.ParkingLot()
        self._unread: Callable[[], int] = int
        self._served = trio.Event()
        self._served.set()
        self._rest_until = -math.inf
        self._fragments = 0

    async def run(self, client: tuple[str, int], server: tuple[str, int]) -> None:
        tasks: Any = self  # It has the two methods that the protocol needs of a task group.
        secure = isinstance(self._stream, trio.SSLStream)
        context, state = WorkerContext(None), ConnectionState({})
        self._protocol = _Protocol(
            tasks, self._config, context, tasks, state, secure, client, server, self._act
        )
        async with trio.open_nursery() as self._nursery:
            with self._reading:
                await self._read()
            self._nursery.cancel_scope.deadline = trio.current_time() + self._timeout
            await self._protocol.handle(Closed())
            await self._served.wait()
            self._nursery.cancel_scope.cancel()

    async def _read(self) -> None:
        while data := await self._receive():
            for start in range(0, len(data), _PARSED_BYTES):
                await self._protocol.handle(RawData(bytes(data[start : start + _PARSED_BYTES])))
                if not await self._may_go_on():
                    return

    async def _receive(self) -> bytes | bytearray:
        pinged = isinstance(self._protocol.stream, WSStream)
        with trio.move_on_after(6 * self._timeout if pinged else math.inf):
            return await self._stream.receive_some(_READ_BYTES if pinged else _PARSED_BYTES)
        return b""

    async def _may_go_on(self) -> bool:
        """Parse only as fast as the application takes it, so the rest waits with the client."""
        stream = self._protocol.stream
        if isinstance(stream, WSStream):
            if stream.buffer.length > stream.buffer.max_length:
                return False  # Hypercorn has told the client so.
            fragments, self._fragments = self._fragments, 0
            if fragments > 1:
                await self._account.pay(requests=fragments - 1)
        while self._unread() > 0:
            await self._caught_up.park()
        return True

    async def _act(self, event: Event) -> None:
        if isinstance(event, RawData):
            await self._write(event.data)
        elif isinstance(event, Updated):
            self._reading.deadline = trio.current_time() + self._timeout if event.idle else math.inf
        else:
            self._reading.cancel()

    async def _write(self, data: bytes) -> None:
        async with self._writing:
            for start in range(0, len(data), _WRITE_BYTES):
                if self._broken:
                    return
                self._broken = True  # Unless this write is completed.
                try:
                    with trio.fail_after(self._timeout):
                        await self._stream.send_all(memoryview(data)[start : start + _WRITE_BYTES])
                    self._broken = False
                except trio.TooSlowError:
                    _log.info("closed a connection whose client did not read")
                    self._nursery.cancel_scope.cancel()
                except trio.BrokenResourceError:
                    self._nursery.cancel_scope.cancel()

    def spawn(self, job: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        self._nursery.start_soon(job, *arguments)

    async def spawn_app(
        self, _app: object, _config: object, scope: Scope, send: Callable[[Any], Awaitable[None]]
    ) -> Callable[[Message], Awaitable[None]]:
        """The channel needs no bound of its own: `_read` stops while anything waits in it."""
        sender, receiver = trio.open_memory_channel[Message](math.inf)
        spare = int(scope["type"] == "http")  # A handler need not read an empty body.
        self._served = served = trio.Event()
        self._unread = lambda: (
            0 if served.is_set() else receiver.statistics().current_buffer_used - spare
        )
        self._nursery.start_soon(self._serve, scope, receiver, send, served)
        return sender.send

    async def _serve(
        self,
        scope: Scope,
        receiver: trio.MemoryReceiveChannel[Message],
        send: Callable[[Any], Awaitable[None]],
        served: trio.Event,
    ) -> None:
        async def receive() -> Message:
            message = await receiver.receive()
            self._caught_up.unpark()
            return message

        async def answer(message: Message) -> None:
            if message.get("status") in (429, 503):
                self._rest_until = trio.current_time() + _REST
            stream = self._protocol.stream
            await send(message)
            if message["type"] == "websocket.accept" and hasattr(stream, "connection"):
                frames = stream.connection  # type: ignore[union-attr]
                frames.events = partial(self._counted, frames.events)  # type: ignore[method-assign]

        await trio.sleep_until(self._rest_until)
        if scope.get("method") == "OPTIONS":  # A CORS preflight is answered before it is counted.
            await self._account.pay(requests=1)
        await self._app(scope, receive, answer)
        await send(None)
        served.set()
        self._caught_up.unpark()

    def _counted(self, events: Callable[[], Iterator[Any]]) -> Iterator[Any]:
        for event in events():
            self._fragments += not getattr(event, "message_finished", False)
            if self._fragments > _FRAGMENTS:
                raise trio.BrokenResourceError("too many fragments")
            yield event
