"""The node under asyncio."""

import asyncio
import gc
import inspect
import signal
import socket
import subprocess
import sys
import threading
from contextlib import AsyncExitStack, aclosing, suppress

import httpx
import pytest
import sniffio
import trio

import qofab
from qofab import aio
from qofab.errors import RefusedError, StoreError, TransportError, UsageError
from qofab.gateway import GatewayLimits
from qofab.storage import MemoryStore, SqliteStore
from qofab.transports import free_addresses
from qofab.transports.memory import MemoryNetwork
from qofab.transports.tcp import TcpTransport
from qofab.transports.zeromq import ZmqTransport

ALONE, [KEY] = qofab.generate_cluster(1, seed=1)


def under_asyncio(test):
    def run(**fixtures):
        asyncio.run(asyncio.wait_for(test(**fixtures), 60))
        trio.run(trio.sleep, 0)  # This fails if a guest run was left on the thread.

    run.__signature__ = inspect.signature(test)
    return run


def lone_node(store=None, transport=None, **keywords):
    transport = transport or MemoryNetwork(ALONE).transport(KEY)
    return aio.open_node(ALONE, KEY, transport, store or MemoryStore(), **keywords)


async def collect(deliveries, count):
    payloads = []
    while len(payloads) < count:
        payloads += (await anext(deliveries)).payloads
    return payloads


class BreakableStore(MemoryStore):
    broken = False

    def write(self, effect):
        if self.broken:
            raise StoreError("the disk is full")
        super().write(effect)


class SlowTransport:
    """It takes a while to open and to close, and is written for trio."""

    state = "new"

    def __init__(self, opening=0):
        self.opening = opening

    async def run(self, receive, *, task_status):
        try:
            self.state = "opening"
            await trio.sleep(self.opening)
            task_status.started()
            await trio.sleep_forever()
        finally:
            with trio.CancelScope(shield=True):
                await trio.sleep(0.05)
            self.state = "closed"

    def send(self, to, frame):
        pass


def public_members(cls):
    def shape(member):
        if isinstance(member, property):
            return "property"
        return inspect.iscoroutinefunction(member), inspect.signature(member)

    return {name: shape(each) for name, each in inspect.getmembers(cls) if name[0] != "_"}


def test_the_trio_node_says_what_to_use_under_asyncio():
    async def main():
        cluster, [key] = qofab.generate_cluster(1)
        async with qofab.open_node(cluster, key, MemoryNetwork(cluster).transport(key)):
            pass

    with pytest.raises(UsageError, match=r"use qofab\.aio\.open_node"):
        asyncio.run(main())


def test_it_has_every_method_and_argument_of_the_trio_node():
    """A missing one takes a line in `qofab/aio/__init__.py`."""
    assert public_members(aio.Node) == public_members(qofab.Node)
    assert inspect.signature(aio.open_node) == inspect.signature(qofab.open_node)


@pytest.mark.parametrize("kind", [MemoryNetwork, TcpTransport, ZmqTransport])
@under_asyncio
async def test_four_nodes_in_one_loop_agree(kind, tmp_path):
    cluster, keys = qofab.generate_cluster(4, addresses=free_addresses(4))
    network = MemoryNetwork(cluster)
    payloads = [b"%d" % number for number in range(20)]
    async with AsyncExitStack() as stack:
        nodes = []
        for number, key in enumerate(keys):
            transport = network.transport(key) if kind is MemoryNetwork else kind(cluster, key)
            store = stack.enter_context(SqliteStore(tmp_path / f"{number}.db"))
            opening = aio.open_node(cluster, key, transport, store)
            nodes.append(await stack.enter_async_context(opening))
        await asyncio.gather(*(node.submit(*payloads) for node in nodes))
        for node in nodes:
            assert await collect(node.blocks(), 20) == payloads
            assert node.statistics().height > 0


@under_asyncio
async def test_a_gateway_serves_a_wallet_and_frees_its_port_with_the_wallet_still_there():
    [address] = free_addresses(1)
    async with lone_node() as node, aio.open_client(ALONE, [address]) as wallet:
        for payload in b"first", b"second":
            async with aio.open_gateway(node, address) as url:
                assert url == f"http://{address}"
                receipt = await wallet.submit(payload, seal=True)
            assert qofab.verify_receipt(ALONE, payload, receipt)


@under_asyncio
async def test_a_gateway_keeps_the_limits_that_it_is_given():
    limits = GatewayLimits(connections=77)
    async with (
        lone_node() as node,
        aio.open_gateway(node, "127.0.0.1:0", limits=limits) as url,
        httpx.AsyncClient(trust_env=False) as web,
    ):
        assert (await web.get(f"{url}/v1/status")).json()["limits"]["connections"] == 77


