from functools import partial

import pytest
from by_hand import Ring
from forgery import sent
from sweeps import first, long

from qofab.events import Deliver, Halt, Persist, Refused, Submit
from qofab.storage import MemoryStore, SqliteStore
from qofab.testing import Simulator
from qofab.testing.adversaries import Silent
from qofab.testing.clients import cycle_client, steady_client

PROTOCOLS = ["pbft", "async", "host"]


def restart_all(sim):
    for node in sim.correct:
        sim.restart(node)


@pytest.mark.parametrize("consensus", PROTOCOLS)
@pytest.mark.parametrize("node", [0, 1])
@pytest.mark.parametrize("shift", first(1, range(5)))
def test_a_crash_between_any_two_effects_loses_nothing_and_signs_nothing_twice(
    shift, node, consensus
):
    for effects in range((shift + node + PROTOCOLS.index(consensus)) % 5, 36, 5):
        sim = Simulator(consensus=consensus, adversaries={3: Silent()})
        sim.crash(node, after_effects=effects)
        sim.submit(b"only here", to=[node])
        sim.submit(b"everywhere")
        sim.run(0.2)
        sim.crash(node)
        sim.submit(b"waiting", to=[node])
        sim.restart(node)
        sim.settle()
        assert sorted(sim.delivered(node)) == [b"everywhere", b"only here", b"waiting"]


@pytest.mark.parametrize("consensus", PROTOCOLS)
def test_all_nodes_crash_at_once_at_any_step_of_a_round(consensus):
    for step in range(16):
        sim = Simulator(consensus=consensus)
        sim.submit(b"a", b"b", to=[step % 4])
        sim.run(0.005 + 0.01 * step)
        restart_all(sim)
        sim.settle()
        assert sim.delivered(0) == [b"a", b"b"]


def test_all_nodes_crash_in_the_middle_of_a_view_change():
    for step in range(4):
        sim = Simulator(adversaries={0: Silent()})
        sim.submit(b"a")
        sim.run_until(lambda sim=sim: sim.statistics(1).view == 1)
        sim.run(0.005 + 0.01 * step - 0.004)
        restart_all(sim)
        sim.settle()
        assert sim.delivered(2) == [b"a"]


def test_all_nodes_crash_inside_an_open_fair_set(tmp_path):
    stores = [SqliteStore(tmp_path / f"{node}.db") for node in range(4)]
    sim = Simulator(store=stores.__getitem__, adversaries={3: Silent()})
    payloads = cycle_client(sim, 60, rate=200)
    sim.run_until(lambda: all(sim.statistics(node).open_set for node in sim.correct), 5)
    before = sim.deliveries()
    assert before[-1].set_ends[-1:] != (len(before[-1].payloads),)
    restart_all(sim)
    sim.run(0)
    assert sim.statistics(0).open_set == len(sim.fair_sets()[-1])
    sim.settle()
    assert sorted(sim.delivered(1)) == sorted(payloads)
    assert list(stores[1].deliveries()) == sim.deliveries()
    for store in stores:
        store.close()


def test_a_restart_keeps_the_order_of_what_was_not_yet_in_a_batch():
    ring = Ring()
    payloads = [b"%d" % number for number in range(9, 0, -1)]
    for payload in payloads:
        ring.feed(0, Submit([payload]))
    ring.frames.clear()
    ring.restart(0)
    ring.tick(2)
    assert ring.delivered(2) == payloads


def test_after_a_restart_deliveries_go_on_and_old_payloads_stay_delivered():
    ring = Ring()
    ring.submit(b"first")
    assert not [effect for effect in ring.restart(0) if isinstance(effect, Deliver)]
    ring.submit(b"first", b"second")
    assert [(each.height, each.payloads) for each in ring.of(0, Deliver)] == [
        (1, (b"first",)),
        (2, (b"second",)),
    ]


def test_a_restart_writes_before_it_sends_anything_again():
    """A killed process may leave its last write readable but not synced. The next one syncs it."""
    ring = Ring()
    ring.feed(0, Submit([b"a"]))
    assert isinstance(ring.restart(0)[0], Persist)


class CountingStore(MemoryStore):
    reads = 0

    def get(self, key):
        self.reads += 1
        return super().get(key)


@pytest.mark.parametrize("rounds", [50, long(150)])
def test_neither_a_restart_nor_the_working_state_grows_with_the_history(rounds):
    sim = Simulator(store=lambda node: CountingStore())
    sizes = []
    for count in (10, rounds):
        steady_client(sim, count, rate=10)
        sim.settle()
        sim.run(1)
        sim.store(0).reads = 0
        sim.restart(0)
        sim.run(0)
        sizes.append((sim.store(0).reads, len(sim.store(0).scan(b"s/"))))
    assert sizes[1][0] <= sizes[0][0] + 4
    assert sizes[1][1] == sizes[0][1]


@pytest.mark.parametrize("consensus", ["pbft", "async"])
def test_a_node_that_lost_its_store_stops_at_each_start_and_says_why(consensus):
    ring = Ring(consensus=consensus)
    ring.submit(b"a")
    ring.stores[0] = MemoryStore()
    ring.restart(0)
    ring.flow()
    [halt] = ring.of(0, Halt)
    assert "the store was lost or restored from an older copy" in halt.reason
    assert ring.feed(0, Submit([b"b"])) == [Refused((b"b",), "halted")]
    ring.effects[0].clear()
    ring.restart(0)
    ring.flow()
    assert ring.of(0, Halt) == [halt]
    assert not any(
        hasattr(said, "signature") for said in sent(ring.cluster, ring.effects[0], object)
    )


@pytest.mark.parametrize("consensus", first(1, PROTOCOLS))
def test_a_node_catches_up_under_load_and_then_carries_the_cluster(consensus):
    sim = Simulator(consensus=consensus, turn=0.005)
    sim.crash(3)
    for burst in range(45):
        payloads = [b"%d %d" % (burst, number) * 30 for number in range(200)]
        sim.at(burst / 4, partial(sim.submit, *payloads, to=range(3)))
    sim.settle()
    later = steady_client(sim, 60, rate=20)
    sim.restart(3)
    sim.run_until(lambda: len(sim.deliveries(3)) == len(sim.deliveries()), timeout=2)
    sim.crash(0)
    sim.settle()
    assert len(sim.delivered(3)) == 9000 + len(later)


def test_a_laggard_whose_list_filled_with_old_entries_can_still_submit():
    sim = Simulator()
    sim.crash(3)
    for number in range(150):
        sim.at(number / 5, partial(sim.submit, b"%d" % number, to=range(3)))
    sim.settle()
    # Its batches get certified, while each answer brings it only a little further.
    sim.network.scheduler = lambda packet: 0.2 if packet.kind == "Bodies" else 0.001
    sim.restart(3)
    sim.settle()
    sim.submit(b"new", to=[3])
    sim.settle(timeout=10)
    assert sim.delivered(0)[-1] == b"new"
