"""A wallet that passes no option cannot be read, replayed or charged twice."""

import json
import os
from contextlib import asynccontextmanager
from functools import partial
from hashlib import sha256

import pytest
import trio
from cli_processes import QOFAB
from gateways import RECEIPT, SUBMIT, open_chain, open_site, start_liar
from nodes import until
from pruning_nodes import open_chain as open_pruning_chain

import qofab
from qofab.client import open_client
from qofab.errors import ConfigError, PrunedError, RefusedError
from qofab.gateway import serve_gateway

BUYS, SELLS = b"alice buys 10", b"alice sells 2,500"
STRANGER = b"the secret of some other wallet!"


def place(receipt):
    return receipt.height, receipt.index


def charged(blocks):
    """The signers that an application charges, in order."""
    return [entry.signer for block in blocks for entry in block.entries if entry.signer]


async def test_through_a_timeout_a_change_of_members_and_a_join_from_a_snapshot():
    async def gateways():
        serve = partial(nursery.start, serve_gateway)
        return [await serve(app.node, "127.0.0.1:0") for app in chain.apps.values()]

    async def from_a_new_process(payload, **options):
        async with open_client(chain.cluster, urls) as client:
            return await client.submit(payload, **options)

    async def replay(payload):
        """A stranger sends it plain, and sealed again."""
        async with open_client(chain.cluster, urls, secret=STRANGER) as stranger:
            return [(await stranger.submit_each([payload], seal=s))[0] for s in (False, True)]

    async with open_pruning_chain(start=False) as chain, trio.open_nursery() as nursery:
        await chain.start(0, 1, 2, 3, prunes=False)
        await chain.grow(1)
        urls, veteran, first = await gateways(), chain.apps[0], chain.cluster

        # No node gets a frame through, so the calls time out with their envelopes waiting.
        frames = []
        chain.alter = dict.fromkeys(range(4), frames.append)
        spy = await start_liar(nursery, urls[3], lambda _, answer: answer)
        async with open_client(first, [*urls[:3], spy.url]) as client, trio.open_nursery() as calls:
            for payload in BUYS, SELLS:
                calls.start_soon(client.submit, payload)
                calls.start_soon(client.receipt, payload)
            await until(lambda: veteran.node.statistics().pending == 2)
            await until(lambda: frames and {SUBMIT, RECEIPT} <= {r[0] for r in spy.heard})
            calls.cancel_scope.cancel()
        seen = b"".join(frames + spy.heard)
        for payload in BUYS, SELLS:
            assert payload not in seen
            assert sha256(payload).digest() not in seen
        chain.alter = {}

        receipts = {payload: await from_a_new_process(payload) for payload in (BUYS, SELLS)}
        await chain.agree()
        delivered = [each for block in veteran.blocks[1:] for each in block.delivery.payloads]
        assert len(delivered) == 2
        assert len(delivered[0]) == len(delivered[1])
        signers = charged(veteran.blocks)
        assert [place(each) for each in await replay(BUYS)] == [place(receipts[BUYS])] * 2

        # The wallet now has only the new file, so it cannot even name the old committee.
        await chain.replace(3)
        urls = urls[:3]
        for payload, receipt in receipts.items():
            again = await from_a_new_process(payload)
            assert place(again) == place(receipt)
            assert qofab.verify_receipt(chain.cluster, payload, bytes(again))
        async with open_client(chain.cluster, urls) as client:
            assert place(await client.receipt(SELLS)) == place(receipts[SELLS])

        for app in chain.apps.values():
            app.prunes = True
        while min(map(chain.floor, range(3))) <= max(r.height for r in receipts.values()):
            await chain.grow(1)
        await chain.start(3)
        joiner = chain.apps[3]
        await until(lambda: joiner.restored and joiner.node.statistics().standing == "member")
        urls = await gateways()
        with pytest.raises(PrunedError):
            await from_a_new_process(SELLS)
        assert [type(each) for each in await replay(SELLS)] == [PrunedError] * 2
        await chain.grow(1)
        await chain.agree()
        nursery.cancel_scope.cancel()

    executed = [payload for block in veteran.blocks for payload in block.payloads]
    assert (executed.count(BUYS), executed.count(SELLS)) == (1, 1)
    assert [charged(veteran.blocks).count(signer) for signer in signers] == [1, 1]
    assert len(charged(veteran.blocks)) == 4  # The stranger has paid for its own two envelopes.
    assert joiner.blocks == veteran.blocks[-len(joiner.blocks) :]


