"""One client's connection to our own server: HTTP/1.1 by h11, and WebSocket by websockets.

Both libraries only parse. Each read and write is made here, so that it has a size and a deadline.
"""

import logging
import math
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from email.utils import formatdate
from functools import lru_cache, partial
from http import HTTPStatus
from typing import TypeVar
from urllib.parse import unquote, urlsplit

import h11
import trio
import websockets.http11
from websockets.datastructures import Headers
from websockets.exceptions import InvalidHandshake
from websockets.frames import DATA_OPCODES, Frame, Opcode
from websockets.protocol import State
from websockets.server import ServerProtocol

from qofab._base.limits import KIB
from qofab._system.log import RateLimitedLog
from qofab.gateway._http import STEP_BYTES, Refusal, Request, Response, join_headers
from qofab.gateway._quotas import SMALL, Account, Claim

_T = TypeVar("_T")

_HEAD_BYTES, _HEAD_LINES = 16 * KIB, 100
_PARSED_BYTES = 8 * KIB
"""Of frames, at a time. Each can be as small as six bytes, and then becomes an object."""

_LINGER_SECONDS, _LINGER_READS = 1.0, 256

_log = RateLimitedLog("qofab.gateway")
_silent = logging.Logger("silent", logging.CRITICAL)


class Socket:
    """A socket, with or without TLS, that yields to other tasks only when it must wait.

    The node takes a turn at each yield. If a batch took many, peers would list its payloads first,
    and the node would fetch from them what is already waiting here. Yields are also most of the
    cost of a small request. All failures are `ConnectionError`s.
    """

    def __init__(self, raw: socket.socket, timeout: float) -> None:
        self._raw, self.timeout = raw, timeout

    async def read(self, most: int, deadline: float = math.inf) -> bytes:
        """Raises `TimeoutError` at the deadline."""
        data = await self._retry(lambda: self._raw.recv(most), False, deadline)
        if not data:
            raise ConnectionError
        return data

    async def write(self, *parts: bytes) -> None:
        """A write that is cancelled leaves the connection of no use."""
        for part in parts:
            rest = memoryview(part)
            while rest:
                deadline, piece = trio.current_time() + self.timeout, rest[:STEP_BYTES]
                try:
                    while piece:
                        sent = await self._retry(partial(self._raw.send, piece), True, deadline)
                        piece = piece[sent:]
                except TimeoutError:
                    _log.info("closed a connection whose client did not read")
                    raise ConnectionError from None
                rest = rest[STEP_BYTES:]

    async def _retry(self, call: Callable[[], _T], writes: bool, deadline: float) -> _T:
        while True:
            try:
                return call()
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError) as error:
                plain = isinstance(error, BlockingIOError)
                needs_room = writes if plain else isinstance(error, ssl.SSLWantWriteError)
            except OSError as error:
                raise ConnectionError from error
            wait = trio.lowlevel.wait_writable if needs_room else trio.lowlevel.wait_readable
            with trio.CancelScope(deadline=deadline) as waiting:
                await wait(self._raw)
            if waiting.cancelled_caught:
                raise TimeoutError

    async def linger(self, account: Account) -> None:
        """A socket that is closed with unread data resets, and the client may lose our answer."""
        with suppress(OSError):
            self._raw.shutdown(socket.SHUT_WR)
            deadline = trio.current_time() + _LINGER_SECONDS
            for _ in range(_LINGER_READS):
                account.spend(size=len(await self.read(STEP_BYTES, deadline)))
                await trio.lowlevel.checkpoint()


def _check_fragments(count: int, size: int) -> None:
    """Chunks and frames are parsed without a pause, and tiny ones would make that long."""
    if count > 256 + size // 256:
        raise Refusal("malformed", "it came in too many small pieces")


@lru_cache(maxsize=1)
def _date(second: int) -> str:
    return formatdate(second, usegmt=True)


def _head(status: int, headers: dict[str, str]) -> bytes:
    lines = "".join([f"{name}: {value}\r\n" for name, value in headers.items()])
    return (
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nDate: {_date(int(time.time()))}\r\n"
        f"{lines}\r\n"
    ).encode()


