"""Changes of running nodes, through the public interface."""

from contextlib import AsyncExitStack

import pytest
import trio
from nodes import store_alone, until

import qofab
from qofab.errors import ConfigError, RefusedError, TransportError, UsageError
from qofab.storage import MemoryStore, SqliteStore
from qofab.transports.memory import MemoryNetwork


async def blocks_until(node, payloads):
    blocks, missing = [], set(payloads)
    with trio.fail_after(60):
        async for block in node.blocks():
            blocks.append(block)
            missing -= set(block.payloads)
            if not missing:
                break
    return blocks


async def approve(nodes, successor):
    for node in nodes:
        await node.approve(successor)
    await until(lambda: all(node.cluster == successor for node in nodes))


class Site(AsyncExitStack):
    def __init__(self, **parameters):
        super().__init__()
        self.cluster, self.keys = qofab.generate_cluster(4, seed=1, **parameters)
        self.network = MemoryNetwork(self.cluster)

    async def open(self, cluster, key, store=None, transport=None, **options):
        transport = transport or self.network.transport(key, cluster)
        return await self.enter_async_context(
            qofab.open_node(cluster, key, transport, store or MemoryStore(), **options)
        )

    async def open_all(self, **options):
        return [await self.open(self.cluster, key, **options) for key in self.keys]


async def test_a_member_is_replaced_and_the_history_goes_on(tmp_path):
    async with Site(timestamps=True) as site:
        nodes = await site.open_all()
        before = [b"plain", qofab.seal(site.cluster, b"sealed"), qofab.seal(site.cluster, b"")[:-1]]
        await nodes[0].submit(*before)
        await blocks_until(nodes[0], [b"plain", b"sealed"])
        key = qofab.generate_key()
        new = site.cluster.successor(members=[qofab.make_member(key), *site.cluster.members[1:]])
        store = site.enter_context(SqliteStore(tmp_path / "new.db"))
        newcomer = await site.open(new, key, store)
        await nodes[0].submit(b"from the leaver")
        await approve(nodes, new)
        await newcomer.submit(b"from the newcomer")
        wanted = [b"from the leaver", b"from the newcomer"]
        blocks = await blocks_until(nodes[1], wanted)
        assert await blocks_until(newcomer, wanted) == blocks
        [last] = [block for block in blocks if block.ends_epoch]
        assert [b.epoch for b in blocks] == [int(b.height > last.height) for b in blocks]
        await nodes[0].wait_retired()
        with pytest.raises(RefusedError, match="has removed this node"):
            await nodes[0].submit(b"too late")
        with pytest.raises(UsageError, match="has removed this node"):
            await nodes[0].wait_level()
        with pytest.raises(ConfigError, match="has removed this node"):
            await nodes[0].approve(new.successor())
        receipt = await newcomer.receipt(b"plain")
        assert qofab.verify_receipt(site.cluster, b"plain", receipt)


async def test_a_sleeper_that_knows_no_member_any_more_catches_up_from_a_newer_file(autojump_clock):
    async with Site() as site:
        store, cluster = MemoryStore(), site.cluster
        nodes = [await site.open(cluster, key) for key in site.keys[1:]]
        async with qofab.open_node(
            cluster, site.keys[0], site.network.transport(site.keys[0]), store
        ) as sleeper:
            await sleeper.submit(b"first")
            await blocks_until(sleeper, [b"first"])
        for place in range(3):
            key, members = qofab.generate_key(), list(cluster.members)
            members[place + 1] = qofab.make_member(key)
            cluster = cluster.successor(members=members)
            newcomer = await site.open(cluster, key)
            await approve(nodes, cluster)
            await nodes[place].wait_retired()
            nodes[place] = newcomer
        await nodes[0].submit(b"last")
        sleeper = await site.open(cluster, site.keys[0], store)
        blocks = await blocks_until(sleeper, [b"first", b"last"])
        assert [block.epoch for block in blocks] == [0, 0, 1, 2, 3]
        assert sleeper.cluster == cluster


async def test_a_flood_of_dropped_payloads_pushes_no_report_out(autojump_clock):
    payloads, store = [number.to_bytes(4) for number in range(70_000)], MemoryStore()
    async with Site(limits=qofab.Limits(pending_payloads=len(payloads))) as site:
        cluster, key = site.cluster, site.keys[0]
        async with qofab.open_node(cluster, key, site.network.transport(key), store) as node:
            await store_alone(node, *payloads)
        new, rules = cluster.successor(validate_version=1), {0: None, 1: lambda payload: False}
        await approve([await site.open(cluster, key, validate=rules) for key in site.keys[1:]], new)
        node = await site.open(cluster, site.keys[0], store, validate=rules)
        for payload in payloads[-1], payloads[0]:
            with trio.fail_after(60), pytest.raises(RefusedError, match="dropped"):
                await node.receipt(payload)


