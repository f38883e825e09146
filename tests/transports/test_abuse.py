"""A real cluster keeps ordering while its node 0 is abused.

Node 3 does not run, and lends its key to the abuser. So every quorum needs node 0.
"""

import logging
import os
import random
import resource
import socket
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress

import pytest
import trio
import zmq
from nodes import until
from transport_tools import (
    PATIENCE,
    Relay,
    framed,
    is_closed,
    port_of,
    tls_client,
    zmq_client,
)

import qofab
from qofab._base.limits import HANDSHAKES
from qofab.storage import MemoryStore
from qofab.transports import free_ports
from qofab.transports.tcp import TcpTransport
from qofab.transports.zeromq import ZmqTransport

FORGED_LINE = b"\r\nCRITICAL forged \x1b[2J"
NEVER = 1000


class Recorded:
    def __init__(self, transport):
        self.received, self._run, self.send = [], transport.run, transport.send

    async def run(self, receive, *, task_status):
        def record(sender, frame):
            self.received.append((sender, frame))
            receive(sender, frame)

        await self._run(record, task_status=task_status)


class Victims:
    """The others reach node 0 through `relay`, and abusers reach it at `port`."""

    def __init__(self, make, folder):
        self.make, self._folder = make, folder
        self.port, *ports = free_ports(5)
        addresses = [f"127.0.0.1:{port}" for port in ports]
        self.cluster, self.keys = qofab.generate_cluster(4, addresses=addresses)
        self.relay = Relay(self.port)
        self.transports, self._nodes, self._count = [], [], 0

    @asynccontextmanager
    async def running(self, link_timeout=NEVER):
        """Order before and after the block. By default, no link is closed for its silence."""
        async with trio.open_nursery() as nursery, AsyncExitStack() as stack:
            await nursery.start(self.relay.run, port_of(self.cluster.members[0]))
            for key in self.keys[:3]:
                listen = None if self._nodes else f"127.0.0.1:{self.port}"
                transport = self.make(self.cluster, key, listen=listen, link_timeout=link_timeout)
                if listen:
                    transport = self.target = Recorded(transport)
                self.transports.append(transport)
                node = qofab.open_node(self.cluster, key, transport, MemoryStore())
                self._nodes.append(await stack.enter_async_context(node))
            await self.order()
            yield
            await self.order()
            await stack.aclose()
            nursery.cancel_scope.cancel()

    async def order(self):
        self._count += 1
        payload, firsts = b"payload %d" % self._count, []
        with trio.fail_after(PATIENCE):
            for node in self._nodes:
                await node.submit(payload)
            for node in self._nodes:
                async for delivery in node.blocks(start=self._count):
                    firsts.append(delivery)
                    break
        assert firsts[0].payloads == (payload,) and firsts == [firsts[0]] * 3

    @asynccontextmanager
    async def client(self, key, routing_id=None):
        if self.make is TcpTransport:
            async with tls_client(key, self.port, self._folder) as client:
                yield client
        else:
            with zmq_client(key, self.port, self.cluster.members[0], routing_id) as client:
                yield client

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port))

    def senders_of(self, frame):
        return [sender for sender, received in self.target.received if received == frame]


@pytest.fixture(params=[TcpTransport, ZmqTransport])
def victims(request, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "qofab")
    yield Victims(request.param, tmp_path)
    records = caplog.get_records("call")
    assert all(record.getMessage().isprintable() for record in records)
    assert sum(record.name.startswith("qofab.transports") for record in records) < 60


only_zeromq = pytest.mark.parametrize("victims", [ZmqTransport], indirect=True)


async def test_a_stranger_is_not_heard_and_is_reported_once(victims, caplog):
    async with victims.running(link_timeout=1), AsyncExitStack() as stack:
        keys = [qofab.generate_key() for _ in range(20)]
        clients = [await stack.enter_async_context(victims.client(key)) for key in keys]
        for client in clients:
            with suppress(trio.BrokenResourceError, zmq.Again):
                await client.send(framed(FORGED_LINE))
        for client in clients:
            await client.wait_closed()
    assert victims.senders_of(FORGED_LINE) == []
    assert 1 <= sum("a connection from 127.0.0.1 failed" in line for line in caplog.messages) <= 3


@only_zeromq
async def test_a_client_without_curve_is_not_heard(victims):
    async with victims.running(), victims.client(None) as client:
        with suppress(zmq.Again):
            await client.send(framed(b"in the clear"))
        await client.wait_closed()
    assert victims.senders_of(b"in the clear") == []


async def test_a_member_that_poses_as_another_is_heard_as_itself(victims):
    async with victims.running():
        theirs = next(frame for sender, frame in victims.target.received if sender == 1)
        async with victims.client(victims.keys[3], routing_id=b"1") as client:
            await client.send(framed(theirs) + framed(FORGED_LINE))
            await until(lambda: victims.senders_of(FORGED_LINE))
    assert victims.senders_of(FORGED_LINE) == [3] and 3 in victims.senders_of(theirs)


