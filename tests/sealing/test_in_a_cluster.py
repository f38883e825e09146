"""Envelopes in whole replicas: on the simulator, and under `open_node`."""

import logging
from functools import partial
from threading import get_ident
from types import SimpleNamespace

import attrs
import pytest
import trio
from audit_stores import Forgery, simulator
from in_memory import open_nodes

import qofab
from qofab._driver import opening_threads
from qofab.errors import RefusedError
from qofab.events import Persist, Refused, Send, SetTimer, Start, TimerFired
from qofab.sealing import _envelope as sealed
from qofab.testing import Packet, Simulator
from qofab.testing.adversaries import Flooder, Garbage, LyingJudge, LyingOpener, Silent, Thief
from qofab.testing.clients import cheating_client, steady_client
from qofab.transports.memory import MemoryNetwork

OPENING = {"Shares", "Judgements", "WantShares"}
TAG = b"\0qofab\0\2"


def counting(kinds):
    def scheduler(packet):
        kinds.append(packet.kind)
        return packet.delay

    return scheduler


def test_opening_takes_one_message_delay_and_one_frame_for_a_delivery():
    kinds, delivered = [], []
    run = Simulator(4, scheduler=counting(kinds), on_deliver=lambda *_: delivered.append(run.now))
    run.submit(*[run.seal(b"%d" % number) for number in range(50)])
    run.settle()
    assert len(run.opened()) == 50 and len(run.deliveries()) == 1
    assert run.now == pytest.approx(max(delivered) + 0.01)
    run.run(5)
    assert [kind for kind in kinds if kind in OPENING][:12] == ["Shares"] * 12


def test_plain_payloads_cause_no_frame_of_the_opening():
    kinds = []
    run = Simulator(4, scheduler=counting(kinds))
    steady_client(run, 10)
    run.crash(0, after_effects=30)
    run.at(0.5, lambda: run.restart(0))
    run.settle()
    assert run.opened(0) == run.delivered() and OPENING.isdisjoint(kinds)


def test_an_attacker_can_read_when_the_first_share_reaches_a_faulty_node():
    delivered, read = [], []
    run = Simulator(
        4,
        adversaries={3: Silent()},
        scheduler=lambda p: 0.003 if (p.kind, p.to) == ("Shares", 3) else p.delay,
        on_deliver=lambda *_: delivered.append(run.now),
    )
    payloads = b"plain", run.seal(b"sealed"), run.seal(b"void")[:-1]
    run.submit(*payloads)
    for payload in payloads:
        run.when_readable(payload, lambda contents: read.append((contents, run.now)))
    run.settle()
    assert read == [(b"plain", 0), (b"sealed", pytest.approx(min(delivered) + 0.003))]


def test_settling_includes_what_an_attacker_submits_once_it_can_read():
    run = Simulator(4)
    victim = run.seal(b"victim")
    run.submit(victim)
    run.when_readable(victim, lambda contents: run.submit(run.seal(b"after " + contents)))
    run.settle()
    assert run.opened(0) == [b"victim", b"after victim"]


@pytest.mark.parametrize("effects", range(6))
def test_all_nodes_may_crash_between_a_delivery_and_its_verdicts(effects):
    def crash(node, delivery):
        run.crash(node, after_effects=effects)
        run.at(run.now + 1, lambda: run.restart(node))

    run = Simulator(4, on_deliver=crash)
    run.submit(run.seal(b"a"))
    run.settle()
    assert [run.opened(node) for node in range(4)] == [[b"a"]] * 4


@pytest.mark.parametrize("faulty", [LyingOpener, LyingJudge, Thief, Garbage])
def test_a_laggard_gets_the_same_verdicts_whatever_clients_and_a_faulty_node_do(faulty):
    run = Simulator(4, seed=2, loss=0.1, adversaries={3: faulty()})
    run.crash(0)
    steady_client(run, 8, rate=10, spread=0.3, sealed=True, to=[1, 2, 3])
    cheating_client(run, 8, rate=10)
    run.run(3)
    run.restart(0)
    run.settle()
    assert len(run.opened(0)) == 8 and run.opened(0) == run.opened(1)


