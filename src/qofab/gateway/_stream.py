"""One client's stream. Where HTTP refuses for load, the stream waits, so that order is kept.

To add a kind of request, write its function and give it a row in `_ANSWERS`.
"""

from collections.abc import Awaitable, Callable
from functools import partial
from itertools import count
from typing import Protocol

import anyio
import attrs

from qofab._base import stream
from qofab._base.limits import ANSWER_BYTES
from qofab._base.stream import Kind, ProtocolError
from qofab._proofs.result import BlockResults, SignedAnswer
from qofab._system.errors import first_error
from qofab.errors import ApplicationError, PrunedError, QofabError, RefusedError
from qofab.gateway._http import Refusal, Request
from qofab.gateway._quotas import SMALL, Account, Claim
from qofab.gateway._service import Service

_BROKE_THE_RULES, _TRY_AGAIN_LATER = 1008, 1013
_LONGEST_REASON = 123
_LONGEST_REQUEST = 1024
"""The body of an open request is kept without a claim on memory."""

_SNAPSHOT_POLL_SECONDS = 0.5

_READERS = 3
"""While two of them wait with submissions for a full node, the third reads other requests."""


class WebSocket(Protocol):
    """Each call raises `ConnectionError` once the client has gone."""

    async def receive(self, memory: Claim) -> bytes | str:
        """The next message, whose bytes it charges. `memory` is for reading a large one."""

    async def send(self, message: bytes) -> None: ...

    async def close(self, code: int, reason: str) -> None: ...


async def serve_stream(service: Service, request: Request, socket: WebSocket) -> None:
    """A refusal comes as the reason of a close frame, which is all that a browser can see."""
    try:
        code, reason = stream.OTHER_CHAIN, await _serve(service, request, socket)
    except Exception as errors:
        error = first_error(errors)
        if isinstance(error, ProtocolError):
            error = Refusal("malformed", str(error))
        if not isinstance(error, Refusal | QofabError):
            raise error from None
        refusal = service.refuse(error)
        code = _TRY_AGAIN_LATER if refusal.for_load else _BROKE_THE_RULES
        reason = f"{refusal.cause}: {refusal}"
    await socket.close(code, reason[:_LONGEST_REASON])


async def _serve(service: Service, request: Request, socket: WebSocket) -> str:
    """It returns only if the client means another cluster, with the reason."""
    cluster, account = service.node.cluster, service.account_of(request)
    if request.parameters.get("chain", cluster.chain.hex()).lower() != cluster.chain.hex():
        return f"this gateway serves cluster {cluster.fingerprint}"
    with account.opened("requests"):
        await account.pay(requests=1)
        known = service.check_generation(request.number("generation"))
        identity = request.parameters.get("identity", "").lower()
        if not identity or await service.was_in_force(account, known, identity):
            await _Stream(service, account, socket, known).run()
    return f"that cluster never took effect, and this gateway serves cluster {cluster.fingerprint}"


@attrs.define(eq=False)
class _Open:
    """A request that has not had its last answer."""

    kind: Kind
    number: int
    body: bytes
    scope: anyio.CancelScope = attrs.Factory(anyio.CancelScope)


