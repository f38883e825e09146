"""Addresses, errors and warnings of the two network transports."""

import errno
import socket
from functools import partial

import attrs
import pytest
import trio
from nodes import until
from transport_tools import PATIENCE, Relay, port_of

import qofab
from qofab._kernel import wire
from qofab.errors import ConfigError, TransportError
from qofab.testing._conformance.transports import Endpoint, Rig
from qofab.transports import free_ports
from qofab.transports.tcp import TcpTransport
from qofab.transports.zeromq import ZmqTransport


@pytest.fixture(params=[TcpTransport, ZmqTransport])
def rig(request):
    return Rig(request.param, PATIENCE, n=2)


def with_member(cluster, node, **changes):
    members = list(cluster.members)
    members[node] = attrs.evolve(members[node], **changes)
    return attrs.evolve(cluster, members=members)


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.parametrize(
    "host",
    ["localhost", pytest.param("[::1]", marks=pytest.mark.skipif(not has_ipv6(), reason="no ::1"))],
)
async def test_host_names_and_ipv6_addresses_work(rig, host):
    for node, member in enumerate(rig.cluster.members):
        rig.cluster = with_member(rig.cluster, node, address=f"{host}:{port_of(member)}")
    one, other = rig.endpoint(0), rig.endpoint(1)
    async with rig.running(one, other):
        await rig.exchange(one, other, b"hello")
    assert (1, b"hello") in one.received


async def test_a_node_listens_behind_a_relay_which_sees_no_frame(rig, nursery):
    relay = Relay(*free_ports(1))
    await nursery.start(relay.run, port_of(rig.cluster.members[1]))
    make = partial(rig.make, listen=f"127.0.0.1:{relay.target}")
    source, hidden = rig.endpoint(0), Endpoint(make, rig.cluster, rig.keys[1])
    async with rig.running(source, hidden):
        await rig.deliver(source, hidden, b"secret" * 1000)
    assert len(relay.seen) > 6000 and b"secret" not in relay.seen


async def test_an_idle_link_stays_open(rig, nursery):
    relay = Relay(*free_ports(1))
    await nursery.start(relay.run, port_of(rig.cluster.members[1]))
    rig.make = partial(rig.make, link_timeout=0.5)
    make = partial(rig.make, listen=f"127.0.0.1:{relay.target}")
    source, target = rig.endpoint(0), Endpoint(make, rig.cluster, rig.keys[1])
    async with rig.running(target, source):
        await rig.deliver(source, target, b"before")
        connections = relay.connections
        await trio.sleep(0.8)
        await rig.deliver(source, target, b"after")
    assert relay.connections == connections


async def test_a_sound_link_loses_nothing_and_keeps_the_order(rig):
    frames = [bytes([number % 256]) * (number * 7 % 3000) for number in range(3000)]
    source, target = rig.endpoint(0), rig.endpoint(1)
    async with rig.running(source, target):
        for number, frame in enumerate(frames):
            source.transport.send(1, frame)
            if number % 11 == 0:
                await trio.lowlevel.checkpoint()
        await until(lambda: len(target.received) >= len(frames))
    assert target.received == [(0, frame) for frame in frames]


async def test_frames_over_the_limit_or_for_nobody_are_dropped(rig):
    source, target = rig.endpoint(0), rig.endpoint(1)
    async with rig.running(source, target):
        source.transport.send(1, bytes(rig.cluster.max_frame + 1))
        for nobody in (-1, 0, 2):
            source.transport.send(nobody, b"lost")
        source.transport.send(1, b"kept")
        await until(lambda: target.received)
    assert target.received == [(0, b"kept")] and source.received == []


async def test_a_transport_runs_again_after_it_was_cancelled(rig):
    one, other = rig.endpoint(0), rig.endpoint(1)
    for frame in (b"first", b"second"):
        async with rig.running(one, other):
            await rig.exchange(one, other, frame)
    assert (1, b"second") in one.received


