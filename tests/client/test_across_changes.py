"""Clients, wallets and sleeping nodes that hold an old cluster file."""

from hashlib import sha256
from itertools import product

import pytest
import trio
from gateways import CHANGES, SUBMIT, http, open_chain, start_liar
from nodes import until

import qofab
from qofab.client import open_client
from qofab.errors import RefusedError, UsageError
from qofab.transports import free_addresses
from qofab.transports.tcp import TcpTransport
from qofab.transports.zeromq import ZmqTransport


async def take(blocks, until_height):
    taken = [await anext(blocks)]
    while taken[-1].height < until_height:
        taken.append(await anext(blocks))
    return taken


async def test_the_first_file_serves_when_every_member_has_been_replaced():
    async with open_chain() as chain:
        first = chain.clusters[0]
        async with open_client(first, chain.urls) as client:
            envelope = qofab.seal(first, b"early")
            early = await client.submit(envelope)
        await chain.change([0, 1])
        await chain.change([2, 3])
        newest = chain.clusters[-1]

        async with open_client(first, chain.urls) as client:
            late = await client.submit(b"late", seal=True)
            assert client.cluster == newest
            again = await client.receipt(envelope)
            blocks = await take(client.blocks(), late.height)
        assert [(b.epoch, b.ends_epoch, b.payloads) for b in blocks] == [
            (0, False, (b"early",)),
            (0, True, ()),
            (1, True, ()),
            (2, False, (b"late",)),
        ]
        for cluster in chain.clusters:
            assert qofab.verify_receipt(cluster, b"late", bytes(late))
            assert qofab.verify_receipt(cluster, b"early", bytes(again))
            assert qofab.verify_receipt(cluster, b"early", bytes(early)) == (cluster == first)
        async with open_client(newest, chain.urls[:1]) as client:
            assert await take(client.blocks(), late.height) == blocks
            assert len(bytes(await client.receipt(envelope))) < 600

        async with http(chain.urls[0]) as web:
            answers = [await web.get(f"/v1/changes?generation={g}") for g in (0, 1, 2, 3, "x")]
        assert [len(each.json()["changes"]) for each in answers[:3]] == [2, 1, 0]
        assert [each.status_code for each in answers[3:]] == [503, 400]


async def test_epochs_that_end_by_themselves_add_nothing_to_a_proof():
    async with open_chain() as chain, open_client(chain.clusters[0], chain.urls) as client:
        await chain.change(epoch_heights=2)
        receipts = [await client.submit(b"%d" % number, seal=True) for number in range(3)]
        assert [receipt.epoch for receipt in receipts] == [1, 2, 3]
        assert len({len(bytes(receipt)) for receipt in receipts}) == 1
        await chain.change(epoch_heights=None)
        last = await client.submit(b"last")
        assert last.epoch > 3
        for cluster in chain.clusters:
            async with open_client(cluster, chain.urls) as other:
                assert qofab.verify_receipt(cluster, b"last", await other.receipt(b"last"))


async def test_an_open_client_follows_a_change_and_sends_a_given_envelope_as_it_is():
    async with open_chain() as chain, open_client(chain.clusters[0], chain.urls) as client:
        stale = qofab.seal(await client.newest_cluster(), b"stale")
        await chain.change([3], limits=qofab.Limits(max_payload=3 * 2**20))
        await until(lambda: client.cluster == chain.clusters[1])
        with pytest.raises(RefusedError, match="not the present ones"):
            await client.submit(stale)
        large = bytes(3 * 2**20 - 100_000)
        receipt = await client.submit(large, seal=True)
        blocks = await take(client.blocks(), receipt.height)
        assert [payload for block in blocks for payload in block.payloads] == [large]


async def test_a_refusal_by_the_rules_of_an_ended_cluster_does_not_count():
    async with open_chain() as chain:
        first, nodes = chain.clusters[0], list(chain.nodes.values())
        await nodes[3].submit(b"all are up")
        await nodes[3].receipt(b"all are up")
        chain.deaf.add(3)
        successor = first.successor(limits=qofab.Limits(max_payload=2**20 + 1))
        for node in nodes[:3]:
            await node.approve(successor)
        await until(lambda: all(node.cluster == successor for node in nodes[:3]))

        def refuse(request, answer):
            return answer[:5] + b"\0\0\0\0\1" if request[0] == SUBMIT else answer

        async def wake():
            await trio.sleep(1)
            chain.deaf.clear()

        # With the laggard's refusal and the liar's, there would be f + 1.
        liar = await start_liar(chain.nursery, chain.urls[0], refuse)
        async with open_client(first, [liar.url, chain.urls[3]]) as client:
            chain.nursery.start_soon(wake)
            assert (await client.submit(bytes(2**20 + 1), seal=False)).epoch == 1


