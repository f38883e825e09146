"""The stream to one gateway. It reconnects for ever, and then sends again all that is open."""

from collections import deque
from collections.abc import Callable
from itertools import count
from random import uniform
from ssl import SSLContext

import anyio
import attrs
from websockets.exceptions import ConnectionClosed

from qofab._base import stream
from qofab._base.stream import Kind, ProtocolError
from qofab._proofs.closing import Closing
from qofab._system.errors import first_error
from qofab._system.log import RateLimitedLog
from qofab.client._calls import Parcel, Signal, UnsentCalls
from qofab.client._clusters import Clusters
from qofab.client._socket import Socket, open_socket, ping, proxy_for, shown, stream_url
from qofab.errors import FormatError

_BATCHES_IN_FLIGHT = 2
"""While these await their answers, new payloads gather into the next batch."""

_PING_SECONDS = 20.0
_PONG_WHILE_FULL = 600.0
"""The gateway of a full node may read nothing, so while a batch waits a pong may take this long."""

_TOO_LARGE = 1009
_FIRST_RETRY, _LAST_RETRY = 0.05, 2.0
_log = RateLimitedLog("qofab.client")


@attrs.frozen(eq=False)
class StreamRequest:
    """A request for a receipt or for blocks. The same one may be open on several gateways."""

    kind: Kind
    body: bytes
    on_answer: Callable[["Connection", bytes], bool]
    """Returns whether more answers are due. It raises `ProtocolError` at a lie."""
    on_pruned: Callable[["Connection", int], None] = lambda connection, floor: None
    """Gets the floor of a gateway that has ended the request, since its node has pruned."""


