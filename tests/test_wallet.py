"""examples/wallet.mjs is written from the manual, so these also hold the manual to the code."""

import base64
import json
import shutil
import socket
import struct
import subprocess
from pathlib import Path

import pytest
import trio
from gateways import open_chain, open_site
from nacl.bindings import crypto_scalarmult_base

import qofab
from qofab.testing import Simulator

pytestmark = pytest.mark.skipif(not shutil.which("node"), reason="needs Node.js")

TESTS = Path(__file__).parent
WALLET = TESTS.parent / "examples" / "wallet.mjs"


def script(expression, **values):
    """JavaScript that prints the expression, in which `wallet` is the example's module."""
    return f"""
        import * as wallet from {json.dumps(WALLET.resolve().as_uri())};
        const {{ {", ".join(values)} }} = {json.dumps(values, default=bytes.hex)};
        const hex = (digits) => Buffer.from(digits, "hex");
        const attempt = (act) => {{ try {{ return act() }} catch (e) {{ return e.message }} }};
        console.log(JSON.stringify(await ({expression})));
    """.encode()


async def evaluate(expression, **values):
    command = ["node", "--input-type=module"]
    done = await trio.run_process(command, stdin=script(expression, **values), capture_stdout=True)
    return json.loads(done.stdout)


@pytest.fixture
def cluster_file(tmp_path):
    def save(cluster):
        path = tmp_path / f"{cluster.fingerprint}.toml"
        qofab.save_cluster(cluster, path)
        return path

    return save


async def run_wallet(*arguments):
    return await trio.run_process(
        ["node", WALLET, *arguments], capture_stdout=True, stderr=subprocess.STDOUT, check=False
    )


async def test_it_seals_submits_to_all_nodes_and_prints_a_receipt_that_python_accepts(cluster_file):
    seen = [[] for _ in range(4)]
    async with open_site(each=lambda i: {"admit": lambda p: seen[i].append(p) or True}) as site:
        done = await run_wallet(cluster_file(site.cluster), "zoë buys 10", *site.urls)
        assert done.returncode == 0, done.stdout
        block = await anext(site.nodes[0].blocks())
    line, payload = json.loads(done.stdout), "zoë buys 10".encode()
    (envelope,) = block.delivery.payloads
    assert block.payloads == (payload,)
    assert payload not in envelope
    assert seen == [[envelope]] * 4
    assert (line["height"], line["index"], line["void"]) == (1, 0, False)
    assert qofab.verify_receipt(site.cluster, payload, base64.b64decode(line["receipt"]))


async def test_one_gateway_that_refuses_and_one_that_is_dead_do_not_stop_it(cluster_file):
    async with open_site(each=lambda i: {"admit": lambda payload: i != 0}) as site:
        with socket.socket() as dead:
            dead.bind(("127.0.0.1", 0))
            gateways = [*site.urls[:3], f"127.0.0.1:{dead.getsockname()[1]}"]
            done = await run_wallet(cluster_file(site.cluster), "alice buys", *gateways)
    assert done.returncode == 0, done.stdout


async def test_it_says_why_the_cluster_refuses(cluster_file):
    async with open_site(each=lambda i: {"admit": lambda payload: False}) as site:
        other, _ = qofab.generate_cluster(4)
        for cluster, reason in (site.cluster, b"not admitted"), (other, b"invalid"):
            done = await run_wallet(cluster_file(cluster), "alice buys", *site.urls)
            assert done.returncode == 1
            assert done.stdout == b"wallet: the cluster refuses the envelope: %s\n" % reason


async def test_it_asks_for_changes_before_it_believes_a_refusal(cluster_file):
    """Nodes of the old cluster call the envelope invalid, and the new one takes it."""
    async with open_chain() as chain:
        await chain.change([3])
        result = await evaluate(
            """(async () => {
                const honest = fetch, refused = [{ reason: "invalid" }];
                globalThis.fetch = async (url, options) => url.endsWith("submit?generation=0")
                    ? Response.json({ refused }, { status: 422 })
                    : honest(url, options);
                const [old, newest] = files.map(wallet.readCluster);
                return wallet.submit(old, urls, wallet.seal(newest, hex("01")));
            })()""",
            files=[cluster_file(cluster).read_text() for cluster in chain.clusters],
            urls=chain.urls,
        )
    assert qofab.verify_receipt(chain.clusters[0], b"\1", base64.b64decode(result["receipt"]))


async def test_it_seals_nothing_on_the_word_of_three_gateways_in_ten(cluster_file):
    """The cluster may have grown to ten, and those three may be its faulty members."""
    async with open_site() as site:
        with socket.create_server(("127.0.0.1", 0)) as listener:
            silent = [f"http://127.0.0.1:{listener.getsockname()[1]}/{each}" for each in range(7)]
            done = await run_wallet(cluster_file(site.cluster), "pay", *site.urls[:3], *silent)
    assert b"too few gateways say whether the cluster has changed" in done.stdout