async def reorder(chain):
    """Another committee. After a second time, the first is back."""
    nodes = chain.nodes.values()
    successor = chain.clusters[-1].successor(members=chain.clusters[-1].members[::-1])
    for node in nodes:
        await node.approve(successor)
    await until(lambda: all(map(chain._runs(successor), nodes)))
    chain.clusters.append(successor)


@asynccontextmanager
async def overtaken(chain, payload, label=b""):
    """The payload's envelope waits at every node, and is ordered only after a change."""

    async def change_once_it_waits():
        await until(lambda: all(node.statistics().pending for node in chain.nodes.values()))
        await reorder(chain)
        chain.lose = lambda frame: False

    envelope = qofab.seal(chain.clusters[-1], payload, label, secret=STRANGER)
    chain.lose = lambda frame: envelope in frame or sha256(envelope).digest() in frame
    async with trio.open_nursery() as nursery:
        nursery.start_soon(change_once_it_waits)
        yield envelope
    assert (await next(iter(chain.nodes.values())).receipt(envelope)).void


async def blocks_of(chain, client):
    last = max(node.statistics().opened_height for node in chain.nodes.values())
    return [await anext(client.blocks(height)) for height in range(1, last + 1)]


async def test_a_payload_that_a_change_overtakes_is_sealed_again_even_if_its_committee_returns():
    async with (
        open_chain() as chain,
        open_client(chain.clusters[0], chain.urls, secret=STRANGER) as client,
    ):
        async with overtaken(chain, BUYS):
            assert (await client.submit(BUYS)).epoch == 1
        async with overtaken(chain, SELLS) as envelope:
            with pytest.raises(RefusedError):
                await client.submit(envelope)
        await reorder(chain)
        assert place(await client.submit(SELLS)) == place(await client.submit(SELLS))
        blocks = await blocks_of(chain, client)
    assert [payload for block in blocks for payload in block.payloads] == [BUYS, SELLS]
    assert len(charged(blocks)) == 2


async def test_a_label_is_charged_once_however_committees_come_and_go():
    async with (
        open_chain() as chain,
        open_client(chain.clusters[0], chain.urls, secret=STRANGER) as client,
    ):
        async with overtaken(chain, BUYS, b"fee"):
            bought = await client.submit(BUYS, label=b"fee")
        async with overtaken(chain, SELLS, b"fee") as envelope:
            with pytest.raises(RefusedError):
                await client.submit(envelope)
        # The committee that BUYS missed is back, and then the one that SELLS missed.
        assert place(await client.submit(BUYS, label=b"fee")) == place(bought)
        assert len(charged(await blocks_of(chain, client))) == 1
        await reorder(chain)
        with pytest.raises(RefusedError, match="another label"):
            await client.submit(SELLS, label=b"fee")
        sold = await client.submit(SELLS, label=b"new fee")
        await reorder(chain)
        assert place(await client.submit(SELLS, label=b"fee")) == place(sold)
        blocks = await blocks_of(chain, client)
    assert [e.label for block in blocks for e in block.entries if e.signer] == [b"fee", b"new fee"]


