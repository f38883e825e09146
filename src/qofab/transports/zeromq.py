"""Frames over ZeroMQ, with CURVE. The sender is the member whose key the ZAP handler accepted.

A node receives on one ROUTER and sends on a DEALER for each peer. A DEALER serves for one
connection only, since libzmq loses messages silently when it reconnects. Its first message names
the wire version, and the others carry the same stream of frames and pings as a TCP link.

A socket's descriptor signals only that something has changed, and any call on the socket may use
that signal up. So a task waits on it only straight after finding that there is nothing to do.
"""

import secrets
import socket
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from operator import attrgetter
from typing import TypeAlias

import attrs
import trio
from nacl.bindings import crypto_scalarmult_base

from qofab._base.limits import KIB, READ_BYTES, WRITE_BYTES, ZMQ_MESSAGES
from qofab._system.errors import require_extra
from qofab.cluster import Member, NodeKey
from qofab.errors import ConfigError, TransportError
from qofab.transports._descriptors import borrowed, withheld_from_children
from qofab.transports._links import (
    PING,
    CredentialsError,
    Incoming,
    LinkError,
    Unpacker,
    VersionError,
    Watch,
    protocol_name,
    version_named,
)
from qofab.transports._network import NetworkTransport, Peer, Task

require_extra("zmq", "the ZeroMQ transport", "zmq")

import zmq  # noqa: E402

__all__ = ["ZmqTransport"]

_ROUTER_EVENTS = zmq.EVENT_ACCEPTED | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_DEALER_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_CLOSED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)

_Socket: TypeAlias = "zmq.Socket[bytes]"
_Context: TypeAlias = "zmq.Context[zmq.Socket[bytes]]"

_NOBLOCK = int(zmq.NOBLOCK)

_EVENT = struct.Struct("=HI")
_CURVE_OVERHEAD = KIB


def _open_socket(context: _Context, kind: int) -> _Socket:
    """A socket with bounded queues, which closes at once."""
    sock = context.socket(kind)
    sock.linger = 0
    sock.sndhwm = sock.rcvhwm = ZMQ_MESSAGES
    sock.maxmsgsize = WRITE_BYTES + _CURVE_OVERHEAD
    return sock


async def _next_message(sock: _Socket) -> list[bytes]:
    await trio.lowlevel.checkpoint()
    while True:
        with suppress(zmq.Again):
            return sock.recv_multipart(_NOBLOCK)
        await trio.lowlevel.wait_readable(sock.fileno())


async def _next_event(monitor: _Socket) -> tuple[int, int]:
    """The kind of the event and its value."""
    return _EVENT.unpack((await _next_message(monitor))[0])


@contextmanager
def _monitoring(sock: _Socket, events: int) -> Iterator[_Socket]:
    """A socket that reports these events of `sock`."""
    address = f"inproc://monitor-{secrets.token_hex(16)}"
    with _open_socket(sock.context, zmq.PAIR) as monitor:
        sock.monitor(address, events)
        monitor.connect(address)
        try:
            yield monitor
        finally:
            # libzmq's thread blocks on a full monitor, and holds a lock that stopping it needs.
            with suppress(zmq.Again):
                while True:
                    monitor.recv(_NOBLOCK)
            sock.monitor(None, 0)


class _DealerLink:
    """Carries a stream of bytes in short messages, since libzmq's limits count messages."""

    def __init__(self, dealer: _Socket) -> None:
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
                self._dealer.recv(_NOBLOCK)
                answers += 1
        return answers > 0

    def _send(self) -> bool:
        try:
            while self.unsent:
                self._dealer.send(self.unsent[0], _NOBLOCK)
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


class _Accepted:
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


@attrs.define
class _ZmqCaller:
    """The link on which one member sends to us."""

    route: bytes
    watch: Watch
    unpacker: Unpacker
    awaits_answer: bool = True