class Connection:
    def __init__(
        self,
        clusters: Clusters,
        gateway: str,
        ssl: SSLContext | None,
        on_change: Callable[[], None],
    ) -> None:
        url, given = stream_url(gateway, ssl is not None), clusters.given
        self.gateway, self.address = shown(gateway), shown(url)
        self._proxy = proxy_for(url)
        self._url = (
            f"{url}?chain={given.chain.hex()}&generation={given.generation}"
            f"&identity={given.identity.hex()}"
        )
        self.connected = False
        self.told_changes = False
        """Whether this connection has brought all the changes that the gateway knows of."""
        self.problem: str | None = None
        """Why the last connection failed, unless there is a new one."""
        self.other_chain = False
        self.overran = 0
        """The last limit on the size of a message that the gateway has gone over."""
        self.backlog = UnsentCalls()
        self._ssl = ssl
        self._clusters = clusters
        self._on_change = on_change
        self._work = Signal()
        self.wake = self._work.notify
        self._numbers = (number % 2**32 for number in count())
        self._requests: dict[StreamRequest, int | None] = {}
        """Each open request, with its number if this connection has sent it."""
        self._sent: dict[int, StreamRequest] = {}
        self._withdrawn: deque[int] = deque()
        self._batches: deque[tuple[int, int, Parcel]] = deque()
        """Each unanswered batch, after its number and the node's generation when it was sent."""
        self._generation = self._sent_for = clusters.given.generation
        """The node's, as far as it has told, and the one in which it was last sent everything."""
        self.ask(StreamRequest(Kind.CHANGES, b"", Connection._on_closing))

    @property
    def is_submitting(self) -> bool:
        return bool(self._batches)

    def ask(self, request: StreamRequest) -> None:
        self._requests.setdefault(request, None)
        self.wake()

    def withdraw(self, request: StreamRequest) -> None:
        if (number := self._requests.pop(request, None)) is not None:
            del self._sent[number]
            self._withdrawn.append(number)
            self.wake()

    async def run(self) -> None:
        delay = _FIRST_RETRY
        while True:
            began = anyio.current_time()
            largest = self._clusters.largest_proof
            try:
                async with open_socket(self._url, self._proxy, self._ssl, largest) as socket:
                    await self._talk(socket)
            # Nothing that one gateway does may end the client. If that is closing just now, the
            # error comes in one group with a cancellation, which a plain `except` would let pass.
            except* Exception as errors:
                self._lost(errors, largest)
            if anyio.current_time() - began > _LAST_RETRY:
                delay = _FIRST_RETRY
            await anyio.sleep(uniform(delay / 2, delay))
            delay = min(2 * delay, _LAST_RETRY)

    async def _talk(self, socket: Socket) -> None:
        self.connected, self.problem, self.other_chain = True, None, False
        self._on_change()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self._write, socket)
            tasks.start_soon(self._keep_alive, socket)
            while True:
                self._read(*stream.unpack(await socket.recv()))
                await anyio.lowlevel.checkpoint()

    async def _keep_alive(self, socket: Socket) -> None:
        """Find a gateway that has gone silently."""
        while True:
            await anyio.sleep(_PING_SECONDS)
            with anyio.move_on_after(_PONG_WHILE_FULL if self._batches else _PING_SECONDS) as wait:
                await ping(socket)
            if wait.cancelled_caught:
                raise TimeoutError("it answers no ping")

    def _on_closing(self, body: bytes) -> bool:
        if body:
            self._clusters.learn(closing := Closing.from_bytes(body))
            self._generation = closing.generation
            return True
        if self._sent_for != self._generation:  # It may now take what it refused, or the reverse.
            self._sent_for = self._generation
            self.backlog.rewind()
        self.told_changes = True
        self.wake()
        self._on_change()
        return True

    def _lost(self, error: BaseException, largest: int) -> None:
        error = first_error(error)
        closing = error.rcvd if isinstance(error, ConnectionClosed) else None
        if isinstance(error, ConnectionClosed) and error.sent and error.sent.code == _TOO_LARGE:
            self.overran = largest
        self.connected = self.told_changes = False
        self.other_chain = closing is not None and closing.code == stream.OTHER_CHAIN
        words = str(error) or str(error.__cause__ or type(error).__name__)
        if self._proxy:
            words += f" (through the proxy {shown(self._proxy)})"
        self.problem = (closing and closing.reason) or words
        _log.warning("gateway %s: %s", self.gateway, self.problem, about=self.gateway)
        self._requests = dict.fromkeys(self._requests)
        self._sent.clear()
        self._withdrawn.clear()
        self._batches.clear()
        self._generation = self._sent_for = self._clusters.given.generation
        self.backlog.rewind()
        self._on_change()

    async def _write(self, socket: Socket) -> None:
        while True:
            if (message := self._next_message()) is None:
                await self._work.wait()
            else:
                await socket.send(message)

    def _next_message(self) -> bytes | None:
        """Requests go first, so that one for the coming blocks is ahead of their payloads."""
        if self._withdrawn:
            return stream.pack(Kind.CANCEL, self._withdrawn.popleft())
        if len(self._sent) < min(len(self._requests), stream.OPEN_REQUESTS):
            request = next(each for each, number in self._requests.items() if number is None)
            number = self._requests[request] = next(self._numbers)
            self._sent[number] = request
            return stream.pack(request.kind, number, request.body)
        while self.backlog and self.told_changes and len(self._batches) < _BATCHES_IN_FLIGHT:
            number, batch = next(self._numbers), self.backlog.take()
            if len(batch.payloads[0]) > self._clusters.largest_payload:  # So large, it is alone.
                [(_, call, at)] = batch.parts
                call.refuse_as_too_large(at)
                continue
            self._batches.append((number, self._sent_for, batch))
            return stream.pack(Kind.SUBMIT, number, stream.pack_payloads(batch.payloads))
        return None

    def _read(self, kind: Kind, number: int, body: bytes) -> None:
        if kind == Kind.SUBMIT:
            if not self._batches or self._batches[0][0] != number:
                raise ProtocolError("it answered a batch out of turn")
            _, generation, batch = self._batches.popleft()
            refusals = stream.unpack_refusals(body, len(batch.payloads))
            if generation == self._clusters.newest.generation:  # Or it judged by ended rules.
                batch.refused(self.gateway, refusals)
            self.wake()
        elif request := self._sent.get(number):  # Otherwise it was withdrawn meanwhile.
            try:
                if kind == Kind.PRUNED:
                    request.on_pruned(self, stream.unpack_floor(body))
                more = kind != Kind.PRUNED and request.on_answer(self, body)
            except FormatError as error:
                raise ProtocolError(f"it sent a malformed proof: {error}") from None
            if not more and number in self._sent:  # Its answer may have withdrawn it.
                del self._sent[number], self._requests[request]
                self.wake()