async def test_a_second_run_is_refused_and_leaves_the_first_as_it_was(rig):
    one, other = rig.endpoint(0), rig.endpoint(1)
    async with rig.running(one):
        with trio.fail_after(PATIENCE), pytest.raises(TransportError, match="already running"):
            await one.transport.run(lambda sender, frame: None)
        async with rig.running(other):
            await rig.exchange(one, other, b"heard")


async def test_a_port_in_use_is_named(rig):
    port = port_of(rig.cluster.members[0])
    with (
        socket.create_server(("127.0.0.1", port)),
        pytest.raises(TransportError, match=f"{port}: the port is already in use"),
    ):
        await rig.endpoint(0).run()


async def test_an_address_of_another_machine_is_named(rig, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EADDRNOTAVAIL, "")

    monkeypatch.setattr(socket, "create_server", refuse)
    with pytest.raises(TransportError, match="not an address of this machine"):
        await rig.endpoint(0).run()


def test_a_missing_address_is_named(rig):
    with pytest.raises(TransportError, match="node 1 has no address"):
        rig.make(with_member(rig.cluster, 1, address=None), rig.keys[0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"listen": "9000"}, "host:port"),
        ({"link_timeout": 0}, "link_timeout"),
        ({"link_timeout": "5"}, "link_timeout"),
    ],
)
def test_a_bad_option_is_named(rig, options, cause):
    with pytest.raises(ConfigError, match=cause):
        rig.make(rig.cluster, rig.keys[0], **options)


def test_credentials_that_are_not_from_the_key_are_named(rig):
    foreign = qofab.make_member(qofab.generate_key())
    cluster = with_member(
        rig.cluster, 0, certificate=foreign.certificate, curve_key=foreign.curve_key
    )
    with pytest.raises(ConfigError, match="of node 0"):
        rig.make(cluster, rig.keys[0])


async def test_both_nodes_say_that_their_cluster_files_may_differ(rig, caplog):
    key = qofab.generate_key()
    replaced = qofab.make_member(key, rig.cluster.members[1].address)
    newer = attrs.evolve(rig.cluster, members=[rig.cluster.members[0], replaced])
    old, new = rig.endpoint(0), Endpoint(rig.make, newer, key)

    def warns(cluster, topic):
        words = (topic, "cluster files may differ", cluster.fingerprint)
        return any(all(word in line for word in words) for line in caplog.messages)

    async with rig.running(old, new):
        old.transport.send(1, b"unheard")
        new.transport.send(0, b"unheard")
        await until(lambda: warns(rig.cluster, "no link") and warns(newer, "no link"))
        await until(lambda: warns(rig.cluster, "connection") and warns(newer, "connection"))
    assert old.received == new.received == []
    assert len(caplog.messages) <= 8


async def test_clusters_that_differ_only_in_parameters_connect(rig):
    other = Endpoint(rig.make, attrs.evolve(rig.cluster, rule="paper"), rig.keys[1])
    one = rig.endpoint(0)
    async with rig.running(one, other):
        await rig.exchange(one, other, b"for the replica to judge")
    assert (1, b"for the replica to judge") in one.received


async def test_nodes_of_different_wire_versions_refuse_each_other_and_name_both(
    rig, monkeypatch, caplog
):
    ours, older = wire.VERSION, rig.endpoint(0)
    monkeypatch.setattr(wire, "VERSION", ours + 1)
    newer = rig.endpoint(1)
    said = {
        f"no link with node 1: it speaks wire version {ours + 1}, and this node speaks "
        f"version {ours}. Upgrade qofab on this node",
        f"no link with node 0: it speaks wire version {ours}, and this node speaks "
        f"version {ours + 1}. Upgrade qofab on that node",
    }
    async with rig.running(newer):
        async with rig.running(older):
            older.transport.send(1, b"old")
            newer.transport.send(0, b"new")
            await until(lambda: said <= set(caplog.messages))
        assert older.received == newer.received == []
        async with rig.running(upgraded := rig.endpoint(0)):
            await rig.exchange(upgraded, newer, b"hello")
