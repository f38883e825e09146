"""When batches and rounds go, and what they wait for."""

import pytest
from by_hand import Ring

from qofab import Settings
from qofab._base.limits import BATCH_ENTRIES
from qofab._kernel.signing import ECHO
from qofab._kernel.wire import from_frame
from qofab.bcch._messages import Echoes
from qofab.events import Deliver, TimerFired
from qofab.testing import Simulator

LINGER = 0.0123


def kind_of(ring, frame):
    return type(from_frame(ring.cluster, frame)).__name__


def hold(ring, kind, senders=range(4), to=range(4)):
    """Keep back the frames of one kind. Returns what lets them go."""
    held = []

    def blocked(sender, receiver, frame):
        if kind_of(ring, frame) == kind and sender in senders and receiver in to:
            held.append((sender, receiver, frame))
            return True
        return False

    def let_go():
        ring.blocked = lambda sender, to, frame: False
        ring.frames += held
        ring.flow()

    ring.blocked = blocked
    return let_go


def shows_another_list(cluster, sender, to, frame):
    """Whether it has an echo for the list of node 2 or 3 that its owner neither sends nor gets."""
    content = from_frame(cluster, frame)
    echoes = ECHO.iter_unpack(content.echoes) if isinstance(content, Echoes) else ()
    return any(owner >= 2 and owner not in (sender, to) for owner, _, _ in echoes)


def stop_lingering(ring):
    for node, timers in enumerate(ring.timers):
        for timer in [timer for timer, delay in timers.items() if delay == LINGER]:
            del timers[timer]
            ring.feed(node, TimerFired(timer))
    ring.flow()


def deliveries(ring):
    return [delivery.payloads for delivery in ring.of(0, Deliver)]


@pytest.fixture
def ring():
    return Ring(settings=Settings(linger=LINGER))


@pytest.fixture
def with_a_batch_waiting(ring):
    let_go = hold(ring, "Commit")
    ring.submit(b"a")
    ring.submit(b"b")
    let_go()
    assert deliveries(ring) == [(b"a",)]


@pytest.mark.usefixtures("with_a_batch_waiting")
def test_a_submission_just_after_a_round_joins_the_batch_that_waited(ring):
    ring.submit(b"c")
    assert deliveries(ring) == [(b"a",), (b"b", b"c")]


@pytest.mark.usefixtures("with_a_batch_waiting")
def test_without_a_submission_that_batch_goes_after_lingering(ring):
    stop_lingering(ring)
    assert deliveries(ring) == [(b"a",), (b"b",)]


@pytest.mark.usefixtures("with_a_batch_waiting")
def test_a_relay_does_not_end_the_lingering(ring):
    ring.submit(b"c", to=[0])
    assert [timers["batch"] == LINGER for timers in ring.timers] == [False, True, True, True]


@pytest.mark.usefixtures("with_a_batch_waiting")
@pytest.mark.parametrize("to", [range(4), [0]], ids=["own", "relayed"])
def test_a_long_run_fills_up_the_batch_that_waited(ring, to):
    payloads = [b"%d" % number for number in range(BATCH_ENTRIES + 1500)]
    ring.carried.clear()
    ring.submit(*payloads, to=to)
    frames = [frame for sender, receiver, frame in ring.carried if (sender, receiver) == (1, 0)]
    offers = [from_frame(ring.cluster, each) for each in frames if kind_of(ring, each) == "Offer"]
    assert len(offers[0].batch.origins) == BATCH_ENTRIES
    ring.tick(3)
    assert ring.delivered(1) == [b"a", b"b", *payloads]


def test_a_node_whose_waiting_entries_were_delivered_relays_at_once(ring):
    let_go = hold(ring, "Echoes", to=[3])
    ring.submit(b"a")
    stop_lingering(ring)
    ring.submit(b"b", to=[0, 1, 2])
    stop_lingering(ring)
    let_go()
    assert deliveries(ring) == [(b"a",), (b"b",)]
    ring.carried.clear()
    hold(ring, "Status")
    ring.submit(b"c", to=[0])
    offered = {sender for sender, _, frame in ring.carried if kind_of(ring, frame) == "Offer"}
    assert offered == {0, 1, 2, 3}


def test_a_batch_that_stays_in_flight_holds_up_no_round(ring):
    ring.blocked = lambda sender, to, frame: to == 3
    for count in range(1, 4):
        ring.submit(b"%d" % count)
        assert len(deliveries(ring)) == count


def test_lingering_does_not_shorten_the_wait_for_the_threshold():
    ring = Ring(settings=Settings(linger=LINGER, round_threshold=100))
    ring.submit(b"a")
    stop_lingering(ring)
    assert deliveries(ring) == []


def test_rounds_that_cannot_move_the_cut_wait_and_go_on_once_the_lists_are_repaired(ring):
    """Two batches are certified, but only their senders know it."""

    def blocked(sender, to, frame):
        assert ring.machines[0].statistics().round <= 4, "empty rounds spin"
        return shows_another_list(ring.cluster, sender, to, frame)

    ring.blocked = blocked
    ring.submit(b"a", to=[2, 3])
    ring.submit(b"a")
    assert deliveries(ring) == []
    ring.blocked = lambda sender, to, frame: False
    ring.tick(3)
    assert deliveries(ring) == [(b"a",)]


@pytest.mark.parametrize("delay", [0.001, 0.005], ids=["near", "distant"])
def test_empty_rounds_slow_down_to_one_a_tick(delay):
    def hide_two_lists(packet):
        hidden = packet.kind == "Resend" or shows_another_list(
            sim.cluster, packet.sender, packet.to, packet.frame
        )
        return None if hidden else packet.delay

    sim = Simulator(delay=delay, scheduler=hide_two_lists, settings=Settings(resend_interval=1))
    for to in [2], [3], [0, 1]:
        sim.run(1)
        sim.submit(b"a", to=to)
    sim.run(2.4)
    before = sim.statistics(0).round
    sim.run(3)
    assert sim.statistics(0).round - before in (2, 3) and not sim.delivered()
    sim.network.scheduler = None
    sim.submit(b"b", to=[0])
    sim.run_until(sim.delivered, timeout=5)