async def test_no_node_proves_a_block_with_signers_who_had_retired_by_then():
    async with open_chain() as chain:
        proofs = []

        async def prove(node, height):
            proofs.append(await node.proven_block(height))

        async with trio.open_nursery() as asking:
            for key, height in product(chain.keys[2:], (1, 2)):
                asking.start_soon(prove, chain.nodes[key], height)
            await chain.change([0, 1])
            await chain.nodes[chain.keys[0]].submit(b"first of the new epoch")
        for proof in proofs:
            block = proof.verify(chain.clusters[0])
            assert (block.epoch, block.ends_epoch) == (proof.height - 1, proof.height == 1)
            assert block.ends_epoch or proof.verify(chain.clusters[1]) == block


async def test_those_who_wait_for_a_payload_that_a_change_drops_are_told():
    async with open_chain() as chain, open_client(chain.clusters[0], chain.urls) as client:
        nodes, payload = list(chain.nodes.values()), bytes(2000)
        successor = chain.clusters[0].successor(limits=qofab.Limits(max_payload=1000))
        chain.lose = lambda frame: b"\0" * 2000 in frame or sha256(payload).digest() in frame

        async def change():
            await until(lambda: all(node.statistics().pending for node in nodes))
            for node in nodes:
                await node.approve(successor)

        chain.nursery.start_soon(change)
        with pytest.raises(RefusedError) as refusal:
            await client.submit(payload, seal=False)
        assert refusal.value.reasons == ("too large",)
        await until(lambda: nodes[0].cluster == successor and not nodes[0].statistics().backlog)
        async with http(chain.urls[0]) as web:
            answer = await web.get(f"/v1/receipts/{sha256(payload).hexdigest()}")
        assert (answer.status_code, answer.json()["error"]) == (410, "dropped")


async def test_the_gateways_of_a_leaver_and_of_a_waiting_newcomer_turn_clients_away():
    async with open_chain() as chain:
        first, stranger = chain.clusters[0], qofab.generate_key()
        joined = first.successor(members=[*first.members, qofab.make_member(stranger, "new:1")])
        await chain.start(stranger, joined)
        async with open_client(first, chain.urls) as client:
            for key in chain.keys:
                await chain.nodes[key].approve(first.successor(members=first.members[1:]))
            await until(lambda: len(client.problems()) == 2)
            assert "is waiting" in client.problems()[chain.urls[4]]
            assert (await client.submit(b"pay", seal=True)).epoch == 1
        with pytest.raises(UsageError, match="has left the cluster"):
            with trio.fail_after(10):
                await chain.nodes[chain.keys[0]].receipt(b"pay")
        for url in chain.urls[0], chain.urls[4]:
            async with http(url) as web:
                assert (await web.get("/health")).json()["status"] == "not ready"
                assert (await web.get("/v1/changes")).status_code == 503


async def test_a_gateway_can_neither_forge_a_change_nor_hide_one():
    def forge(request, answer):
        return answer.replace(b"127.0.0.1", b"127.0.0.2") if request[0] == CHANGES else None

    async with open_chain() as chain:
        await chain.change([3])
        forger = await start_liar(chain.nursery, chain.urls[0], forge)
        async with open_client(chain.clusters[0], [forger.url]) as client:
            await until(lambda: "does not verify" in client.problems().get(forger.url, ""))
            assert client.cluster == chain.clusters[0]
        hider = await start_liar(chain.nursery, chain.urls[0], lambda request, answer: None)
        async with open_client(chain.clusters[0], [hider.url, *chain.urls[1:]]) as client:
            assert await client.newest_cluster() == chain.clusters[1]


@pytest.mark.parametrize("transport", [TcpTransport, ZmqTransport])
async def test_a_node_that_knows_no_present_member_catches_up_from_one_address(transport):
    async with open_chain(transport) as chain:
        sleeper, first = chain.keys[0], chain.clusters[0]
        await chain.nodes[sleeper].submit(b"before")
        await chain.nodes[sleeper].receipt(b"before")
        await chain.stop(sleeper)
        await chain.change([1, 2])
        await chain.change([3])
        await chain.nodes[chain.keys[3]].submit(b"meanwhile")

        async with open_client(first, chain.urls[:1]) as client:
            newest = await client.newest_cluster()
        await chain.start(sleeper, newest)
        await chain.stop(chain.keys[1])  # From here on a quorum needs the sleeper.
        await chain.nodes[sleeper].submit(b"after")
        for payload in b"before", b"meanwhile", b"after":
            assert qofab.verify_receipt(first, payload, await chain.nodes[sleeper].receipt(payload))


async def test_a_node_whose_port_changes_is_reached_there_with_no_restart():
    async with open_chain(TcpTransport) as chain:
        mover, peer = chain.keys[:2]
        moved = qofab.make_member(mover, *free_addresses(1))
        successor = chain.clusters[0].successor(members=[moved, *chain.clusters[0].members[1:]])
        for node in chain.nodes.values():
            await node.approve(successor)
        await until(lambda: all(node.cluster == successor for node in chain.nodes.values()))
        for key in chain.keys[1:]:
            await chain.stop(key)
        await chain.start(peer, successor)
        heard = chain.nodes[mover].statistics().peers[0].frames_received
        chain.nursery.start_soon(chain.nodes[peer].submit, b"hello")  # It waits for a quorum.
        await until(lambda: chain.nodes[mover].statistics().peers[0].frames_received > heard)
