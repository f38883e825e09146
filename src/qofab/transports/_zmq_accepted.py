"""A hold on the connections that libzmq accepts, which it neither limits nor lets us close.

libzmq tells us their descriptors, and shutting one down makes it drop that connection. It may have
closed a descriptor since, and the number may be in other use, so we look at both ends each time.
"""

import socket
from contextlib import ExitStack, suppress
from functools import partial

import attrs

from qofab.transports._descriptors import borrowed, withheld_from_children
from qofab.transports._incoming import Incoming, Watch

_Ends = tuple[tuple[str, int], tuple[str, int]]


@attrs.frozen
class _Connection:
    ends: _Ends
    watch: Watch
    withheld: ExitStack = attrs.Factory(ExitStack)


class Accepted:
    def __init__(self, incoming: Incoming) -> None:
        self.listening: set[tuple[str, int]] = set()
        self._incoming = incoming
        self._connections: dict[int, _Connection] = {}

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
            known = _Connection(ends, Watch(partial(self._close, descriptor, ends)))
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
