"""libzmq's sockets under trio, and the sending end of a link.

A socket's descriptor signals only that something has changed, and any call on the socket may use
that signal up. So a task waits on it only straight after finding that there is nothing to do.
"""

import secrets
import socket
import struct
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TypeAlias

import attrs
import trio
import zmq

from qofab._base.limits import KIB, WRITE_BYTES, ZMQ_MESSAGES
from qofab.transports._descriptors import borrowed, withheld_from_children
from qofab.transports._links import Incoming, Watch

Socket: TypeAlias = "zmq.Socket[bytes]"
Context: TypeAlias = "zmq.Context[zmq.Socket[bytes]]"

NOBLOCK = int(zmq.NOBLOCK)

_EVENT = struct.Struct("=HI")
_CURVE_OVERHEAD = KIB


def open_socket(context: Context, kind: int) -> Socket:
    """A socket with bounded queues, which closes at once."""
    sock = context.socket(kind)
    sock.linger = 0
    sock.sndhwm = sock.rcvhwm = ZMQ_MESSAGES
    sock.maxmsgsize = WRITE_BYTES + _CURVE_OVERHEAD
    return sock


async def next_message(sock: Socket) -> list[bytes]:
    await trio.lowlevel.checkpoint()
    while True:
        with suppress(zmq.Again):
            return sock.recv_multipart(NOBLOCK)
        await trio.lowlevel.wait_readable(sock.fileno())


async def next_event(monitor: Socket) -> tuple[int, int]:
    """The kind of the event and its value."""
    return _EVENT.unpack((await next_message(monitor))[0])


@contextmanager
def monitoring(sock: Socket, events: int) -> Iterator[Socket]:
    """A socket that reports these events of `sock`."""
    address = f"inproc://monitor-{secrets.token_hex(16)}"
    with open_socket(sock.context, zmq.PAIR) as monitor:
        sock.monitor(address, events)
        monitor.connect(address)
        try:
            yield monitor
        finally:
            # libzmq's thread blocks on a full monitor, and holds a lock that stopping it needs.
            with suppress(zmq.Again):
                while True:
                    monitor.recv(NOBLOCK)
            sock.monitor(None, 0)


class DealerLink:
    """Carries a stream of bytes in short messages, since libzmq's limits count messages."""

    def __init__(self, dealer: Socket) -> None:
        self._dealer = dealer
        self._waiting = trio.CancelScope()
        self.unsent: deque[bytes] = deque()

    def write(self, data: bytes) -> bool:
        for start in range(0, len(data), WRITE_BYTES):
            self.unsent.append(data[start : start + WRITE_BYTES])
        return self._send()

    async def drain(self) -> None:
        await trio.lowlevel.checkpoint()
        while not self._send():
            if not int(self._dealer.get(zmq.EVENTS)) & zmq.POLLOUT:
                with trio.CancelScope() as self._waiting:
                    await trio.lowlevel.wait_readable(self._dealer.fileno())

    def take_answers(self) -> bool:
        """Whether the other end has sent anything since the last call."""
        self._waiting.cancel()
        answers = 0
        with suppress(zmq.Again):
            while answers < ZMQ_MESSAGES:
                self._dealer.recv(NOBLOCK)
                answers += 1
        return answers > 0

    def _send(self) -> bool:
        try:
            while self.unsent:
                self._dealer.send(self.unsent[0], NOBLOCK)
                self.unsent.popleft()
        except zmq.Again:
            return False
        return True


_Ends = tuple[tuple[str, int], tuple[str, int]]


@attrs.frozen
class _Descriptor:
    ends: _Ends
    watch: Watch
    withheld: ExitStack = attrs.Factory(ExitStack)


class Accepted:
    """A hold on the connections that libzmq accepts, which it neither limits nor lets us close.

    libzmq tells us their descriptors, and shutting one down makes it drop that connection. It may
    have closed a descriptor since, and the number may be in other use, so we look at both ends each
    time.
    """

    def __init__(self, incoming: Incoming) -> None:
        self.listening: set[tuple[str, int]] = set()
        self._incoming = incoming
        self._connections: dict[int, _Descriptor] = {}

    def watch(self, descriptor: int, host: str | None = None) -> Watch | None:
        """The watch on `descriptor`, if that is now a connection to us, and from `host`."""
        try:
            with borrowed(descriptor) as sock:
                ends = (local, port), (remote, _) = _ends(sock)
        except OSError:
            return None
        ours = any((name, port) in self.listening for name in (local, "0.0.0.0", "::"))
        if not ours or host not in (None, remote):
            return None
        known = self._connections.get(descriptor)
        if known is None or known.ends != ends:
            if known is not None:
                known.watch.close()
            known = _Descriptor(ends, Watch(partial(self._close, descriptor, ends)))
            known.withheld.enter_context(withheld_from_children(descriptor))
            self._connections[descriptor] = known
            self._incoming.add(known.watch, remote)
        return known.watch

    def tick(self) -> None:
        for connection in list(self._connections.values()):
            connection.watch.tick()

    def close(self) -> None:
        for connection in list(self._connections.values()):
            connection.watch.close()

    def _close(self, descriptor: int, ends: _Ends) -> None:
        known = self._connections.get(descriptor)
        if known is not None and known.ends == ends:
            self._incoming.remove(self._connections.pop(descriptor).watch)
            known.withheld.close()
            with suppress(OSError), borrowed(descriptor) as sock:
                if _ends(sock) == ends:
                    sock.shutdown(socket.SHUT_RDWR)


def _ends(sock: socket.socket) -> _Ends:
    if sock.family not in (socket.AF_INET, socket.AF_INET6):
        raise OSError("not an internet socket")
    return sock.getsockname()[:2], sock.getpeername()[:2]