class _Stream:
    def __init__(self, service: Service, account: Account, socket: WebSocket, known: int) -> None:
        self._service = service
        self._account = account
        self._socket = socket
        self._known = known
        self._open: dict[int, _Open] = {}
        self._being_sent: _Open | None = None
        self._reading = anyio.Lock(fast_acquire=True)
        self._submitting = anyio.Lock(fast_acquire=True)
        self._sending = anyio.Lock(fast_acquire=True)
        self._one_block = anyio.Lock(fast_acquire=True)
        """Blocks come from the store as the client reads them, so none pile up for a slow one."""
        self._one_piece = anyio.Lock(fast_acquire=True)
        self._readers, self._submitters = 1, 0

    async def run(self) -> None:
        """Until something raises."""
        async with anyio.create_task_group() as self._tasks:
            await self._read()

    async def _read(self) -> None:
        while True:
            with self._account.memory() as memory:
                async with self._reading:
                    while not (submission := await self._next_submission(memory)):
                        memory.release()
                self._submitters += 1
                if self._submitters == self._readers < _READERS:
                    self._readers += 1
                    self._tasks.start_soon(self._read)
                number, payloads = submission
                async with self._submitting:  # A lock is fair, so submissions keep their order.
                    refusals = await self._service.submit(self._account, payloads)
                    payloads.clear()
                    memory.release()
                    answer = stream.pack(Kind.SUBMIT, number, stream.pack_refusals(refusals))
                    async with self._sending:
                        await self._socket.send(answer)
                self._submitters -= 1

    async def _next_submission(self, memory: Claim) -> tuple[int, list[bytes]] | None:
        """Read one message. Any other request is started, or cancelled, here."""
        kind, number, body = stream.unpack(await self._socket.receive(memory))
        if len(body) > (limit := self._service.body_limit):
            raise Refusal("too large", f"a message may have {limit} bytes")
        await memory.resize(len(body))
        await self._account.pay(requests=1)
        if kind == Kind.SUBMIT:
            return number, stream.unpack_payloads(body)
        if kind == Kind.CANCEL:
            request = self._open.pop(number, None)
            if request and request is not self._being_sent:  # No message may be cut in half.
                request.scope.cancel()
        elif kind not in _ANSWERS:
            raise ProtocolError(f"there is no request of kind {kind}")
        elif number in self._open:
            raise ProtocolError(f"request {number} is still open")
        elif len(self._open) >= stream.OPEN_REQUESTS:
            raise ProtocolError(f"a stream may have {stream.OPEN_REQUESTS} requests open")
        elif len(body) > _LONGEST_REQUEST:
            raise ProtocolError(f"a request of kind {kind} may have {_LONGEST_REQUEST} bytes")
        else:
            self._open[number] = _Open(kind, number, body)
            self._tasks.start_soon(self._answer, self._open[number])
        return None

    async def _answer(self, request: _Open) -> None:
        with request.scope:
            try:
                await _ANSWERS[request.kind](self, request)
            except PrunedError as error:
                floor = stream.pack_floor(error.floor)
                await self._send(request, stream.pack(Kind.PRUNED, request.number, floor), True)
            except ApplicationError:
                await self._send(request, stream.pack(request.kind, request.number), True)

    async def _send(self, request: _Open, message: bytes, last: bool) -> None:
        async with self._sending:
            if self._open.get(request.number) is request:
                if last:
                    del self._open[request.number]
                self._being_sent = request
                await self._socket.send(message)
                self._being_sent = None
        if not last and self._open.get(request.number) is not request:
            request.scope.cancel()

    async def _send_made(
        self, request: _Open, make: Callable[[], Awaitable[tuple[bytes, bool]]]
    ) -> bool:
        """`make` gives an answer's body, and whether it is the last. That flag is returned.

        A size is known only afterwards. So what finds no room is dropped, and made again later.
        """
        with self._account.memory() as memory:
            while True:
                message, last = await make()
                message = stream.pack(request.kind, request.number, message)
                # Small messages are exempt from the total, but not those that pile up.
                size = max(len(message), SMALL + 1 if self._sending.locked() else 0)
                if memory.pool.try_set(memory, size):
                    await self._send(request, message, last)
                    return last
                del message
                memory.release()
                await memory.resize(size)

    async def _send_one(self, request: _Open, encode: Callable[[], bytes], last: bool) -> None:
        async def make() -> tuple[bytes, bool]:
            return encode(), last

        await self._send_made(request, make)

    async def receipt(self, request: _Open) -> None:
        """A client learns that a change has dropped its payload by submitting it again.

        The node may then take it, or a peer may have kept it, so any later block can hold it.
        """
        id = stream.unpack_id(request.body)
        while True:
            height = self._service.lagging_height()
            try:
                receipt = await self._service.receipt(self._account, self._known, id)
                return await self._send_one(request, receipt.__bytes__, True)
            except RefusedError:
                await self._service.wait_for(height + 1)
                await self._account.pay(requests=1)

    async def attestation(self, request: _Open) -> None:
        challenge, gather = stream.unpack_challenge(request.body)
        attestation = await self._service.node.attest(challenge, gather=gather)
        await self._send_one(request, lambda: attestation, True)

    async def result(self, request: _Open) -> None:
        service, account = self._service, self._account
        height, position = stream.unpack_place(request.body)
        await service.wait_for(height)
        receipts = await service.in_turn(account, height, service.node.block_receipts)
        if position >= receipts.signed.header.count:
            raise ProtocolError(f"block {height} has no position {position}")
        receipt = receipts.receipt(position)
        del receipts

        async def make() -> tuple[bytes, bool]:
            result = await service.result(account, self._known, receipt)
            return bytes(result) if len(result.data) <= ANSWER_BYTES else b"", True

        await self._send_made(request, make)

    async def block_results(self, request: _Open) -> None:
        height, whole = stream.unpack_place(request.body)

        async def make() -> tuple[bytes, bool]:
            block = await self._service.block_results(self._account, self._known, height)
            if not whole or (size := sum(map(len, block.results or ()))) > ANSWER_BYTES:
                block, size = BlockResults(block.signed, None), 0
            self._account.spend(size=size + 16 * len(block.results or ()))
            return bytes(block), True

        await self._send_made(request, make)

    async def query(self, request: _Open) -> None:
        """The answer comes again after each block, until the client has enough and cancels."""
        challenge, after, question = stream.unpack_query(request.body)

        async def make() -> tuple[bytes, bool]:
            nonlocal after
            answer = await self._service.answer(self._account, challenge, after, question)
            after = SignedAnswer.from_bytes(answer).height
            return answer, False

        while True:
            await self._send_made(request, make)
            after += 1

    async def snapshot(self, request: _Open) -> None:
        height, index = stream.unpack_place(request.body, least=0)
        wanted = index if request.kind == Kind.PIECE else None

        async def make() -> tuple[bytes, bool]:
            while (part := await self._service.node.snapshot_part(height, wanted)) is None:
                await anyio.sleep(_SNAPSHOT_POLL_SECONDS)
                await self._account.pay(requests=1)
            self._account.spend(size=len(part))
            return part, True

        async with self._one_piece:
            await self._account.pay()
            await self._send_made(request, make)

    async def changes(self, request: _Open) -> None:
        """An empty answer says that there are no more for now."""
        if request.body:
            raise ProtocolError("a request for the changes has no body")
        known = self._known
        while True:
            async with self._one_block:
                closings = await self._service.changes(self._account, known)
                known += len(closings)
                while closings:
                    await self._send_one(request, partial(bytes, closings.pop(0)), False)
                await self._send(request, stream.pack(Kind.CHANGES, request.number), False)
            if self._service.node.statistics().standing in ("leaving", "retired"):
                self._service.check_standing()
            await self._service.wait_for_change(known)

    async def blocks(self, request: _Open) -> None:
        service, node = self._service, self._service.node
        start, most = stream.unpack_range(request.body)
        start = start or service.height() + 1

        async def make(height: int) -> tuple[bytes, bool]:
            whole = request.kind == Kind.BLOCKS
            proof = await (node.proven_block if whole else node.block_receipts)(height)
            more = not most or height < min(start + most - 1, service.height())
            encoded = service.encode(self._account, self._known, proof)
            return stream.pack_block(more, height, encoded), not more

        for height in count(start):
            await service.wait_for(height)
            async with self._one_block:
                in_turn = partial(service.in_turn, self._account, height, make)
                if await self._send_made(request, in_turn):
                    return
            self._account.spend(requests=0.5)


_ANSWERS: dict[Kind, Callable[[_Stream, _Open], Awaitable[None]]] = {
    Kind.RECEIPT: _Stream.receipt,
    Kind.BLOCKS: _Stream.blocks,
    Kind.BLOCK_RECEIPTS: _Stream.blocks,
    Kind.CHANGES: _Stream.changes,
    Kind.ATTEST: _Stream.attestation,
    Kind.RESULT: _Stream.result,
    Kind.BLOCK_RESULTS: _Stream.block_results,
    Kind.QUERY: _Stream.query,
    Kind.SNAPSHOT: _Stream.snapshot,
    Kind.PIECE: _Stream.snapshot,
}
