"""Results and answers in the JavaScript client."""

import pytest
from gateways import open_chain, open_site
from javascript import Thrown, cheat, liar, slowly

import qofab

pytestmark = pytest.mark.js


class Counter(qofab.Application):
    count = 0

    def execute(self, block):
        results = [b"%d" % (self.count + at) for at, _ in enumerate(block.entries, 1)]
        self.count += len(results)
        return qofab.Outcome(results, b"state %d" % self.count)

    def query(self, request):
        return {b"count": b"%d" % self.count}[request]

    def snapshot(self):
        return b"%d" % self.count

    def restore(self, snapshot):
        self.count = int(snapshot.read())


def open_counters(**options):
    return open_site(each=lambda node: {"app": Counter()}, **options)


async def test_it_proves_results_and_answers_and_a_retry_has_the_first_result(wallet):
    async with open_counters() as site:
        await wallet.connect(site.cluster, site.urls)
        assert await wallet.query("count") == {"data": b"0", "height": 0}
        results = [await wallet.execute(payload) for payload in (b"a", b"b", b"a")]
        assert await wallet.query("count") == {"data": b"2", "height": 2}
        with pytest.raises(Thrown, match="RefusedError: the application's query raised KeyError"):
            await wallet.query("")
        again = await wallet.execute(qofab.seal(site.cluster, b"b"))
    assert [each["data"] for each in (*results, again)] == [b"1", b"2", b"1", b"2"]
    assert results[1]["stateHash"] == b"state 2"
    assert qofab.verify_result(site.cluster, b"b", results[1]["bytes"])


async def test_it_says_that_the_nodes_run_no_application(wallet):
    async with open_site() as site:
        await wallet.connect(site.cluster, site.urls)
        for call in wallet.execute, wallet.query:
            with pytest.raises(Thrown, match="ApplicationError"):
                await call("count")


async def test_one_members_key_behind_two_gateways_forges_nothing(wallet, stack):
    cluster, keys = qofab.generate_cluster(4, seed=1)
    async with open_counters(cluster={"seed": 1}) as site:
        honest = [stack.enter_context(liar(url, slowly)).url for url in site.urls[1:]]
        lie = cheat(cluster, keys[0], b"999")
        liars = [stack.enter_context(liar(site.urls[0], lie)) for _ in range(2)]
        await wallet.connect(cluster, [liars[0].url, *honest])
        assert (await wallet.execute(b"a"))["data"] == b"1"
        assert "a false proof" in (await wallet("return client.problems()"))[liars[0].url]
        await wallet.connect(cluster, [each.url for each in liars] + honest)
        assert (await wallet.query("count"))["data"] == b"1"
    assert all("query" in [request.call for request in each.heard] for each in liars)


async def test_it_takes_no_answer_from_before_its_last_result(wallet, stack):
    """A liar and a correct member that lags could otherwise pass off an old state."""
    cluster, keys = qofab.generate_cluster(4, seed=1)

    def stale(key):
        def lie(request):
            if request.call != "query":
                return request.relay()
            request.target = request.target.copy_set_param("after", 0)
            return cheat(cluster, key, b"0")(request)

        return lie

    async with open_counters(cluster={"seed": 1}) as site:
        lies = [stale(keys[0]), stale(keys[1]), slowly, slowly]
        gateways = [stack.enter_context(liar(*each)) for each in zip(site.urls, lies, strict=True)]
        await wallet.connect(cluster, [each.url for each in gateways])
        await wallet.execute(b"a")
        assert await wallet.query("count") == {"data": b"1", "height": 1}


async def test_it_follows_a_change_that_it_first_hears_of_in_an_answer(wallet):
    async with open_chain(app=Counter) as chain:
        await wallet.connect(chain.clusters[0], chain.urls)
        await wallet.execute(b"a")
        await chain.change([3])
        assert (await wallet.query("count"))["data"] == b"1"
        assert await wallet("return client.cluster.generation") == 1
        results = {payload: await wallet.execute(payload) for payload in (b"a", b"b")}
    assert [each["data"] for each in results.values()] == [b"1", b"2"]
    for payload, result in results.items():
        assert qofab.verify_result(chain.clusters[0], payload, result["bytes"])
