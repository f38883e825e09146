"""Wallets, followers and verifiers as processes, against `qofab run --gateway`."""

import base64
import hashlib
import json
import shutil
import signal
import ssl
import subprocess
import sys
from functools import partial
from pathlib import Path

import counting
import pytest
import trio
from cli_processes import PATIENCE, QOFAB, lines
from gateways import LIES, make_certificate, open_site, port_of, start_liar
from nodes import until

import qofab
from qofab.cli import main


def command(*words, given=b""):
    done = subprocess.run(
        [*QOFAB, *map(str, words)], input=given, capture_output=True, timeout=PATIENCE
    )
    assert b"Traceback" not in done.stderr, done.stderr.decode()
    return done


def start(site, n, *flags, **options):
    site.create(n, **options)
    gateways = [site.reserve() for _ in range(n)]
    nodes = [site.run(node, "--gateway", gateways[node], *flags) for node in range(n)]
    for node in nodes:
        node.logs("the gateway serves clients")
    return site.folder / "cluster.toml", gateways, nodes


def payloads_in(output):
    blocks = map(json.loads, output.splitlines())
    return [base64.b64decode(each) for block in blocks for each in block["payloads"]]


async def test_a_wallet_gets_past_a_lying_gateway_and_a_killed_one_and_its_receipts_verify(site):
    cluster, gateways, nodes = start(site, 4)
    trades = [b"trade %d" % number for number in range(50)]

    async with trio.open_nursery() as nursery:
        liar = await start_liar(nursery, f"http://{gateways[0]}", LIES["alters the content"])
        words = "submit", cluster, liar.url, *gateways[1:]
        first = await trio.to_thread.run_sync(lambda: command(*words, given=lines(trades)))
        nursery.cancel_scope.cancel()
    assert liar.lies

    nodes[0].finish(signal.SIGKILL)
    second = command("submit", cluster, *gateways, "--seal", "--payload", "a sealed trade")
    assert (first.returncode, second.returncode) == (0, 0)
    last = json.loads(second.stdout)["height"]
    followed = command("follow", cluster, *gateways, "--to-height", last)
    assert payloads_in(followed.stdout) == [*trades, b"a sealed trade"]

    assert [node.finish(signal.SIGTERM) for node in nodes[1:]] == [0, 0, 0]
    checked = command("verify", cluster, "-", given=first.stdout + second.stdout)
    assert (checked.returncode, checked.stdout.count(b": verified: ")) == (0, 51)


async def test_submit_asks_for_changes_before_it_seals_each_batch(tmp_path):
    """The committee changes while no gateway is in reach, and then the second line comes."""
    async with open_site(2) as site:
        qofab.save_cluster(site.cluster, file := tmp_path / "cluster.toml")
        words = [*QOFAB, "submit", str(file), *site.urls, "--seal"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "check": False}
        wallet = await site.nursery.start(partial(trio.run_process, words, **pipes))
        await wallet.stdin.send_all(b"first\n")
        printed = await wallet.stdout.receive_some()
        for scope in site.scopes:
            scope.cancel()
        successor = site.cluster.successor(members=site.cluster.members[::-1])
        for node in site.nodes:
            await node.approve(successor)
        await until(lambda: all(node.cluster == successor for node in site.nodes))
        await trio.sleep(0.3)
        await wallet.stdin.send_all(b"second\n")
        await wallet.stdin.aclose()
        await trio.sleep(0.3)
        for node, url in zip(site.nodes, site.urls, strict=True):
            await site.start_gateway(node, url.removeprefix("http://"))
        printed += b"".join([part async for part in wallet.stdout])
        assert await wallet.wait() == 0
    payloads = [base64.b64decode(json.loads(line)["payload"]) for line in printed.splitlines()]
    assert payloads == [b"first", b"second"]


