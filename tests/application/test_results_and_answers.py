"""Wallets and full nodes against real gateways, some of which lie."""

import asyncio
import base64
import os
import threading
import time
from hashlib import sha256

import attrs
import pytest
import trio
from counting import Counter, OnDisk
from gateways import LIES, message, open_chain, open_site, start_liar, stream
from nodes import until
from websockets.exceptions import ConnectionClosed

import qofab
import qofab.aio
from qofab._base.codec import encode
from qofab._kernel.signing import Signer, Statement
from qofab._proofs.result import SignedAnswer
from qofab.client import open_client
from qofab.errors import ApplicationError, ConfigError, RefusedError, UsageError
from qofab.events import Fault, FaultKind
from qofab.transports.memory import MemoryNetwork

RESULT, BLOCK_RESULTS, QUERY, SNAPSHOT, PIECE = range(9, 14)


def hosting(make=lambda node: Counter(), keep_heights=None, n=4, **cluster):
    return open_site(
        n, cluster=cluster, each=lambda node: {"app": make(node), "keep_heights": keep_heights}
    )


def wallet(site, urls=None):
    return open_client(site.cluster, urls or site.urls, secret=bytes(32))


async def test_a_wallet_gets_proven_results_and_then_answers_that_include_them():
    async with hosting() as site, wallet(site) as client:
        first = await client.execute(b"hello")
        assert (first.data, first.state_hash) == (b"5", sha256(b"5").digest())
        assert qofab.verify_result(site.cluster, b"hello", bytes(first))
        payloads = [b"%03d" % number for number in range(100)]
        results = await client.execute_many(payloads, seal=False)
        assert [int(each.data) for each in results] == list(range(8, 306, 3))
        assert all(map(qofab.verify_result, [site.cluster] * 100, payloads, results))
        assert (await client.execute(payloads[50])).data == results[50].data
        answer = await client.query(b"")
        assert (answer.data, answer.height) == (b"305", site.nodes[0].statistics().height)
        assert (await site.nodes[2].result(payloads[7])).data == results[7].data
        with pytest.raises(RefusedError, match="KeyError"):
            await client.query(b"unknown")
        assert (await client.query(b"")).data == b"305"


async def test_one_gateway_is_enough_for_a_result_but_not_for_an_answer():
    async with hosting() as site, wallet(site, site.urls[:1]) as client:
        assert (await client.execute(b"hello")).data == b"5"
        with pytest.raises(ConfigError, match="gateways of 2 members"):
            await client.query(b"")


async def test_results_too_large_for_one_message_come_one_by_one():
    class Wordy(qofab.Application):
        def execute(self, block):
            return qofab.Outcome([payload * 400_000 for payload in block.payloads], b"")

    async with hosting(lambda node: Wordy(), n=1) as site, wallet(site) as client:
        results = await client.execute_many([b"a", b"b", b"c"], seal=False)
        assert [each.data for each in results] == [each * 400_000 for each in (b"a", b"b", b"c")]


async def test_a_client_pays_for_all_the_old_results_that_it_makes_the_node_read():
    class Wordy(qofab.Application):
        def execute(self, block):
            return qofab.Outcome([bytes(2**22 * (each == b"big")) for each in block.payloads], b"")

    limits = {"client_byte_rate": 2**19}
    async with open_site(1, limits=limits, each=lambda node: {"app": Wordy()}) as site:
        await site.nodes[0].submit(b"big", b"small")
        for number in range(20):
            await site.nodes[0].submit(b"%d" % number)
            await site.nodes[0].result(b"%d" % number)
        path = f"/v1/results/{sha256(b'small').hexdigest()}"
        assert [(await site.http.get(path)).status_code for _ in range(2)] == [200, 429]


