"""What the network transports share: listening, dialling, and turning sends into few writes.

Each node dials every peer and sends only on that link; it receives on the links that others dial.
`send` only queues. A `Burst` then writes once to each peer, however many frames it has for it.
A link that cannot take a write at once is left to its own task, and holds up no other.
"""

import errno
import math
import os
import socket
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Protocol

import trio

from qofab._base.address import split_address
from qofab._base.queue import FrameQueue
from qofab._system.log import RateLimitedLog
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError, TransportError
from qofab.transports._descriptors import withheld_from_children
from qofab.transports._framing import CredentialsError, LinkError, pack
from qofab.transports._incoming import PINGS_PER_TIMEOUT, Incoming, Watch

_FIRST_REDIAL = 0.05
_LONGEST_REDIAL = 1.0


class Link(Protocol):
    def write(self, data: bytes) -> bool:
        """Take `data` without waiting or raising. False if `drain` must finish the job."""

    async def drain(self) -> None:
        """Wait until all that was written is on its way."""


class Outbox(FrameQueue):
    """The frames for one peer, which outlast any one link to it."""

    def __init__(self, max_frame: int) -> None:
        super().__init__(max_frame)
        self._idle_link: Link | None = None
        self._server = trio.lowlevel.ParkingLot()

    def flush(self) -> None:
        """Write once if the link is idle, and leave whatever remains to `serve`."""
        link = self._idle_link
        if link is not None and self and (not link.write(pack(self.take())) or self):
            self._idle_link = None
            self._server.unpark()

    async def serve(self, link: Link) -> None:
        while True:
            await link.drain()
            if self:
                link.write(pack(self.take()))
                continue
            self._idle_link = link
            try:
                await self._server.park()
            finally:
                self._idle_link = None


class Burst:
    """Writes once to each peer that has new frames: as a `with` block ends, or else from a task.

    The block must not await, for it holds back the frames of other tasks too.
    """

    def __init__(self) -> None:
        self._unflushed: set[Outbox] = set()
        self._flusher = trio.lowlevel.ParkingLot()
        self._in_block = False

    def add(self, outbox: Outbox) -> None:
        self._unflushed.add(outbox)
        if not self._in_block and self._flusher:
            self._flusher.unpark()

    def __enter__(self) -> None:
        self._in_block = True

    def __exit__(self, *_: object) -> None:
        self._in_block = False
        self._flush()

    async def run(self) -> None:
        while True:
            self._flush()
            await self._flusher.park()

    def _flush(self) -> None:
        while self._unflushed:
            self._unflushed.pop().flush()


