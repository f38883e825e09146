"""One payload's fate never hides another's."""

import base64
import json

import pytest
import trio
from cli_processes import QOFAB, lines
from gateways import open_site
from nodes import until
from pruning_nodes import open_chain

import qofab
from qofab.client import open_client
from qofab.errors import PrunedError
from qofab.gateway import serve_gateway


@pytest.mark.parametrize("seal", [True, False])
async def test_lines_that_were_pruned_long_ago_are_named_and_the_others_get_receipts(
    seal, tmp_path
):
    old = [b"old %d" % number for number in range(40)]
    async with open_chain() as chain, trio.open_nursery() as nursery:
        urls = [
            await nursery.start(serve_gateway, app.node, "127.0.0.1:0")
            for app in chain.apps.values()
        ]
        async with open_client(chain.cluster, urls) as client:
            height = (await client.submit_many(old, seal=seal))[-1].height
            await chain.grow(3)
            await until(lambda: all(chain.floor(number) > height for number in range(4)))
            with pytest.raises(PrunedError):
                await client.submit_many([old[0], b"new"], seal=seal)
            assert any(b"new" in block.payloads for block in chain.apps[0].blocks)

        qofab.save_cluster(chain.cluster, file := tmp_path / "cluster.toml")
        done = await trio.run_process(
            [*QOFAB, "submit", str(file), *urls, *["--plain"] * (not seal)],
            stdin=lines([b"first", *old, b"last"]),
            capture_stdout=True,
            capture_stderr=True,
            check=False,
        )
        nursery.cancel_scope.cancel()
    printed = [base64.b64decode(json.loads(line)["payload"]) for line in done.stdout.splitlines()]
    assert (done.returncode, printed) == (1, [b"first", b"last"])
    for number, (payload, line) in enumerate(zip(old, done.stderr.splitlines(), strict=True), 2):
        assert b"payload %d, %r, has no receipt" % (number, payload) in line
        assert b"pruned" in line


async def test_a_timeout_keeps_the_outcomes_that_have_come(monkeypatch):
    monkeypatch.setattr("qofab.client._tracker._FIRST_SEARCH", 0.1)

    def policy(node):
        return {"validate": lambda payload: payload != b"bad"}

    limits = {"limits": qofab.Limits(max_payload=10)}
    async with (
        open_site(running=3, cluster=limits, each=policy) as site,
        open_client(site.cluster, site.urls) as client,
    ):
        await client.submit(b"done", seal=False)
        site.cut_off()
        payloads = [b"stuck", b"bad", bytes(11), b"done"]
        stuck, bad, large, done = await client.submit_each(payloads, seal=False, timeout=2)
    assert isinstance(stuck, TimeoutError)
    assert (bad.reasons, large.reasons, done.height) == (("invalid",), ("too large",), 1)