async def test_http_gives_results_and_signed_answers():
    async with hosting(n=1) as site:
        await site.nodes[0].submit(b"hi")
        fields = (await site.http.get(f"/v1/results/{sha256(b'hi').hexdigest()}")).json()
        assert qofab.verify_result(site.cluster, b"hi", base64.b64decode(fields["result"]))
        assert base64.b64decode(fields["data"]) == b"2"
        path = f"/v1/query?challenge={'07' * 32}"
        fields = (await site.http.post(path)).json()
        answer = SignedAnswer.from_bytes(base64.b64decode(fields["answer"]))
        assert (answer.data, answer.height) == (b"2", 1)
        assert answer.verify(site.cluster, b"\7" * 32, b"")
        assert not answer.verify(site.cluster, b"\7" * 32, b"height")
        assert (await site.http.post(f"{path}&after=2&wait=0.1")).status_code == 503
        assert (await site.http.post(path, content=bytes(961))).status_code == 413
        assert (await site.http.post("/v1/query")).status_code == 400


@pytest.mark.parametrize(
    "request_",
    [
        message(RESULT, 1, bytes(12)),
        message(RESULT, 1, (1).to_bytes(8) + (9).to_bytes(4)),
        message(BLOCK_RESULTS, 1, b"\xff" * 12),
        message(QUERY, 1, bytes(39)),
        message(QUERY, 1, b"\xff" * 40),
        message(PIECE, 1, b""),
    ],
)
async def test_a_malformed_request_closes_only_its_stream(request_):
    async with hosting(n=1) as site, stream(site.urls[0]) as socket:
        await site.nodes[0].submit(b"hi")
        await socket.send(request_)
        with pytest.raises(ConnectionClosed, match="1008"):
            await socket.recv()
        assert (await site.nodes[0].result(b"hi")).data == b"2"


async def test_a_chain_with_no_application_says_so():
    async with open_site() as site, wallet(site) as client:
        for call in client.execute, client.query, site.nodes[0].result:
            with pytest.raises(ApplicationError, match="no application"):
                await call(b"hi")
        answer = await site.http.get(f"/v1/results/{'0' * 64}")
        assert (answer.status_code, answer.json()["error"]) == (404, "no application")


@pytest.mark.parametrize("lie", ["alters the header", "alters the content", "cuts answers short"])
async def test_a_lying_gateway_forges_no_result_answer_or_snapshot(lie):
    def tell(request, answer):
        return LIES[lie](request, answer) if request[0] >= RESULT else answer

    async with hosting(keep_heights=2, epoch_heights=3) as site:
        liar = await start_liar(site.nursery, site.urls[0], tell)
        async with wallet(site, [liar.url, *site.urls[1:]]) as client:
            total = 0
            while site.nodes[1].statistics().floor == 1 or total < 60:
                total += 10
                result = await client.execute(os.urandom(10))
                assert result.data == (await client.query(b"")).data == b"%d" % total
            await client.follow(app := Counter(), until=result.height)
            assert (app.total, bool(app.restored)) == (total, True)
        assert any(request[0] == QUERY for request in liar.heard)


async def test_a_faulty_member_and_a_slow_one_cannot_pass_off_an_old_state():
    go_on = threading.Event()

    class Stuck(Counter):
        def execute(self, block):
            go_on.wait(block.height > 1 and 30)
            return super().execute(block)

    def old_state(request, answer):
        if request[0] != QUERY:
            return answer
        old = attrs.evolve(SignedAnswer.from_bytes(answer[5:]), height=1, data=b"3")
        return answer[:5] + bytes(attrs.evolve(old, signature=signer.sign(old.statement)))

    cluster, keys = qofab.generate_cluster(4, seed=0)
    signer = Signer(cluster, keys[0])
    async with hosting(lambda node: Stuck() if node == 1 else Counter(), seed=0) as site:
        liar = await start_liar(site.nursery, site.urls[0], old_state)
        slow = [await start_liar(site.nursery, url, lambda q, a: a, 0.1) for url in site.urls[2:]]
        async with wallet(site, [liar.url, site.urls[1], *(each.url for each in slow)]) as client:
            try:
                await client.execute(b"old")
                await client.execute(b"new")
                assert (await client.query(b"")).data == b"6"
            finally:
                go_on.set()


