"""Blocks and receipts from running nodes."""

import json
import shutil
import subprocess
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager
from hashlib import sha256
from pathlib import Path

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


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node.js")
def test_javascript_checks_receipts_by_the_documented_bytes():
    simulator = Simulator(timestamps=True, clock=lambda node, now: 1.7e9 + now)
    envelope = qofab.seal(simulator.cluster, b"secret", b"label")
    void = envelope[:-1] + bytes([envelope[-1] ^ 1])
    simulator.submit(b"0", void, envelope, *(b"%d" % number for number in range(1, 300)))
    receipts = {each: simulator.receipt(each) for each in (b"0", void, envelope, b"299")}
    cases = [[payload.hex(), bytes(each).hex()] for payload, each in receipts.items()]
    good = bytes(receipts[b"299"])
    changed = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in range(0, len(good), 3)]
    cases += [[b"299".hex(), each.hex()] for each in (*changed, good + b"\0")]
    cases.append([b"298".hex(), good.hex()])
    keys = [member.public_key.hex() for member in simulator.cluster.members]
    script = Path(__file__).with_name("check_receipt.js").read_text()
    script += f"""
const identity = hex("{simulator.cluster.identity.hex()}");
const cluster = {{ identity, f: 1, publicKeys: {keys}.map(hex) }};
const check = (pair) => {{ try {{ return checkReceipt(cluster, ...pair.map(hex)) }} catch {{}} }};
const packed = [127, 128, 256, 65536, 2 ** 32].map((n) => packNumber(n).toString("hex"));
console.log(JSON.stringify([{cases}.map(check), packed]));
"""
    results, packed = json.loads(subprocess.check_output(["node"], input=script, text=True))
    assert results[:4] == [
        {"height": each.height, "index": each.index, "time": each.time, "void": each.void}
        for each in receipts.values()
    ]
    assert results[4:] == [None] * (len(cases) - 4)
    assert packed == ["7f", "cc80", "cd0100", "ce00010000", "cf0000000100000000"]
