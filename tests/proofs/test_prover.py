"""Gathering the signatures on a header, in the simulator and by hand."""

from hashlib import sha256

import attrs
import pytest
from by_hand import Ring
from forgery import Member, footprint, sent
from simulated_changes import watch

import qofab
from qofab._base.limits import PROOFS_IN_FLIGHT
from qofab._kernel.wire import type_of
from qofab._ledger import prover
from qofab._ledger.prover import HeaderVote
from qofab._peers.positions import Position
from qofab._proofs.header import NO_TRAIL, next_trail
from qofab.errors import UsageError
from qofab.events import CancelProof, Fault, Prove, Proven, Unprovable
from qofab.testing import SimulationError, Simulator
from qofab.testing.adversaries import FalseWitness, Silent


def grow(simulator, count):
    payloads = [b"%d" % (len(simulator.blocks()) + number) for number in range(count)]
    for payload in payloads:
        simulator.submit(payload)
        simulator.settle()
    return payloads


def ring_of_blocks(count, n=4):
    ring = Ring(n)
    for number in range(count):
        ring.submit(b"%d" % number)
        while len(ring.delivered(n - 1)) <= number:
            ring.tick()
    return ring


@pytest.mark.parametrize(("n", "consensus"), [(1, "pbft"), (4, "async"), (7, "host")])
def test_every_node_gives_a_receipt_in_one_round_trip(n, consensus):
    simulator = Simulator(n, consensus=consensus, timestamps=True, delay=0.01)
    simulator.submit(b"a", b"b")
    simulator.settle()
    for node in range(n):
        began = simulator.now
        receipt = simulator.receipt(b"b", node)
        assert simulator.now - began < 0.021
        block = simulator.blocks(node)[receipt.height - 1]
        assert (block.payloads[receipt.index], block.time) == (b"b", receipt.time)
        assert qofab.verify_receipt(simulator.cluster, b"b", receipt)


def test_an_old_header_is_the_same_from_the_store_as_from_memory():
    simulator = Simulator(timestamps=True)
    grow(simulator, 2)
    fresh = simulator.receipt(b"1", 0).signed.header
    for node in range(4):
        simulator.restart(node)
    grow(simulator, 1)
    assert simulator.receipt(b"1", 2).signed.header == fresh
    trail = simulator.receipt(b"2", 3).signed.header.trail
    assert trail == next_trail(fresh.trail, 2, fresh.time_ms, fresh.bitmaps) != fresh.trail


def test_sealed_and_void_envelopes_have_receipts_before_and_after_a_restart():
    simulator = Simulator()
    envelope = qofab.seal(simulator.cluster, b"secret", label=b"fee")
    void = envelope[:-1] + bytes([envelope[-1] ^ 1])
    simulator.submit(void, envelope)
    simulator.settle()
    grow(simulator, 1)
    for node in (0, 1):
        receipt = simulator.receipt(envelope, node)
        assert (receipt.position, receipt.index, receipt.label) == (1, 0, b"fee")
        assert qofab.verify_receipt(simulator.cluster, b"secret", receipt)
        assert qofab.verify_void(simulator.cluster, void, simulator.receipt(void, node))
        assert simulator.receipt(b"1", node).signed.header.trail != NO_TRAIL
        for each in range(4):
            simulator.restart(each)


@pytest.mark.parametrize("seed", range(4))
def test_f_liars_and_heavy_loss_only_delay_a_receipt(seed):
    faulty = {1: FalseWitness(), 2: FalseWitness() if seed % 2 else Silent()}
    simulator = Simulator(7, seed=seed, adversaries=faulty)
    grow(simulator, 1)
    simulator.network.loss = 0.6
    for node in simulator.correct:
        assert qofab.verify_receipt(simulator.cluster, b"0", simulator.receipt(b"0", node))


def test_a_peer_that_lacks_the_block_answers_as_soon_as_it_has_it():
    ring = Ring()
    ring.blocked = lambda sender, to, frame: to == 3
    ring.submit(b"a", to=range(3))
    while not ring.delivered(0):
        ring.tick()
    [question] = sent(ring.cluster, ring.feed(0, Prove(1)), HeaderVote)
    ring.frames.clear()
    assert not sent(
        ring.cluster, ring.feed(3, Member(ring.cluster, ring.keys[0]).says(question)), HeaderVote
    )
    ring.blocked = lambda sender, to, frame: sender == 0 and type_of(frame) is HeaderVote
    ring.tick(20)
    [proven] = ring.of(0, Proven)
    votes = qofab.BlockReceipts.from_bytes(proven.receipts).signed.votes
    assert [vote.signer for vote in votes] == [0, 3]


def test_nodes_that_all_want_a_proof_send_one_frame_to_each_peer():
    ring = ring_of_blocks(1)
    ring.carried.clear()
    for node in range(4):
        ring.feed(node, Prove(1))
    ring.flow()
    assert len(ring.carried) == 4 * 3
    assert [len(ring.of(node, Proven)) for node in range(4)] == [1] * 4


