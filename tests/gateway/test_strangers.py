"""Clients that flood, stall or break the rules. A second loopback address is a second client."""

import json
import socket
import struct
import tracemalloc
from base64 import b64encode
from contextlib import AsyncExitStack
from itertools import count

import pytest
import trio
from gateways import (
    BLOCKS,
    CANCEL,
    RECEIPT,
    SUBMIT,
    http,
    message,
    open_site,
    port_of,
    stream,
    submission,
)
from nodes import store_alone, until
from strangers import ONCE, OTHER, RAW, UPGRADE, all_of, dial, frame, gauge, needs_many_addresses
from websockets.exceptions import ConnectionClosed

import qofab
from qofab.client import open_client

pytestmark = needs_many_addresses


async def test_connections_are_limited_for_one_client_and_in_all():
    limits = {"client_connections": 2, "connections": 4}
    async with open_site(1, limits=limits) as site, AsyncExitStack() as stack:

        async def hold(source):
            connection = await stack.enter_async_context(await dial(site.urls[0], source))
            await connection.send_all(b"GET /v1/cluster HTTP/1.1\r\nHost: x\r\n\r\n")
            return await connection.receive_some()

        assert [(await hold(OTHER))[9:12] for _ in range(2)] == [b"200"] * 2
        assert b"one client may have 2 connections" in await hold(OTHER)
        assert [(await hold("127.0.0.3"))[9:12] for _ in range(2)] == [b"200"] * 2
        assert b"all clients together may have 4 connections" in await hold("127.0.0.4")


async def test_a_client_over_its_rate_is_refused_and_another_is_not():
    async with open_site(1, limits={"client_request_rate": 3}) as site:
        async with http(site.urls[0], local_address=OTHER) as flooder:
            while (answer := await flooder.get("/v1/status")).status_code == 200:
                pass
        assert (answer.status_code, answer.headers["retry-after"]) == (429, "1")
        assert answer.json()["message"] == "one client may have 3 requests a second"
        assert (await site.http.get("/v1/status")).status_code == 200


async def test_refused_payloads_use_up_a_clients_rate_sooner_than_good_ones():
    limits, policy = {"client_byte_rate": 100_000}, {"validate": bytes.isdigit}
    async with open_site(1, limits=limits, each=lambda node: policy) as site:
        answers = []
        for prefix in b"1", b"2", b"not a digit", b"3":
            payloads = [b64encode(b"%b%d" % (prefix, number)).decode() for number in range(50)]
            answers.append(await site.http.post("/v1/submit", json={"payloads": payloads}))
        assert [answer.status_code for answer in answers] == [200, 200, 422, 429]


async def test_one_clients_debt_is_not_that_of_the_others():
    limits = {"client_byte_rate": 100_000, "byte_rate": 200_000}
    async with open_site(1, limits=limits, each=lambda node: {"validate": bytes.isdigit}) as site:
        async with stream(site.urls[0], local_address=OTHER) as flooder:
            await flooder.send(submission(0, [b"x%d" % number for number in range(1000)]))
            await flooder.recv()
        assert (await site.http.get("/v1/cluster")).status_code == 200


@pytest.mark.parametrize(
    "costly", [{"content": b"not JSON" * 9999}, {"headers": {"cookie": "a" * 15_000}}]
)
async def test_a_request_is_charged_for_its_size_even_if_it_is_of_no_use(costly):
    limits = {"client_byte_rate": 10_000, "client_request_rate": 5}
    async with open_site(1, limits=limits) as site:
        await site.http.post("/v1/submit", **costly)
        assert (await site.http.get("/v1/cluster")).status_code == 429


@pytest.mark.parametrize(
    "junk",
    [frame(0x81, bytes(99_999)), frame(0x82, b"") + frame(0x89, b"") * 1000],
    ids=["text", "frames that are never reached"],
)
async def test_a_stream_is_charged_for_what_never_becomes_a_request(junk):
    limits = {"client_byte_rate": 10_000, "client_request_rate": 5}
    async with open_site(1, limits=limits) as site:
        async with await dial(site.urls[0], "127.0.0.1") as connection:
            await connection.send_all(UPGRADE + junk)
            await all_of(connection)
        assert (await site.http.get("/v1/cluster")).status_code == 429


async def test_nested_json_is_refused_before_it_is_built():
    body = b"[%b]" % b",".join([b"[" * 100 + b"]" * 100] * 2000)
    async with open_site(1) as site:
        tracemalloc.start()
        try:
            assert (await site.http.post("/v1/submit", content=body)).status_code == 400
            assert tracemalloc.get_traced_memory()[1] < 10 * len(body)
        finally:
            tracemalloc.stop()


