"""The JavaScript client against real gateways."""

import base64
import json
import os
from hashlib import sha256

import pytest
from gateways import open_chain, open_site
from javascript import Thrown, altered, liar, open_wallet, slowly
from nodes import until
from pruning_nodes import open_chain as open_pruning_chain

import qofab
from qofab.client import open_client
from qofab.gateway import serve_gateway

pytestmark = pytest.mark.js


def recorders(stack, urls):
    return [stack.enter_context(liar(url, lambda request: request.relay())) for url in urls]


def sent_to(gateway):
    bodies = [json.loads(each.body) for each in gateway.heard if each.call == "submit"]
    return {base64.b64decode(text) for body in bodies for text in body["payloads"]}


async def test_it_seals_for_all_gateways_and_tells_none_the_payload_or_its_hash(wallet, stack):
    async with open_site() as site:
        gateways = recorders(stack, site.urls)
        await wallet.connect(site.cluster, [each.url for each in gateways])
        receipt = await wallet.submit("zoë buys 10", label="fee")
        block, payload = await anext(site.nodes[0].blocks()), "zoë buys 10".encode()
    [entry], [envelope] = block.entries, block.delivery.payloads
    assert (entry.outcome, entry.payload, entry.label) == ("opened", payload, b"fee")
    assert [sent_to(each) for each in gateways] == [{envelope}] * 4
    asked = [str(request.target) for each in gateways for request in each.heard]
    assert sha256(payload).hexdigest() not in "".join(asked)
    assert (receipt["height"], receipt["index"], receipt["id"]) == (1, 0, entry.id)
    assert qofab.verify_receipt(site.cluster, payload, receipt["bytes"])