class NetworkTransport(ABC):
    def __init__(self, cluster: Cluster, key: NodeKey, listen: str | None, timeout: float) -> None:
        self._cluster = cluster
        self._node = cluster.index(key)
        self._addresses: dict[int, str] = {}
        for node, member in enumerate(cluster.members):
            address = listen if node == self._node and listen is not None else member.address
            if address is None:
                raise TransportError(
                    f'node {node} has no address: give each member of the cluster a "host:port"'
                )
            split_address(address)
            self._addresses[node] = address
        if type(timeout) not in (int, float) or not 0 < timeout < math.inf:
            raise ConfigError(f"link_timeout must be a positive number of seconds, not {timeout!r}")
        self._timeout = timeout
        self._ping_interval = timeout / PINGS_PER_TIMEOUT
        self._log = RateLimitedLog(type(self).__module__)
        peers = [node for node in range(cluster.n) if node != self._node]
        self._outboxes = {peer: Outbox(cluster.max_frame) for peer in peers}
        self._redial = {peer: trio.Event() for peer in peers}
        self._reached: set[int] = set()
        self._burst = Burst()
        self._incoming = Incoming()

    def send(self, to: int, frame: bytes) -> None:
        """Queue `frame` for node `to`, or drop it if that queue is full."""
        outbox = self._outboxes.get(to)
        if outbox is not None:
            outbox.put(frame)
            self._burst.add(outbox)

    @abstractmethod
    async def _dial(self, peer: int, host: str, port: int) -> None:
        """Connect, and run `_serve` until the link fails. Returning means that it fell silent."""

    def _hosts_to_dial(self, name: str, numeric: list[str]) -> list[str]:
        """What to give `_dial`, in turn, for a host name with these IP addresses."""
        return numeric

    def _start_sending(self, nursery: trio.Nursery) -> None:
        nursery.start_soon(self._burst.run)
        for peer in self._outboxes:
            nursery.start_soon(self._keep_dialling, peer)

    async def _serve(self, peer: int, link: Link) -> None:
        """Send on a link that the peer has accepted."""
        self._log.info("the link to node %d is up", peer, about=peer)
        self._reached.add(peer)
        await self._outboxes[peer].serve(link)

    async def _keep_dialling(self, peer: int) -> None:
        pause = _FIRST_REDIAL
        while True:
            began = trio.current_time()
            self._redial[peer] = trio.Event()
            with self._logging_failure(peer):
                await self._dial_each_address(peer)
            if trio.current_time() - began > _LONGEST_REDIAL:
                pause = _FIRST_REDIAL
            with trio.move_on_after(pause):
                await self._redial[peer].wait()
            pause = min(2 * pause, _LONGEST_REDIAL)

    async def _dial_each_address(self, peer: int) -> None:
        """Go on to the next address, however one fails, until a link has been up."""
        name, port = split_address(self._addresses[peer])
        numeric = [_numeric_host(address) for _, address in await resolve(name, port)]
        self._reached.discard(peer)
        for host in self._hosts_to_dial(name, numeric):
            with self._logging_failure(peer):
                await self._dial(peer, host, port)
                raise LinkError("it does not answer")
            if peer in self._reached:
                return

    @contextmanager
    def _logging_failure(self, peer: int) -> Iterator[None]:
        address = self._addresses[peer]
        try:
            yield
        except* CredentialsError as errors:
            self._log.warning(
                "no link to node %d at %s: %s. The cluster files may differ; "
                "the fingerprint of ours is %s",
                *(peer, address, errors.exceptions[0], self._cluster.fingerprint),
                about=peer,
            )
        except* (LinkError, OSError, UnicodeError) as errors:
            why = errors.exceptions[0]
            self._log.info("no link to node %d at %s: %s", peer, address, why, about=peer)

    def _admit(self, connection: Watch, peer: int) -> bool:
        """A peer that has just reached us is up, so dial it without further pause."""
        admitted = self._incoming.identify(connection, peer)
        if admitted:
            self._redial[peer].set()
        return admitted

    def _warn_of_stranger(self, host: str) -> None:
        self._log.warning(
            "a connection from %s failed on its credentials or ours. If it is a member's, "
            "the cluster files may differ; the fingerprint of ours is %s",
            *(host, self._cluster.fingerprint),
        )

    async def _listen(self, stack: ExitStack) -> list[socket.socket]:
        """Listen on each local address of our host, until `stack` closes."""
        address = self._addresses[self._node]
        listeners, absent = [], OSError("the host has no address")
        with _naming_the_cause(f"node {self._node} cannot listen on {address}"):
            for family, local in await resolve(*split_address(address)):
                try:
                    listener = socket.create_server(local, family=family, backlog=socket.SOMAXCONN)
                except OSError as error:
                    if error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                        raise
                    absent = error
                else:
                    listener.setblocking(False)
                    listeners.append(stack.enter_context(_holding_port(listener)))
            if not listeners:
                raise absent
        return listeners


async def resolve(host: str, port: int) -> list[tuple[socket.AddressFamily, tuple[str, int]]]:
    try:
        found = await trio.socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except RuntimeError as error:  # A look-up needs a thread, and the system may have none.
        raise OSError(f"cannot look up {host}: {error}") from error
    return list(dict.fromkeys((entry[0], entry[4]) for entry in found))  # type: ignore[misc]


def _numeric_host(address: tuple[object, ...]) -> str:
    """The host of a socket address, with its zone if it is a link-local IPv6 one."""
    host, _, *ipv6 = address
    return f"{host}%{ipv6[1]}" if ipv6 and ipv6[1] else str(host)


@contextmanager
def _holding_port(listener: socket.socket) -> Iterator[socket.socket]:
    with listener, withheld_from_children(listener.fileno()):
        try:
            yield listener
        finally:
            with suppress(OSError):  # On Linux this frees the port even if a child has a copy.
                listener.shutdown(socket.SHUT_RDWR)


@contextmanager
def _naming_the_cause(failure: str) -> Iterator[None]:
    try:
        yield
    except (socket.gaierror, UnicodeError) as error:
        raise TransportError(f"{failure}: the host name does not resolve ({error})") from error
    except OSError as error:
        causes: dict[int | None, str] = {
            errno.EADDRINUSE: "the port is already in use; stop what uses it, or choose another",
            errno.EADDRNOTAVAIL: "that is not an address of this machine; give one to listen on",
        }
        cause = causes.get(error.errno, os.strerror(error.errno) if error.errno else error)
        raise TransportError(f"{failure}: {cause}") from error