async def test_a_liar_that_speaks_of_another_generation_cannot_starve_a_slow_query(monkeypatch):
    monkeypatch.setattr("qofab.client._results._ASK_AGAIN_SECONDS", 0.05)

    def other_generation(request, answer):
        return answer[:7] + b"\1" + answer[8:] if request[0] == QUERY else answer

    async with hosting() as site:
        liar = await start_liar(site.nursery, site.urls[0], other_generation)
        slow = [await start_liar(site.nursery, url, lambda q, a: a, 0.2) for url in site.urls[1:]]
        async with wallet(site, [each.url for each in (liar, *slow)]) as client:
            with trio.fail_after(10):
                assert (await client.query(b"")).data == b"0"


async def test_answers_that_never_agree_show_in_the_log(monkeypatch, caplog):
    monkeypatch.setattr("qofab.client._results._ASK_AGAIN_SECONDS", 0.01)

    class Random(Counter):
        def query(self, request):
            return os.urandom(8)

    chain = hosting(lambda node: Random())
    async with chain as site, wallet(site) as client, trio.open_nursery() as nursery:
        nursery.start_soon(client.query, b"")
        await until(lambda: "is the application's query deterministic" in caplog.text)
        nursery.cancel_scope.cancel()


async def test_a_receipt_of_another_chain_gets_no_result():
    async with hosting(n=1) as site, hosting(n=1, seed=99) as other, wallet(site) as client:
        own = await client.submit(b"own")
        await other.nodes[0].submit(b"foreign")
        assert [each.data for each in await client.results([own])] == [b"3"]
        with pytest.raises(UsageError, match="does not verify"):
            await client.results([await other.nodes[0].receipt(b"foreign")])


