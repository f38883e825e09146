"""One client's WebSocket. Where HTTP refuses for load, the stream waits, so that order is kept."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import count

import anyio
from starlette.websockets import WebSocket, WebSocketDisconnect

from qofab._base import stream
from qofab._base.stream import Kind, ProtocolError
from qofab._system.groups import first_error
from qofab.errors import PrunedError, QofabError, RefusedError
from qofab.gateway import _inputs
from qofab.gateway._quotas import Account
from qofab.gateway._refusal import Refusal
from qofab.gateway._service import Service

_BROKE_THE_RULES, _TRY_AGAIN_LATER = 1008, 1013
_LONGEST_REASON = 123


async def serve_stream(service: Service, socket: WebSocket) -> None:
    """A refusal comes as the reason of a close frame, which is all that a browser can see."""
    with suppress(WebSocketDisconnect):
        await socket.accept()
        if closing := await _closing(service, socket):
            code, reason = closing
            with suppress(RuntimeError):  # The client has closed it first.
                await socket.close(code, reason[:_LONGEST_REASON])


async def _closing(service: Service, socket: WebSocket) -> tuple[int, str] | None:
    cluster = service.node.cluster
    serves = f"this gateway serves cluster {cluster.fingerprint}"
    if socket.query_params.get("chain", cluster.chain.hex()).lower() != cluster.chain.hex():
        return stream.OTHER_CHAIN, serves
    account = service.accounts.of(socket.client and socket.client.host)
    try:
        with account.opened("requests"):
            known = service.check_generation(int(_inputs.number(socket, "generation")))
            identity = socket.query_params.get("identity", "").lower()
            if identity and not await service.was_in_force(account, known, identity):
                return stream.OTHER_CHAIN, f"that cluster never took effect, and {serves}"
            await _Stream(service, account, socket, known).run()
    except Exception as errors:
        error = first_error(errors)
        if isinstance(error, WebSocketDisconnect):
            return None
        if isinstance(error, ProtocolError):
            error = Refusal("malformed", str(error))
        elif isinstance(error, QofabError):
            error = service.failed(error)
        elif not isinstance(error, Refusal):
            raise
        service.refused(error)
        return _TRY_AGAIN_LATER if error.for_load else _BROKE_THE_RULES, f"{error.cause}: {error}"
    return None


class _Stream:
    def __init__(self, service: Service, account: Account, socket: WebSocket, known: int) -> None:
        self._service = service
        self._account = account
        self._socket = socket
        self._known = known
        self._open: dict[int, anyio.CancelScope] = {}
        self._outbox, self._unsent = anyio.create_memory_object_stream[tuple[bytes, int | None]]()
        self._one_block = anyio.Lock(fast_acquire=True)
        """Blocks come from the store as the client reads them, so none pile up for a slow one."""

    async def run(self) -> None:
        with self._outbox, self._unsent:
            async with anyio.create_task_group() as self._tasks:
                self._tasks.start_soon(self._write)
                await self._read()
                self._tasks.cancel_scope.cancel()

    async def _read(self) -> None:
        while (message := await self._socket.receive())["type"] == "websocket.receive":
            kind, number, body = stream.unpack(message.get("bytes"))
            if len(body) > (limit := self._service.body_limit):
                raise Refusal("too large", f"a message may have {limit} bytes")
            await self._account.pay(requests=1, size=len(body))
            await self._handle(kind, number, body)

    async def _handle(self, kind: Kind, number: int, body: bytes) -> None:
        if kind == Kind.SUBMIT:
            async with self._account.holding(len(body), wait=True):
                refusals = await self._service.submit(self._account, stream.unpack_payloads(body))
            await self._send(kind, number, stream.pack_refusals(refusals))
        elif kind == Kind.CANCEL:
            if scope := self._open.pop(number, None):
                scope.cancel()
        elif kind == Kind.PRUNED:
            raise ProtocolError(f"there is no request of kind {kind}")
        elif kind == Kind.RECEIPT:
            self._start(number, partial(self._receipt, number, stream.unpack_id(body)))
        elif kind == Kind.ATTEST:
            self._start(number, partial(self._attest, number, *stream.unpack_challenge(body)))
        elif kind == Kind.CHANGES:
            if body:
                raise ProtocolError("a request for the changes has no body")
            self._start(number, partial(self._changes, number))
        else:
            start, most = stream.unpack_range(body)
            start = start or self._service.height() + 1
            self._start(number, partial(self._blocks, kind, number, start, most))

    def _start(self, number: int, answer: Callable[[], Awaitable[None]]) -> None:
        if number in self._open:
            raise ProtocolError(f"request {number} is still open")
        if len(self._open) >= stream.OPEN_REQUESTS:
            raise ProtocolError(f"a stream may have {stream.OPEN_REQUESTS} requests open")
        scope = self._open[number] = anyio.CancelScope()

        async def run() -> None:
            with scope:
                try:
                    await answer()
                except PrunedError as error:
                    await self._send(Kind.PRUNED, number, stream.pack_floor(error.floor), last=True)

        self._tasks.start_soon(run)

    async def _receipt(self, number: int, id: bytes) -> None:
        """A client learns that a change has dropped its payload by submitting it again.

        The node may then take it, or a peer may have kept it, so any later block can hold it.
        """
        while True:
            height = self._service.height()
            try:
                receipt = await self._service.receipt(self._account, self._known, id)
                return await self._send(Kind.RECEIPT, number, bytes(receipt), last=True)
            except RefusedError:
                await self._service.wait_for(height + 1)
                await self._account.pay(requests=1)

    async def _attest(self, number: int, challenge: bytes, gather: bool) -> None:
        attestation = await self._service.node.attest(challenge, gather=gather)
        await self._send(Kind.ATTEST, number, attestation, last=True)

    async def _changes(self, number: int) -> None:
        """An empty answer says that there are no more for now."""
        known = self._known
        while True:
            async with self._one_block:
                closings = await self._service.changes(self._account, known)
                for closing in [*closings, b""]:
                    await self._send(Kind.CHANGES, number, closing)
            if self._service.node.statistics().standing in ("leaving", "retired"):
                self._service.check_standing()
            known += len(closings)
            await self._service.wait_for_change(known)

    async def _blocks(self, kind: Kind, number: int, start: int, most: int) -> None:
        service = self._service
        prove = service.proven_block if kind == Kind.BLOCKS else service.block_receipts
        for height in count(start):
            await service.wait_for(height)
            async with self._one_block:
                proof = await prove(self._account, self._known, height)
                more = not most or height < min(start + most - 1, service.height())
                await self._send(
                    kind, number, stream.pack_block(more, height, proof), last=not more
                )
                del proof
            if not more:
                return
            self._account.spend(requests=1)

    async def _send(self, kind: Kind, number: int, body: bytes, *, last: bool = False) -> None:
        """Cancelling a request must not cut a message in half, so one task does all writing."""
        await self._outbox.send((stream.pack(kind, number, body), number if last else None))

    async def _write(self) -> None:
        while True:
            message, ended = await self._unsent.receive()
            if ended is not None:
                self._open.pop(ended, None)
            await self._socket.send_bytes(message)
