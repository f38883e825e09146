from functools import partial

import pytest
import trio
from gateways import BLOCK_RECEIPTS, LIES, RECEIPT, open_site, start_liar
from nodes import until
from websockets.trio.server import serve

import qofab
from qofab.client import open_client
from qofab.errors import ConfigError, RefusedError, UsageError


def numbered(count, prefix=b"payload"):
    return [b"%b %d" % (prefix, number) for number in range(count)]


async def delivered(blocks, count):
    payloads = []
    while len(payloads) < count:
        payloads += (await anext(blocks)).payloads
    return payloads


def assert_proven(cluster, payloads, receipts):
    pairs = zip(payloads, receipts, strict=True)
    assert all(qofab.verify_receipt(cluster, payload, bytes(receipt)) for payload, receipt in pairs)


async def test_payloads_reach_all_nodes_and_are_delivered_in_the_order_of_the_calls():
    payloads = [*numbered(9000), *[bytes([number]) * 400_000 for number in range(5)], b""]
    async with open_site() as site, open_client(site.cluster, site.urls) as client:
        receipts = await client.submit_many(payloads, seal=False)
        assert await delivered(client.blocks(), len(payloads)) == payloads
        assert_proven(site.cluster, payloads[::500], receipts[::500])
        assert len(await client.submit_many([], seal=False)) == 0


async def test_concurrent_submits_share_batches():
    payloads, receipts = numbered(300), {}
    async with open_site(1) as site, open_client(site.cluster, site.urls) as client:

        async def submit(payload):
            receipts[payload] = await client.submit(payload, seal=False)

        async with trio.open_nursery() as nursery:
            for payload in payloads + payloads[:5]:
                nursery.start_soon(submit, payload)
    assert_proven(site.cluster, receipts, receipts.values())
    assert len(receipts) == 300
    assert len({receipt.height for receipt in receipts.values()}) <= 3


async def test_a_repeat_gets_the_receipt_of_its_first_delivery_even_if_no_longer_admitted():
    spent = set()
    policy = {"admit": lambda payload: payload not in spent}
    async with (
        open_site(each=lambda node: policy) as site,
        open_client(site.cluster, site.urls) as client,
    ):
        payloads = numbered(50)
        first = [
            *await client.submit_many(payloads[:20], seal=False),
            *await client.submit_many(payloads[20:], seal=False),
        ]
        spent.update(payloads)
        again = await client.submit_many([*payloads, b"new"], seal=False)
        assert [(r.height, r.index) for r in again[:50]] == [(r.height, r.index) for r in first]
        assert (await client.submit(payloads[3], seal=False)).index == first[3].index
        assert (await client.receipt(payloads[30], seal=False)).height == first[30].height


async def test_the_clusters_refusals_are_raised_once_the_rest_is_delivered():
    policy = {"validate": lambda each: each != b"bad", "admit": lambda each: each != b"spam"}
    limits = {"limits": qofab.Limits(max_payload=10)}
    async with open_site(cluster=limits, each=lambda node: policy) as site:
        site.scopes[3].cancel()
        async with open_client(site.cluster, site.urls) as client:
            with pytest.raises(RefusedError, match="not admitted") as refusal:
                await client.submit_many([b"spam", bytes(11), b"ok", b"bad"], seal=False)
            assert refusal.value.payloads == (b"spam", bytes(11), b"bad")
            assert refusal.value.reasons == ("not admitted", "too large", "invalid")
            assert (await anext(client.blocks())).payloads == (b"ok",)
            with pytest.raises(RefusedError, match="invalid"):
                await client.submit(b"bad", seal=False)


async def test_a_payload_that_half_of_the_nodes_do_not_admit_gets_its_receipt():
    async with (
        open_site(each=lambda node: {"admit": lambda payload: node < 2}) as site,
        open_client(site.cluster, site.urls) as client,
    ):
        assert_proven(site.cluster, [b"a"], [await client.submit(b"a")])


@pytest.mark.parametrize("lie", LIES)
async def test_one_lying_gateway_changes_nothing(lie):
    async with open_site() as site:
        liar = await start_liar(site.nursery, site.urls[1], LIES[lie])
        async with open_client(site.cluster, [site.urls[0], liar.url, *site.urls[2:]]) as client:
            payloads = numbered(40)
            receipts = [await client.submit(payloads[0]), *await client.submit_many(payloads[1:])]
            assert_proven(site.cluster, payloads, receipts)
            assert await delivered(client.blocks(), 40) == payloads
        assert liar.lies


