"""Mistakes and hiccups around the bare machines."""

import msgpack
import pytest
from by_hand import Ring
from forgery import Member, footprint, sent

import qofab
from qofab.bcch import Bcch, Certified
from qofab.bcch._messages import Bodies
from qofab.errors import StoreError, UsageError
from qofab.events import (
    CheckLevel,
    Fault,
    Level,
    Paused,
    Persist,
    Propose,
    Prove,
    Refused,
    Start,
    Submit,
)
from qofab.storage import MemoryStore
from qofab.vbc import Decided, Vbc

MACHINES = [qofab.Replica, Bcch, Vbc]


def test_a_channel_that_crashes_after_its_write_announces_the_batch_again():
    cluster, [key] = qofab.generate_cluster(1)
    store = MemoryStore()
    channel = Bcch(cluster, key, store)
    for event in Start(), Submit([b"a"]):
        write, *lost = channel.handle(event)
        store.write(write)
    [batch] = [each for each in lost if isinstance(each, Certified)]
    assert batch in Bcch(cluster, key, store).handle(Start())


@pytest.mark.parametrize("named", [True, False], ids=["today's store", "a store of format 1"])
@pytest.mark.parametrize("owner", MACHINES)
def test_a_machine_refuses_the_store_of_another_kind(owner, named):
    ring = Ring(1, machine=owner)
    ring.feed(0, Propose(1, b"value") if owner is Vbc else Submit([b"a"]))
    if owner is Bcch:
        ring.feed(0, qofab.bcch.Release(ring.of(0, Certified)[0].ids))
    if not named:
        format_1 = msgpack.packb([1, ring.cluster.identity, 0])
        records = (b"s/machine", None), (b"s/key", None), (b"s/owner", format_1)
        for key, lane in ring.stores[0].scan(b"s/lane/"):
            records += ((key, msgpack.packb([*msgpack.unpackb(lane), False])),)
        ring.stores[0].write(Persist(records))
    for other in set(MACHINES) - {owner}:
        with pytest.raises(StoreError, match=f"belongs to a {owner.__name__}\\b"):
            other(ring.cluster, ring.keys[0], ring.stores[0])
    ring.restart(0)


@pytest.mark.parametrize("consensus", ["pbft", "async"])
def test_a_predicate_that_raises_for_a_while_is_reported_and_blames_nobody(consensus):
    errors = []

    def valid(round, value):
        if errors:
            raise errors[0]
        return True

    ring = Ring(machine=Vbc, validate=valid, consensus=consensus)
    for node in range(4):
        ring.feed(node, Propose(1, b"%d" % node))
    errors.append(MemoryError())
    ring.flow()
    assert not ring.of(0, Decided)
    assert {each.error for node in range(4) for each in ring.of(node, Refused)} == set(errors)
    with pytest.raises(UsageError, match="not valid") as own:
        ring.feed(0, Propose(1, b"0"))
    assert own.value.__cause__ is errors[0]
    errors.clear()
    ring.tick(6)
    assert all(ring.of(node, Decided) and not ring.of(node, Fault) for node in range(4))


def test_a_sender_of_invalid_payloads_gets_no_more_memory_and_few_retries():
    checked = []
    ring = Ring(validate=checked.append)
    ring.blocked = lambda sender, to, frame: True
    faulty, sizes = Member(ring.cluster, ring.keys[3]), []
    for label in range(200):
        body = b"%d" % label + bytes(10_000)
        ring.feed(0, faulty.says(faulty.offer(body, label=label)))
        ring.feed(0, faulty.says(Bodies((body,))))
        if label in (20, 199):
            sizes.append(footprint(ring.machines[0]))
    assert sizes[1] < sizes[0] + 10_000
    ring.tick(3)
    assert len(checked) == 4
    assert [(each.node, each.reason) for each in ring.of(0, Paused)] == [(3, "validate refused")]


def test_a_node_on_probation_follows_the_cluster_and_casts_no_vote():
    ring = Ring()
    ring.blocked = lambda sender, to, frame: 3 in (sender, to)
    ring.submit(b"a", to=[0])
    ring.stores[3] = MemoryStore()
    ring.make = lambda i: qofab.Replica(ring.cluster, ring.keys[i], ring.stores[i], probation=True)
    ring.restart(3)
    ring.blocked = lambda sender, to, frame: 3 in (sender, to) and 0 not in (sender, to)
    ring.feed(3, Prove(1))
    ring.feed(3, CheckLevel())
    ring.tick(8)
    ring.feed(0, Prove(1))
    ring.flow()
    assert (ring.delivered(3), ring.of(3, Level)) == ([b"a"], [])
    signed = [m for m in sent(ring.cluster, ring.effects[3], object) if hasattr(m, "signature")]
    assert {type(message).__name__ for message in signed} == {"HeaderVote"}
    ring.blocked = lambda sender, to, frame: False
    ring.tick(2)
    assert not ring.machines[3].statistics().on_probation
    assert ring.of(3, qofab.events.Proven)
    assert ring.of(3, Level) == [Level()]