class ZmqTransport(NetworkTransport):
    """Connects the node of `key` to the addresses in `cluster`, and reconnects for ever.

    `listen` is a "host:port" to listen on in place of the node's own address. A link or a
    handshake that is silent for `link_timeout` seconds is closed. libzmq puts no limit on a
    message of many parts, so until then a faulty member can fill memory with one.
    """

    _credential = attrgetter("curve_key")

    def _prepare(self, key: NodeKey) -> None:
        if not zmq.has("curve"):
            raise TransportError("this libzmq was built without CURVE: install pyzmq's wheel")
        self._secret = key.derive("curve")
        if crypto_scalarmult_base(self._secret) != self._me.curve_key:
            raise ConfigError(f"the curve_key of node {self._node} was not made from its key")
        self._callers: dict[Peer, _ZmqCaller] = {}
        self._broke_off: set[Peer] = set()
        self._reading = trio.CancelScope()

    def set_members(self, members: Sequence[Member | None], max_frame: int) -> None:
        super().set_members(members, max_frame)
        self._callers = {peer: each for peer, each in self._callers.items() if not peer.retired}
        self._broke_off &= set(self._peers.values())

    def _open(self, listeners: list[socket.socket], stack: ExitStack) -> list[Task]:
        self._accepted = _Accepted(self._incoming)
        stack.callback(self._accepted.close)
        try:
            self._context: _Context = stack.enter_context(zmq.Context())
            self._context.set(zmq.MAX_SOCKETS, KIB + 8 * self._cluster.n)
            zap = stack.enter_context(_open_socket(self._context, zmq.REP))
            zap.bind("inproc://zeromq.zap.01")
            router = stack.enter_context(_open_socket(self._context, zmq.ROUTER))
            monitor = stack.enter_context(_monitoring(router, _ROUTER_EVENTS))
            router.curve_server = True
            router.curve_secretkey = self._secret
            router.zap_domain = b"qofab"
        except (zmq.ZMQError, OSError) as error:
            raise TransportError(f"ZeroMQ cannot start: {error}") from error
        self._router, self._sockets = router, stack
        self._accept_on(listeners)
        accepting = partial(self._authenticate, zap), partial(self._follow_connections, monitor)
        return [*accepting, self._tick, self._read]

    def _accept_on(self, listeners: list[socket.socket]) -> None:
        self._reading.cancel()  # Binding may use up the signal for which the reader waits.
        try:
            for listener in listeners:
                address = listener.getsockname()[:2]
                self._accepted.listening.add(address)
                with listener.dup() as copy:  # libzmq closes what it is given.
                    self._sockets.enter_context(withheld_from_children(copy.fileno()))
                    self._router.use_fd = copy.fileno()
                    self._router.bind(_endpoint(*address))
                    copy.detach()
        except (zmq.ZMQError, OSError) as error:
            raise TransportError(f"ZeroMQ cannot start: {error}") from error

    async def _authenticate(self, zap: _Socket) -> None:
        """Let members in. libzmq marks their messages with the "User-Id" that we give here."""
        while True:
            version, request, _, host, _, mechanism, *credentials = await _next_message(zap)
            if mechanism == b"CURVE" and credentials[0] in self._by_credential:
                status, user = b"200", credentials[0].hex().encode()
            else:
                status, user = b"400", b""
                self._warn_of_stranger(host.decode(errors="replace"))
            zap.send_multipart([version, request, status, b"", user, b""], _NOBLOCK)

    async def _follow_connections(self, monitor: _Socket) -> None:
        while True:
            event, value = await _next_event(monitor)
            if event == zmq.EVENT_ACCEPTED:
                self._accepted.watch(value)
            elif value == zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC:
                self._warn_of_stranger("an unknown host")

    async def _tick(self) -> None:
        while True:
            await trio.sleep(self._ping_interval)
            self._accepted.tick()
            for caller in self._callers.values():
                caller.awaits_answer = True

    async def _read(self) -> None:
        router, receive = self._router, self._receive
        descriptor, taken = router.fileno(), 0
        while True:
            try:
                route = router.recv(_NOBLOCK)
            except zmq.Again:
                taken = 0
                with trio.CancelScope() as self._reading:
                    await trio.lowlevel.wait_readable(descriptor)
                continue
            message = router.recv(_NOBLOCK, copy=False)
            last = message
            while last.more:
                last = router.recv(_NOBLOCK, copy=False)
            if peer := self._by_credential.get(bytes.fromhex(str(message.get("User-Id")))):
                for frame in self._unpack(route, peer, message):
                    if not peer.retired:
                        receive(peer.number, frame)
            taken += max(len(message), KIB)
            if taken >= READ_BYTES:
                taken = 0
                await trio.lowlevel.checkpoint()

    def _unpack(self, route: bytes, peer: Peer, message: zmq.Frame) -> list[bytes]:
        caller = self._callers.get(peer)
        if caller is None or caller.route != route:
            version = version_named(message.bytes[:16].decode(errors="replace"))
            if version == self._version:
                self._greet(route, peer, message)
            elif version is not None:
                self._warn_of_version(peer, VersionError(version, self._version))
            return []
        try:
            if message.more:
                raise LinkError("a message has several parts")
            frames = list(caller.unpacker.feed(message.bytes, self._max_frame))
        except LinkError as error:
            self._log_loss(peer, error)
            self._callers.pop(peer).watch.close()
            return []
        caller.watch.heard()
        if caller.awaits_answer:
            caller.awaits_answer = False
            self._router.send_multipart([route, PING], _NOBLOCK)
        return frames

    def _greet(self, route: bytes, peer: Peer, hello: zmq.Frame) -> None:
        host = str(hello.get("Peer-Address")).partition("%")[0]
        watch = self._accepted.watch(int(hello.get(zmq.SRCFD)), host)
        if watch is not None and self._admit(watch, peer):
            self._callers[peer] = _ZmqCaller(route, watch, Unpacker())

    async def _dial(self, peer: Peer, host: str, port: int) -> None:
        with ExitStack() as stack:
            try:
                dealer = stack.enter_context(_open_socket(self._context, zmq.DEALER))
                monitor = stack.enter_context(_monitoring(dealer, _DEALER_EVENTS))
                self._connect(dealer, peer, _endpoint(host, port))
            except zmq.ZMQError as error:
                raise LinkError(str(error)) from error
            if not await self._handshake(monitor, peer, stack):
                raise LinkError("it cannot be reached")
            await self._use(_DealerLink(dealer), monitor, peer)

    def _connect(self, dealer: _Socket, peer: Peer, endpoint: str) -> None:
        dealer.curve_secretkey = self._secret
        dealer.curve_publickey = self._me.curve_key
        dealer.curve_serverkey = peer.member.curve_key
        # A member who could guess the routing id could take it first, and so lock us out.
        dealer.routing_id = secrets.token_hex(12).encode()
        dealer.ipv6 = "[" in endpoint
        dealer.reconnect_ivl = -1
        dealer.handshake_ivl = 0
        dealer.connect(endpoint)

    async def _handshake(self, monitor: _Socket, peer: Peer, stack: ExitStack) -> bool:
        event = None
        with trio.move_on_after(self._timeout):
            event, descriptor = await _next_event(monitor)
            if event == zmq.EVENT_CONNECTED:
                stack.enter_context(withheld_from_children(descriptor))
                event, _ = await _next_event(monitor)
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise CredentialsError("it refuses our key")
        if event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            self._broke_off.discard(peer)
            return event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        # Given the wrong key, a server just hangs up. So does one that is stopping, but only once.
        if peer in self._broke_off:
            raise CredentialsError("it keeps breaking off the handshake")
        self._broke_off.add(peer)
        return False

    async def _use(self, link: _DealerLink, monitor: _Socket, peer: Peer) -> None:
        link.write(protocol_name(self._version).encode())
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._serve, peer, link)
            nursery.start_soon(self._ping, link, Watch(nursery.cancel_scope.cancel))
            await _next_event(monitor)
            raise LinkError("it closed the connection")

    async def _ping(self, link: _DealerLink, watch: Watch) -> None:
        while True:
            await trio.sleep(self._ping_interval)
            if link.take_answers():
                watch.heard()
            link.write(b"" if link.unsent else PING)
            watch.tick()


def _endpoint(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"