async def test_a_large_body_may_take_longer_than_the_timeout_while_it_moves():
    async def slowly():
        for _ in range(6):
            yield bytes(2**17)
            await trio.sleep(0.25)

    async with open_site(1, limits={"timeout": 1}) as site:
        answer = await site.http.post("/v1/submit", content=slowly(), headers=RAW)
        assert answer.status_code == 200


async def test_a_body_of_unknown_size_claims_only_what_has_come():
    async with open_site(1, monitor=True) as site, await dial(site.urls[0]) as connection:
        await connection.send_all(
            b"POST /v1/submit HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc"
        )
        while not (claimed := await gauge(site, "waiting_bytes")):
            pass
        assert claimed == 3


async def test_a_stream_over_its_rate_is_slowed_and_loses_nothing():
    async with open_site(1, limits={"client_byte_rate": 100_000}) as site:
        began = trio.current_time()
        async with stream(site.urls[0]) as socket:
            for number in range(5):
                await socket.send(submission(number, [bytes([number]) * 35_000]))
            assert [await socket.recv() for _ in range(5)] == [message(SUBMIT, n) for n in range(5)]
        assert trio.current_time() - began > 0.35


async def test_waiting_work_is_limited_and_a_full_node_says_so():
    share = {"limits": qofab.Limits(pending_payloads=1)}
    limits = {"client_waiting_bytes": 1500, "timeout": 1}
    async with open_site(running=1, cluster=share, limits=limits, monitor=True) as site:
        await store_alone(site.nodes[0], b"fills the share")
        answers = []

        async def post(client, payload):
            answers.append(await client.post("/v1/submit", content=payload, headers=RAW))

        async with http(site.urls[0], local_address=OTHER) as other, trio.open_nursery() as posts:
            posts.start_soon(post, other, b"a" * 1000)
            while not await gauge(site, "waiting_bytes"):
                pass
            await post(other, b"b" * 1000)
        assert [(each.status_code, each.json()["message"][:24]) for each in answers] == [
            (429, "one client may have 1500"),
            (503, "the node is full or cut "),
        ]
        assert await gauge(site, "waiting_bytes") == 0


async def test_a_flood_neither_starves_another_client_nor_piles_up():
    share = {"limits": qofab.Limits(pending_payloads=200)}
    limits = {"client_waiting_bytes": 15_000}
    async with open_site(cluster=share, limits=limits, monitor=True) as site:
        numbers = count()

        async def flood(url):
            async with stream(url, local_address=OTHER, max_queue=None) as socket:
                while True:
                    payloads = [next(numbers).to_bytes(100) for _ in range(100)]
                    await socket.send(submission(0, payloads))
                    await trio.sleep(0.001)

        for url in site.urls * 2:
            site.nursery.start_soon(flood, url)
        await until(lambda: site.nodes[0].statistics().height > 2)
        async with open_client(site.cluster, site.urls) as client:
            for payload in b"first", b"second":
                before = site.nodes[0].statistics().height
                assert (await client.submit(payload, seal=False)).height < before + 20
        assert 0 < max([await gauge(site, "waiting_bytes") for _ in range(10)]) <= 15_000


async def test_a_client_that_does_not_read_is_dropped_and_holds_only_a_block_meanwhile():
    async with open_site(1, limits={"timeout": 1}, monitor=True) as site:
        payloads = [bytes([number]) * 2**20 for number in range(40)]
        await site.nodes[0].submit(*payloads)
        await site.nodes[0].receipt(payloads[-1])
        tracemalloc.start()
        try:
            async with await dial(site.urls[0]) as stalled:
                await stalled.send_all(UPGRADE)
                await stalled.receive_some()
                for number in range(30):
                    request = message(BLOCKS, number, struct.pack(">QI", 1, 0))
                    await stalled.send_all(frame(0x82, request))
                assert await gauge(site, "connections") == 1
                assert (await site.http.post("/v1/submit", headers=RAW | ONCE)).status_code == 200
                while await gauge(site, "connections"):
                    await trio.sleep(0.1)
            assert tracemalloc.get_traced_memory()[1] < 12 * 2**20
        finally:
            tracemalloc.stop()


async def test_a_block_larger_than_a_subscribers_buffers_arrives_whole():
    payload = bytes(range(256)) * 2**15
    limits = {"limits": qofab.Limits(max_payload=len(payload))}
    async with open_site(1, cluster=limits) as site:
        async with open_client(site.cluster, site.urls) as client:
            await client.submit(payload, seal=False)
            assert (await anext(client.blocks())).payloads == (payload,)
        narrow = trio.socket.socket()
        narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 * 1024)
        await narrow.connect(("127.0.0.1", port_of(site.urls[0])))
        async with stream(site.urls[0], stream=trio.SocketStream(narrow)) as subscriber:
            await subscriber.send(message(BLOCKS, 1, struct.pack(">QI", 1, 0)))
            assert payload in await subscriber.recv()


