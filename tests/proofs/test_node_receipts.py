"""Blocks and receipts from running nodes."""

import subprocess
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager
from hashlib import sha256

import pytest
import trio
import trio.testing
from forgery import footprint

import qofab
from qofab.errors import RefusedError, UsageError
from qofab.storage import SqliteStore
from qofab.testing import Simulator
from qofab.transports.memory import MemoryNetwork


@asynccontextmanager
async def running(cluster, keys, folder=None, **arguments):
    network, nodes = MemoryNetwork(cluster), []
    async with AsyncExitStack() as stack:
        for number, key in enumerate(keys):
            store = folder and stack.enter_context(SqliteStore(folder / f"{number}.db"))
            opening = qofab.open_node(cluster, key, network.transport(key), store, **arguments)
            nodes.append(await stack.enter_async_context(opening))
        with trio.fail_after(120):
            yield nodes


async def test_any_node_gives_blocks_and_receipts_before_and_after_a_restart(tmp_path):
    cluster, keys = qofab.generate_cluster(4, timestamps=True)
    envelope, began = qofab.seal(cluster, b"secret"), time.time()
    async with running(cluster, keys, tmp_path) as nodes:
        await nodes[0].submit(b"first")
        await nodes[3].receipt(b"first")
        await nodes[0].submit(b"plain", envelope)
        receipt = await nodes[3].receipt(envelope)
        block = await anext(nodes[1].blocks(start=2))
    assert block.payloads == (b"plain", b"secret")
    assert block.delivery.payloads == (b"plain", envelope)
    assert (block.epoch, block.ends_epoch, receipt.height, receipt.index) == (0, False, 2, 1)
    assert began - 0.001 <= block.time == receipt.time <= time.time()
    assert qofab.verify_receipt(cluster, b"secret", receipt)

    async with running(cluster, keys[:2], tmp_path) as nodes:  # Two of four cannot order.
        assert await anext(nodes[1].blocks(start=2)) == block
        old = await nodes[1].receipt_by_id(sha256(envelope).digest())
        proven = qofab.ProvenBlock.from_bytes(bytes(await nodes[1].proven_block(2)))
        assert await nodes[1].heights([receipt.id, bytes(32)]) == {receipt.id: 2}
    assert qofab.verify_receipt(cluster, b"secret", old)
    assert proven.verify(cluster) == block


async def test_thousands_of_tasks_wait_for_their_receipts_at_once():
    cluster, keys = qofab.generate_cluster(4)
    payloads, receipts = [b"%d" % number for number in range(2000)], {}

    async def wait(payload):
        receipts[payload] = await nodes[1].receipt(payload)

    async with running(cluster, keys) as nodes:
        await nodes[0].submit(*payloads[:1000])
        await nodes[2].receipt(payloads[999])
        async with trio.open_nursery() as nursery:
            for payload in payloads:
                nursery.start_soon(wait, payload)
            await nodes[0].submit(*payloads[1000:])
    assert all(qofab.verify_receipt(cluster, each, receipts[each]) for each in payloads)
    assert sorted(payloads, key=lambda p: (receipts[p].height, receipts[p].index)) == payloads


async def test_waits_that_are_given_up_leave_nothing_behind(autojump_clock):
    cluster, keys = qofab.generate_cluster(1)
    async with running(cluster, keys) as [node]:
        sizes = []
        for start in (1000, 2000):
            for number in range(start, start + 100):
                with trio.move_on_after(0.01):
                    await node.receipt(b"%d" % number)
                with trio.move_on_after(0.01):
                    await node.block_receipts(number)
            await trio.sleep(1)
            sizes.append(footprint(node._driver.runner.replica))
            assert not node._driver.receipts._places.open
        assert sizes[1] - sizes[0] < 1000


async def test_a_receipt_that_lacks_signers_shows_in_the_log(autojump_clock, caplog):
    simulator = Simulator()
    simulator.submit(b"a")
    simulator.settle()
    cluster, keys = simulator.cluster, simulator.keys
    network = MemoryNetwork(cluster)

    def opening(node):
        return qofab.open_node(
            cluster, keys[node], network.transport(keys[node]), simulator.store(node)
        )

    async with opening(0) as node:
        with trio.move_on_after(11):
            await node.receipt(b"a")
        assert "the receipts of block 1 wait for its header's signatures" in caplog.text
        async with opening(1):
            assert qofab.verify_receipt(cluster, b"a", await node.receipt(b"a"))


async def test_a_wait_ends_with_an_error_when_the_node_closes():
    cluster, keys = qofab.generate_cluster(1)

    async def wait(call, argument):
        with pytest.raises(UsageError, match="the node is closed"):
            await call(argument)

    async with trio.open_nursery() as nursery:
        async with running(cluster, keys) as [node]:
            nursery.start_soon(wait, node.receipt, b"never")
            nursery.start_soon(wait, node.proven_block, 1)
            await trio.testing.wait_all_tasks_blocked()
        await wait(node.block_receipts, 1)
        await wait(node.heights, [bytes(32)])
        assert [block async for block in node.blocks()] == []


async def test_what_can_have_no_receipt_is_refused_at_once():
    cluster, keys = qofab.generate_cluster(1, limits=qofab.Limits(max_payload=10))
    async with running(cluster, keys) as [node]:
        with pytest.raises(RefusedError, match="too large"):
            await node.receipt(bytes(11))
        for call, argument, cause in [
            (node.receipt, "text", "must be bytes"),
            (node.receipt_by_id, b"short", "32 bytes"),
            (node.heights, bytes(32), "32 bytes"),
            (node.block_receipts, 0, "from 1"),
            (node.proven_block, "1", "from 1"),
        ]:
            with pytest.raises(UsageError, match=cause):
                await call(argument)


async def test_the_host_supplies_the_clock_and_hears_if_it_falls_behind(autojump_clock, caplog):
    cluster, keys = qofab.generate_cluster(1, timestamps=True)
    readings = [1234.5]
    async with running(cluster, keys, clock=lambda: readings[-1]) as [node]:
        await node.submit(b"a")
        assert (await anext(node.blocks())).time == 1234.5
        await trio.sleep(1)
        assert "ahead" not in caplog.text
        readings.append(1000)
        await trio.sleep(61)
    assert "block 1 is 234 s ahead of this node's clock" in caplog.text


def test_another_process_checks_a_receipt_with_no_trio(tmp_path):
    simulator = Simulator()
    simulator.submit(b"a")
    qofab.save_cluster(simulator.cluster, tmp_path / "cluster.toml")
    script = f"""
import sys, qofab
receipt = qofab.Receipt.from_bytes({bytes(simulator.receipt(b"a"))!r})
cluster = qofab.load_cluster("cluster.toml")
print(qofab.verify_receipt(cluster, b"a", receipt), "trio" in sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output == "True False\n"
