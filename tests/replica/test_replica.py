import os
import subprocess
import sys
from hashlib import sha256

import pytest
from by_hand import Ring
from sweeps import long

import qofab
from qofab import Limits, Settings
from qofab.errors import ConfigError, StoreError, UsageError
from qofab.events import (
    Decide,
    Deliver,
    Fault,
    Listed,
    Persist,
    Received,
    Refused,
    Send,
    Start,
    Submit,
    TimerFired,
)
from qofab.storage import MemoryStore


@pytest.mark.parametrize("consensus", ["pbft", "async"])
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, long(6), 7, long(8)])
def test_every_size_of_cluster_orders_with_no_timer_firing(n, consensus):
    ring = Ring(n, consensus=consensus)
    ring.submit(b"one", b"", bytes(range(256)))
    ring.submit(b"to one node", to=[n - 1])
    assert ring.delivered(0) == [b"one", b"", bytes(range(256)), b"to one node"]
    assert all(ring.of(node, Deliver) == ring.of(0, Deliver) for node in range(n))


def test_heights_have_no_gap_and_the_store_holds_the_same_deliveries():
    ring = Ring()
    for number in range(5):
        ring.submit(b"%d" % number)
    deliveries = ring.of(0, Deliver)
    assert [delivery.height for delivery in deliveries] == [1, 2, 3, 4, 5]
    assert list(ring.stores[0].deliveries(start=3)) == deliveries[2:]


def test_the_digest_depends_on_all_that_came_before():
    first, second = Ring(1), Ring(1)
    for ring, start in ((first, b"a"), (second, b"b")):
        ring.submit(start)
        ring.submit(b"same")
    assert first.of(0, Deliver)[1].payloads == second.of(0, Deliver)[1].payloads
    assert first.of(0, Deliver)[1].digest != second.of(0, Deliver)[1].digest


def test_a_repeat_is_delivered_once():
    ring = Ring()
    ring.submit(b"a", b"a", b"b")
    ring.submit(b"b", b"c")
    assert ring.delivered(2) == [b"a", b"b", b"c"]
    assert not ring.of(2, Refused)


def test_a_call_stores_before_it_does_anything_else():
    ring = Ring()
    effects = ring.feed(0, Submit([b"a"]))
    assert [isinstance(effect, Persist) for effect in effects] == [True] + [False] * (
        len(effects) - 1
    )
    assert [effect.to for effect in effects if isinstance(effect, Send)] == [(1, 2, 3)]


def test_listed_gives_the_receive_order_with_relays():
    ring = Ring()
    ring.submit(b"relayed", to=[1])
    ring.submit(b"submitted")
    listed = [id for effect in ring.of(0, Listed) for id in effect.ids]
    assert listed == [sha256(b"relayed").digest(), sha256(b"submitted").digest()]


def test_a_refusal_leaves_the_other_payloads_alone():
    ring = Ring(validate=lambda payload: payload != b"bad")
    largest, too_large = bytes(2**20), bytes(2**20 + 1)
    ring.submit(b"a", too_large, b"bad", largest, b"b", to=[0])
    assert ring.of(0, Refused) == [
        Refused((too_large,), "too large"),
        Refused((b"bad",), "invalid"),
    ]
    assert ring.delivered(3) == [b"a", largest, b"b"]


def test_a_validate_that_raises_refuses_the_payload():
    ring = Ring(validate=int)
    ring.submit(b"x", b"1")
    assert ring.of(0, Refused) == [Refused((b"x",), "invalid")]
    assert ring.delivered(0) == [b"1"]


@pytest.mark.parametrize(
    "limits", [Limits(pending_payloads=2), Limits(max_payload=3, pending_bytes=5)]
)
def test_a_full_node_refuses_the_rest_and_takes_it_after_a_delivery(limits):
    ring = Ring(limits=limits)
    ring.submit(b"aa", b"bb", b"cc", b"d", to=[0])
    assert ring.of(0, Refused) == [Refused((b"cc", b"d"), "full")]
    ring.submit(b"cc", b"d", to=[0])
    assert ring.delivered(1) == [b"aa", b"bb", b"cc", b"d"]


def test_room_counts_what_is_left_of_the_share():
    ring = Ring(limits=Limits(pending_payloads=5))
    ring.feed(0, Submit([b"a", b"b"]))
    assert ring.machines[0].room() == 3
    ring.flow()
    assert ring.machines[0].room() == 5


def test_a_round_waits_for_its_threshold_or_its_timer():
    ring = Ring(settings=Settings(round_threshold=10))
    ring.submit(b"a")
    assert ring.delivered(0) == []
    ring.tick()
    assert ring.delivered(0) == [b"a"]
    ring.submit(b"b", b"c", b"d", b"e")
    assert len(ring.delivered(0)) == 5


def test_an_idle_cluster_runs_no_round_and_sets_no_timer():
    ring = Ring()
    ring.submit(b"a")
    ring.tick(5)
    assert ring.timers == [{}] * 4
    assert [replica.statistics().round for replica in ring.machines] == [2] * 4


def test_early_repeated_and_unknown_timers_are_harmless():
    ring = Ring()
    ring.feed(0, Submit([b"a"]))
    for timer in ["view", "round", "resend", "bodies", "bodies 1", "batch", ("no", "such")] * 9:
        ring.feed(0, TimerFired(timer))
    ring.flow()
    assert ring.delivered(0) == [b"a"]


