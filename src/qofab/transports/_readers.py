"""One task that reads from many sockets.

With a task for each socket, every frame costs a switch of tasks, and a system call with which trio
watches the socket again. Here the sockets stay registered, and all that are ready share one switch.
"""

import selectors
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from qofab.errors import TransportError


class Readers:
    def __init__(self) -> None:
        try:
            self._selector = selectors.DefaultSelector()
        except OSError as error:
            raise TransportError(f"the transport cannot watch its sockets: {error}") from error

    def close(self) -> None:
        self._selector.close()

    @contextmanager
    def calling(self, read: Callable[[], None], sock: socket.socket) -> Iterator[None]:
        """During the block, call `read` whenever the socket has something, or has ended."""
        self._selector.register(sock, selectors.EVENT_READ, read)
        try:
            yield
        finally:
            self._selector.unregister(sock)

    async def run(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._selector.fileno())
            for key, _ in self._selector.select(0):
                key.data()