def test_submit_names_what_it_leaves_out_and_gives_up_on_a_dead_cluster(site):
    cluster, gateways, [node] = start(site, 1, limits=qofab.Limits(max_payload=10))
    done = command(
        "submit", cluster, *gateways, "--plain", "--payload", "much too large", "--payload", "ok"
    )
    assert (done.returncode, json.loads(done.stdout)["payload"]) == (1, "b2s=")
    assert b"too large" in done.stderr
    done = command(
        "submit", cluster, *gateways, "--plain", "--format", "base64", given=b"YQ==\r\n?\r\n"
    )
    assert (done.returncode, json.loads(done.stdout)["payload"]) == (1, "YQ==")
    node.finish(signal.SIGTERM)
    done = command("submit", cluster, *gateways, "--plain", "--payload", "lost", "--timeout", "0.2")
    assert (done.returncode, done.stdout) == (1, b"")
    assert b"no receipt in 0.2 s" in done.stderr


def test_a_gateway_with_a_certificate_serves_only_those_who_trust_it(site):
    certificate, key = make_certificate(site.folder)
    cluster, [gateway], _ = start(
        site, 1, "--gateway-certificate", certificate, "--gateway-key", key
    )
    words = "submit", cluster, f"https://{gateway}", "--payload", "a"
    assert b"certificate verify failed" in command(*words, "--timeout", "0.3").stderr
    assert json.loads(command(*words, "--ca", certificate).stdout)["height"] == 1
    bare = command("submit", cluster, gateway, "--payload", "b", "--ca", certificate)
    assert json.loads(bare.stdout)["height"] == 2


def test_large_payloads_and_blocks_pass_whole_under_tls(site):
    certificate, key = make_certificate(site.folder)
    cluster, [gateway], _ = start(
        site, 1, "--gateway-certificate", certificate, "--gateway-key", key
    )
    words = cluster, f"https://{gateway}", "--ca", certificate
    payload = b"0123456789" * 90_000
    assert command("submit", *words, given=payload).returncode == 0
    assert payloads_in(command("follow", *words, "--to-height", "1").stdout) == [payload]


def test_a_hangup_loads_a_renewed_certificate_and_a_bad_one_changes_nothing(site):
    certificate, key = make_certificate(site.folder)
    _, [gateway], [node] = start(
        site, 1, "--gateway-certificate", certificate, "--gateway-key", key
    )
    served = partial(ssl.get_server_certificate, ("127.0.0.1", port_of(gateway)))
    first = served()
    make_certificate(site.folder)
    node.popen.send_signal(signal.SIGHUP)
    node.logs("has loaded its certificate again")
    assert served() == certificate.read_text() != first
    key.write_text("half written")
    node.popen.send_signal(signal.SIGHUP)
    node.logs("keeps the one that it had")
    assert served() == certificate.read_text()
    assert node.popen.poll() is None


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_curl_submits_and_its_receipt_verifies(site):
    cluster, [gateway], _ = start(site, 1)
    curl = ["curl", "--silent", "--fail", "--noproxy", "*"]
    subprocess.check_output([*curl, f"{gateway}/v1/submit", "-d", '{"payloads": ["aGk="]}'])
    url = f"{gateway}/v1/receipts/{hashlib.sha256(b'hi').hexdigest()}"
    receipt = subprocess.check_output([*curl, url])
    assert command("verify", cluster, "-", "--payload", "hi", given=receipt).returncode == 0


