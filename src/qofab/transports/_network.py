"""What the network transports share: listening, dialling, and turning sends into few writes.

Each node dials every peer and sends only on that link; it receives on the links that others dial.
`send` only queues. A `Burst` then writes once to each peer, however many frames it has for it.
A link that cannot take a write at once is left to its own task, and holds up no other.

Links and queues belong to a member's keys, not to its number, so they outlast a change of members.
"""

import errno
import math
import os
import socket
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from operator import attrgetter
from typing import Protocol, TypeAlias

import attrs
import trio

from qofab._base.parameters import split_address
from qofab._kernel import wire
from qofab._kernel.wire import FrameQueue
from qofab._system.log import RateLimitedLog
from qofab.cluster import Cluster, Member, NodeKey
from qofab.errors import ConfigError, TransportError
from qofab.transports._descriptors import withheld_from_children
from qofab.transports._links import (
    PINGS_PER_TIMEOUT,
    CredentialsError,
    Incoming,
    LinkError,
    VersionError,
    Watch,
    pack,
)

_FIRST_REDIAL = 0.05
_LONGEST_REDIAL = 1.0

Task: TypeAlias = Callable[[], Awaitable[None]]


class Writer(Protocol):
    def write(self, data: bytes) -> bool:
        """Take `data` without waiting or raising. False if `drain` must finish the job."""

    async def drain(self) -> None:
        """Wait until all that was written is on its way."""


class SendQueue(FrameQueue):
    """The frames for one peer, which outlast any one link to it."""

    def __init__(self, max_frame: int) -> None:
        super().__init__(max_frame)
        self._idle_link: Writer | None = None
        self._server = trio.lowlevel.ParkingLot()

    def flush(self) -> None:
        """Write once if the link is idle, and leave whatever remains to `serve`."""
        link = self._idle_link
        if link is not None and self.frames and (not link.write(pack(self.take())) or self.frames):
            self._idle_link = None
            self._server.unpark()

    async def serve(self, link: Writer) -> None:
        while True:
            await link.drain()
            if self.frames:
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
        self._unflushed: set[SendQueue] = set()
        self._flusher = trio.lowlevel.ParkingLot()
        self._in_block = False

    def add(self, queue: SendQueue) -> None:
        self._unflushed.add(queue)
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


@attrs.define(eq=False)
class Peer:
    member: Member
    queue: SendQueue
    name: str
    """For the log. `number` is only a position, and after a change no member's number."""
    number: int = 0
    addresses: list[str] = attrs.Factory(list)
    dialling: trio.CancelScope = attrs.Factory(trio.CancelScope)
    redial: trio.Event = attrs.Factory(trio.Event)
    reached: bool = False
    dialled: str | None = None
    """The address that is being tried, or at which it was reached."""
    retired: bool = False