async def test_it_asks_again_when_every_gateway_has_tampered_with_its_receipt(cluster_file):
    async with open_site() as site:
        lies, result = await evaluate(
            """(async () => {
                const honest = fetch, lied = new Set();
                globalThis.fetch = async (url, options) => {
                    const response = await honest(url, options), answer = await response.json();
                    if (answer.receipt && !lied.has(url)) {
                        lied.add(url);
                        const receipt = Buffer.from(answer.receipt, "base64");
                        receipt[19] ^= 2; // The height.
                        answer.receipt = receipt.toString("base64");
                    }
                    return Response.json({ ...answer, height: 3 }, { status: response.status });
                };
                const cluster = wallet.readCluster(file);
                const result = await wallet.submit(cluster, urls, wallet.seal(cluster, hex("01")));
                return [lied.size, result];
            })()""",
            file=cluster_file(site.cluster).read_text(),
            urls=site.urls,
        )
    assert lies > 0
    assert result["height"] == 1
    assert qofab.verify_receipt(site.cluster, b"\1", base64.b64decode(result["receipt"]))


async def test_it_refuses_a_receipt_with_any_byte_changed(cluster_file):
    simulator = Simulator(timestamps=True, clock=lambda node, now: 1.7e9 + now)
    envelope, spoilt = simulator.seal(b"secret", b"label"), simulator.seal(b"spoilt") + b"!"
    simulator.submit(spoilt, *(b"%d" % number for number in range(16)), envelope)
    receipt, void = simulator.receipt(envelope), simulator.receipt(spoilt)
    good = bytes(receipt)
    changed = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in range(len(good))]
    size = 2 + len(bytes(receipt.signed.header))
    layout = f">{size}sH66s66s{len(good) - size - 134}s"
    header, count, first, second, rest = struct.unpack(layout, good)
    assert count == 2
    changed += [header + votes + rest for votes in (b"\0\1" + first, b"\0\2" + second * 2)]
    changed += [good[:-1], good + b"\0", bytes(void)]
    cases = [(spoilt, bytes(void)), *((envelope, each) for each in (good, *changed))]
    of_void, of_good, *refusals = await evaluate(
        """cases.map(([envelope, receipt]) => attempt(() => wallet.verifyReceipt(
            wallet.readCluster(file),
            { envelope: hex(envelope), seed: hex(seed), label: Buffer.from("label") },
            hex(receipt),
        )))""",
        file=cluster_file(simulator.cluster).read_text(),
        seed=receipt.seed,
        cases=cases,
    )
    assert of_good == {"height": 1, "index": 16, "time": receipt.time, "void": False}
    assert of_void == {"height": 1, "index": None, "time": receipt.time, "void": True}
    assert [type(each) for each in refusals] == [str] * len(changed)
    assert {"too few members have signed", "a signer is repeated or unknown"} <= set(refusals)


async def test_it_finds_the_identity_of_every_kind_of_cluster(cluster_file):
    limits = qofab.Limits(max_payload=1000, pending_payloads=200)
    kinds = [{"n": 1}, {"n": 16, "kappa": 1, "rule": "paper", "limits": limits}]
    kinds += [{"n": 4, "consensus": "async", "timestamps": True}]
    clusters = [qofab.generate_cluster(**kind)[0] for kind in kinds]
    clusters.append(clusters[-1].successor(validate_version=2).successor(remember_epochs=0))
    identities = await evaluate(
        "files.map((file) => wallet.readCluster(file).identity.toString('hex'))",
        files=[cluster_file(cluster).read_text() for cluster in clusters],
    )
    assert identities == [cluster.identity.hex() for cluster in clusters]


async def test_it_reproduces_the_test_vectors():
    labels = {"plain": b"", "empty, with a label": b"voucher 7"}
    vectors = json.loads((TESTS / "sealing" / "vectors.json").read_text())
    cases = [case | {"label": labels[case["name"]]} for case in vectors if case["name"] in labels]
    for case in cases:
        case["keys"] = [crypto_scalarmult_base(bytes.fromhex(s)) for s in case["curve_secrets"]]
    envelopes = await evaluate(
        """cases.map(({ chain, f, keys, opens_to, label, seed }) => wallet.seal(
            { chain: hex(chain), f, curveKeys: keys.map(hex) }, hex(opens_to), hex(label), hex(seed)
        ).envelope.toString("hex"))""",
        cases=cases,
    )
    assert envelopes == [case["envelope"] for case in cases]
    assert max(case["f"] for case in cases) > 1