async def test_verify_accepts_receipts_as_people_save_them_and_nothing_false(tmp_path, capsys):
    async with open_site(1) as site:
        await site.nodes[0].submit(b"hi")
        raw = bytes(await site.nodes[0].receipt(b"hi"))
    qofab.save_cluster(site.cluster, tmp_path / "cluster.toml")
    qofab.save_cluster(qofab.generate_cluster(1)[0], tmp_path / "other.toml")
    good = {"payload": "aGk=", "height": 1, "receipt": base64.b64encode(raw).decode()}

    def verify(content, *flags, cluster="cluster.toml"):
        data = content if isinstance(content, bytes) else json.dumps(content).encode()
        (tmp_path / "receipts").write_bytes(data)
        status = main(["verify", str(tmp_path / cluster), str(tmp_path / "receipts"), *flags])
        return status, "".join(capsys.readouterr())

    saved = json.dumps(good, indent=2).replace("\n", "\r\n")
    for content in good, [good, good], saved.encode("utf-16"), saved.encode("utf-8-sig") + b"\n\n":
        assert verify(content)[0] == 0
    proven = "receipt 1: verified: b'hi' is at height 1, index 0\n"
    assert verify(raw, "--payload", "hi") == (0, proven)
    failures = {
        "give --payload": verify(raw),
        "does not prove this payload": verify(good, "--payload", "ho"),
        "misstates its height": verify(good | {"height": 2}),
        "not signed by": verify(good, cluster="other.toml"),
        "NOT VERIFIED": verify(raw[:-1], "--payload", "hi"),
        "not a JSON object": verify(7),
        "neither JSON": verify(b"{"),
        "holds no receipt": verify(b" \n"),
    }
    assert {cause: (status, cause in said) for cause, (status, said) in failures.items()} == (
        dict.fromkeys(failures, (1, True))
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--gateway", "8400"], "host:port"),
        (["--gateway-connections", "9"], "need --gateway"),
        (["--gateway", "127.0.0.1:0", "--gateway-key", "key.pem"], "needs --gateway-certificate"),
        (["--gateway", "127.0.0.1:0", "--gateway-certificate", "absent.pem"], "absent.pem"),
        (["--gateway", "127.0.0.1:0", "--gateway-timeout", "0"], "timeout must be"),
    ],
)
def test_a_bad_gateway_flag_is_named_before_anything_is_opened(flags, cause, capsys):
    assert main(["run", "cluster.toml", "node0.key", *flags]) == 1
    assert cause in capsys.readouterr().err


def test_without_the_extra_the_error_says_how_to_get_it_and_the_rest_works():
    script = """
import sys
sys.modules.update(dict.fromkeys(["anyio", "h11", "websockets"]))
import qofab.aio, qofab.cli
for words in "submit c g", "follow c g", "run c k --gateway 127.0.0.1:0", "run c k", "verify c r":
    qofab.cli.main(words.split())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    said = ["pip install 'qofab[gateway]'" in line for line in done.stderr.splitlines()]
    assert said == [True, True, True, False, False], done.stderr


def test_an_application_runs_from_the_commands_and_outlives_a_kill(site, monkeypatch, capsys):
    monkeypatch.chdir(Path(counting.__file__).parent)
    flags = "--app", "counting:Counter", "--keep-heights", "2", "--data", site.folder / "node.db"
    cluster, gateways, [node] = start(site, 1, *flags, epoch_heights=2)

    def data_in(done):
        return [base64.b64decode(json.loads(line)["data"]) for line in done.stdout.splitlines()]

    one = json.loads(command("execute", cluster, *gateways, "--payload", "one").stdout)
    followed = command("follow", cluster, *gateways, "--app", "counting:Counter", "--to-height", 1)
    block = json.loads(followed.stdout)
    assert (block["results"], block["state_hash"]) == ([one["data"]], one["state_hash"])
    first = command("execute", cluster, *gateways, "--payload", "three")
    assert data_in(first) == [b"8"]
    node.logs("has pruned")
    node.finish(signal.SIGKILL)
    site.run(0, "--gateway", *gateways, *flags).logs("the gateway serves clients")
    answer = command("query", cluster, *gateways, "--request", "", "--after", 4)
    assert data_in(answer) == [b"8"]

    proof, forged = site.folder / "results.json", json.loads(first.stdout) | {"data": "OQ=="}
    proof.write_text(first.stdout.decode() + json.dumps(forged))
    assert main(["verify", str(cluster), str(proof)]) == 1
    verdicts = capsys.readouterr().out.splitlines()
    assert "with the result b'8'" in verdicts[0] and "misstates its data" in verdicts[1]


@pytest.mark.parametrize("name", ["counting", "nowhere:App", "counting:Lacking", "os:getcwd"])
def test_a_wrong_name_of_an_application_is_explained(name, site, capsys, monkeypatch):
    site.create(1)
    monkeypatch.setattr(sys, "path", [*sys.path])
    assert main(["follow", str(site.folder / "cluster.toml"), site.reserve(), "--app", name]) == 1
    assert "--app" in capsys.readouterr().err