async def test_the_gateway_stops_at_once_beside_a_client_that_does_not_read():
    with trio.fail_after(30):
        async with AsyncExitStack() as stack, open_site(1, limits={"timeout": 600}) as site:
            await site.nodes[0].submit(*[bytes([number]) * 2**20 for number in range(12)])
            stalled = await stack.enter_async_context(await dial(site.urls[0]))
            await stalled.send_all(UPGRADE)
            await stalled.receive_some()
            await stalled.send_all(frame(0x82, message(BLOCKS, 1, struct.pack(">QI", 1, 0))))
            await stalled.receive_some()
            await trio.sleep(0.2)


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        (b"", b""),
        (b"GET /health HTTP/1.1\r\nHost", b""),
        (b"POST /v1/submit HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{", b"too slow"),
        (b"\x16\x03\x01 not HTTP\r\n\r\n", b"HTTP/1.1 400"),
        (b"GET /health HTTP/1.1\r\nHost: x\r\nA: " + b"a" * 200_000, b"HTTP/1.1 431"),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b"HTTP/1.1 4"),
        (b"GET /health HTTP/1.1\r\nHost: x\r\nUpgrade: h2c\r\n\r\n", b"HTTP/1.1 200"),
        (UPGRADE.replace(b"Version: 13", b"Version: 13\r\nSec-WebSocket-Protocol: \xff"), b""),
        (
            b"POST /v1/submit HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n"
            + b"200000\r\n"
            + bytes(2**21),
            b"too large",
        ),
    ],
    ids=lambda value: repr(value[-24:]),
)
async def test_a_slow_or_broken_request_ends_its_own_connection_only(sent, expected):
    async with open_site(1, limits={"timeout": 0.2}) as site:
        async with await dial(site.urls[0]) as connection:
            await connection.send_all(sent)
            assert expected in await all_of(connection)
        assert (await site.http.get("/health")).status_code == 200


@pytest.mark.parametrize(
    "frames",
    [frame(0x82, bytes(2**21), 2**40), frame(0x02, b"") + frame(0x00, b"") * 1000],
    ids=["a message without end", "empty fragments"],
)
async def test_a_stream_that_never_ends_a_message_is_closed(frames):
    async with open_site(1, limits={"timeout": 600}) as site:
        async with await dial(site.urls[0]) as connection:
            await connection.send_all(UPGRADE)
            assert (await connection.receive_some()).startswith(b"HTTP/1.1 101")
            await connection.send_all(frames)
            await all_of(connection)
        assert (await site.http.get("/health")).status_code == 200


async def test_compression_is_never_agreed():
    async with open_site(1) as site, stream(site.urls[0], compression="deflate") as socket:
        assert "sec-websocket-extensions" in socket.request.headers
        assert "sec-websocket-extensions" not in socket.response.headers


async def test_each_bad_message_closes_the_stream_with_its_cause():
    waiting = [message(RECEIPT, number, bytes(32)) for number in range(65)]
    cases = {
        "binary": [json.dumps({"payloads": []})],
        "5 bytes": [b"\1"],
        "kind 99": [message(99, 0)],
        "4096 payloads": [message(SUBMIT, 0, b"\xff" * 8)],
        "do not add up": [submission(0, [b"abc"])[:-1]],
        "32 bytes": [message(RECEIPT, 0, b"short")],
        "12 bytes": [message(BLOCKS, 0)],
        "still open": waiting[:1] * 2,
        "64 requests": waiting,
    }
    async with open_site(1) as site:
        for cause, messages in cases.items():
            async with stream(site.urls[0]) as socket:
                for each in messages:
                    await socket.send(each)
                with pytest.raises(ConnectionClosed, match=f"1008.*{cause}"):
                    await socket.recv()
        async with stream(site.urls[0]) as socket:
            for each in *waiting[:64], message(CANCEL, 0), waiting[64], submission(99, []):
                await socket.send(each)
            assert await socket.recv() == message(SUBMIT, 99)


async def test_a_call_that_waits_ends_when_its_client_leaves():
    async with open_site(1, limits={"timeout": 600}, monitor=True) as site:
        async with await dial(site.urls[0]) as connection:
            await connection.send_all(b"GET /v1/blocks?wait=60 HTTP/1.1\r\nHost: x\r\n\r\n")
            while not await gauge(site, "requests"):
                pass
        with trio.fail_after(30):
            while await gauge(site, "connections"):
                pass
