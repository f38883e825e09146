import logging
import threading
from contextlib import AsyncExitStack

import pytest
import trio
import trio.testing
from nodes import Nodes, first, until

import qofab
from qofab import Limits
from qofab.errors import HaltedError, RefusedError, StoreError, TransportError, UsageError
from qofab.storage import MemoryStore, SqliteStore
from qofab.transports import free_addresses
from qofab.transports.tcp import TcpTransport


async def test_tcp_nodes_may_start_in_any_order():
    cluster, keys = qofab.generate_cluster(4, addresses=free_addresses(4))
    async with trio.open_nursery() as nursery, AsyncExitStack() as stack:
        nodes = []
        for key in (keys[2], keys[0], keys[3], keys[1]):
            node = qofab.open_node(cluster, key, TcpTransport(cluster, key), MemoryStore())
            nodes.append(await stack.enter_async_context(node))
            nursery.start_soon(nodes[-1].submit, b"from %d" % len(nodes), b"")
            await trio.sleep(0.05)
        orders = [await first(node, 5) for node in nodes]
    assert orders == [orders[0]] * 4
    assert len(set(orders[0])) == 5


async def test_a_port_in_use_is_one_plain_error():
    cluster, [key] = qofab.generate_cluster(1, addresses=free_addresses(1))
    async with qofab.open_node(cluster, key, TcpTransport(cluster, key), MemoryStore()):
        with pytest.raises(TransportError, match="already in use"):
            async with qofab.open_node(cluster, key, TcpTransport(cluster, key), MemoryStore()):
                pass


@pytest.mark.parametrize(
    "limits", [Limits(pending_payloads=5), Limits(max_payload=9, pending_bytes=12)]
)
async def test_submit_waits_while_the_node_is_full_and_keeps_the_order(limits, autojump_clock):
    nodes, payloads = Nodes(limits=limits), [b"%d" % number for number in range(40)]
    async with nodes.open(0) as node, trio.open_nursery() as nursery:
        nursery.start_soon(node.submit, *payloads)
        await trio.sleep(5)
        assert len(nursery.child_tasks) == 1
        async with nodes.running([1, 2]):
            assert await first(node, 40) == payloads


async def test_many_tasks_may_submit_at_once():
    async with Nodes(1, limits=Limits(pending_payloads=7)).open(0) as node:
        async with trio.open_nursery() as nursery:
            for number in range(100):
                nursery.start_soon(node.submit, b"%d" % number, b"shared")
        assert len(set(await first(node, 101))) == 101


async def test_a_refusal_names_its_cause_and_spares_the_other_payloads():
    async with Nodes(1).open(0, validate=b"bad".__ne__) as node:
        with pytest.raises(RefusedError, match=r"too large: 1048577 bytes.* 1048576") as refusal:
            await node.submit(b"a", bytes(2**20 + 1), b"b")
        assert refusal.value.payloads == (bytes(2**20 + 1),)
        with pytest.raises(RefusedError, match="invalid"):
            await node.submit(b"bad", b"c")
        with pytest.raises(UsageError, match="not str"):
            await node.submit(b"dropped", "text")
        await node.submit()
        await node.submit(b"d")
        assert await first(node, 4) == [b"a", b"b", b"c", b"d"]


async def test_a_cancelled_submit_holds_up_no_other(autojump_clock):
    nodes = Nodes(limits=Limits(pending_payloads=1))
    async with nodes.open(0) as node:
        with trio.move_on_after(1):
            await node.submit(b"taken", b"never taken")
        async with nodes.running([1, 2]):
            await node.submit(b"later")
            assert await first(node, 2) == [b"taken", b"later"]


async def test_readers_resume_at_any_height_with_no_gap_or_repeat(tmp_path):
    nodes, payloads = Nodes(1), [b"%d" % number for number in range(60)]
    for part in (payloads[:30], payloads[30:]):
        with SqliteStore(tmp_path / "store") as store:
            async with nodes.open(0, store=store) as node, trio.open_nursery() as nursery:
                slow = node.blocks(start=3)
                for payload in part:
                    await node.submit(payload)
                assert (await anext(slow)).payloads == (b"2",)
                if part[0] != b"0":
                    nursery.start_soon(node.submit, b"live")
                    assert await first(node, 52, start=10) == [*payloads[9:], b"live"]


async def test_a_reader_goes_on_after_a_timeout_and_ends_with_the_node(autojump_clock):
    async with Nodes(1).open(0) as node:
        deliveries = node.blocks()
        with trio.move_on_after(1):
            await anext(deliveries)
        await node.submit(b"a")
        with pytest.raises(UsageError, match="from 1"):
            node.blocks(start=0)
    assert [delivery.payloads async for delivery in deliveries] == [(b"a",)]
    with pytest.raises(UsageError, match="closed"):
        await node.submit(b"b")