async def test_a_query_and_a_full_node_go_on_through_changes_of_the_members():
    async with (
        open_chain(app=Counter) as chain,
        open_client(chain.clusters[0], chain.urls, secret=bytes(32)) as client,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(client.follow, copy := Counter())
        first = await client.execute(b"one")
        async with trio.open_nursery() as waiting:
            waiting.start_soon(lambda: client.query(b"", after=first.height + 1))
            await chain.change(replace=[0])
        await chain.change(replace=[1])
        assert (await client.query(b"")).data == b"3"
        [again] = await client.results([first.receipt])
        assert qofab.verify_result(chain.clusters[0], b"one", again)
        await until(lambda: copy.height == first.height + 2)
        nursery.cancel_scope.cancel()


async def test_members_agree_on_an_answer_that_changes_with_every_block():
    async def load():
        while True:
            await site.nodes[0].submit(os.urandom(8))
            await trio.sleep(0.003)

    async with hosting() as site, wallet(site) as client:
        site.nursery.start_soon(load)
        answers = [await client.query(b"height", after=after) for after in range(1, 20, 4)]
        assert [int(each.data) for each in answers] == [each.height for each in answers]
        assert answers[-1].height >= 17


async def test_queries_get_a_bounded_share_of_the_applications_time():
    class Slow(Counter):
        calls = 0

        def query(self, request):
            self.calls += 1
            time.sleep(0.05)
            return b""

    async def flood(request):
        while True:
            await site.nodes[0].answer(request, bytes(32))

    app = Slow()
    async with hosting(lambda node: app, n=1) as site:
        began = time.monotonic()
        for number in range(50):
            site.nursery.start_soon(flood, b"%d" % number)
        await until(lambda: app.calls >= 12)
        await site.nodes[0].submit(b"hi")
        assert (await site.nodes[0].result(b"hi")).data == b"2"
        assert (app.calls - 2) * 0.05 <= (time.monotonic() - began + 1) / 4


def test_two_statements_for_clients_are_no_evidence():
    cluster, [key] = qofab.generate_cluster(1)

    def accused(purpose):
        statements = [Statement(purpose, (1,), bytes([each]) * 32) for each in range(2)]
        exhibits = [encode((1, each, Signer(cluster, key).sign(each))) for each in statements]
        return qofab.verify_evidence(cluster, Fault(0, FaultKind.EQUIVOCATION, tuple(exhibits)))

    assert list(map(accused, [b"status", b"answer", b"outcome"])) == [True, False, False]


@pytest.mark.parametrize("flaw", ["buggy", "fragile"])
async def test_a_node_with_a_bad_application_says_so_and_goes_on_ordering(flaw, caplog):
    async with hosting(lambda node: Counter(**{flaw: node == 0})) as site, wallet(site) as client:
        node = site.nodes[0]
        await client.execute(b"fine")
        await node.wait_executed(1)
        assert (await client.execute(b"bug")).data == b"7"
        await until(lambda: any("stopped executing" in each for each in node.health().causes))
        health = await site.http.get("/health")
        assert (health.status_code, "height 2" in health.text) == (503, True)
        assert "private detail" not in health.text
        assert ("private detail" in caplog.text) == (flaw == "fragile")
        assert (await client.execute(b"more")).data == (await client.query(b"")).data == b"11"
        assert (await node.block_receipts(3)).verify(site.cluster)
        for call in node.result(b"bug"), node.answer(b"", bytes(32)), node.wait_executed(3):
            with pytest.raises(ApplicationError) as raised:
                await call
            assert raised.value.height == 2


async def test_a_call_that_hangs_shows_in_the_health(monkeypatch):
    monkeypatch.setattr("qofab._driver.application._STUCK_SECONDS", 0.05)
    go_on = threading.Event()

    class Hanging(Counter):
        def commit(self):
            go_on.wait(30)

    async with hosting(lambda node: Hanging(), n=1) as site:
        [node] = site.nodes
        await node.submit(b"hi")
        await until(lambda: any("does it hang" in each for each in node.health().causes))
        go_on.set()
        await node.wait_executed(1)
        assert node.health().ready


async def test_a_full_node_joins_from_a_large_snapshot_and_commits_nothing_wrong(caplog):
    async with (
        hosting(lambda node: Counter(padding=2**21), keep_heights=3, epoch_heights=4) as site,
        wallet(site) as client,
    ):
        while min(node.statistics().floor for node in site.nodes) == 1:
            result = await client.execute(os.urandom(10))
        await client.follow(app := OnDisk(disk := []), until=result.height)
        assert f"stands in for the heights 1 to {app.restored[0]}" in caplog.text
        assert disk[-1][1] == int(result.data)
        wrong = (await client.execute(b"bug")).height
        with pytest.raises(ApplicationError, match=f"height {wrong} differs"):
            await client.follow(OnDisk(disk, buggy=True))
        assert disk[-1][0] == wrong - 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"app": Counter}, "instance"),
        ({"keep_heights": 5}, "instance"),
        ({"app": qofab.Application()}, "needs execute"),
        ({"app": Counter(), "keep_heights": -1}, "whole number"),
    ],
)
async def test_a_misused_keyword_is_named(options, words):
    cluster, [key] = qofab.generate_cluster(1)
    with pytest.raises(UsageError, match=words):
        async with qofab.open_node(cluster, key, MemoryNetwork(cluster).transport(key), **options):
            pass


def test_an_application_runs_under_asyncio_off_the_loop_and_admits_on_it():
    threads = {}

    class Watched(Counter):
        def admit(self, payload):
            threads["admit"] = threading.get_ident()
            return qofab.read_label(self.cluster, payload) is not None

        def commit(self):
            threads["commit"] = threading.get_ident()

    async def main():
        cluster, [key] = qofab.generate_cluster(1)
        transport = MemoryNetwork(cluster).transport(key)
        async with (
            asyncio.timeout(60),
            qofab.aio.open_node(cluster, key, transport, app=Watched()) as node,
            qofab.aio.open_gateway(node, "127.0.0.1:0") as url,
            open_client(cluster, [url], secret=bytes(32)) as client,
        ):
            with pytest.raises(RefusedError, match="not admitted"):
                await client.execute(b"plain", seal=False)
            assert (await client.execute(b"hi")).data == (await client.query(b"")).data == b"2"
            await client.follow(app := Counter(), until=await node.wait_executed(1))
            assert app.total == 2

    asyncio.run(main())
    assert threads["admit"] == threading.get_ident() != threads["commit"]