class HttpExchange:
    """One request and its answer. `leftover` is what the client has sent beyond the last one."""

    def __init__(self, sock: Socket, leftover: bytes, *, last: bool, public: bool) -> None:
        self._socket, self._public = sock, public
        self._parser = h11.Connection(h11.SERVER, _HEAD_BYTES)
        self._method = ""
        self._unparsed, self._piece_size = leftover, KIB
        self._chunks = self._size = self._head_size = 0
        self.parsed = 0
        """How many bytes the parser has been given."""
        self.last = last
        """Whether the connection ends after the answer."""
        self.status = 0

    @property
    def leftover(self) -> bytes:
        return self._parser.trailing_data[0] + self._unparsed

    @property
    def is_read(self) -> bool:
        """Whether all of the request has been read."""
        return self._parser.their_state not in (h11.IDLE, h11.SEND_BODY, h11.ERROR)

    async def request(self, peer: str, deadline: float) -> Request | None:
        """None if it was malformed. The client has then had its answer."""
        try:
            head = await self._next_event(deadline)
            if not isinstance(head, h11.Request):
                raise ConnectionError
            self._method, headers = head.method.decode(), join_headers(head.headers)
            path, query = self._split(head.target.decode())
            if not head.http_version.startswith(b"1."):
                raise h11.RemoteProtocolError("the version must be HTTP/1.1", 505)
            if "transfer-encoding" in headers and "content-length" in headers:
                raise h11.RemoteProtocolError("give Content-Length or Transfer-Encoding, not both")
        except (h11.RemoteProtocolError, ValueError) as error:
            response = Refusal("malformed", str(error)[:200]).response()
            response.status, self.last = getattr(error, "error_status_hint", 400), True
            await self.respond(response)
            return None
        self.last |= head.http_version == b"1.0" or "close" in headers.get("connection", "").lower()
        # Some proxies open a tunnel whatever the answer. A client would then write their headers.
        self.last |= "websocket" in headers.get("upgrade", "").lower()
        self._head_size = self.parsed
        if int(headers.get("content-length", 0)):
            self._piece_size = SMALL
        elif "transfer-encoding" not in headers:
            self._parser.next_event()  # The end of a body that nobody need read.
        return Request(self._method, path, query, headers, peer, self._read, self._wait_left)

    def _split(self, target: str) -> tuple[str, str]:
        """A proxy may send the whole URL."""
        if target.startswith("/") or (self._method, target) == ("OPTIONS", "*"):
            path, _, query = target.partition("?")
        elif (url := urlsplit(target)).scheme in ("http", "https"):
            path, query = url.path, url.query
        else:
            raise ValueError("the target must be a path or a URL")
        return unquote(path), query

    async def _next_event(self, deadline: float) -> object:
        """h11 parses all header or trailer lines at once, so they are counted as they go in."""
        piece, lines, most = b"", 0, self._piece_size
        while (event := self._parser.next_event()) is h11.NEED_DATA:
            if (lines := lines + piece.count(b"\n")) > _HEAD_LINES:
                raise h11.RemoteProtocolError(f"a request may have {_HEAD_LINES} headers", 431)
            data = self._unparsed or await self._socket.read(SMALL, deadline)
            piece, self._unparsed = data[:most], data[most:]
            self._parser.receive_data(piece)
            self.parsed += len(piece)
        return event

    async def _read(self) -> bytes:
        if self.is_read:
            return b""
        if self._parser.they_are_waiting_for_100_continue:
            go_on = h11.InformationalResponse(status_code=100, headers=[], reason="Continue")
            await self._socket.write(self._parser.send(go_on))
        try:
            event = await self._next_event(math.inf)
        except h11.RemoteProtocolError as error:
            raise Refusal("malformed", str(error)[:200]) from None
        if not isinstance(event, h11.Data):
            return b""
        self._chunks, self._size = self._chunks + event.chunk_end, self._size + len(event.data)
        framing = self.parsed - self._head_size - self._size  # A chunk may have a long extension.
        _check_fragments(max(self._chunks, framing // 64), self._size)
        return bytes(event.data)

    async def _wait_left(self) -> None:
        with suppress(ConnectionError):
            while len(self._unparsed) < _HEAD_BYTES:
                self._unparsed += await self._socket.read(_HEAD_BYTES)
            await trio.sleep_forever()

    async def respond(self, response: Response) -> None:
        self.status, headers = response.status, response.all_headers()
        if self._public:  # Any page may call, as there are no cookies and no accounts.
            headers["Access-Control-Allow-Origin"] = "*"
        self.last |= not self.is_read
        if self.last:
            headers["Connection"] = ", ".join(filter(None, [headers.get("Connection"), "close"]))
        head, body = _head(response.status, headers), response.body
        if self._method == "HEAD":
            body = b""
        await self._socket.write(*([head + body] if len(body) <= SMALL else [head, body]))

    async def upgrade(self, request: Request, account: Account, limit: int) -> "Frames | None":
        """None if the handshake was malformed. Compression is never agreed."""
        protocol = ServerProtocol(state=State.OPEN, max_size=limit, logger=_silent)
        try:
            if self._parser.their_http_version != b"1.1" or not self.is_read:
                raise InvalidHandshake("a WebSocket starts with HTTP/1.1, and no body")
            handshake = websockets.http11.Request(request.path, Headers(request.headers))
            accept, _, _ = protocol.process_request(handshake)
        except (InvalidHandshake, ValueError) as error:
            await self.respond(Refusal("malformed", str(error)[:200]).response())
            return None
        headers = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Accept": accept}
        await self._socket.write(_head(101, headers))
        return Frames(self._socket, protocol, self.leftover, account, limit)


class Frames:
    """A WebSocket, after its handshake."""

    def __init__(
        self, sock: Socket, protocol: ServerProtocol, leftover: bytes, account: Account, limit: int
    ) -> None:
        self._socket, self._protocol, self._account, self._limit = sock, protocol, account, limit
        self._unparsed = leftover
        self._frames = deque[Frame]()
        self._writing = trio.StrictFIFOLock()
        self._cut_off = False

    @property
    def closed_by_client(self) -> bool:
        return self._protocol.close_rcvd is not None

    async def receive(self, memory: Claim) -> bytes | str:
        """A message that turns out to be large first waits for room for the largest."""
        parts: list[bytes | bytearray | memoryview] = []
        timeout, is_text, size = self._socket.timeout, False, 0
        pending, step, deadline = 0, 0, trio.current_time() + 6 * timeout
        await trio.lowlevel.checkpoint()
        while True:
            while not self._frames:
                if self._protocol.state is not State.OPEN:
                    await self._flush()
                    raise ConnectionError
                if pending >= SMALL and pending >= step:
                    await memory.resize(self._limit)
                    step, deadline = pending + STEP_BYTES, trio.current_time() + timeout
                pending += await self._parse(deadline)
            frame = self._frames.popleft()
            if frame.opcode in DATA_OPCODES:
                parts.append(frame.data)
                is_text, size = is_text or frame.opcode is Opcode.TEXT, size + len(frame.data)
                frame.data = b""  # The parser keeps its last frame for as long as the stream idles.
                if frame.fin:
                    return "" if is_text else b"".join(parts)
                _check_fragments(len(parts), size)
            else:
                await trio.lowlevel.checkpoint()
                await self._account.pay(requests=0.2)
                await self._flush()  # A pong, or the answer to a close frame.
                if not step:
                    pending, deadline = size, trio.current_time() + 6 * timeout

    async def _parse(self, deadline: float) -> int:
        """All is charged here, since a message may never end, or may be of no use."""
        if not self._unparsed:
            try:
                self._unparsed = await self._socket.read(SMALL, deadline)
            except TimeoutError:
                raise Refusal("too slow", "nothing has come for too long") from None
        piece, self._unparsed = self._unparsed[:_PARSED_BYTES], self._unparsed[_PARSED_BYTES:]
        self._protocol.receive_data(piece)
        self._frames.extend(e for e in self._protocol.events_received() if isinstance(e, Frame))
        self._account.spend(requests=0.02 * len(self._frames), size=len(piece))
        return len(piece)

    async def send(self, message: bytes) -> None:
        """In fragments, since each frame is a copy."""
        view, protocol = memoryview(message), self._protocol
        for start in range(0, len(message), STEP_BYTES):
            if protocol.state is not State.OPEN:
                raise ConnectionError
            write = protocol.send_continuation if start else protocol.send_binary
            write(view[start : start + STEP_BYTES], start + STEP_BYTES >= len(message))
            await self._flush()

    async def keep_alive(self) -> None:
        """Pings go on while a full node reads nothing, so both ends know that the other lives."""
        while True:
            await trio.sleep(2 * self._socket.timeout)
            if self._protocol.state is State.OPEN:
                self._protocol.send_ping(b"")
                await self._flush()

    async def close(self, code: int, reason: str) -> None:
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(code, reason)
        await self._flush()

    async def _flush(self) -> None:
        try:
            self._writing.acquire_nowait()
        except trio.WouldBlock:
            await self._writing.acquire()
        try:
            if self._cut_off:
                raise ConnectionError
            self._cut_off = True  # Unless this write is completed.
            await self._socket.write(*self._protocol.data_to_send())
            self._cut_off = False
        finally:
            self._writing.release()