@under_asyncio
async def test_a_gateway_that_cannot_open_says_why_and_harms_no_node():
    async with lone_node() as node, AsyncExitStack() as stack:
        taken = stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
        with pytest.raises(TransportError, match=f"cannot listen on 127.0.0.1:{taken}"):
            await stack.enter_async_context(aio.open_gateway(node, f"127.0.0.1:{taken}"))
        with pytest.raises(UsageError, match="needs the node"):
            await stack.enter_async_context(aio.open_gateway(ALONE, "127.0.0.1:0"))
        with pytest.raises(UsageError, match="SSLContext"):
            await stack.enter_async_context(aio.open_gateway(node, "127.0.0.1:0", tls=True))
        await node.submit(b"payload")


@under_asyncio
async def test_a_nodes_failure_comes_out_through_its_gateway():
    store = BreakableStore()
    with pytest.raises(StoreError, match="full"):
        async with (
            lone_node(store) as node,
            aio.open_gateway(node, "127.0.0.1:0") as url,
            aio.open_client(ALONE, [url]) as wallet,
        ):
            store.broken = True
            await wallet.submit(b"payload")
    assert asyncio.current_task().cancelling() == 0


@under_asyncio
async def test_payloads_are_listed_in_the_order_in_which_tasks_submit_them():
    payloads = [b"%d" % number for number in range(200)]
    async with lone_node() as node:
        async with asyncio.TaskGroup() as group:
            for number, payload in enumerate(payloads):
                group.create_task(node.submit(payload))
                if number % 7 == 0:
                    await asyncio.sleep(0)
        assert await collect(node.blocks(), 200) == payloads


@under_asyncio
async def test_an_iterator_loses_nothing_wherever_its_wait_is_cancelled():
    async with lone_node() as node:
        for number in range(12):
            await node.submit(b"%d" % number)
            await anext(node.blocks(number + 1))
        deliveries, heights = node.blocks(), []
        for steps in range(12):
            waiting = asyncio.ensure_future(anext(deliveries))
            for _ in range(steps):
                await asyncio.sleep(0)
            waiting.cancel()
            with suppress(asyncio.CancelledError):
                heights.append((await waiting).height)
        while 12 not in heights:
            heights.append((await anext(deliveries)).height)
        assert heights == list(range(1, 13))


@under_asyncio
async def test_a_submit_that_timed_out_at_a_full_node_is_withdrawn():
    cluster, keys = qofab.generate_cluster(4, limits=qofab.Limits(pending_payloads=1))
    network = MemoryNetwork(cluster)
    opening = [aio.open_node(cluster, key, network.transport(key)) for key in keys]
    async with opening[0] as node, opening[1]:
        first = asyncio.create_task(node.submit(b"first"))
        await asyncio.sleep(0)
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.05):
                await node.submit(b"withdrawn")
        async with opening[2]:
            await first
            await node.submit(b"last")
            assert await collect(node.blocks(), 2) == [b"first", b"last"]


@under_asyncio
async def test_errors_of_a_call_and_of_the_block_come_out_as_they_are():
    with pytest.raises(KeyError):
        async with lone_node(validate=bytes.isdigit) as node:
            with pytest.raises(RefusedError) as refusal:
                await node.submit(b"1", b"x")
            assert refusal.value.payloads == (b"x",)
            with pytest.raises(UsageError):
                await node.submit("text")
            raise KeyError


@under_asyncio
async def test_a_transport_that_cannot_open_raises_and_harms_no_other_node():
    network = MemoryNetwork(ALONE)
    async with lone_node(transport=network.transport(KEY)) as node:
        with pytest.raises(TransportError, match="already running"):
            async with lone_node(transport=network.transport(KEY)):
                pytest.fail("it opened")
        await node.submit(b"still here")
        assert await collect(node.blocks(), 1) == [b"still here"]


@under_asyncio
async def test_a_failure_cancels_the_block_and_reaches_every_other_task():
    store = BreakableStore()
    with pytest.raises(StoreError, match="full"):
        async with lone_node(store, SlowTransport()) as node:
            others = [asyncio.create_task(collect(node.blocks(), 1)) for _ in range(8)]
            store.broken = True
            others.append(asyncio.create_task(node.submit(b"payload")))
            await asyncio.Event().wait()
    assert asyncio.current_task().cancelling() == 0
    others.append(node.submit(b"later"))
    errors = await asyncio.gather(*others, return_exceptions=True)
    assert [type(error) for error in errors] == [StoreError] * 10


@under_asyncio
async def test_a_failure_under_a_timeout_is_not_taken_for_the_timeout():
    store = BreakableStore()
    with pytest.raises(StoreError, match="full"):
        async with asyncio.timeout(50), lone_node(store) as node, asyncio.timeout(50):
            store.broken = True
            await node.submit(b"payload")
    await asyncio.sleep(0.01)  # No cancellation is left over.


@under_asyncio
async def test_closing_ends_readers_and_refuses_submits():
    async def read(node):
        async with aclosing(node.blocks()) as deliveries:
            return [payload async for each in deliveries for payload in each.payloads]

    async with lone_node() as node:
        reader = asyncio.create_task(read(node))
        await node.submit(b"one")
        await anext(node.blocks())
    assert await reader == await read(node) == [b"one"]
    with pytest.raises(UsageError, match="closed"):
        await node.submit(b"late")