class NetworkTransport(ABC):
    _credential: "attrgetter[bytes]"
    """What a member shows in a handshake."""
    _nursery: trio.Nursery
    _receive: Callable[[int, bytes], None]

    def __init__(
        self,
        cluster: Cluster,
        key: NodeKey,
        *,
        listen: str | None = None,
        link_timeout: float = 10.0,
    ) -> None:
        self._cluster = cluster
        self._node = cluster.index(key)
        self._me = cluster.members[self._node]
        self._listen_on = listen
        self.check_members(cluster.members)
        self._address = self._first_address = listen or str(self._me.address)
        split_address(self._address if listen is None else listen)
        if type(link_timeout) not in (int, float) or not 0 < link_timeout < math.inf:
            raise ConfigError(
                f"link_timeout must be a positive number of seconds, not {link_timeout!r}"
            )
        self._version = wire.VERSION
        self._timeout = link_timeout
        self._ping_interval = link_timeout / PINGS_PER_TIMEOUT
        self._log = RateLimitedLog(type(self).__module__)
        self._max_frame = cluster.max_frame
        self._peers: dict[bytes, Peer] = {}
        self._by_number: dict[int, Peer] = {}
        self._by_credential: dict[bytes, Peer] = {}
        self._own_addresses: set[str | None] = set()
        self._is_running = False
        self._bound: set[tuple[str, int]] = set()
        self._changed = trio.lowlevel.ParkingLot()
        self._burst = Burst()
        self._incoming = Incoming()
        self._prepare(key)
        self.set_members(cluster.members, cluster.max_frame)

    async def run(
        self,
        receive: Callable[[int, bytes], None],
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        """Listen, or raise `TransportError`; then carry frames until cancelled."""
        if self._is_running:
            raise TransportError(
                f"the transport of node {self._node} is already running: give each node its own"
            )
        self._is_running, self._receive = True, receive
        # The ports close last, since libzmq aborts if one is shut down while it listens there.
        with ExitStack() as ports, ExitStack() as stack:
            ports.callback(setattr, self, "_is_running", False)
            tasks = self._open(await self._listen(ports, self._first_address), stack)
            async with trio.open_nursery() as self._nursery:
                for task in *tasks, self._burst.run, self._dial_each_peer:
                    self._nursery.start_soon(task)
                self._nursery.start_soon(self._follow_own_address, ports)
                task_status.started()

    def send(self, to: int, frame: bytes) -> None:
        """Queue `frame` for node `to`, or drop it if that queue is full."""
        peer = self._by_number.get(to)
        if peer is not None:
            peer.queue.put(frame)
            self._burst.add(peer.queue)

    def check_members(self, members: Sequence[Member]) -> None:
        """Raise `TransportError` or `ConfigError` if there can be no link with one of these."""
        for node, member in enumerate(members):
            is_me = member.public_key == self._me.public_key
            if member.address is None and not (is_me and self._listen_on is not None):
                raise TransportError(
                    f'node {node} has no address: give each member of the cluster a "host:port"'
                )

    def set_members(self, members: Sequence[Member | None], max_frame: int) -> None:
        """From now on link with these and no others, and number them by their positions.

        Of several entries with one public key, the first gives the credentials and the number of
        the sender, and each gives an address to try.
        """
        before, self._peers, self._by_number = self._peers, {}, {}
        for number, member in enumerate(members):
            if member is None or member.public_key == self._me.public_key:
                continue
            if member.public_key not in self._peers:
                peer = before.get(member.public_key)
                if peer is None or self._credential(peer.member) != self._credential(member):
                    peer = Peer(member, SendQueue(max_frame), self._name(member))
                peer.number, peer.addresses, peer.queue.max_frame = number, [], max_frame
                self._peers[member.public_key] = peer
            peer = self._by_number[number] = self._peers[member.public_key]
            if member.address is not None and member.address not in peer.addresses:
                peer.addresses.append(member.address)
        for peer in set(before.values()) - set(self._peers.values()):
            peer.retired = True
            peer.dialling.cancel()
            self._incoming.close(peer)
        # In reverse, so that an entry cannot claim the credential of one before it.
        self._by_credential = {
            self._credential(peer.member): peer for peer in reversed(self._peers.values())
        }
        own = [m.address for m in members if m and m.public_key == self._me.public_key]
        self._own_addresses = set(own)
        self._address = self._listen_on or next(iter(own), None) or self._address
        self._max_frame = max_frame
        self._changed.unpark_all()

    def _name(self, member: Member) -> str:
        node = self._cluster.number_of(member.public_key)
        return (
            f"the node with key {member.public_key.hex()[:8]}" if node is None else f"node {node}"
        )

    def _is_taken(self, address: str) -> bool:
        """Whether another key is known to be there. A replaced member's address often is."""
        reached = (peer.dialled for peer in self._peers.values() if peer.reached)
        return self._own_addresses == {address} or address in reached

    @abstractmethod
    def _prepare(self, key: NodeKey) -> None:
        """Derive this node's secret for handshakes, and check it against its credential."""

    @abstractmethod
    def _open(self, listeners: list[socket.socket], stack: ExitStack) -> list[Task]:
        """Put on `stack` what a run needs, and return the tasks that accept and read."""

    @abstractmethod
    def _accept_on(self, listeners: list[socket.socket]) -> None:
        """Take connections on these too, for as long as the transport runs."""

    @abstractmethod
    async def _dial(self, peer: Peer, host: str, port: int) -> None:
        """Connect, and run `_serve` until the link fails. Returning means that it fell silent."""

    def _hosts_to_dial(self, name: str, numeric: list[str]) -> list[str]:
        """What to give `_dial`, in turn, for a host name with these IP addresses."""
        return numeric

    async def _dial_each_peer(self) -> None:
        dialled: set[Peer] = set()
        while True:
            for peer in set(self._peers.values()) - dialled:
                peer.dialling = trio.CancelScope()
                self._nursery.start_soon(self._keep_dialling, peer)
            dialled = set(self._peers.values())
            await self._changed.park()

    async def _follow_own_address(self, ports: ExitStack) -> None:
        """The earlier addresses stay open, for peers that have yet to learn of the change."""
        listening = self._first_address
        while True:
            if (address := self._address) == listening:
                await self._changed.park()
                continue
            try:
                self._accept_on(await self._listen(ports, address))
                listening = address
            except TransportError as error:
                self._log.warning(
                    "this node's address in the cluster in force has changed, or is out of date: "
                    "%s. Move the node there, or give it --listen, or approve a successor that "
                    "has its present address",
                    error,
                )
                await trio.sleep(_LONGEST_REDIAL)

    async def _serve(self, peer: Peer, link: Writer) -> None:
        """Send on a link that the peer has accepted."""
        self._log.info("the link to %s is up", peer.name, about=peer.number)
        peer.reached = True
        await peer.queue.serve(link)

    async def _keep_dialling(self, peer: Peer) -> None:
        pause = _FIRST_REDIAL
        with peer.dialling:
            while True:
                began = trio.current_time()
                peer.redial, peer.reached = trio.Event(), False
                for address in peer.addresses:
                    if not peer.reached and not self._is_taken(address):
                        peer.dialled = address
                        with self._logging_failure(peer, address):
                            await self._dial_each_host(peer, address)
                peer.dialled = None
                if trio.current_time() - began > _LONGEST_REDIAL:
                    pause = _FIRST_REDIAL
                with trio.move_on_after(pause):
                    await peer.redial.wait()
                pause = min(2 * pause, _LONGEST_REDIAL)

    async def _dial_each_host(self, peer: Peer, address: str) -> None:
        """Go on to the name's next IP address, however one fails, until a link has been up."""
        name, port = split_address(address)
        numeric = [_numeric_host(found) for _, found in await resolve(name, port)]
        for host in self._hosts_to_dial(name, numeric):
            with self._logging_failure(peer, address):
                try:
                    await self._dial(peer, host, port)
                except VersionError as error:
                    self._warn_of_version(peer, error)
                    # A call is returned at once, so without a pause the two ends would spin.
                    await trio.sleep(_LONGEST_REDIAL)
                    return
                raise LinkError("it does not answer")
            if peer.reached:
                return

    @contextmanager
    def _logging_failure(self, peer: Peer, address: str) -> Iterator[None]:
        try:
            yield
        except* CredentialsError as errors:
            # Of two keys that have had one address, only one can answer there.
            if sum(address in each.addresses for each in self._peers.values()) < 2:
                self._log.warning(
                    "no link to %s at %s: %s. The cluster files may differ; "
                    "the fingerprint of ours is %s",
                    *(peer.name, address, errors.exceptions[0], self._cluster.fingerprint),
                    about=peer.number,
                )
        except* (LinkError, OSError, UnicodeError) as errors:
            why = errors.exceptions[0]
            self._log.info("no link to %s at %s: %s", peer.name, address, why, about=peer.number)

    def _log_loss(self, peer: Peer, error: Exception) -> None:
        self._log.info("lost the link from %s: %s", peer.name, error, about=peer.number)

    def _admit(self, connection: Watch, peer: Peer) -> bool:
        """A peer that has just reached us is up, so dial it without further pause."""
        admitted = self._incoming.identify(connection, peer)
        if admitted:
            peer.redial.set()
        return admitted

    def _warn_of_version(self, peer: Peer, error: VersionError) -> None:
        self._log.warning("no link with %s: %s", peer.name, error, about=peer.number)

    def _warn_of_stranger(self, host: str) -> None:
        self._log.warning(
            "a connection from %s failed on its credentials or ours. If it is a member's, "
            "the cluster files may differ; the fingerprint of ours is %s",
            *(host, self._cluster.fingerprint),
        )

    async def _listen(self, ports: ExitStack, address: str) -> list[socket.socket]:
        """Listen, until `ports` closes, on each local address of the host that is not yet open."""
        listeners, absent = [], OSError("the host has no address")
        with _naming_the_cause(f"node {self._node} cannot listen on {address}"), ExitStack() as new:
            found = await resolve(*split_address(address))
            wanted = [(family, local) for family, local in found if local not in self._bound]
            for family, local in wanted:
                try:
                    listener = socket.create_server(local, family=family, backlog=socket.SOMAXCONN)
                except OSError as error:
                    if error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                        raise
                    absent = error
                else:
                    listener.setblocking(False)
                    listeners.append(new.enter_context(_holding_port(listener)))
                    self._bound.add(local)
                    new.callback(self._bound.discard, local)
            if not listeners and wanted == found:
                raise absent
            ports.push(new.pop_all())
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