async def test_a_member_has_one_connection_at_a_time(victims):
    async with victims.running(), AsyncExitStack() as stack:
        clients = []
        for number in range(5):
            clients.append(await stack.enter_async_context(victims.client(victims.keys[3])))
            await clients[-1].send(framed(b"again"))
            await until(lambda number=number: len(victims.senders_of(b"again")) > number)
        for client in clients[:-1]:
            await client.wait_closed()


@pytest.mark.parametrize("victims", [TcpTransport], indirect=True)
async def test_a_member_that_never_stops_sending_keeps_no_other_waiting(victims):
    async def flood(client):
        while True:
            await client.send(framed(noise) * 64)

    noise = bytes(4096)
    async with (
        victims.running(),
        victims.client(victims.keys[3]) as client,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(flood, client)
        await until(lambda: victims.senders_of(noise))
        await victims.order()
        nursery.cancel_scope.cancel()


async def test_garbage_is_dropped(victims):
    draw = random.Random(0)
    zmtp = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"CURVE".ljust(52, b"\0")
    openings = [b"", b"GET / HTTP/1.1", b"\x16\x03\x01\x00\x40", zmtp, zmtp + b"\x06" + b"\x7f" * 8]
    async with victims.running(link_timeout=1):
        with ExitStack() as stack:
            socks = [stack.enter_context(victims.connect()) for _ in range(100)]
            for sock in socks:
                sock.sendall(draw.choice(openings) + FORGED_LINE + draw.randbytes(300))
            await victims.order()
            await until(lambda: all(map(is_closed, socks)))
    assert {sender for sender, _ in victims.target.received} == {1, 2}


async def test_an_oversized_length_closes_the_link_at_once(victims):
    async with victims.running(), victims.client(victims.keys[3]) as client:
        await client.send((victims.cluster.max_frame + 1).to_bytes(4) + framed(b"after"))
        await client.wait_closed()
    assert victims.senders_of(b"after") == []


@pytest.mark.parametrize("victims", [TcpTransport], indirect=True)
async def test_nothing_more_is_read_from_a_link_that_was_closed(victims):
    """One read brings three whole TLS records. The next would begin with a good frame."""
    first = (victims.cluster.max_frame + 1).to_bytes(4).ljust(3 * 16 * 1024)
    async with victims.running():
        for count in range(8):
            async with victims.client(victims.keys[3]) as client:
                await client.send(framed(b"before"))
                await until(lambda count=count: len(victims.senders_of(b"before")) > count)
                await client.send(first + framed(b"after") * 2000)
                await client.wait_closed()
    assert victims.senders_of(b"after") == []


@only_zeromq
@pytest.mark.parametrize("parts", [[framed(bytes(100_000))], [framed(b"one"), framed(b"two")]])
async def test_a_long_or_multipart_message_closes_the_link(victims, parts):
    async with victims.running(), victims.client(victims.keys[3]) as client:
        client.dealer.send_multipart(parts, zmq.NOBLOCK)
        await client.wait_closed()
    assert all(sender != 3 for sender, _ in victims.target.received)


async def test_500_idle_connections_are_bounded_and_keep_no_member_out(victims):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    async with victims.running():
        before = len(os.listdir("/dev/fd"))
        with ExitStack() as stack:
            socks = []
            for _ in range(500):
                socks.append(stack.enter_context(victims.connect()))
                await trio.lowlevel.checkpoint()
            await until(lambda: sum(map(is_closed, socks)) >= 500 - HANDSHAKES)
            await until(lambda: len(os.listdir("/dev/fd")) - 500 < before + HANDSHAKES + 20)
            await victims.order()
            async with victims.client(victims.keys[3]) as client:
                await client.send(framed(b"a member"))
                await until(lambda: victims.senders_of(b"a member"))
        await until(lambda: len(os.listdir("/dev/fd")) < before + 20)


async def test_a_frame_that_is_cut_off_never_arrives(victims):
    async with victims.running():
        async with victims.client(victims.keys[3]) as client:
            await client.send(framed(b"first") + framed(b"x" * 1000)[:500])
            await until(lambda: victims.senders_of(b"first"))
        async with victims.client(victims.keys[3]) as client:
            await client.send(framed(b"y" * 1000))
            await until(lambda: victims.senders_of(b"y" * 1000))
    frames = [frame for sender, frame in victims.target.received if sender == 3]
    assert frames == [b"first", b"y" * 1000]


async def test_a_link_that_is_cut_in_mid_frame_is_replaced(victims):
    async with victims.running():
        connections = victims.relay.connections
        victims.relay.cut_after = 200_000
        victims.transports[1].send(0, bytes(1_000_000))
        await until(lambda: victims.relay.connections > connections)
    assert max(len(frame) for _, frame in victims.target.received) < 100_000


async def test_links_that_fall_silent_are_replaced(victims):
    async with victims.running(link_timeout=0.5):
        victims.relay.silence()
        await victims.order()
    assert victims.relay.connections > victims.relay.silenced


async def test_a_member_that_falls_silent_is_disconnected(victims):
    async with victims.running(link_timeout=0.5), victims.client(victims.keys[3]) as client:
        await client.send(framed(bytes(1000))[:500])
        await client.wait_closed()
