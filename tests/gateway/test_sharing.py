"""What some clients use up must not be missing for the others, or for the operator."""

import struct
import time
import tracemalloc
from contextlib import AsyncExitStack
from hashlib import sha256

import pytest
import trio
import trio.testing
from gateways import BLOCKS, CHANGES, SUBMIT, http, message, open_site, port_of, stream, submission
from nodes import until
from strangers import OTHER, RAW, UPGRADE, dial, frame, gauge, needs_many_addresses

import qofab
from qofab.storage import SqliteStore

pytestmark = needs_many_addresses

MIB = 2**20


async def wallet(site, payload, source="127.0.0.99", **headers):
    async with http(site.urls[0], local_address=source) as client:
        return await client.post("/v1/submit?wait=60", content=payload, headers=RAW | headers)


async def test_one_total_bounds_what_stalled_clients_hold_in_both_directions():
    limits = {"waiting_bytes": 8 * MIB, "timeout": 600}
    async with open_site(1, limits=limits, monitor=True) as site, AsyncExitStack() as stack:
        payloads = [bytes([number]) * MIB for number in range(4)]
        await site.nodes[0].submit(*payloads)
        await site.nodes[0].receipt(payloads[-1])
        follow = frame(0x82, message(BLOCKS, 1, struct.pack(">QI", 1, 0)))
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        for number in range(60):
            stalled = await dial(site.urls[0], f"127.0.1.{1 + number // 4}")
            await stack.enter_async_context(stalled)
            with trio.move_on_after(0.02):
                sent = follow if number % 3 else frame(0x82, bytes(MIB - 1), MIB)
                await stalled.send_all(UPGRADE + sent)
        await trio.testing.wait_all_tasks_blocked()
        assert 6 * MIB < await gauge(site, "waiting_bytes") <= 8 * MIB
        assert tracemalloc.get_traced_memory()[0] < 8 * MIB + 60 * MIB // 4
        assert (await wallet(site, b"small")).json()["receipts"][0]


@pytest.mark.parametrize("kind", [9, 10, 11], ids=["result", "block's results", "query"])
async def test_the_total_also_bounds_an_applications_unread_results_and_answers(kind):
    class Wordy(qofab.Application):
        def execute(self, block):
            return qofab.Outcome([bytes(400_000) for _ in block.entries], b"")

        def query(self, request):
            return bytes(30_000)

    limits = {"waiting_bytes": MIB, "timeout": 600}
    async with open_site(1, limits=limits, each=lambda _: {"app": Wordy()}, monitor=True) as site:
        for number in range(60):
            await site.nodes[0].submit(b"%d" % number)
            await site.nodes[0].result(b"%d" % number)
        bodies = [struct.pack(">QI", height, kind - 9) for height in range(1, 61)]
        narrow = trio.socket.socket()
        narrow.setsockopt(trio.socket.SOL_SOCKET, trio.socket.SO_RCVBUF, 4096)
        await narrow.connect(("127.0.0.1", port_of(site.urls[0])))
        tracemalloc.start()
        try:
            async with trio.SocketStream(narrow) as stalled:
                await stalled.send_all(UPGRADE)
                for number, body in enumerate([bytes(40)] * 60 if kind == 11 else bodies):
                    await stalled.send_all(frame(0x82, message(kind, number, body)))
                await trio.sleep(0.7)
                assert await gauge(site, "waiting_bytes") <= MIB
                assert tracemalloc.get_traced_memory()[0] < 12 * MIB
        finally:
            tracemalloc.stop()


async def test_idle_connections_keep_nothing_of_the_large_messages_that_they_carried():
    async with open_site(1) as site, AsyncExitStack() as stack:
        await site.nodes[0].submit(payload := bytes(MIB))
        await site.nodes[0].receipt(payload)
        ask = frame(0x82, message(BLOCKS, 1, struct.pack(">QI", 1, 1)))
        sent = UPGRADE + ask + frame(0x82, submission(0, [payload]))
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        for _ in range(12):
            idle, size = await stack.enter_async_context(await dial(site.urls[0])), 0
            await idle.send_all(sent)
            while size < MIB:
                size += len(await idle.receive_some())
            kept = await stack.enter_async_context(http(site.urls[0]))
            await kept.post("/v1/submit", content=payload, headers=RAW)
        await trio.testing.wait_all_tasks_blocked()
        assert tracemalloc.get_traced_memory()[0] < 9 * MIB


async def test_probes_are_answered_while_idle_streams_take_every_connection():
    limits = {"connections": 3}
    async with open_site(1, limits=limits, monitor=True) as site, AsyncExitStack() as stack:
        for _ in range(3):
            await stack.enter_async_context(stream(site.urls[0], local_address=OTHER))
        assert (await site.http.get("/v1/cluster")).status_code == 503
        for client in site.http, site.monitor:
            for path in "/health", "/health/live", "/metrics":
                assert (await client.get(path)).status_code == 200