@pytest.mark.parametrize("opening", [0, 60])
@under_asyncio
async def test_a_task_that_is_cancelled_again_and_again_still_closes_its_node(opening):
    transport = SlowTransport(opening)

    async def host():
        async with lone_node(transport=transport):
            await asyncio.Event().wait()

    task = asyncio.create_task(host())
    while transport.state == "new":
        await asyncio.sleep(0.02)
    while task.cancel():
        await asyncio.sleep(0.001)
    assert task.cancelled()
    assert transport.state == "closed"


@under_asyncio
async def test_nodes_open_and_close_in_any_overlap():
    async def host(number):
        for _ in range(number):
            await asyncio.sleep(0)
        async with lone_node():
            return number

    for gap in range(0, 60, 2):
        assert await asyncio.gather(host(0), host(gap)) == [0, gap]


@pytest.mark.parametrize("holder", ["task", "generator"])
def test_the_end_of_asyncio_run_closes_a_node_that_was_left_open(holder):
    transport, kept = SlowTransport(), []

    async def in_task(opened):
        async with lone_node(transport=transport) as node:
            opened.set()
            await anext(node.blocks())

    async def main():
        if holder == "task":
            kept.append(asyncio.create_task(in_task(opened := asyncio.Event())))
            await opened.wait()
        else:
            kept.append(lone_node(transport=transport))
            await kept[0].__aenter__()

    asyncio.run(main())
    assert transport.state == "closed"
    trio.run(trio.sleep, 0)


@under_asyncio
async def test_callbacks_and_the_hosts_consensus_run_as_asyncio_code():
    cluster, [key] = qofab.generate_cluster(1, consensus="host")
    seen = {}

    def note(name):
        seen[name] = threading.get_ident(), sniffio.current_async_library()
        return True

    class Consensus:
        def propose(self, round, value, valid, decide):
            note("propose")
            asyncio.get_running_loop().call_later(0.001, decide, value)

    async with aio.open_node(
        cluster,
        key,
        MemoryNetwork(cluster).transport(key),
        validate=lambda payload: note("validate"),
        on_list=lambda ids: note("on_list"),
        consensus=Consensus(),
    ) as node:
        await node.submit(b"payload")
        assert await collect(node.blocks(), 1) == [b"payload"]
        note("body")
    here = threading.get_ident(), "asyncio"
    assert seen == dict.fromkeys(["propose", "validate", "on_list", "body"], here)


@pytest.mark.parametrize("name", ["validate", "on_list"])
@under_asyncio
async def test_a_callback_that_would_need_awaiting_is_refused(name):
    async def callback(argument):
        return False

    with pytest.raises(UsageError, match=f"{name} .* cannot be an `async def`"):
        async with lone_node(**{name: callback}):
            pass


@under_asyncio
async def test_another_thread_is_told_how_to_reach_the_node():
    async with lone_node() as node:
        with pytest.raises(UsageError, match="run_coroutine_threadsafe"):
            await asyncio.to_thread(asyncio.run, node.submit(b"wrong"))
        loop = asyncio.get_running_loop()
        await asyncio.to_thread(
            lambda: asyncio.run_coroutine_threadsafe(node.submit(b"right"), loop).result()
        )
        assert await collect(node.blocks(), 1) == [b"right"]


def test_a_node_outlives_one_run_of_its_loop_and_a_second_loop_is_refused():
    async def numbers():
        try:
            yield
        finally:
            await asyncio.sleep(0)
            cleaned.append(True)

    async def abandon_a_generator():
        await anext(numbers())
        gc.collect()
        await asyncio.sleep(0.01)

    cleaned, opening = [], lone_node()
    with asyncio.Runner() as runner:
        node = runner.run(opening.__aenter__())
        with pytest.raises(UsageError, match="another event loop"):
            asyncio.run(lone_node().__aenter__())
        runner.run(node.submit(b"payload"))
        runner.run(abandon_a_generator())
        assert runner.run(collect(node.blocks(), 1)) == [b"payload"]
        runner.run(opening.__aexit__(None, None, None))
    assert cleaned == [True]


HOST = """
import asyncio, signal, sys
import qofab.aio
from qofab.transports.memory import MemoryNetwork

async def main():
    cluster, [key] = qofab.generate_cluster(1)
    stop = asyncio.Event()
    if sys.argv[1] == "handler":
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, stop.set)
    async with qofab.aio.open_node(cluster, key, MemoryNetwork(cluster).transport(key)):
        asyncio.get_running_loop().call_soon(signal.raise_signal, signal.SIGINT)
        await stop.wait()

for sys.argv[1:] in ["run"], ["handler"], ["bare loop"]:
    try:
        bare = sys.argv[1] == "bare loop"
        (asyncio.new_event_loop().run_until_complete if bare else asyncio.run)(main())
        print("stopped")
    except KeyboardInterrupt:
        print("interrupted")
"""


def test_ctrl_c_acts_as_it_does_without_a_node():
    done = subprocess.run(
        [sys.executable, "-c", HOST],
        capture_output=True,
        text=True,
        timeout=60,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert done.stdout.split() == ["interrupted", "stopped", "interrupted"], done.stderr