async def test_an_application_may_submit_from_inside_a_delivery():
    async with Nodes(1, limits=Limits(pending_payloads=1)).open(0) as node:
        await node.submit(b"x")
        async for delivery in node.blocks():
            if delivery.height == 9:
                break
            await node.submit(delivery.payloads[0] + b"x")
    assert delivery.payloads == (b"x" * 9,)


class SlowStore(MemoryStore):
    def __init__(self):
        super().__init__()
        self.writes, self.may_write, self.error = 0, threading.Event(), None
        self.may_write.set()

    def write(self, effect):
        self.writes += 1
        self.may_write.wait(60)
        if self.error:
            raise self.error
        super().write(effect)


async def test_the_loop_runs_during_a_write_and_what_waited_shares_the_next():
    store = SlowStore()
    async with Nodes().open(0, store=store) as node, trio.open_nursery() as nursery:
        store.may_write.clear()
        store.writes = 0
        nursery.start_soon(node.submit, b"first")
        while not store.writes:
            await trio.sleep(0.01)
        for number in range(50):
            nursery.start_soon(node.submit, b"%d" % number)
        await trio.sleep(0.05)
        assert len(nursery.child_tasks) == 51
        store.may_write.set()
        await until(lambda: node.statistics().pending == 51)
        nursery.cancel_scope.cancel()  # With no peers, the calls would not return.
    assert store.writes == 2


async def test_a_node_writes_while_the_host_uses_all_its_threads():
    limiter = trio.to_thread.current_default_thread_limiter()
    limiter.total_tokens = 1
    with trio.fail_after(60):
        async with limiter, Nodes(1).open(0, store=SlowStore()) as node:
            await node.submit(b"payload")
            assert await first(node, 1) == [b"payload"]


async def test_a_cancelled_node_ends_only_once_its_write_has():
    store = SlowStore()
    async with Nodes(1).open(0, store=store) as node, trio.open_nursery() as nursery:
        store.may_write.clear()
        store.writes = 0
        nursery.start_soon(node.submit, b"payload")
        await until(lambda: store.writes)
        threading.Timer(0.1, store.may_write.set).start()
        nursery.cancel_scope.cancel()
    assert [delivery.payloads for delivery in store.deliveries()] == [(b"payload",)]


async def test_a_slow_write_holds_back_no_frame_that_another_task_sends():
    cluster, keys = qofab.generate_cluster(4, addresses=free_addresses(4))
    store, transport, frames = SlowStore(), TcpTransport(cluster, keys[0]), []
    async with (
        qofab.open_node(cluster, keys[0], transport, store) as node,
        trio.open_nursery() as nursery,
    ):
        await nursery.start(TcpTransport(cluster, keys[1]).run, lambda _, f: frames.append(f))
        await until(lambda: frames)
        store.may_write.clear()
        store.writes = 0
        nursery.start_soon(node.submit, b"payload")
        await until(lambda: store.writes)
        transport.send(1, b"from the host")
        await until(lambda: b"from the host" in frames)
        assert store.writes == 1
        store.may_write.set()
        nursery.cancel_scope.cancel()


async def test_a_failed_write_stops_the_node_before_it_sends_and_it_can_start_again():
    nodes, store = Nodes(), SlowStore()
    async with nodes.running([1, 2]) as others:
        with pytest.raises(StoreError, match="disk full"):
            async with nodes.open(0, store=store) as node:
                store.error = StoreError("disk full")
                await node.submit(b"not stored")
        store.error = None
        async with nodes.open(0, store=store) as node:
            await node.submit(b"stored")
            assert await first(others[0], 1) == [b"stored"]
        assert [peer.faults for peer in others[0].statistics().peers] == [0, 0, 0]


async def test_a_node_that_lost_its_store_raises(autojump_clock):
    nodes = Nodes()
    async with nodes.running([1, 2]):
        async with nodes.open(0) as node:
            await node.submit(b"a")
            await first(node, 1)
            await trio.sleep(1)
        with pytest.raises(HaltedError, match="store was lost"):
            async with nodes.open(0):
                await trio.sleep(60)


async def test_a_node_says_whom_it_waits_for(autojump_clock, caplog):
    nodes = Nodes()
    with caplog.at_level(logging.WARNING, "qofab"):
        async with nodes.running([0, 1]) as (node, _):
            async with nodes.open(2):
                await trio.sleep(60)
                assert not caplog.messages
            await node.submit(b"a")
            await trio.sleep(60)
    ours = {message for message in caplog.messages if message.startswith("node 0")}
    assert ours == {
        "node 0 lacks a quorum: it needs 3 of the 4 nodes, and is waiting for node 2, node 3. "
        "If those have moved or been replaced, start it with the cluster file that "
        "`qofab update` saves"
    }


