"""Frames over ZeroMQ, with CURVE. The sender is the member whose key the ZAP handler accepted.

A node receives on one ROUTER and sends on a DEALER for each peer. A DEALER serves for one
connection only, since libzmq loses messages silently when it reconnects. Its first message names
the wire version, and the others carry the same stream of frames and pings as a TCP link.
"""

import secrets
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import attrs
import trio
from nacl.bindings import crypto_scalarmult_base

from qofab._base.limits import KIB, READ_BYTES
from qofab._system.extras import require_extra
from qofab.cluster import Cluster, Member, NodeKey
from qofab.errors import ConfigError, TransportError
from qofab.transports._descriptors import withheld_from_children
from qofab.transports._links import (
    PING,
    CredentialsError,
    LinkError,
    Unpacker,
    VersionError,
    Watch,
    protocol_name,
    version_named,
)
from qofab.transports._network import NetworkTransport, Peer

require_extra("zmq", "the ZeroMQ transport", "zmq")

import zmq  # noqa: E402

from qofab.transports._zmq import (  # noqa: E402
    NOBLOCK,
    Accepted,
    Context,
    DealerLink,
    Socket,
    monitoring,
    next_event,
    next_message,
    open_socket,
)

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

    _context: Context
    _accepted: Accepted
    _router: Socket
    _sockets: ExitStack

    def __init__(
        self,
        cluster: Cluster,
        key: NodeKey,
        *,
        listen: str | None = None,
        link_timeout: float = 10.0,
    ) -> None:
        super().__init__(cluster, key, listen, link_timeout)
        if not zmq.has("curve"):
            raise TransportError("this libzmq was built without CURVE: install pyzmq's wheel")
        self._secret = key.derive("curve")
        if crypto_scalarmult_base(self._secret) != self._me.curve_key:
            raise ConfigError(f"the curve_key of node {self._node} was not made from its key")
        self._callers: dict[Peer, _ZmqCaller] = {}
        self._broke_off: set[Peer] = set()
        self._reading = trio.CancelScope()
        self.set_members(cluster.members, cluster.max_frame)

    def set_members(self, members: Sequence[Member | None], max_frame: int) -> None:
        super().set_members(members, max_frame)
        self._callers = {peer: each for peer, each in self._callers.items() if not peer.retired}
        self._broke_off &= set(self._peers.values())

    @staticmethod
    def _credential(member: Member) -> bytes:
        return member.curve_key

    async def run(
        self,
        receive: Callable[[int, bytes], None],
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        """Listen, or raise `TransportError`; then carry frames until cancelled."""
        # The ports close last, since libzmq aborts if one is shut down while it listens there.
        with ExitStack() as ports, ExitStack() as stack:
            listeners = await self._begin(ports)
            self._accepted = Accepted(self._incoming)
            stack.callback(self._accepted.close)
            try:
                self._context = stack.enter_context(zmq.Context())
                self._context.set(zmq.MAX_SOCKETS, KIB + 8 * self._cluster.n)
                zap = stack.enter_context(open_socket(self._context, zmq.REP))
                zap.bind("inproc://zeromq.zap.01")
                router = stack.enter_context(open_socket(self._context, zmq.ROUTER))
                monitor = stack.enter_context(monitoring(router, _ROUTER_EVENTS))
                router.curve_server = True
                router.curve_secretkey = self._secret
                router.zap_domain = b"qofab"
            except (zmq.ZMQError, OSError) as error:
                raise TransportError(f"ZeroMQ cannot start: {error}") from error
            self._router, self._sockets = router, stack
            self._accept_on(listeners)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._authenticate, zap)
                nursery.start_soon(self._follow_connections, monitor)
                nursery.start_soon(self._tick)
                nursery.start_soon(self._read, router, receive)
                self._start_links(nursery, ports)
                task_status.started()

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

    async def _authenticate(self, zap: Socket) -> None:
        """Let members in. libzmq marks their messages with the "User-Id" that we give here."""
        while True:
            version, request, _, host, _, mechanism, *credentials = await next_message(zap)
            if mechanism == b"CURVE" and credentials[0] in self._by_credential:
                status, user = b"200", credentials[0].hex().encode()
            else:
                status, user = b"400", b""
                self._warn_of_stranger(host.decode(errors="replace"))
            zap.send_multipart([version, request, status, b"", user, b""], NOBLOCK)

    async def _follow_connections(self, monitor: Socket) -> None:
        while True:
            event, value = await next_event(monitor)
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

    async def _read(self, router: Socket, receive: Callable[[int, bytes], None]) -> None:
        descriptor, taken = router.fileno(), 0
        while True:
            try:
                route = router.recv(NOBLOCK)
            except zmq.Again:
                taken = 0
                with trio.CancelScope() as self._reading:
                    await trio.lowlevel.wait_readable(descriptor)
                continue
            message = router.recv(NOBLOCK, copy=False)
            last = message
            while last.more:
                last = router.recv(NOBLOCK, copy=False)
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
            self._router.send_multipart([route, PING], NOBLOCK)
        return frames

    def _greet(self, route: bytes, peer: Peer, hello: zmq.Frame) -> None:
        host = str(hello.get("Peer-Address")).partition("%")[0]
        watch = self._accepted.watch(int(hello.get(zmq.SRCFD)), host)
        if watch is not None and self._admit(watch, peer):
            self._callers[peer] = _ZmqCaller(route, watch, Unpacker())

    async def _dial(self, peer: Peer, host: str, port: int) -> None:
        with ExitStack() as stack:
            try:
                dealer = stack.enter_context(open_socket(self._context, zmq.DEALER))
                monitor = stack.enter_context(monitoring(dealer, _DEALER_EVENTS))
                self._connect(dealer, peer, _endpoint(host, port))
            except zmq.ZMQError as error:
                raise LinkError(str(error)) from error
            if not await self._handshake(monitor, peer, stack):
                raise LinkError("it cannot be reached")
            await self._use(DealerLink(dealer), monitor, peer)

    def _connect(self, dealer: Socket, peer: Peer, endpoint: str) -> None:
        dealer.curve_secretkey = self._secret
        dealer.curve_publickey = self._me.curve_key
        dealer.curve_serverkey = peer.member.curve_key
        # A member who could guess the routing id could take it first, and so lock us out.
        dealer.routing_id = secrets.token_hex(12).encode()
        dealer.ipv6 = "[" in endpoint
        dealer.reconnect_ivl = -1
        dealer.handshake_ivl = 0
        dealer.connect(endpoint)

    async def _handshake(self, monitor: Socket, peer: Peer, stack: ExitStack) -> bool:
        event = None
        with trio.move_on_after(self._timeout):
            event, descriptor = await next_event(monitor)
            if event == zmq.EVENT_CONNECTED:
                stack.enter_context(withheld_from_children(descriptor))
                event, _ = await next_event(monitor)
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

    async def _use(self, link: DealerLink, monitor: Socket, peer: Peer) -> None:
        link.write(protocol_name(self._version).encode())
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._serve, peer, link)
            nursery.start_soon(self._ping, link, Watch(nursery.cancel_scope.cancel))
            await next_event(monitor)
            raise LinkError("it closed the connection")

    async def _ping(self, link: DealerLink, watch: Watch) -> None:
        while True:
            await trio.sleep(self._ping_interval)
            if link.take_answers():
                watch.heard()
            link.write(b"" if link.unsent else PING)
            watch.tick()


def _endpoint(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"
