"""libzmq's sockets under trio, and the sending end of a link.

A socket's descriptor signals only that something has changed, and any call on the socket may use
that signal up. So a task waits on it only straight after finding that there is nothing to do.
"""

import secrets
import struct
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TypeAlias

import trio
import zmq

from qofab._base.limits import KIB, WRITE_BYTES, ZMQ_MESSAGES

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