def test_a_flood_slows_the_submitters_while_rounds_go_on():
    """Slow shares make the opening slower than the ordering."""
    share, backlogs = 30, []

    def look(node, delivery):
        backlogs.append(len(run.delivered(0)) - len(run.opened(0)))

    limits = qofab.Limits(pending_payloads=share)
    run = Simulator(4, limits=limits, on_deliver=look)
    run.network.scheduler = lambda packet: 0.3 if packet.kind in OPENING else packet.delay
    run.submit(run.seal(b"first"))
    run.settle()
    run.submit(*[run.seal(b"%d" % number) for number in range(3 * share)])
    run.run(0.3)
    assert len(run.opened()) == 1 and len(run.deliveries()) > 3
    run.settle()
    assert len(run.opened()) == 3 * share + 1
    assert share < max(backlogs) < share + 20


class SealedFlooder(Flooder):
    def _own_payload(self, name):
        return self.simulator.seal(super()._own_payload(name))


def test_a_faulty_member_cannot_put_the_blocks_more_than_two_shares_behind():
    limits, flooder = qofab.Limits(pending_payloads=10), SealedFlooder(payloads=5, messages=0)
    run = Simulator(4, limits=limits, adversaries={3: flooder})
    run.run(0.3)
    run.network.scheduler = lambda packet: None if packet.kind in OPENING else packet.delay
    run.run(1.5)
    assert 10 < len(run.delivered()) - len(run.opened()) <= 20
    honest = [b"%d" % number for number in range(10)]
    run.submit(*honest, to=[0])
    run.run(0.5)
    assert set(honest) <= set(run.delivered(1))


def test_a_replica_refuses_an_envelope_for_another_committee_but_orders_a_peers():
    run = Simulator(4, adversaries={3: Thief()})
    foreign = qofab.seal(qofab.generate_cluster(4, seed=9)[0], b"a")
    run.submit(foreign, run.seal(b"b"))
    run.run(1)
    run.settle()
    assert run.refusals == [(node, Refused((foreign,), "invalid")) for node in range(3)]
    assert any(payload.startswith(TAG + bytes(32)) for payload in run.delivered())
    assert run.opened() == [b"b"]


def test_a_store_from_before_sealing_gets_its_verdicts_from_height_one():
    run = simulator(1)
    for payloads in [b"a"], [run.seal(b"b"), run.seal(b"c")[:50]], [b"d"]:
        run.submit(*payloads)
        run.settle()
    old = Forgery(run.store(0).writes)
    verdicts = {key: old.records.pop(key) for key in (b"s/opened", b"h/seeds/" + (2).to_bytes(8))}
    store = old.store()
    replica = qofab.Replica(run.cluster, run.keys[0], store)
    store.write(replica.handle(Start())[0])
    assert {key: store.get(key) for key in verdicts} == verdicts


def test_a_long_history_is_read_in_slices_with_no_frame_of_the_opening():
    run = simulator(4)
    run.submit(b"a")
    run.settle()
    old = Forgery(run.store(0).writes)
    first = old.deliveries[0]
    old.deliveries = [
        attrs.evolve(first, height=height, payloads=(TAG + b"%d" % height,))
        for height in range(1, 501)
    ]
    old.edit(b"s/ledger", [3], lambda height: 500)
    del old.records[b"s/opened"]
    store, heights, event = old.store(), [], Start()
    replica = qofab.Replica(run.cluster, run.keys[0], store)
    while event:
        effects, event = replica.handle(event), None
        heights.append(replica.statistics().opened_height)
        for effect in effects:
            if isinstance(effect, Persist):
                store.write(effect)
            elif isinstance(effect, SetTimer) and effect.delay == 0:
                event = TimerFired(effect.timer)
            elif isinstance(effect, Send):
                assert Packet(0, 1, effect.frame, 0).kind not in OPENING
    assert len(heights) > 3 and heights[-1] == 500


