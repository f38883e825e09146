"""No mistake in `validate` is for good, and a slow one holds nothing up."""

import dataclasses
import threading
from collections import Counter
from contextlib import AsyncExitStack
from hashlib import sha256

import pytest
import trio
from nodes import Nodes, first, store_alone, until

from qofab.errors import RefusedError, UsageError
from qofab.storage import MemoryStore


def paused(node):
    return {pause.node: pause.reason for pause in node.statistics().paused}


def faults(*nodes):
    return sum(peer.faults for node in nodes for peer in node.statistics().peers)


def count(caplog, text):
    return sum(text in message for message in caplog.messages)


def old_rule(payload):
    return not payload.startswith(b"new")


async def test_a_half_finished_upgrade_shows_until_it_is_finished(autojump_clock, caplog):
    nodes, stores = Nodes(), {2: MemoryStore(), 3: MemoryStore()}
    async with nodes.running([0, 1]) as upgraded:
        async with (
            nodes.open(2, store=stores[2], validate=old_rule) as old,
            nodes.open(3, store=stores[3], validate=old_rule),
        ):
            for node in upgraded:
                await node.submit(b"new kind", b"old kind")
            await trio.sleep(60)
            assert paused(old) == {0: "validate refused", 1: "validate refused"}
            assert old.statistics().paused[0].id == sha256(b"new kind").digest()
            assert paused(upgraded[0]) == {0: "no echo from node 2, node 3"}
            assert count(caplog, "node 2 has paused the list of node 0: validate refused") > 3
            assert count(caplog, "the list of node 1 stands still") > 3
            assert faults(old, *upgraded) == 0
        async with (
            nodes.open(2, store=stores[2]) as late,
            nodes.open(3, store=stores[3], validate=old_rule) as last,
        ):
            for node in (*upgraded, late, last):
                assert await first(node, 2) == [b"new kind", b"old kind"]
            await trio.sleep(10)
            assert not any(map(paused, (*upgraded, late, last)))
    assert count(caplog, "the list of node 1 goes on") == 1


async def test_a_stricter_rule_on_all_nodes_can_be_taken_back(autojump_clock, caplog):
    nodes, stores = Nodes(), [MemoryStore() for _ in range(4)]

    async def start(stack, **rule):
        return [
            await stack.enter_async_context(nodes.open(i, store=stores[i], **rule))
            for i in range(4)
        ]

    for i in range(4):
        async with nodes.open(i, store=stores[i]) as alone:
            await store_alone(alone, b"new %d" % i)
    async with AsyncExitStack() as stack:
        running = await start(stack, validate=old_rule)
        await trio.sleep(20)
        assert [set(paused(node)) for node in running] == [{0, 1, 2, 3}] * 4
        assert count(caplog, "node 3 has paused the list of node 1: validate refused")
    async with AsyncExitStack() as stack:
        orders = [await first(node, 4) for node in await start(stack)]
    assert orders == [orders[0]] * 4
    assert sorted(orders[0]) == [b"new %d" % i for i in range(4)]


async def test_a_pause_is_still_reported_while_the_quorum_is_missing(autojump_clock, caplog):
    nodes = Nodes()
    async with nodes.open(0) as sender, nodes.open(1, validate=old_rule) as node:
        async with nodes.open(2, validate=old_rule):
            await sender.submit(b"new")
            await trio.sleep(20)
        await node.submit(b"waits")
        await trio.sleep(20)
        assert count(caplog, "node 1 lacks a quorum")
        before = count(caplog, "node 1 has paused")
        await trio.sleep(20)
    assert count(caplog, "node 1 has paused") > before
    assert not count(caplog, "goes on at")


async def test_an_exception_is_logged_tried_again_and_blames_nobody(autojump_clock, caplog):
    nodes, errors, blamed = Nodes(), [MemoryError("just once")], []

    def validate(payload):
        if errors:
            raise errors.pop()
        return True

    async with (
        nodes.running([0, 1]) as others,
        nodes.open(2, validate=validate, on_fault=blamed.append) as node,
    ):
        await others[0].submit(b"a")
        assert await first(node, 1) == [b"a"]
        assert (blamed, paused(node)) == ([], {})
    assert "node 2 has paused the list of node 0: validate raised" in caplog.text
    assert "in validate\n" in caplog.text
    assert "MemoryError: just once" in caplog.text


@pytest.mark.parametrize("check", ["validate", "admit"])
async def test_any_exception_reaches_the_submitter_and_the_node_goes_on(check, caplog):
    @dataclasses.dataclass
    class UnhashableError(Exception):
        payload: bytes

    def picky(payload):
        if payload.startswith(b"bad"):
            raise UnhashableError(payload)
        return True

    async with Nodes(1).open(0, **{check: picky}) as node:
        with pytest.raises(RefusedError, match=f"{check} raised UnhashableError") as refusal:
            await node.submit(b"bad", b"good", b"bad too")
        assert refusal.value.payloads == (b"bad", b"bad too")
        assert refusal.value.__cause__.payload == b"bad"
        assert await first(node, 1) == [b"good"]
    assert f"{check} raised on node 0" in caplog.text