async def test_a_retry_is_the_same_envelope_after_a_restart_and_from_python(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    async with open_site() as site:
        receipts = []
        for _ in range(2):
            async with open_wallet() as restarted:
                await restarted.connect(site.cluster, site.urls)
                receipts.append(await restarted.submit(b"pay"))
        async with open_client(site.cluster, site.urls) as client:
            assert (await client.submit(b"pay")).id == receipts[0]["id"] == receipts[1]["id"]
        assert site.nodes[0].statistics().height == 1
    [file] = (tmp_path / "qofab").iterdir()
    assert file.stat().st_mode & 0o777 == 0o600


async def test_it_seals_nothing_without_a_secret_that_lasts(wallet, dead):
    await wallet.connect(qofab.generate_cluster(4)[0], [dead])
    await wallet("process.env.XDG_STATE_HOME = file", file=__file__)
    with pytest.raises(Thrown, match="ConfigError: sealing needs a secret that lasts"):
        await wallet.submit(b"pay")


@pytest.mark.parametrize("again", ["sealed", "plain", "in an envelope"])
async def test_a_repeat_gets_the_receipt_of_the_first_copy(wallet, again):
    async with open_site() as site:
        await site.nodes[0].submit(qofab.seal(site.cluster, b"pay"))
        first = await site.nodes[0].receipt(b"pay")
        await wallet.connect(site.cluster, site.urls)
        payload = qofab.seal(site.cluster, b"pay") if again == "in an envelope" else b"pay"
        assert (await wallet.submit(payload, seal=again != "plain"))["id"] == first.id


async def test_a_sealed_repeat_whose_first_copy_is_forgotten_is_pruned(wallet, nursery):
    async with open_pruning_chain(1, epoch_heights=None, remember_epochs=1, start=False) as chain:
        await chain.start(0, prunes=False)
        node = chain.apps[0].node
        for _ in range(2):
            await node.submit(envelope := qofab.seal(chain.cluster, b"pay"))
            await until(lambda: not node.statistics().pending)
            await chain.change()
        await node.prune(3)
        await until(lambda: not chain.stores[0].get(b"h/mark/p" + sha256(b"pay").digest()))
        await wallet.connect(
            chain.cluster, [await nursery.start(serve_gateway, node, "127.0.0.1:0")]
        )
        with pytest.raises(Thrown, match="PrunedError"):
            await wallet.submit(envelope, seal=False)


async def test_many_calls_at_once_share_one_attestation(wallet, stack):
    async with open_site() as site:
        [gateway] = recorders(stack, site.urls[:1])
        await wallet.connect(site.cluster, [gateway.url, *site.urls[1:]])
        payloads = [b"%d" % number for number in range(20)]
        receipts = await wallet(
            "return Promise.all(all.map((p) => client.submit(p)))", all=payloads
        )
    for payload, receipt in zip(payloads, receipts, strict=True):
        assert qofab.verify_receipt(site.cluster, payload, receipt["bytes"])
    asked = [each.target.params for each in gateway.heard if each.call == "attestation"]
    assert len({each["challenge"] for each in asked}) == 1


async def test_a_burst_takes_turns_and_calls_that_give_up_lose_none(wallet):
    async with open_site() as site:
        await wallet.connect(site.cluster, site.urls)
        most, ends = await wallet("""
            const honest = fetch, buffer = new Uint8Array(1);
            let [open, most] = [0, 0];
            fetch = (...all) => {
                most = Math.max(most, ++open);
                return honest(...all).finally(() => open--);
            };
            const send = (timeoutMs) => Promise.all(Array.from({ length: 40 }, (_, at) =>
                client.submit(buffer.fill(at), { seal: false, timeoutMs })
                    .then((receipt) => receipt.id, (error) => error.name)));
            await send(0);
            const ends = await send(30_000);
            return [most, ends];
        """)
    assert 16 * 4 <= most < 20 * 4  # An aborted request takes a moment to end.
    assert ends == [sha256(bytes([at])).digest() for at in range(40)]


REFUSALS = {
    "sealed": ({"validate": lambda payload: True}, b"pay", True),
    "invalid": ({"validate": bytes.isdigit}, b"pay", False),
    "not admitted": ({"admit": lambda payload: False}, b"pay", True),
    "too large": ({}, bytes(999), True),
    "void": ({}, None, True),
}


@pytest.mark.parametrize("reason", REFUSALS)
async def test_it_says_why_the_cluster_refuses_and_never_falls_back_to_plain(wallet, stack, reason):
    options, payload, seal = REFUSALS[reason]
    limits = qofab.Limits(max_payload=1000)
    async with open_site(cluster={"limits": limits}, each=lambda node: options) as site:
        [gateway] = recorders(stack, site.urls[:1])
        await wallet.connect(site.cluster, [gateway.url, *site.urls[1:]])
        with pytest.raises(Thrown, match=f"RefusedError: the payload is {reason}"):
            await wallet.submit(payload or qofab.seal(site.cluster, b"pay") + b"!", seal=seal)
    assert not seal or payload not in sent_to(gateway)


def flip(at):
    def change(proof):
        return proof[:at] + bytes([proof[at] ^ 2]) + proof[at + 1 :]

    def lie(request):
        told = altered(request.relay(), "receipt", change)
        receipts = [altered(each or {}, "receipt", change) for each in told.get("receipts", ())]
        return told | {"receipts": receipts}

    return lie


LIES = {
    "refuses all": lambda request: (
        {"refused": [{"reason": "invalid"}]}
        if request.call == "submit"
        else {"error": "not delivered"}
    ),
    "has pruned all": lambda request: {} if request.call == "submit" else {"error": "pruned"},
    "alters the height": flip(19),
    "alters the seed": flip(-10),
    "sends no JSON": lambda request: b"<html>",
    "sends other shapes": lambda request: dict.fromkeys(
        ("receipts", "refused", "attestation"), (7,)
    ),
    "sends too much": lambda request: b"{" + b" " * 2**25,
}


@pytest.mark.parametrize("lie", LIES)
async def test_a_dead_gateway_and_a_lying_one_do_not_stop_it(wallet, stack, dead, lie):
    async with open_site() as site:
        lying = stack.enter_context(liar(site.urls[0], LIES[lie]))
        honest = [stack.enter_context(liar(url, slowly)).url for url in site.urls[1:3]]
        await wallet.connect(site.cluster, [lying.url, dead, *honest])
        receipt = await wallet.submit(b"pay")
        assert (await wallet("return client.problems()")).keys() >= {dead}
    assert sent_to(lying)
    assert receipt["height"] == 1
    assert qofab.verify_receipt(site.cluster, b"pay", receipt["bytes"])


async def test_two_nodes_that_do_not_admit_it_prove_nothing(wallet):
    async with open_site(each=lambda node: {"admit": lambda payload: node > 1}) as site:
        await wallet.connect(site.cluster, site.urls)
        assert (await wallet.submit(b"pay"))["height"] == 1


async def test_one_gateway_can_gather_the_attestation(wallet):
    async with open_site() as site:
        await wallet.connect(site.cluster, site.urls[:1])
        assert (await wallet.submit(b"pay"))["height"] == 1


async def test_it_sends_nothing_on_the_word_of_too_few_members(wallet, stack):
    """Four gateways have two members' keys between them."""

    def alone(request):
        request.target = request.target.copy_set_param("gather", 0)
        return request.relay()

    async with open_site() as site:
        gateways = [stack.enter_context(liar(url, alone)) for url in site.urls[:2] * 2]
        await wallet.connect(site.cluster, [each.url for each in gateways])
        with pytest.raises(Thrown, match=r"(?s)TimeoutError.*only 2 of the 3 members needed"):
            await wallet.submit(b"pay", timeoutMs=1500)
    assert {request.call for each in gateways for request in each.heard} == {"attestation"}


async def test_an_attestation_counts_for_thirty_seconds_of_the_wall_clock(wallet, stack):
    async with open_site() as site:
        [gateway] = recorders(stack, site.urls[:1])
        await wallet.connect(site.cluster, [gateway.url])
        challenges = []
        for seconds in 0, 29, 31, 0:
            await wallet(
                "Date.now = () => 1e12 + 1000 * s; await client.newestCluster()", s=seconds
            )
            challenges.append(len({each.target.params["challenge"] for each in gateway.heard}))
    assert challenges == [1, 1, 2, 3]


async def test_it_sends_nothing_to_another_chain(wallet):
    async with open_site() as site:
        await wallet.connect(qofab.generate_cluster(4)[0], site.urls)
        with pytest.raises(Thrown, match="ConfigError: the gateways do not serve cluster"):
            await wallet.submit(b"pay", seal=False)


async def test_a_retry_is_charged_once_when_every_member_has_been_replaced(wallet):
    async with open_chain() as chain:
        first = chain.clusters[0]
        await wallet.connect(first, chain.urls)
        early = await wallet.submit(b"early")
        await chain.change([0, 1])
        await chain.change([2, 3])
        for cluster in chain.clusters:
            await wallet.connect(cluster, chain.urls)
            again, late = await wallet.submit(b"early"), await wallet.submit(b"late")
            assert (again["height"], again["id"], late["height"]) == (1, early["id"], 4)
            assert qofab.verify_receipt(cluster, b"early", again["bytes"])
            assert qofab.verify_receipt(cluster, b"late", late["bytes"])
        assert await wallet("return client.cluster.fingerprint") == chain.clusters[-1].fingerprint


async def test_it_seals_again_if_the_members_change_while_its_attestation_is_fresh(wallet):
    async with open_chain() as chain:
        await wallet.connect(chain.clusters[0], chain.urls)
        await wallet("await client.newestCluster()")
        await chain.change([3])
        receipt = await wallet.submit(b"pay")
    assert receipt["epoch"] == 1
    assert qofab.verify_receipt(chain.clusters[0], b"pay", receipt["bytes"])


@pytest.mark.parametrize("label", [b"", b"fee"])
async def test_it_seals_again_what_a_change_has_made_void_and_pays_once(wallet, label):
    """The first committee then comes back, for which a retry is the void envelope again."""
    async with open_chain() as chain:
        await wallet.connect(chain.clusters[0], chain.urls)
        secret = os.urandom(32)
        id = sha256(qofab.seal(chain.clusters[0], b"pay", label, secret=secret)).digest()
        nodes = list(chain.nodes.values())
        chain.lose = lambda frame: id in frame and not nodes[0].cluster.generation
        start = """send = () => new Client(client.cluster, urls, {secret}).submit("pay", {label});
            call = send()"""
        await wallet(start, urls=chain.urls, secret=secret, label=label)
        await until(lambda: all(node.statistics().pending for node in nodes))
        await chain.change(f=0)
        receipt = await wallet("return call")
        assert (await nodes[0].receipt_by_id(id)).void
        await chain.change(f=1)
        height = nodes[0].statistics().height
        assert (await wallet("return send()"))["id"] == receipt["id"]
        assert max(node.statistics().height for node in nodes) == height + (not label)
    assert qofab.verify_receipt(chain.clusters[0], b"pay", receipt["bytes"])


async def test_it_is_told_of_a_payload_that_a_change_drops(wallet):
    async with open_chain() as chain:
        nodes, payload = list(chain.nodes.values()), bytes(2000)
        chain.lose = lambda frame: payload in frame or sha256(payload).digest() in frame
        await wallet.connect(chain.clusters[0], chain.urls)
        await wallet("call = client.submit(p, {seal: false}).catch((e) => e.reason)", p=payload)
        await until(lambda: all(node.statistics().pending for node in nodes))
        await chain.change(limits=qofab.Limits(max_payload=1000))
        assert await wallet("return call") == "too large"


async def test_it_believes_that_a_block_is_pruned_once_all_say_so(wallet, stack):
    def pruned(request):
        return request.relay() if request.call == "attestation" else LIES["has pruned all"](request)

    async with open_site() as site:
        await wallet.connect(
            site.cluster, [stack.enter_context(liar(u, pruned)).url for u in site.urls]
        )
        with pytest.raises(Thrown, match="PrunedError"):
            await wallet.submit(b"pay")


async def test_a_call_ends_with_each_gateways_problem_and_shows_no_password(wallet, stack, dead):
    rude = stack.enter_context(liar(dead, lambda _: {"error": "busy", "message": "\x1b\n" * 999}))
    urls = [url.replace("//", "//alice:hunter%402@") for url in (dead, rude.url)]
    await wallet.connect(qofab.generate_cluster(4)[0], urls)
    with pytest.raises(Thrown, match="TimeoutError") as thrown:
        await wallet.submit(b"pay", timeoutMs=1000)
    assert str(thrown.value).splitlines()[2:] == [
        f"  {dead}: connect ECONNREFUSED {dead.removeprefix('http://')}",
        f"  {rude.url}: busy: {'?' * 194}",
    ]
    assert base64.b64decode(rude.heard[0].headers["Authorization"][6:]) == b"alice:hunter@2"
    with pytest.raises(Thrown, match="AbortError"):
        await wallet("""const stop = new AbortController(); setTimeout(() => stop.abort(), 50);
            await client.submit("pay", { signal: stop.signal, timeoutMs: Infinity })""")


async def test_misuse_is_named(wallet, dead):
    await wallet.connect(qofab.generate_cluster(4)[0], [dead])
    for code, error in {
        "new Client('cluster.toml', [url])": "cluster must come from readCluster",
        "new Client(client.cluster, url)": "give a list with one gateway for each node",
        "new Client(client.cluster, [url, url + '/'])": "is given twice",
        "new Client(client.cluster, ['ws://' + url])": 'a gateway must be "host:port"',
        "new Client(client.cluster, [url], {secret: 'password'})": "32 random bytes",
        "client.submit({buy: 1})": "a payload must be a Uint8Array or a string",
        "client.submit('pay', {seal: 0})": "seal must be true or false",
        "client.submit('pay', {seal: false, label: 'fee'})": "only a sealed payload has a label",
        "client.query(new Uint8Array(961))": "at most 960 bytes",
        "verifyReceipt(client.cluster, 'pay', 'UgE=')": "a proof must be a Uint8Array",
        "readCluster('secret = 0123abcd')": r"cluster file: [^\n]*$",
    }.items():
        with pytest.raises(Thrown, match=error):
            await wallet(f"await {code}", url=dead)