def test_statistics_describe_the_node_and_its_peers():
    ring = Ring()
    ring.blocked = lambda sender, to, frame: 3 in (sender, to)
    ring.submit(b"a")
    ring.tick(2)
    ring.feed(0, Received(3, b"garbage"))
    ring.feed(0, Submit([b"bb", b"c"]))
    now = ring.machines[0].statistics()
    assert (now.height, now.round, now.view, now.leader) == (1, 2, 0, 1)
    assert (now.pending, now.pending_bytes, now.open_set) == (2, 3, 0)
    assert [(p.node, p.lag, p.faults) for p in now.peers] == [(1, 0, 0), (2, 0, 0), (3, 1, 1)]
    heard = [frame for sender, to, frame in ring.carried if (sender, to) == (1, 0)]
    assert now.peers[0].frames_received == len(heard)
    assert now.peers[0].bytes_received == sum(map(len, heard))
    assert ring.of(0, Fault) == [Fault(3, "malformed")]


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (Submit(["text"]), "must be bytes, not str"),
        (Submit([b"good", bytearray(b"x")]), "not bytearray"),
        (Submit([[b"in a list"]]), "each payload on its own"),
        (Submit(b"one payload"), "sequence of bytes"),
        (Received(0, b""), "another member"),
        (Received(9, b""), "another member"),
        (Received(1, "text"), "frame must be bytes"),
        (Start(), "only once"),
        (Decide(1, b""), '"host"'),
        (b"payload", "does not take bytes"),
    ],
)
def test_misuse_is_named_and_changes_nothing(event, cause):
    ring = Ring()
    with pytest.raises(UsageError, match=cause):
        ring.feed(0, event)
    ring.submit(b"a")
    assert ring.delivered(0) == [b"a"]


def test_start_must_come_first_and_persist_must_be_written():
    cluster, keys = qofab.generate_cluster(4)
    replica = qofab.Replica(cluster, keys[0], MemoryStore())
    with pytest.raises(UsageError, match="first event"):
        replica.handle(Submit([b"a"]))
    replica.handle(Start())
    with pytest.raises(UsageError, match=r"store\.write"):
        replica.handle(Submit([b"a"]))


def test_a_foreign_key_or_store_is_refused():
    ring, (other, other_keys) = Ring(), qofab.generate_cluster(4)
    with pytest.raises(ConfigError, match="not a member"):
        qofab.Replica(ring.cluster, other_keys[0], MemoryStore())
    with pytest.raises(StoreError, match="belongs to node 1"):
        qofab.Replica(ring.cluster, ring.keys[0], ring.stores[1])
    with pytest.raises(StoreError, match="another cluster"):
        qofab.Replica(other, other_keys[0], ring.stores[0])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"n": 0}, "number of nodes"),
        ({"n": 3, "f": 1}, "greater than 3f"),
        ({"n": 4, "f": -1}, "f must be"),
        ({"n": 4, "kappa": 2}, "less than n - 2f"),
        ({"n": 4, "rule": "fifo"}, "rule must be"),
        ({"n": 2, "addresses": ["a:1", "a:1"]}, "duplicate member"),
    ],
)
def test_an_impossible_cluster_is_refused(arguments, cause):
    with pytest.raises(ConfigError, match=cause):
        qofab.generate_cluster(**arguments)


TRANSCRIPT = """
import hashlib, sys
from qofab.testing import Simulator
from qofab.testing.adversaries import Twins
from qofab.testing.clients import cycle_client, partial_client

seen, count = hashlib.sha256(), int(sys.argv[1])
for rule, consensus in [("stream", "pbft"), ("paper", "pbft"), ("stream", "async")]:
    def watch(packet):
        seen.update(packet.frame)
        return packet.delay
    sim = Simulator(seed=5, rule=rule, consensus=consensus, delay=(0.01, 0.05), loss=0.1,
                    scheduler=watch, adversaries={1: Twins()})
    cycle_client(sim, count), partial_client(sim, count // 2)
    sim.at(0.3, lambda: sim.restart(2))
    sim.settle()
    seen.update(repr(sim.store(0).scan(b"s/")).encode())
print(seen.hexdigest(), len(sim.delivered()) >= count * 3 // 2)
"""


@pytest.mark.parametrize("count", ["8", long("20")])
def test_the_same_events_give_the_same_bytes_under_any_hash_seed(count):
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", TRANSCRIPT, count], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in ("1", "2")
    }
    assert len(outputs) == 1
    assert outputs.pop().endswith(b"True\n")


def test_a_replica_whose_call_raised_refuses_to_go_on(monkeypatch):
    def fail(ids):
        raise StoreError("cannot read")

    ring = Ring()
    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(ring.stores[0], "heights", fail)
        ring.feed(0, Submit([b"a"]))
    with pytest.raises(UsageError, match="make a new one"):
        ring.feed(0, Submit([b"a"]))
    ring.restart(0)
    ring.submit(b"a", to=[0])
    assert ring.delivered(0) == [b"a"]


def test_of_two_replicas_on_one_store_only_one_can_sign():
    ring = Ring()
    old = ring.machines[0]
    ring.feed(0, TimerFired(["not", "hashable"]))
    ring.restart(0)
    ring.feed(0, Submit([b"a"]))
    with pytest.raises(UsageError, match="a store of its own"):
        old.handle(Submit([b"b"]))
