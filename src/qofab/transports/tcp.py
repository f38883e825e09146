"""Frames over TCP, with mutual TLS 1.3. The sender is the member whose certificate was shown.

Both ends of a link ping, and close it when the other falls silent. The listening end pings first,
as soon as it knows the caller; until then the caller keeps its frames, so a refusal loses none.
"""

import selectors
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from operator import attrgetter

import attrs
import trio

from qofab.cluster import Member, NodeKey
from qofab.errors import ConfigError, TransportError
from qofab.transports._descriptors import withheld_from_children
from qofab.transports._links import PING, CredentialsError, LinkError, Unpacker, VersionError, Watch
from qofab.transports._network import NetworkTransport, Peer, Task
from qofab.transports._tls import TlsConnection, check_certificate, make_contexts, trust

__all__ = ["TcpTransport"]

_ACCEPT_PAUSE = 0.05


class _Readers:
    """One task that reads from many sockets.

    With a task for each socket, every frame costs a switch of tasks, and a system call with which
    trio watches the socket again. Here the sockets stay registered, and all that are ready share
    one switch.
    """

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


@attrs.frozen
class _TcpCaller:
    """The link on which one member sends to us."""

    connection: TlsConnection
    peer: Peer
    watch: Watch
    unpacker: Unpacker = attrs.Factory(Unpacker)


class TcpTransport(NetworkTransport):
    """Connects the node of `key` to the addresses in `cluster`, and reconnects for ever.

    `listen` is a "host:port" to listen on in place of the node's own address. A link or a
    handshake that is silent for `link_timeout` seconds is closed.
    """

    _credential = attrgetter("certificate")

    def _prepare(self, key: NodeKey) -> None:
        self._client, self._server = make_contexts(self._cluster, key, self._version)
        self._trusted: set[bytes] = set()

    def check_members(self, members: Sequence[Member]) -> None:
        super().check_members(members)
        for node, member in enumerate(members):
            check_certificate(node, member)

    def set_members(self, members: Sequence[Member | None], max_frame: int) -> None:
        super().set_members(members, max_frame)
        for certificate, peer in list(self._by_credential.items()):
            try:
                if certificate not in self._trusted:
                    trust([self._client, self._server], peer.number, peer.member)
                    self._trusted.add(certificate)
            except ConfigError as error:
                del self._by_credential[certificate]
                self._log.warning("there can be no link: %s", error, about=peer.number)

    def _open(self, listeners: list[socket.socket], stack: ExitStack) -> list[Task]:
        self._readers = stack.enter_context(closing(_Readers()))
        return [self._readers.run, *(partial(self._accept, each) for each in listeners)]

    def _accept_on(self, listeners: list[socket.socket]) -> None:
        for listener in listeners:
            self._nursery.start_soon(self._accept, listener)

    async def _accept(self, listener: socket.socket) -> None:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                sock, address = listener.accept()
            except (BlockingIOError, ConnectionError):
                continue
            except OSError as error:
                self._log.warning("cannot accept a connection: %s", error)
                await trio.sleep(_ACCEPT_PAUSE)
            else:
                # The BSDs give no address for a caller that has already hung up.
                host = address[0] if address else "an unknown host"
                self._nursery.start_soon(self._answer, sock, host)

    async def _answer(self, sock: socket.socket, host: str) -> None:
        with sock, withheld_from_children(sock.fileno()), trio.CancelScope() as scope:
            watch = Watch(scope.cancel)
            self._incoming.add(watch, host)
            try:
                if known := await self._identify(sock, host):
                    await self._hear(_TcpCaller(*known, watch))
            finally:
                self._incoming.remove(watch)

    async def _identify(self, sock: socket.socket, host: str) -> tuple[TlsConnection, Peer] | None:
        try:
            with trio.move_on_after(self._timeout):
                connection = TlsConnection(sock, self._server)
                certificate = await connection.handshake()
                peer = self._by_credential.get(certificate)
                if peer is None:
                    self._warn_of_stranger(host)
                elif connection.version is None:  # Our own call to it will name its version.
                    raise LinkError(f"{peer.name} speaks another wire version")
                else:
                    return connection, peer
        except CredentialsError:
            self._warn_of_stranger(host)
        except (LinkError, OSError) as error:
            self._log.info("dropped a connection from %s: %s", host, error)
        return None

    async def _hear(self, caller: _TcpCaller) -> None:
        self._admit(caller.watch, caller.peer)
        self._read(caller)  # The end of the handshake may have brought frames with it.
        try:
            with self._readers.calling(partial(self._read, caller), caller.connection.socket):
                await self._ping(caller.connection, caller.watch)
        except OSError as error:
            self._log_loss(caller.peer, error)

    def _read(self, caller: _TcpCaller) -> None:
        if caller.watch.closed:
            return  # Its task has yet to run, and to give up the socket.
        peer = caller.peer
        try:
            frames = list(caller.unpacker.feed(caller.connection.read_now(), self._max_frame))
        except (LinkError, OSError) as error:
            self._log_loss(peer, error)
            caller.watch.close()
            return
        caller.watch.heard()
        for frame in frames:
            if not peer.retired:
                self._receive(peer.number, frame)

    def _hosts_to_dial(self, name: str, numeric: list[str]) -> list[str]:
        """Given the name, trio races the addresses, so one that drops packets costs little time.

        The first to accept wins, and may then fail. That is most often the first, so it goes last.
        """
        return [name, *numeric[1:], numeric[0]] if len(numeric) > 1 else numeric

    async def _dial(self, peer: Peer, host: str, port: int) -> None:
        with ExitStack() as stack, trio.move_on_after(self._timeout) as opening:
            stream = await trio.open_tcp_stream(host, port)
            sock = stack.enter_context(socket.socket(fileno=stream.socket.detach()))
            stack.enter_context(withheld_from_children(sock.fileno()))
            # The port that the system lent us may be one on which a node is about to listen.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            connection = TlsConnection(sock, self._client)
            if await connection.handshake() != peer.member.certificate:
                raise CredentialsError("it shows the certificate of another member")
            if connection.version != self._version:
                raise VersionError(connection.version, self._version)
            while not await connection.read():
                pass
            opening.deadline = float("inf")
            watch = Watch(opening.cancel)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._serve, peer, connection)
                nursery.start_soon(self._ping, connection, watch)
                while True:
                    await connection.read()
                    watch.heard()

    async def _ping(self, connection: TlsConnection, watch: Watch) -> None:
        while True:
            connection.write(b"" if connection.unsent else PING)
            await trio.sleep(self._ping_interval)
            watch.tick()
