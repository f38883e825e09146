"""A client seals only for members who have signed that they are still in force."""

import base64
import time
from contextlib import suppress
from functools import partial
from hashlib import sha256
from types import SimpleNamespace

import pytest
import trio
from cli_processes import QOFAB
from gateways import ATTEST, CHANGES, SUBMIT, open_chain, open_site, start_liar
from nacl.signing import VerifyKey
from nodes import until
from pruning_nodes import open_chain as open_pruning_chain
from websockets.exceptions import ConnectionClosed
from websockets.trio.server import serve

import qofab
from qofab._proofs.attestation import Attestation
from qofab.client import open_client
from qofab.errors import FormatError, QofabError, UsageError

CHALLENGE = bytes(range(32))


async def start_impostor(nursery, attestation, heard):
    """It holds no key, says that nothing has changed, and answers challenges with these bytes."""

    async def handle(client):
        with suppress(ConnectionClosed):
            async for request in client:
                heard.add(request[0])
                if request[0] == CHANGES:
                    await client.send(request[:5])
                elif request[0] == ATTEST and attestation is not None:
                    await client.send(request[:5] + attestation)

    server = await nursery.start(partial(serve, handle, 0, host="127.0.0.1"))
    return f"127.0.0.1:{server.listeners[0].socket.getsockname()[1]}"


@pytest.mark.parametrize("answer", ["none", "noise", "recorded"])
async def test_servers_with_no_key_are_given_no_envelope(answer, monkeypatch):
    monkeypatch.setattr("qofab.client._sealer._PATIENCE", 0.2)
    async with open_site() as site:
        heard, urls = set(), []
        for node in site.nodes:
            told = {"none": None, "noise": b"A\1", "recorded": await node.attest(CHALLENGE)}[answer]
            urls.append(await start_impostor(site.nursery, told, heard))
        async with open_client(site.cluster, urls) as client:
            with pytest.raises(QofabError, match="only 0 of the 3 members needed have signed"):
                await client.submit(b"pay", seal=True)
    assert ATTEST in heard
    assert SUBMIT not in heard


async def test_one_member_behind_four_addresses_counts_once(monkeypatch):
    monkeypatch.setattr("qofab.client._sealer._PATIENCE", 0.2)
    async with open_site(running=1) as site:
        urls = [await site.start_gateway(site.nodes[0], "127.0.0.1:0") for _ in range(4)]
        async with open_client(site.cluster, urls) as client:
            with pytest.raises(QofabError, match="only 1 of the 3"):
                await client.newest_cluster()


async def test_one_gateway_gathers_the_signatures_for_many_clients_while_a_node_is_down():
    async def ask(challenge):
        attestation = Attestation.from_bytes(await site.nodes[0].attest(challenge, gather=True))
        assert attestation.signers(site.cluster, challenge) == {0, 1, 2}
        roots.add(attestation.root)

    roots = set()
    async with open_site(running=3) as site:
        async with trio.open_nursery() as nursery:
            for number in range(300):
                nursery.start_soon(ask, number.to_bytes(32))
        assert len(roots) < 5
        async with open_client(site.cluster, site.urls[:1]) as client:
            assert (await client.submit(b"pay", seal=True)).seed


async def test_an_attestation_serves_many_calls_and_then_goes_stale(monkeypatch):
    def count(request, answer):
        if request[0] == ATTEST:
            challenges.add(request[5:37])
        return answer if request[0] != ATTEST or answering else None

    challenges, answering = set(), True
    async with open_site(1) as site:
        relay = await start_liar(site.nursery, site.urls[0], count)
        async with open_client(site.cluster, [relay.url]) as client:
            for _ in range(5):
                await client.newest_cluster()
            assert len(challenges) == 1
            answering, tomorrow = False, time.time() + 86400
            monkeypatch.setattr("qofab.client._sealer.time", SimpleNamespace(time=lambda: tomorrow))
            with trio.move_on_after(0.2) as waiting:
                await client.newest_cluster()
            assert (waiting.cancelled_caught, len(challenges)) == (True, 2)


async def test_no_member_attests_a_cluster_that_it_has_closed():
    async def keep_asking(node):
        while True:
            closed = node.statistics().standing != "member" or node.cluster.generation
            generation = Attestation.from_bytes(await node.attest(CHALLENGE)).generation
            seen.add((bool(closed), generation))

    seen = set()
    async with open_chain() as chain:
        for node in chain.nodes.values():
            chain.nursery.start_soon(keep_asking, node)
        await chain.change()
        await until(lambda: (True, 1) in seen)
        assert (True, 0) not in seen


async def test_the_bytes_are_as_documented_and_each_of_them_counts():
    async with open_site(1) as site:
        data, cluster = await site.nodes[0].attest(CHALLENGE), site.cluster
        with pytest.raises(UsageError, match="32 bytes"):
            await site.nodes[0].attest(b"short")
    root = sha256(CHALLENGE).digest()
    assert data[:-64] == b"A\1" + bytes(4) + root + b"\0\1\0\0" + CHALLENGE + b"\0\1\0\0"
    # Evidence is made of signatures on 32 bytes, which this longer text can never pass for.
    signed = b"qofab attestation\1" + cluster.identity + root
    VerifyKey(cluster.members[0].public_key).verify(signed, data[-64:])
    assert Attestation.from_bytes(data).signers(cluster, CHALLENGE) == {0}
    for at in range(len(data)):
        changed = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        with suppress(FormatError):
            assert Attestation.from_bytes(changed).signers(cluster, CHALLENGE) is None


async def test_a_gathering_outlasts_lost_frames_and_a_peer_that_signs_falsely(autojump_clock):
    def spoil(frame):
        return frame[:-1] + bytes([frame[-1] ^ 1]) if root in frame else frame

    async def heal():
        await trio.sleep(1)
        del chain.alter[2]

    root = sha256(CHALLENGE).digest()
    async with open_pruning_chain() as chain, trio.open_nursery() as nursery:
        chain.alter = {1: spoil, 2: lambda frame: None}
        nursery.start_soon(heal)
        data = await chain.apps[0].node.attest(CHALLENGE, gather=True)
        assert Attestation.from_bytes(data).signers(chain.cluster, CHALLENGE) == {0, 2, 3}
        assert {fault.node for fault in chain.faults} == {1}
        chain.faults.clear()


async def test_a_wallet_gets_one_signature_or_enough_over_http():
    async with open_site() as site:
        for gather, least in (0, 1), (1, 3):
            query = {"challenge": CHALLENGE.hex(), "gather": gather}
            answer = (await site.http.get("/v1/attestation", params=query)).json()
            attestation = Attestation.from_bytes(base64.b64decode(answer["attestation"]))
            assert len(attestation.signers(site.cluster, CHALLENGE)) >= least


async def test_update_saves_a_change_that_too_few_members_are_up_to_attest(tmp_path):
    async def update(file):
        words = [*QOFAB, "update", str(file), *chain.urls, "--timeout", "1", "--save", f"{file}2"]
        return await trio.run_process(words, capture_stdout=True, capture_stderr=True, check=False)

    async with open_chain() as chain:
        await chain.change()
        for key in chain.keys[1:]:
            await chain.stop(key)
        qofab.save_cluster(chain.clusters[0], tmp_path / "file")
        behind, level = await update(tmp_path / "file"), await update(tmp_path / "file2")
    assert qofab.load_cluster(tmp_path / "file2") == chain.clusters[1]
    assert (behind.returncode, b"there may be a later cluster" in behind.stderr) == (0, True)
    assert (level.returncode, b"too few members" in level.stderr) == (1, True)
