"""Closed epochs come over the same links as all else, within the same allowance."""

from by_hand import Ring
from forgery import Member

from qofab._base.limits import MIB, SERVED_BYTES
from qofab._kernel.wire import type_of
from qofab._ledger.chain import BlockFacts
from qofab._sync.archive import Content, Contents, WantBlocks, WantOutlines
from qofab.events import Block, Deliver
from qofab.storage import MemoryStore
from qofab.testing import Simulator


def left_behind(megabytes, **options):
    sim = Simulator(seed=1, delay=0.15, bandwidth=1e9, **options)
    sim.crash(3)
    for _ in range(megabytes):
        sim.submit(*[sim.random.randbytes(100_000) for _ in range(10)], to=range(3))
        sim.run(2)
    sim.settle()
    return sim


def seconds_to_catch_up(sim):
    began, height = sim.now, sim.statistics(0).height
    sim.restart(3)
    sim.run_until(lambda: sim.statistics(3).height >= height)
    return sim.now - began


def sent_to_the_laggard(sim):
    return sum(sim.statistics(node).peers[-1].bytes_sent for node in range(3))


def test_closed_epochs_cost_a_laggard_few_more_round_trips_and_show_in_the_statistics():
    """In virtual time."""
    sim = left_behind(12, epoch_heights=4)
    before = sent_to_the_laggard(sim)
    assert seconds_to_catch_up(sim) <= 2.5 * seconds_to_catch_up(left_behind(12))
    assert 12e6 < sent_to_the_laggard(sim) - before < 15e6
    assert sim.statistics(0).peers[0].round_trip is not None


def test_requests_of_all_kinds_draw_on_one_allowance():
    sim = left_behind(3, epoch_heights=2)
    greedy, before = Member(sim.cluster, sim.keys[3]), sent_to_the_laggard(sim)
    for want in [WantBlocks(1, 9), WantOutlines(3, 1, None)] * 50:
        sim._host(0).feed(greedy.says(want))
    sim.run(0.01)
    assert MIB < sent_to_the_laggard(sim) - before < SERVED_BYTES / 2


def test_false_blocks_cost_a_laggard_one_reading_a_tick_however_many_come():
    class Counting(MemoryStore):
        reads = 0

        def deliveries(self, start=1):
            self.reads += 1
            return super().deliveries(start)

    ring = Ring(epoch_heights=2)
    ring.stores[3] = store = Counting()
    ring.blocked = lambda sender, to, frame: 3 in (sender, to)
    ring.restart(3)
    ring.submit(b"a", to=range(3))
    ring.tick(12)
    ring.blocked = lambda sender, to, frame: type_of(frame) is Contents
    ring.tick(4)
    true = ring.of(0, Deliver)[0]
    false = Contents(1, (Content(true.payloads, true.set_ends, BlockFacts(7, ())),))
    for _ in range(50):
        ring.feed(3, Member(ring.cluster, ring.keys[0]).says(false))
    assert ring.delivered(3) == [b"a"] and store.reads <= 1
    ring.blocked = lambda sender, to, frame: False
    ring.tick(12)
    assert ring.of(3, Block) == ring.of(0, Block)
