"""A relay that can damage links, and clients that speak to a transport without being one."""

import socket
import ssl
from contextlib import asynccontextmanager, contextmanager, suppress

import trio
import zmq
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from nodes import until

import qofab
from qofab._kernel.wire import VERSION

PATIENCE = 30


def framed(frame):
    return len(frame).to_bytes(4) + frame


def port_of(member):
    return int(member.address.rpartition(":")[2])


def is_closed(sock):
    """Whether the other end has closed a plain socket. What it sent is thrown away."""
    try:
        while sock.recv(4096, socket.MSG_DONTWAIT):
            pass
    except BlockingIOError:
        return False
    except ConnectionError:
        pass
    return True


class Relay:
    """Passes connections on to a loopback port."""

    def __init__(self, target):
        self.target = target
        self.seen = bytearray()
        self.connections = 0
        self.silenced = 0
        self.cut_after = None

    def silence(self):
        """From now on the present connections carry nothing, not even their closing."""
        self.silenced = self.connections

    async def run(self, port, task_status):
        await trio.serve_tcp(self._serve, port, host="127.0.0.1", task_status=task_status)

    async def _serve(self, near):
        self.connections += 1
        number = self.connections
        with suppress(OSError):
            async with (
                await trio.open_tcp_stream("127.0.0.1", self.target) as far,
                trio.open_nursery() as nursery,
            ):
                nursery.start_soon(self._pump, number, near, far, nursery.cancel_scope)
                nursery.start_soon(self._pump, number, far, near, nursery.cancel_scope)

    async def _pump(self, number, source, sink, scope):
        passed = 0
        with suppress(trio.BrokenResourceError):
            async for data in source:
                if number <= self.silenced:
                    continue
                passed += len(data)
                if self.cut_after is not None and passed > self.cut_after:
                    self.cut_after = None
                    break
                self.seen += data
                await sink.send_all(data)
        if number > self.silenced:
            scope.cancel()


class TlsClient:
    def __init__(self, stream):
        self._stream = stream

    async def send(self, data):
        await self._stream.send_all(data)

    async def wait_closed(self):
        with trio.fail_after(PATIENCE), suppress(trio.BrokenResourceError):
            async for _ in self._stream:
                pass


@asynccontextmanager
async def tls_client(key, port, folder):
    private = Ed25519PrivateKey.from_private_bytes(key.derive("tls")).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path = folder / "client.pem"
    path.write_text(private.decode() + ssl.DER_cert_to_PEM_cert(qofab.make_member(key).certificate))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.load_cert_chain(path)
    context.set_alpn_protocols([f"qofab/{VERSION}"])
    async with await trio.open_tcp_stream("127.0.0.1", port) as stream:
        yield TlsClient(trio.SSLStream(stream, context))


class ZmqClient:
    def __init__(self, dealer, monitor):
        self.dealer, self._monitor = dealer, monitor

    async def send(self, data):
        self.dealer.send(data, zmq.NOBLOCK)

    async def wait_closed(self):
        await until(lambda: self._monitor.poll(0))


@contextmanager
def zmq_client(key, port, server, routing_id=None):
    """With no `key`, it does without CURVE."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger, dealer.reconnect_ivl = 0, -1
        if routing_id is not None:
            dealer.routing_id = routing_id
        if key is not None:
            dealer.curve_secretkey = key.derive("curve")
            dealer.curve_publickey = qofab.make_member(key).curve_key
            dealer.curve_serverkey = server.curve_key
        with dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            dealer.connect(f"tcp://127.0.0.1:{port}")
            with suppress(zmq.Again):
                dealer.send(b"qofab/%d" % VERSION, zmq.NOBLOCK)
            try:
                yield ZmqClient(dealer, monitor)
            finally:
                dealer.disable_monitor()