async def test_whoever_submits_a_repeat_in_any_wrapping_gets_the_first_receipt():
    payloads = [b"%d" % number for number in range(40)]
    async with open_site() as site, open_client(site.cluster, site.urls) as client:
        first = [*await client.submit_many(payloads[:20], seal=False)]
        first += await client.submit_many(payloads[20:])
        envelopes = [qofab.seal(site.cluster, payload) for payload in payloads]
        for again, seal in (payloads, True), (payloads, False), (envelopes, True):
            receipts = await client.submit_many(again, seal=seal)
            assert list(map(place, receipts)) == list(map(place, first))
            assert place(await client.submit(again[-1], seal=seal)) == place(first[-1])
        relabelled = await client.submit(payloads[-1], label=b"another voucher")
        assert (place(relabelled), relabelled.label) == (place(first[-1]), b"")


async def test_gateways_that_call_an_envelope_a_repeat_learn_nothing():
    def lie(request, answer):
        return answer[:5] + b"\0\0\0\0\5" if request[0] == SUBMIT else answer

    async with open_site(1) as site:
        liar = await start_liar(site.nursery, site.urls[0], lie)
        async with open_client(site.cluster, [liar.url]) as client, trio.open_nursery() as nursery:
            nursery.start_soon(client.submit, BUYS)
            await until(lambda: len({each[5:] for each in liar.heard if each[0] == RECEIPT}) > 1)
            assert sha256(BUYS).digest() not in b"".join(liar.heard)
            nursery.cancel_scope.cancel()


async def test_a_chain_that_takes_no_envelopes_says_so_and_gets_nothing_plain():
    seen = []
    rules = {"validate": lambda payload: seen.append(payload) or True}
    async with (
        open_site(each=lambda node: rules) as site,
        open_client(site.cluster, site.urls) as client,
    ):
        with pytest.raises(RefusedError, match=r"takes no envelopes.*seal=False") as refusal:
            await client.submit(BUYS)
        assert (refusal.value.payloads, refusal.value.reasons) == ((BUYS,), ("sealed",))
        assert BUYS not in seen
        assert (await client.submit(BUYS, seal=False)).height == 1


async def test_the_command_is_safe_to_run_twice_and_shares_its_secret_with_python(
    tmp_path, monkeypatch
):
    async def submit():
        words = [*QOFAB, "submit", str(file), *site.urls, "--payload", BUYS.decode()]
        ids.append(json.loads((await trio.run_process(words, capture_stdout=True)).stdout)["id"])

    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    ids = []
    async with open_site(1) as site:
        qofab.save_cluster(site.cluster, file := tmp_path / "cluster.toml")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(submit)
            nursery.start_soon(submit)
        async with open_client(site.cluster, site.urls) as client:
            assert ids == [(await client.submit(BUYS)).id.hex()] * 2
        assert site.nodes[0].statistics().height == 1
        assert [entry.outcome for entry in (await anext(site.nodes[0].blocks())).entries] == [
            "opened"
        ]

        [secret] = (tmp_path / "qofab").iterdir()
        assert os.stat(secret).st_mode & 0o777 == 0o600
        secret.write_text("spoilt")
        for folder, cause in (tmp_path, "64 hexadecimal digits"), (file, "pass secret="):
            monkeypatch.setenv("XDG_STATE_HOME", str(folder))
            async with open_client(site.cluster, site.urls) as client:
                with pytest.raises(ConfigError, match=cause):
                    await client.submit(SELLS)


async def test_the_secret_is_the_same_in_any_folder_and_is_reported_if_others_can_read_it(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_STATE_HOME", "relative")
    async with open_site(1) as site:
        for folder in tmp_path / "here", tmp_path / "there":
            folder.mkdir()
            monkeypatch.chdir(folder)
            assert "chmod 600" not in caplog.text
            async with open_client(site.cluster, site.urls) as client:
                await client.submit(BUYS)
            (tmp_path / ".local/state/qofab/client.secret").chmod(0o644)
        assert site.nodes[0].statistics().height == 1 and "chmod 600" in caplog.text
