"""What a client is told while gateways lag behind a change or lie about it."""

from hashlib import sha256

import pytest
import trio
from gateways import SUBMIT, http, open_chain, start_liar
from nodes import until

import qofab
from qofab._kernel.wire import HEADER_SIZE
from qofab.client import open_client
from qofab.errors import RefusedError

BLOCKS_OF_CLOSED_EPOCHS = range(59, 63)


def reordered(cluster):
    """The same nodes, as another committee."""
    return cluster.successor(members=cluster.members[::-1])


async def change_without_the_last_node(chain):
    nodes = list(chain.nodes.values())
    await nodes[3].submit(b"all are up")
    await nodes[3].receipt(b"all are up")
    chain.deaf.add(3)
    successor = reordered(chain.clusters[0])
    for node in nodes[:3]:
        await node.approve(successor)
    await until(lambda: all(node.cluster == successor for node in nodes[:3]))
    return successor, nodes[3]


async def test_a_liar_and_a_laggard_cannot_make_a_client_seal_for_an_ended_cluster(monkeypatch):
    monkeypatch.setattr("qofab.client._client._CONNECTING_SECONDS", 0)
    async with open_chain() as chain:
        successor, _ = await change_without_the_last_node(chain)
        hider = await start_liar(chain.nursery, chain.urls[0], lambda request, answer: None)
        slow = [
            await start_liar(chain.nursery, url, lambda request, answer: answer, delay=0.3)
            for url in chain.urls[1:3]
        ]
        urls = [hider.url, chain.urls[3], *(each.url for each in slow)]
        async with open_client(chain.clusters[0], urls) as client:
            assert await client.newest_cluster() == successor


async def test_a_laggard_neither_names_a_cluster_nor_judges_for_one_that_it_has_not_entered():
    async with open_chain() as chain:
        successor, laggard = await change_without_the_last_node(chain)
        body = {"content": qofab.seal(successor, b"pay")}
        body["headers"] = {"Content-Type": "application/octet-stream"}
        async with http(chain.urls[3]) as web:
            assert (await web.post("/v1/submit?generation=1", **body)).status_code == 503
            chain.lose = lambda frame: frame[HEADER_SIZE - 1] in BLOCKS_OF_CLOSED_EPOCHS
            chain.deaf.clear()
            await until(lambda: laggard.statistics().standing == "catching up")
            assert await laggard.changes() == []
            assert (await web.post("/v1/submit", **body)).status_code == 503
            chain.lose = lambda frame: False
            await until(lambda: laggard.cluster == successor)
            assert len(await laggard.changes()) == 1
            assert (await web.post("/v1/submit?generation=1", **body)).status_code == 200


async def test_the_members_in_force_prove_a_block_that_their_predecessors_have_just_proven():
    async with open_chain() as chain:
        nodes = list(chain.nodes.values())
        await nodes[0].submit(b"pay")
        for node in nodes:
            await node.receipt(b"pay")
        await chain.change(kappa=1)
        for node in nodes:
            assert qofab.verify_receipt(chain.clusters[1], b"pay", await node.receipt(b"pay"))
        async with open_client(chain.clusters[1], chain.urls) as client:
            assert (await anext(client.blocks())).payloads == (b"pay",)


async def test_what_was_delivered_before_a_change_is_not_refused_after_it():
    """Told to seal it again, its sender would pay twice."""
    async with open_chain() as chain:
        node, first = chain.nodes[chain.keys[0]], chain.clusters[0]
        payloads = qofab.seal(first, b"pay"), bytes(2000)
        await node.submit(*payloads)
        heights = [(await node.receipt(payload)).height for payload in payloads]
        await chain.change([3], limits=qofab.Limits(max_payload=1000))
        await node.submit(*payloads)
        async with open_client(first, chain.urls) as client:
            assert [
                each.height for each in await client.submit_many(payloads, seal=False)
            ] == heights
            new = qofab.seal(first, b"pay"), bytes(2001)
            for submitting in (
                node.submit(*payloads, *new),
                client.submit_many(payloads + new, seal=False),
            ):
                with pytest.raises(RefusedError) as refusal:
                    await submitting
                assert refusal.value.payloads == new
                assert refusal.value.reasons == ("invalid", "too large")


async def test_a_waiting_payload_that_outgrows_the_stream_is_refused_and_holds_up_no_other():
    async with open_chain() as chain:
        await chain.change(limits=qofab.Limits(max_payload=2**21))
        nodes, large = list(chain.nodes.values()), bytes(2**21)
        id = sha256(large).digest()
        chain.lose = lambda frame: len(frame) > 2**20 or id in frame

        async def lower_the_limit():
            await until(lambda: all(node.statistics().pending for node in nodes))
            await chain.change(limits=qofab.Limits())

        async with open_client(chain.clusters[0], chain.urls) as client:
            chain.nursery.start_soon(lower_the_limit)
            with pytest.raises(RefusedError) as refusal:
                await client.submit_many([large, b"behind it"], seal=False)
            assert (refusal.value.payloads, refusal.value.reasons) == ((large,), ("too large",))
            assert client.problems() == {}


async def test_refusals_from_before_and_after_a_change_do_not_add_up():
    async with open_chain() as chain:
        nodes, successor = list(chain.nodes.values()), reordered(chain.clusters[0])
        envelope = qofab.seal(successor, b"pay")
        id = sha256(envelope).digest()
        chain.lose = lambda frame: id in frame
        submits = []

        def refuse_the_second_time(request, answer):
            if request[0] == SUBMIT:
                submits.append(request)
                return answer[:5] + b"\0\0\0\0\2" * (len(submits) > 1)
            return answer

        async def change():
            await until(lambda: submits)
            await trio.sleep(0.1)
            for node in nodes:
                await node.approve(successor)
            await until(lambda: len(submits) > 1)
            await trio.sleep(0.7)  # This is longer than a doubtful refusal waits.
            chain.lose = lambda frame: False

        liar = await start_liar(chain.nursery, chain.urls[0], refuse_the_second_time)
        async with open_client(chain.clusters[0], [liar.url, chain.urls[1]]) as client:
            chain.nursery.start_soon(change)
            assert (await client.submit(envelope)).epoch == 1


@pytest.mark.parametrize("seal", [True, False])
async def test_a_delivered_payload_that_no_stream_would_carry_any_more_gets_its_receipt(seal):
    async with open_chain() as chain, open_client(chain.clusters[0], chain.urls) as client:
        await chain.change(limits=qofab.Limits(max_payload=2**21))
        large = bytes(2**20 + 1)
        height = (await client.submit(large, seal=seal)).height
        await chain.change([3], limits=qofab.Limits(max_payload=1000))
        refused, again = await client.submit_each([large + b"!", large], seal=seal)
        assert (refused.reasons, again.height) == (("too large",), height)
