"""Trouble on a node's own machine, and in the names and addresses of its peers."""

import datetime
import signal
import socket
import subprocess
import sys
from functools import partial

import attrs
import pytest
import trio
import troubled_host
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding
from sweeps import spread
from transport_tools import PATIENCE, port_of

import qofab
from qofab.testing._conformance.transports import Endpoint, Rig
from qofab.transports import free_addresses
from qofab.transports.tcp import TcpTransport
from qofab.transports.zeromq import ZmqTransport

either_transport = pytest.mark.parametrize("make", [TcpTransport, ZmqTransport])


def command(scenario, transport, folder, name="127.0.0.1", **options):
    addresses = [address.replace("127.0.0.1", name) for address in free_addresses(2)]
    cluster, keys = qofab.generate_cluster(2, addresses=addresses, **options)
    qofab.save_cluster(cluster, folder / "cluster.toml")
    for node, key in enumerate(keys):
        qofab.save_key(key, folder / f"{node}.key")
    return [sys.executable, troubled_host.__file__, scenario, transport, folder]


@pytest.mark.parametrize(
    ("transport", "options"),
    [("tcp", {"rule": "paper", "name": "localhost"}), ("zeromq", {"consensus": "async"})],
)
def test_nodes_outlast_a_lack_of_descriptors_and_import_nothing_late(transport, options, tmp_path):
    arguments = command("short_of_descriptors", transport, tmp_path, **options)
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert "no link to node" in done.stderr
    assert done.stdout == ""


@spread(transport=["tcp", "zeromq"], ending=["closes", "killed"])
async def test_nodes_open_again_while_a_forked_worker_lives(transport, ending, tmp_path):
    arguments, pipe = [*command("forks", transport, tmp_path), ending], subprocess.PIPE
    with subprocess.Popen(arguments, stdin=pipe, stdout=pipe, text=True) as parent:
        assert parent.wait(120) == (-signal.SIGKILL if ending == "killed" else 0)
        kept_by_the_worker = parent.stdout.readline()
        host = troubled_host.Host(transport, tmp_path)
        async with host.node(0) as one, host.node(1) as other:
            await troubled_host.order(one, other)
    assert kept_by_the_worker == "[]\n"


class Resolver:
    """Gives every name these loopback addresses, after failing as told."""

    def __init__(self, *hosts, failures=()):
        self._hosts, self.failures = hosts, list(failures)

    async def getaddrinfo(self, host, port, *_):
        if self.failures:
            raise self.failures.pop()
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (h, port)) for h in self._hosts]


def named_pair(rig):
    """Node 0 knows node 1 only by a name."""
    members = list(rig.cluster.members)
    members[1] = attrs.evolve(members[1], address=f"peer.test:{port_of(members[1])}")
    return Endpoint(
        rig.make, attrs.evolve(rig.cluster, members=members), rig.keys[0]
    ), rig.endpoint(1)


async def hang_up(stream):
    await stream.aclose()


async def say_nothing(stream):
    await trio.sleep_forever()


@pytest.mark.skipif(sys.platform != "linux", reason="needs more loopback addresses than one")
@either_transport
@pytest.mark.parametrize("first", [hang_up, say_nothing, "another cluster"])
async def test_a_peer_is_reached_at_its_last_address(make, first, nursery):
    rig = Rig(partial(make, link_timeout=0.5), PATIENCE, n=2)
    port, wrong = port_of(rig.cluster.members[1]), ["127.0.0.2", "127.0.0.3"]
    for host in wrong:
        if callable(first):
            await nursery.start(partial(trio.serve_tcp, first, port, host=host))
        else:
            cluster, [key] = qofab.generate_cluster(1, addresses=[f"{host}:{port}"])
            await nursery.start(Endpoint(make, cluster, key).run)
    trio.socket.set_custom_hostname_resolver(Resolver(*wrong, "127.0.0.1"))
    source, target = named_pair(rig)
    async with rig.running(target, source):
        await rig.deliver(source, target, b"hello")
    assert (0, b"hello") in target.received


@either_transport
async def test_a_look_up_that_gets_no_thread_is_tried_again(make):
    rig = Rig(make, PATIENCE, n=2)
    resolver = Resolver("127.0.0.1", failures=[RuntimeError("can't start new thread")])
    trio.socket.set_custom_hostname_resolver(resolver)
    source, target = named_pair(rig)
    async with rig.running(target, source):
        await rig.deliver(source, target, b"hello")
    assert not resolver.failures


def dated(member, key, year):
    """To the clock, this certificate is what a usual one is in another age."""
    private = Ed25519PrivateKey.from_private_bytes(key.derive("tls"))
    usual = x509.load_der_x509_certificate(member.certificate)
    dates = datetime.datetime(year, 1, 1), datetime.datetime(year + 1, 1, 1)
    builder = x509.CertificateBuilder(
        usual.issuer, usual.subject, private.public_key(), 1, *dates, list(usual.extensions)
    )
    return attrs.evolve(member, certificate=builder.sign(private, None).public_bytes(Encoding.DER))


@pytest.mark.parametrize("year", [1990, 9000])
async def test_nodes_connect_although_the_clock_is_outside_their_certificates_dates(year):
    rig = Rig(TcpTransport, PATIENCE, n=2)
    members = map(partial(dated, year=year), rig.cluster.members, rig.keys)
    rig.cluster = attrs.evolve(rig.cluster, members=list(members))
    one, other = rig.endpoint(0), rig.endpoint(1)
    async with rig.running(one, other):
        await rig.exchange(one, other, b"hello")
    assert (1, b"hello") in one.received


async def test_a_connection_that_is_accepted_with_no_address_is_served(monkeypatch):
    rig = Rig(TcpTransport, PATIENCE, n=2)
    accept = socket.socket.accept
    monkeypatch.setattr(socket.socket, "accept", lambda listener: (accept(listener)[0], None))
    one, other = rig.endpoint(0), rig.endpoint(1)
    async with rig.running(one, other):
        await rig.exchange(one, other, b"hello")
    assert (1, b"hello") in one.received