@pytest.mark.parametrize("threads", [0, 1])
async def test_a_new_rule_begins_with_its_successor_and_what_it_refuses_is_reported(
    autojump_clock, threads, caplog
):
    autojump_clock.autojump_threshold = 0.005 * threads
    async with Site() as site:
        rules = {0: lambda payload: payload != b"new", 1: lambda payload: payload != b"old"}
        options = {"validate": rules, "validate_threads": threads}
        store, new = MemoryStore(), site.cluster.successor(validate_version=1)
        transport = site.network.transport(site.keys[0])
        async with qofab.open_node(site.cluster, site.keys[0], transport, store, **options) as node:
            await store_alone(node, b"old", b"either")
            with pytest.raises(RefusedError):
                await node.submit(b"new")
            with pytest.raises(ConfigError, match="needs version 2 of validate"):
                await node.approve(site.cluster.successor(validate_version=2))
        await approve([await site.open(site.cluster, k, **options) for k in site.keys[1:]], new)
        transport = site.network.transport(site.keys[0])
        async with qofab.open_node(site.cluster, site.keys[0], transport, store, **options) as node:
            with pytest.raises(RefusedError, match="dropped"):
                await node.receipt(b"old")
        node = await site.open(site.cluster, site.keys[0], store, **options)
        with pytest.raises(RefusedError, match="dropped"):
            await node.receipt(b"old")
        await node.submit(b"new")
        blocks = await blocks_until(node, [b"either", b"new"])
        assert [payload for block in blocks for payload in block.payloads] == [b"either", b"new"]
        assert "has dropped 1 accepted payloads" in caplog.text
        await trio.sleep(0 if threads else 30)
        assert "quorum" not in caplog.text


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_dropped_payload_that_is_taken_again_gets_its_receipt(autojump_clock, restarts):
    def validate(payload):
        if outages:
            raise outages.pop()
        return True

    async with Site() as site:
        store, key, outages = MemoryStore(), site.keys[0], []
        new = site.cluster.successor(validate_version=1)
        rules = {0: None, 1: None}

        def opening():
            transport = site.network.transport(key)
            return qofab.open_node(
                site.cluster, key, transport, store, validate=rules | {1: validate}
            )

        async with opening() as node:
            await store_alone(node, b"pay")
        others = [await site.open(site.cluster, k, validate=rules) for k in site.keys[1:]]
        await approve(others, new)
        outages.append(OSError("the database is away"))
        async with AsyncExitStack() as stack:
            node = await stack.enter_async_context(opening())
            with pytest.raises(RefusedError, match="dropped"):
                await node.receipt(b"pay")
            await node.submit(b"pay")
            if restarts:
                await stack.aclose()
                node = await stack.enter_async_context(opening())
            assert qofab.verify_receipt(new, b"pay", await node.receipt(b"pay"))


async def test_a_successor_that_may_not_follow_is_refused_with_the_reason(autojump_clock):
    async with Site() as site:
        nodes, first = await site.open_all(), site.cluster
        strangers = qofab.generate_cluster(4, seed=2)[0]
        second = first.successor()
        await approve(nodes, second)
        for successor, reason in [
            (strangers.successor(), "another chain"),
            (first.successor(kappa=1), "stale"),
            (second.successor().successor(), "has not taken effect"),
            (second.successor(members=[first.members[0], *strangers.members[1:]]), "two steps"),
            (second.successor(consensus="host"), "unsafe"),
            ("cluster.toml", "must be a Cluster"),
        ]:
            with pytest.raises(ConfigError, match=reason):
                await nodes[0].approve(successor)
        with pytest.raises(ConfigError, match="must be bytes"):
            await nodes[0].approve(second.successor(), coin_share="node0.coin")
        await nodes[0].approve(second)
        assert nodes[0].approvals() == ()


class Only:
    """Has just these methods of another object, as one written to the first contracts would."""

    def __init__(self, whole, names):
        vars(self).update({name: getattr(whole, name) for name in names.split()})


async def test_a_transport_that_cannot_follow_is_named_before_anything_changes(
    autojump_clock,
):
    async with Site() as site:
        cluster, keys = site.cluster, site.keys
        plain = [Only(site.network.transport(key), "run send") for key in keys]
        nodes = [await site.open(cluster, k, None, t) for k, t in zip(keys, plain, strict=True)]
        with pytest.raises(TransportError, match="set_members"):
            await nodes[0].approve(cluster.successor(members=cluster.members[1:]))
        await approve(nodes, cluster.successor(kappa=1))
        await nodes[0].submit(b"after")
        await blocks_until(nodes[3], [b"after"])