async def test_wallets_behind_one_address_share_writes_and_reads_of_the_store(tmp_path):
    calls = []

    class SlowStore(SqliteStore):
        def write(self, effect):
            calls.append(time.sleep(0.02))
            super().write(effect)

        def heights(self, ids):
            calls.append(None)
            return super().heights(ids)

    async def post(number):
        async with await dial(site.urls[0]) as connection:
            await connection.send_all(
                b"POST /v1/submit?wait=60 HTTP/1.1\r\nHost: x\r\nContent-Length: 3\r\n"
                b"Content-Type: application/octet-stream\r\n\r\n%03d" % number
            )
            assert b'"receipt":' in await connection.receive_some()

    with SlowStore(tmp_path / "store") as store:
        options = {"limits": {"client_connections": 400}, "each": lambda node: {"store": store}}
        async with open_site(1, **options) as site, trio.open_nursery() as wallets:
            for number in range(400):
                wallets.start_soon(post, number)
    assert len(calls) < 150  # Two submissions a write would take 200 writes, and 400 reads.


async def test_only_a_trusted_proxy_can_name_the_client():
    limits = {"client_connections": 1}
    async with open_site(1, limits=limits, proxies=["127.0.2.0/24"]) as site:

        async def second_stream(source, *named):
            async with AsyncExitStack() as stack:
                for client in named:
                    headers = {"X-Forwarded-For": client}
                    opening = stream(site.urls[0], local_address=source, additional_headers=headers)
                    socket = await stack.enter_async_context(opening)
                    await socket.send(message(CHANGES, 0))
                    await socket.recv()

        await second_stream("127.0.2.1", "192.0.2.1", "192.0.2.2", "2001:db8::1")
        with pytest.raises(Exception, match="over limit"):
            await second_stream("127.0.2.1", "192.0.2.3", "192.0.2.4, 192.0.2.3, 127.0.2.2")
        with pytest.raises(Exception, match="429"):
            await second_stream(OTHER, "192.0.2.5", "192.0.2.6")


async def test_a_client_behind_a_proxy_cannot_fill_its_connections_with_waiting_probes():
    limits = {"client_connections": 2, "client_request_rate": 1}
    async with open_site(1, limits=limits, proxies=[OTHER], monitor=True) as site:
        probe = b"GET /metrics HTTP/1.1\r\nHost: x\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n"
        async with AsyncExitStack() as stack:
            for waiting in 0, 1, 2, 2:
                connection = await stack.enter_async_context(await dial(site.urls[0]))
                await connection.send_all(probe)
                if not waiting:
                    await connection.receive_some()
                while await gauge(site, "probes") < waiting:
                    pass
            assert b"one client may have 2 probes" in await connection.receive_some()


async def test_old_blocks_that_cannot_be_proven_do_not_hold_up_another_clients():
    async with open_site(1) as site, AsyncExitStack() as stack:
        [node], stuck = site.nodes, []
        for number in range(20):
            await node.submit(b"%d" % number)
            await node.receipt(b"%d" % number)
        prove = node.proven_block

        async def all_but_the_first(height):
            if height == 1:
                stuck.append(height)
                await trio.sleep_forever()
            return await prove(height)

        node.proven_block = all_but_the_first
        for number in range(32):
            opening = stream(site.urls[0], local_address=f"127.0.1.{1 + number // 2}")
            socket = await stack.enter_async_context(opening)
            await socket.send(message(BLOCKS, 1, struct.pack(">QI", 1, 1)))
        await until(lambda: len(stuck) >= 8)
        assert (await site.http.get("/v1/blocks?start=2&count=1")).json()["blocks"][0][
            "height"
        ] == 2


async def test_a_flood_of_envelopes_puts_little_work_ahead_of_another_clients():
    limits = {"byte_rate": 8 * MIB}  # Some 140 envelopes may be unopened, in place of 2,300.
    async with open_site(1, limits=limits) as site, stream(site.urls[0]) as flooder:
        [node] = site.nodes
        envelopes = [qofab.seal(site.cluster, b"%d" % number) for number in range(1000)]
        await flooder.send(submission(0, envelopes))
        await node.receipt(envelopes[0])
        async with stream(site.urls[0], local_address=OTHER) as honest:
            await honest.send(submission(0, [envelope := qofab.seal(site.cluster, b"honest")]))
            height = (await node.receipt(envelope)).height
        assert await flooder.recv() == message(SUBMIT, 0)
        await node.receipt(envelopes[-1])
        heights = await node.heights([sha256(each).digest() for each in envelopes])
        in_order = [heights[sha256(each).digest()] for each in envelopes]
        assert in_order == sorted(in_order)
        assert sum(each <= height for each in in_order) < 800


async def test_a_stream_whose_submissions_wait_for_a_full_node_is_still_heard():
    share = {"limits": qofab.Limits(pending_payloads=1)}
    async with open_site(cluster=share, limits={"timeout": 0.05}) as site:
        await site.nodes[0].wait_level()
        site.cut_off()
        await site.nodes[0].submit(b"fills the share")
        async with stream(site.urls[0]) as socket:
            for number in range(2):
                await socket.send(submission(number, [bytes([number]) * 100_000]))
            await (await socket.ping()).wait()
            await socket.send(message(CHANGES, 5))
            assert await socket.recv() == message(CHANGES, 5)
            await socket.send(submission(2, [b"nothing is read after this one"]))
            with trio.move_on_after(0.6):  # Twice the silence that ends a stream which is read.
                await socket.recv()
            assert socket.close_code is None