async def test_admit_binds_only_this_nodes_clients_and_may_change(autojump_clock):
    nodes, barred, asked = Nodes(), {b"a", b"b"}, []

    def admit(payload):
        asked.append(payload)
        return payload not in barred

    async with (
        nodes.running([0, 1]) as others,
        nodes.open(2, admit=admit, validate=b"invalid".__ne__) as node,
    ):
        with pytest.raises(RefusedError, match="not admitted") as refusal:
            await node.submit(b"a", b"invalid", b"b")
        reasons = dict(zip(refusal.value.payloads, refusal.value.reasons, strict=True))
        assert reasons == {b"a": "not admitted", b"b": "not admitted", b"invalid": "invalid"}
        await others[0].submit(b"a")
        assert await first(node, 1) == [b"a"]
        barred.clear()
        await node.submit(b"b")
        assert await first(node, 2) == [b"a", b"b"]
        assert asked == [b"a", b"b", b"b"]
        assert faults(node, *others) == 0


@pytest.mark.parametrize("to", [0, 1], ids=["its own client", "a peer's"])
async def test_a_slow_validate_runs_in_slices_and_once_a_payload(to, autojump_clock):
    nodes, payloads = Nodes(), [b"%d" % number for number in range(300)]
    calls, admitted, slices = Counter(), Counter(), Counter()
    passes = 0

    def validate(payload):
        autojump_clock.jump(0.001)
        calls[payload] += 1
        slices[passes] += 1
        return True

    async def other_task():
        nonlocal passes
        while len(calls) < len(payloads):
            passes += 1
            await trio.lowlevel.checkpoint()

    async with (
        nodes.open(0, validate=validate, admit=lambda p: not admitted.update([p])) as node,
        nodes.running([1, 2]) as others,
    ):
        await trio.sleep(1)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(other_task)
            await [node, *others][to].submit(*payloads)
        assert await first(node, 300) == payloads
    assert calls == Counter(payloads)
    assert admitted == Counter(payloads if to == 0 else [])
    assert max(slices.values()) <= 42  # A slice is 20 ms and a call, and trio may run a task twice.


async def test_threads_validate_side_by_side_and_once_a_payload():
    nodes, payloads = Nodes(), [b"%d" % number for number in range(1200)]
    calls, threads, both = [], set(), threading.Barrier(2, timeout=60)

    def validate(payload):
        if payload in (payloads[0], payloads[100]):
            both.wait()
        threads.add(threading.current_thread())
        calls.append(payload)
        return payload != b"bad"

    async with (
        nodes.open(0, validate=validate, validate_threads=2) as node,
        nodes.running([1, 2]) as others,
    ):
        await others[0].submit(*payloads[:700])
        with pytest.raises(RefusedError) as refusal:
            await node.submit(*payloads, b"bad")
        assert refusal.value.payloads == (b"bad",)
        assert await first(node, 1200) == payloads
    assert Counter(calls) == Counter([*payloads, b"bad"])
    assert threading.current_thread() not in threads


async def test_threads_forget_their_refusals_once_the_rule_has_changed():
    nodes, payloads = Nodes(), [b"new %d" % number for number in range(400)]
    rules, calls = [old_rule], []

    def validate(payload):
        verdict = rules[-1](payload)
        calls.append(payload)
        return verdict

    async with (
        nodes.open(0, validate=validate, validate_threads=2) as node,
        nodes.running([1, 2]) as others,
    ):
        await others[0].submit(*payloads)
        await until(lambda: len(set(calls)) == 400)
        rules.append(bool)
        with trio.fail_after(20):  # One pause for each payload would take 400 ticks.
            assert await first(node, 400) == payloads


async def test_a_call_that_hangs_on_a_thread_shows_in_the_log(autojump_clock, caplog):
    nodes, go_on = Nodes(1), threading.Event()
    async with nodes.open(0, validate=lambda _: go_on.wait(60), validate_threads=1) as node:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(node.submit, b"a")
            await trio.sleep(13)
            said = caplog.messages
            go_on.set()
        await trio.sleep(4)
    assert said == [
        "node 0 has waited 12 s for validate on its threads, which holds up the payloads of "
        "node 0: does a call hang?"
    ]
    assert caplog.messages[-1] == "validate answers again on node 0"


async def coroutine(payload):
    return True


@pytest.mark.parametrize(
    "argument",
    [{"admit": coroutine}, {"validate": 1}, {"on_fault": coroutine}, {"validate_threads": -1}],
    ids=lambda argument: next(iter(argument)),
)
async def test_an_unusable_argument_is_named(argument):
    with pytest.raises(UsageError, match=f"{next(iter(argument))} must be"):
        async with Nodes(1).open(0, **argument):
            pass