async def test_a_gateway_that_hangs_holds_nothing_up_and_a_redirect_is_not_followed():
    async def redirect(connection):
        await connection.receive_some()
        target = site.urls[0].replace("http", "ws").encode() + b"/v1/stream"
        await connection.send_all(b"HTTP/1.1 302 Found\r\nLocation: %b\r\n" % target)
        await connection.send_all(b"Content-Length: 0\r\n\r\n")

    async def address_of(handler):
        serve = partial(trio.serve_tcp, handler, 0, host="127.0.0.1")
        [listener] = await site.nursery.start(serve)
        return f"127.0.0.1:{listener.socket.getsockname()[1]}"

    async with open_site() as site:
        hanging = await address_of(lambda connection: trio.sleep_forever())
        redirecting = await address_of(redirect)
        async with open_client(site.cluster, [hanging, redirecting, *site.urls[2:]]) as client:
            assert_proven(site.cluster, [b"a"], [await client.submit(b"a")])
            assert client.problems().keys() == {hanging, redirecting}
            assert "302" in client.problems()[redirecting]


@pytest.mark.parametrize("lie", ["alters the header", "alters the content", "cuts answers short"])
async def test_nothing_is_believed_when_the_only_gateway_lies(lie):
    async with open_site(1) as site:
        await site.nodes[0].submit(b"a payload")
        liar = await start_liar(site.nursery, site.urls[0], LIES[lie])
        async with open_client(site.cluster, [liar.url]) as client:

            async def in_bulk():
                site.nursery.start_soon(new_payload_later)
                await client.submit_many([b"new", b"new"], seal=False)

            async def new_payload_later():
                await trio.sleep(0.1)
                await site.nodes[0].submit(b"new")

            async def never_returns(call):
                pytest.fail(f"the client believed {await call()}")

            for call in (
                lambda: client.receipt(b"a payload", seal=False),
                client.blocks().__anext__,
                in_bulk,
            ):
                await until(lambda: not client.problems())
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(never_returns, call)
                    await until(lambda: "it sent" in client.problems().get(liar.url, ""))
                    nursery.cancel_scope.cancel()


async def test_a_true_proof_of_something_else_is_not_believed():
    def replay(request, answer):
        return answer[:5] + kept.setdefault(request[0], answer[5:])

    kept = {}
    async with open_site(1) as site:
        liar = await start_liar(site.nursery, site.urls[0], replay)
        async with open_client(site.cluster, [liar.url]) as client:
            await site.nodes[0].submit(b"a")
            await client.receipt(b"a", seal=False)
            await anext(client.blocks(1))
            await site.nodes[0].submit(b"b")
            for call in lambda: client.receipt(b"b", seal=False), client.blocks(2).__anext__:
                with trio.move_on_after(0.3) as waiting:
                    await call()
                assert waiting.cancelled_caught


async def test_the_client_waits_for_gateways_that_come_back():
    async with open_site(1) as site, open_client(site.cluster, site.urls) as client:
        blocks = client.blocks()
        await client.submit(b"before")
        site.scopes[0].cancel()
        await until(client.problems)

        async def restart():
            await trio.sleep(0.1)
            await site.start_gateway(site.nodes[0], site.urls[0].removeprefix("http://"))

        site.nursery.start_soon(restart)
        assert (await client.submit(b"after")).height == 2
        assert await delivered(blocks, 2) == [b"before", b"after"]
        assert client.problems() == {}


async def test_a_follower_reads_a_long_chain_past_a_silent_gateway_and_survives_cancellation():
    async with open_site() as site:
        payloads = numbered(30)
        for payload in payloads:
            await site.nodes[0].submit(payload)
            await site.nodes[0].receipt(payload)
        liar = await start_liar(site.nursery, site.urls[1], LIES["is silent"])
        async with open_client(site.cluster, [site.urls[0], liar.url, *site.urls[2:]]) as client:
            blocks = client.blocks(start=3)
            assert await delivered(blocks, 28) == payloads[2:]
            with trio.move_on_after(0.05):
                await anext(blocks)
            await client.submit(b"live")
            assert await anext(blocks) == await anext(site.nodes[2].blocks(31))
        assert [block async for block in blocks] == []


async def test_a_gateway_that_is_slow_but_just_in_time_gets_few_of_a_followers_turns():
    async with open_site(1) as site:
        payloads, blocks = numbered(96), site.nodes[0].blocks()
        for payload in payloads:
            await site.nodes[0].submit(payload)
            await anext(blocks)
        slow = await start_liar(site.nursery, site.urls[0], lambda _, answer: answer, delay=0.04)
        async with open_client(site.cluster, [site.urls[0], slow.url]) as client:
            assert await delivered(client.blocks(), 96) == payloads
        assert 0 < slow.lies < 48