async def test_threads_do_the_opening_and_give_the_same_blocks(nursery, monkeypatch):
    cluster, keys = qofab.generate_cluster(4, seed=1)
    payloads = [b"%d" % number for number in range(100)]
    envelopes = [qofab.seal(cluster, payload) for payload in payloads]
    threads, exchange = set(), sealed.CurveKey.exchange
    monkeypatch.setattr(
        sealed.CurveKey, "exchange", lambda *keys: threads.add(get_ident()) or exchange(*keys)
    )
    nodes = await open_nodes(nursery, cluster, keys, opening_threads=2)
    await nodes[0].submit(envelopes[0][:-1], *envelopes)
    for node in nodes:
        opened, blocks = [], node.blocks()
        while len(opened) < len(payloads):
            opened += (await anext(blocks)).payloads
        assert opened == payloads
    assert threads - {get_ident()}


def test_threads_start_when_the_node_fills_a_core_and_rest_if_they_get_no_more(monkeypatch):
    clocks = {"monotonic": 0.0, "process_time": 0.0}
    fake = SimpleNamespace(**{name: partial(clocks.get, name) for name in clocks})
    monkeypatch.setattr(opening_threads, "time", fake)
    monkeypatch.setattr("os.cpu_count", lambda: 4)
    threads, used = opening_threads.OpeningThreads(None), []
    for cores in 0.5, 1, 3, 1.1, 1, 1, 1:
        clocks["monotonic"] += 1
        clocks["process_time"] += cores
        used.append(threads.start(None))
    assert used == [False, True, True, False, False, False, True]


async def test_an_envelope_for_another_committee_is_refused_with_the_cause(nursery):
    cluster, keys = qofab.generate_cluster(1, seed=1)
    [node] = await open_nodes(nursery, cluster, keys)
    foreign = qofab.seal(qofab.generate_cluster(1, seed=2)[0], b"a")
    with pytest.raises(RefusedError, match="another committee") as refusal:
        await node.submit(foreign, b"plain", TAG)
    assert refusal.value.payloads == (foreign, TAG)
    assert (await anext(node.blocks())).payloads == (b"plain",)


async def test_a_node_with_the_wrong_curve_key_says_so_and_never_says_void(
    nursery, autojump_clock, caplog
):
    cluster, keys = qofab.generate_cluster(4, seed=1)
    wrong = attrs.evolve(cluster.members[0], curve_key=bytes(range(32)))
    cluster = attrs.evolve(cluster, members=[wrong, *cluster.members[1:]])
    nodes = await open_nodes(nursery, cluster, keys)
    await nodes[0].submit(qofab.seal(cluster, b"a"))
    await trio.sleep(1)
    assert [node.statistics().opened_height for node in nodes] == [1] * 4
    [warning] = [each.message for each in caplog.records if each.levelno >= logging.WARNING]
    assert "curve_key of node 0" in warning


async def test_a_node_that_cannot_open_says_so(nursery, autojump_clock, caplog, monkeypatch):
    cluster, keys = qofab.generate_cluster(4, seed=1)
    network = MemoryNetwork(cluster)
    transport = type(network.transport(keys[0]))
    send = transport.send
    monkeypatch.setattr(
        transport,
        "send",
        lambda own, to, frame: Packet(0, to, frame, 0).kind in OPENING or send(own, to, frame),
    )
    nodes = await open_nodes(nursery, cluster, keys)
    await nodes[0].submit(qofab.seal(cluster, b"a"))
    await trio.sleep(10)
    assert "node 0 cannot open the envelopes of height 1" in caplog.text
    assert "No shares come from node 1, node 2, node 3" in caplog.text
    assert "cannot open" in nodes[0].health().causes[0]
    monkeypatch.undo()
    await trio.sleep(10)
    assert nodes[0].health().ready
    assert "the blocks of node 0 are current" in caplog.text