def test_a_cancelled_proof_is_asked_for_no_more():
    ring = ring_of_blocks(1)
    ring.blocked = lambda sender, to, frame: type_of(frame) is HeaderVote
    ring.feed(0, Prove(1))
    ring.tick(3)
    assert len(sent(ring.cluster, ring.effects[0], HeaderVote)) > 1
    ring.feed(0, CancelProof(1))
    ring.effects[0].clear()
    ring.tick(3)
    assert sent(ring.cluster, ring.effects[0], HeaderVote) == []


def test_old_blocks_wait_their_turn_and_do_not_hold_up_a_new_one(monkeypatch):
    monkeypatch.setattr(prover, "_READ_A_TICK", 50_000)
    ring = ring_of_blocks(10)
    ring.restart(0)
    ring.submit(b"new")
    while b"new" not in ring.delivered(0):
        ring.tick()
    for height in range(1, 12):
        ring.feed(0, Prove(height))
    ring.flow()
    assert sorted(each.height for each in ring.of(0, Proven)) == [1, 2, 3, 4, 11]
    ring.tick(3)
    assert sorted(each.height for each in ring.of(0, Proven)) == list(range(1, 12))


def test_a_node_on_probation_still_proves_its_blocks():
    """A header follows from the chain, so no lost store can make a node sign two."""
    ring = Ring()
    ring.submit(b"a")
    ring.blocked = lambda sender, to, frame: to == 3 and type_of(frame) is Position
    ring.restart(3)
    ring.feed(3, Prove(1))
    ring.flow()
    assert ring.machines[3].statistics().on_probation and ring.of(3, Proven)


def test_a_block_that_too_few_peers_have_kept_is_called_pruned_at_once():
    def snapshot(node, block):
        if node:
            sim.prune(node, block.height + 1)
        return b"state"

    sim = Simulator(epoch_heights=2, snapshot=snapshot)
    sim.submit(b"old")
    sim.run(8)
    assert [sim.statistics(node).floor for node in range(4)] == [1, 3, 3, 3]
    answers = watch(sim, 0, Unprovable)
    sim._host(0).feed(Prove(1))
    sim.run(0.1)
    assert answers == [Unprovable(1, 3)]


def test_false_votes_are_blamed_and_do_not_count():
    ring = ring_of_blocks(1)
    [own] = sent(ring.cluster, ring.feed(0, Prove(1)), HeaderVote)
    faulty = Member(ring.cluster, ring.keys[3])
    other = faulty.signed(attrs.evolve(own, digest=sha256(b"other").digest()))
    for vote in own, other, faulty.signed(attrs.evolve(own, height=0)):
        ring.feed(0, faulty.says(vote))
    kinds = [fault.kind for fault in ring.of(0, Fault)]
    assert kinds == ["bad signature", "wrong header", "malformed"]
    assert not ring.of(0, Proven)
    ring.flow()
    assert ring.of(0, Proven)


def test_votes_on_blocks_to_come_take_bounded_memory():
    ring = ring_of_blocks(1)
    faulty, sizes = Member(ring.cluster, ring.keys[3]), []
    for start in (1000, 2000):
        for height in range(start, start + 4 * PROOFS_IN_FLIGHT):
            ring.feed(0, faulty.says(HeaderVote(height, bytes(32), bytes(64), True)))
        sizes.append(footprint(ring.machines[0]))
    assert sizes[1] - sizes[0] < 1000


def test_a_bare_replica_gives_blocks_receipts_and_proven_blocks():
    ring = ring_of_blocks(2)
    ring.restart(0)
    replica = ring.machines[0]
    assert list(replica.blocks()) == ring.of(0, qofab.Block)
    ring.feed(0, Prove(2))
    ring.flow()
    receipts = qofab.BlockReceipts.from_bytes(ring.of(0, Proven)[0].receipts)
    assert qofab.verify_receipt(ring.cluster, b"1", receipts.find(b"1"))
    assert receipts.find(b"0") is None
    assert [replica.proven_block(receipts).verify(ring.cluster)] == list(replica.blocks(2))
    for height in (0, "1", None):
        with pytest.raises(UsageError, match="whole numbers from 1"):
            replica.handle(Prove(height))


def test_the_checker_catches_blocks_that_differ(monkeypatch):
    epochs = iter(range(99))
    monkeypatch.setattr(
        "qofab.sealing._verdicts.Block",
        lambda *fields, **more: qofab.Block(*fields[:3], next(epochs), **more),
    )
    with pytest.raises(SimulationError, match="same blocks violated"):
        grow(Simulator(), 1)


def test_the_checker_catches_a_header_that_forgets_its_trail(monkeypatch):
    monkeypatch.setattr(prover, "trail_after", lambda *arguments: NO_TRAIL)
    simulator = Simulator(timestamps=True)
    grow(simulator, 2)
    for node in range(4):
        simulator.restart(node)
    with pytest.raises(SimulationError, match="receipts violated"):
        simulator.receipt(b"1")