async def test_a_healthy_cluster_logs_nothing_while_time_passes_between_two_calls(
    autojump_clock, caplog
):
    autojump_clock.rate = 1
    async with Nodes().running() as nodes:
        for number in range(3):
            await nodes[0].submit(b"%d" % number)
            await trio.sleep(4)
    assert not caplog.messages


async def test_a_reader_that_is_behind_takes_several_heights_for_each_turn_of_the_node():
    store = SlowStore()
    async with Nodes(1).open(0, store=store) as node:
        for number in range(50):
            await node.submit(b"%d" % number)
        deliveries = node.blocks()
        await anext(deliveries)
        store.may_write.clear()
        async with trio.open_nursery() as nursery:
            store.writes = 0
            nursery.start_soon(node.submit, b"holds the store")
            await until(lambda: store.writes)
            try:
                with trio.fail_after(5):
                    assert [(await anext(deliveries)).height for _ in range(9)] == [*range(2, 11)]
            finally:
                store.may_write.set()


async def test_nodes_whose_cluster_files_differ_say_so(autojump_clock, caplog):
    ours, theirs = Nodes(seed=1), Nodes(seed=1, kappa=1)
    theirs.network = ours.network
    async with ours.open(0), theirs.open(1):
        await trio.sleep(1)
    assert f"differs from node 0's, whose fingerprint is {ours.cluster.fingerprint}" in caplog.text
    assert theirs.cluster.fingerprint in caplog.text


async def test_misuse_of_open_node_is_named():
    nodes = Nodes()
    with pytest.raises(UsageError, match="transport must be"):
        async with qofab.open_node(nodes.cluster, nodes.keys[0], nodes.network):
            pass
    with pytest.raises(UsageError, match="consensus="):
        async with Nodes(consensus="host").open(0):
            pass
    with pytest.raises(UsageError, match="plain function"):
        async with nodes.open(0, validate=first):
            pass


async def test_a_refusal_in_the_turn_that_empties_the_share_is_tried_again():
    payloads = [b"%4d" % number for number in range(9)]
    async with Nodes(1, limits=Limits(max_payload=4, pending_bytes=10)).open(0) as node:
        with trio.fail_after(60):
            await node.submit(*payloads)
        assert await first(node, 9) == payloads


async def test_the_hosts_own_error_comes_out_bare_with_its_context():
    with pytest.raises(KeyError) as raised:
        async with Nodes(1).open(0):
            try:
                raise ZeroDivisionError
            except ZeroDivisionError:
                {}["missing"]
    assert isinstance(raised.value.__context__, ZeroDivisionError)


async def test_no_other_task_uses_the_store_once_the_node_has_closed(tmp_path):
    """Each call is under way, or waits for the store, when the block is left."""
    nodes, outcomes = Nodes(1, epoch_heights=2), set()

    async def read(items):
        async for _ in items():
            pass

    async def attempt(call, *arguments):
        try:
            await call(*arguments)
            outcomes.add(None)
        except qofab.QofabError as error:
            outcomes.add(type(error))

    with SqliteStore(tmp_path / "store") as store:
        async with nodes.open(0, store=store) as node:
            await node.submit(b"a")
            await anext(node.blocks(start=2))
    for steps in range(12):
        async with trio.open_nursery() as others:
            with SqliteStore(tmp_path / "store") as store:
                async with nodes.open(0, store=store) as node:
                    others.start_soon(read, node.blocks)
                    others.start_soon(attempt, node.changes)
                    others.start_soon(attempt, node.save_snapshot, 2, b"state")
                    others.start_soon(attempt, node.submit, bytes(2**20 + 1))
                    for _ in range(steps):
                        await trio.lowlevel.checkpoint()
    assert UsageError in outcomes <= {None, RefusedError, UsageError}
    await read(node.blocks)


async def test_closing_waits_for_a_read_of_the_store_that_another_task_has_begun(nursery):
    class SlowReads(MemoryStore):
        def heights(self, ids):
            if ids == [bytes(32)]:
                order.append("reading")
                may_end.wait(60)
                order.append("read")
            return super().heights(ids)

    async def release():
        try:
            await trio.testing.wait_all_tasks_blocked()
        finally:
            may_end.set()

    order, may_end = [], threading.Event()
    async with Nodes(1).open(0, store=SlowReads()) as node:
        nursery.start_soon(node.heights, [bytes(32)])
        await until(lambda: order)
        nursery.start_soon(release)
    assert order == ["reading", "read"]
