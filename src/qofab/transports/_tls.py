"""Mutual TLS 1.3 with pinned certificates, on a non-blocking socket.

OpenSSL works on memory buffers here, so that a write is one system call that needs no task, and a
read is one system call however many records it brings.
"""

import secrets
import socket
import ssl
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import trio
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from qofab._base.limits import KIB, READ_BYTES
from qofab.cluster import Cluster, Member, NodeKey
from qofab.errors import ConfigError, TransportError
from qofab.transports._links import CredentialsError, LinkError, protocol_name, version_named

_RECORD_BYTES = 16 * KIB
_LATER_VERSIONS = 16
_REFUSALS = ("ALERT_UNKNOWN_CA", "ALERT_BAD_CERTIFICATE", "ALERT_DECRYPT_ERROR")
_NO_CHECK_TIME = 0x200000
"""OpenSSL's X509_V_FLAG_NO_CHECK_TIME, for which the ssl module has no name.

A certificate is pinned by the cluster file, so its dates add nothing but a need for a true clock.
"""


def make_contexts(
    cluster: Cluster, key: NodeKey, version: int
) -> tuple[ssl.SSLContext, ssl.SSLContext]:
    """The client's and the server's context. They trust nobody until `trust` is called."""
    node = cluster.index(key)
    contexts = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    contexts[1].num_tickets = 0
    # The ssl module reads a private key only from a file, so it gets one that is useless to others.
    password = secrets.token_hex(32).encode()
    identity = Ed25519PrivateKey.from_private_bytes(key.derive("tls")).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(password),
    )
    identity += ssl.DER_cert_to_PEM_cert(cluster.members[node].certificate).encode()
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "identity.pem")
            path.write_bytes(identity)
            for context in contexts:
                context.load_cert_chain(path, password=password)
    except ssl.SSLError as error:
        raise ConfigError(f"the certificate of node {node} was not made from its key") from error
    except OSError as error:
        raise TransportError(f"TLS needs a temporary file, and has none: {error}") from error
    for context in contexts:
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags |= _NO_CHECK_TIME
    # A listener takes only its own version. A caller offers many, and so learns which that is.
    contexts[0].set_alpn_protocols(list(map(protocol_name, range(1, version + _LATER_VERSIONS))))
    contexts[1].set_alpn_protocols([protocol_name(version)])
    return contexts


def trust(contexts: Iterable[ssl.SSLContext], node: int, member: Member) -> None:
    """OpenSSL cannot forget a certificate, so the caller must still check whom it talks to."""
    check_certificate(node, member)
    try:
        for context in contexts:
            context.load_verify_locations(cadata=member.certificate)
    except ssl.SSLError as error:
        raise ConfigError(f"OpenSSL cannot read the certificate of node {node}") from error


def check_certificate(node: int, member: Member) -> None:
    """OpenSSL looks certificates up by subject, so one with another's subject could hide it."""
    try:
        subject = x509.load_der_x509_certificate(member.certificate).subject.rfc4514_string()
    except (ValueError, x509.InvalidVersion) as error:
        raise ConfigError(f"the certificate of node {node} is not valid DER") from error
    if subject != f"CN={member.public_key.hex()}":
        raise ConfigError(f"the certificate of node {node} does not name its public key")


class TlsConnection:
    """One task may read while another writes. Failures are `LinkError` or `OSError`."""

    def __init__(self, sock: socket.socket, context: ssl.SSLContext) -> None:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = sock
        self._received, self._encrypted = ssl.MemoryBIO(), ssl.MemoryBIO()
        server_side = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._received, self._encrypted, server_side)
        self.unsent = bytearray()

    async def handshake(self) -> bytes:
        """The peer's certificate. A client learns of a refusal only at its first `read`."""
        while True:
            try:
                self._tls.do_handshake()
                break
            except ssl.SSLWantReadError:
                pass
            except ssl.SSLCertVerificationError as error:
                raise CredentialsError("its certificate is not a member's") from error
            except ssl.SSLError as error:
                raise _explained(error) from error
            finally:
                self.write(b"")
            await self.drain()
            await trio.lowlevel.wait_readable(self.socket)
            self._fill()
        await self.drain()
        return self._tls.getpeercert(binary_form=True) or b""

    @property
    def version(self) -> int | None:
        """The listener's wire version, if the caller has offered it."""
        return version_named(self._tls.selected_alpn_protocol())

    async def read(self) -> bytes:
        """Wait for the socket, and `read_now`."""
        if not self._received.pending:
            await trio.lowlevel.wait_readable(self.socket)
        return self.read_now()

    def read_now(self) -> bytes:
        """Decrypt what the socket has, which may come to nothing yet."""
        if not self._received.pending:
            self._fill()
        records = []
        try:
            while self._received.pending:
                record = self._tls.read(_RECORD_BYTES)
                if not record:
                    raise LinkError("it closed the connection")
                records.append(record)
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            raise _explained(error) from error
        return b"".join(records)

    def write(self, data: bytes) -> bool:
        # A broken connection fails again in `read` or `drain`, in a task that can close it.
        try:
            if data:
                self._tls.write(data)
            self.unsent += self._encrypted.read()
            self._send()
        except OSError:
            pass
        return not self.unsent

    async def drain(self) -> None:
        await trio.lowlevel.checkpoint()
        while self.unsent:
            await trio.lowlevel.wait_writable(self.socket)
            with suppress(BlockingIOError):
                self._send()

    def _send(self) -> None:
        if self.unsent:
            del self.unsent[: self.socket.send(self.unsent)]

    def _fill(self) -> None:
        try:
            data = self.socket.recv(READ_BYTES)
        except BlockingIOError:
            return
        if not data:
            raise LinkError("it closed the connection")
        self._received.write(data)


def _explained(error: ssl.SSLError) -> LinkError:
    reason = str(getattr(error, "reason", error))
    if reason.endswith(_REFUSALS):
        return CredentialsError("it refuses our certificate")
    return LinkError(f"TLS failed: {reason}")