async def test_sealed_payloads_are_ordered_as_envelopes_and_opened_in_blocks():
    async with open_site() as site, open_client(site.cluster, site.urls) as client:
        payloads = numbered(4)
        receipts = [await client.submit(payloads[0], seal=True, label=b"fee")]
        receipts += await client.submit_many(payloads[1:], seal=True)
        assert_proven(site.cluster, payloads, receipts)
        assert receipts[0].label == b"fee"
        assert await delivered(client.blocks(), 4) == payloads
        assert qofab.is_envelope((await anext(site.nodes[0].blocks())).delivery.payloads[0])
        spoilt = qofab.seal(site.cluster, b"spoilt")[:-1] + b"\xff"
        for batch in [spoilt], [b"plain", spoilt + b"!"]:
            with pytest.raises(RefusedError, match="void") as refusal:
                await client.submit_many(batch)
            assert (refusal.value.payloads, refusal.value.reasons) == ((batch[-1],), ("void",))
        with pytest.raises(RefusedError, match="too large"):
            await client.submit(bytes(2**20), seal=True)


@pytest.mark.parametrize("count", [1, 2])
async def test_a_false_seed_is_not_believed(count):
    def alter_seed(request, answer):
        if request[0] not in (RECEIPT, BLOCK_RECEIPTS):
            return answer
        return answer[:-9] + bytes([answer[-9] ^ 1]) + answer[-8:]

    async with open_site(1) as site:
        liar = await start_liar(site.nursery, site.urls[0], alter_seed)
        envelopes = [qofab.seal(site.cluster, payload) for payload in numbered(count)]
        async with open_client(site.cluster, [liar.url]) as client, trio.open_nursery() as nursery:

            async def submit():
                pytest.fail(f"the client believed {await client.submit_many(envelopes)}")

            nursery.start_soon(submit)
            await until(lambda: liar.lies)
            await site.nodes[0].submit(*envelopes)
            await until(lambda: "does not verify" in client.problems().get(liar.url, ""))
            nursery.cancel_scope.cancel()


async def test_the_wrong_cluster_file_is_named_and_nothing_is_sent():
    async with open_site(1) as site:
        other, _ = qofab.generate_cluster(1)
        async with open_client(other, site.urls) as client:
            for call in lambda: client.submit(b"a"), client.blocks().__anext__:
                with pytest.raises(ConfigError, match=site.cluster.fingerprint):
                    await call()
        assert site.nodes[0].statistics().height == site.nodes[0].statistics().pending == 0


async def test_a_callers_mistakes_are_named():
    async with open_site(1) as site:
        four, _ = qofab.generate_cluster(4)
        [url] = site.urls
        cases = {
            "a list": url,
            "each of the 4": [],
            "host:port": ["8400"],
            "twice": [url, url + "/"],
        }
        for cause, gateways in (cases | {"usable URL": ["ftp://127.0.0.1"]}).items():
            with pytest.raises(qofab.QofabError, match=cause):
                async with open_client(four, gateways):
                    pass
        with pytest.raises(UsageError, match="encode it"):
            async with open_client(site.cluster, site.urls) as client:
                with pytest.raises(UsageError, match="label"):
                    await client.submit(b"a", label=b"not sealed", seal=False)
                await client.submit("text", seal=False)
        with pytest.raises(UsageError, match="closed"):
            await client.submit(b"a", seal=False)


async def test_a_gateway_that_hangs_up_as_the_client_closes_raises_nothing(nursery):
    """A client that keeps writing is closed at each step of the hanging up in turn."""
    connections, problems = [], set()

    async def greet(connection):
        connections.append(connection)
        await connection.send(await connection.recv())  # It knows of no changes.
        await connection.wait_closed()

    server = await nursery.start(partial(serve, greet, 0, host="127.0.0.1"))
    address = f"127.0.0.1:{server.listeners[0].socket.getsockname()[1]}"
    cluster, _ = qofab.generate_cluster(1)
    for steps in [*range(25)] * 2:
        async with open_client(cluster, [address]) as client, trio.open_nursery() as asking:
            await until(lambda: connections)
            nursery.start_soon(connections.pop().aclose, 1013, "busy")
            for payload in numbered(steps):
                asking.start_soon(partial(client.receipt, payload, seal=False))
                await trio.lowlevel.checkpoint()
            problems.add(client.problems().get(address))
            asking.cancel_scope.cancel()
    assert {None, "busy"} <= problems  # Some were closed before the link was lost, and some after.
