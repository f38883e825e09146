"""Whether a node asks at once for a body that a peer has listed, or waits for its client."""

from functools import partial
from itertools import count

import pytest
from by_hand import Ring
from forgery import Member, sent

from qofab._peers.positions import Position
from qofab.bcch._messages import OWN, RELAYED, Bodies, Offer, Want
from qofab.events import TimerFired
from qofab.testing import Simulator

SLOW = 3
PAYLOADS = (b"%d" % number for number in count())


def reach_the_others(ring):
    """Returns a new payload, and whether the slow node asked for it before any timer fired."""
    payload = next(PAYLOADS)
    before = len(ring.effects[SLOW])
    ring.submit(payload, to=range(SLOW))
    return payload, bool(sent(ring.cluster, ring.effects[SLOW][before:], Want))


def lag(ring, by):
    """The slow node's client brings `by` payloads late, together. Returns the hasty requests."""
    payloads, asked = zip(*[reach_the_others(ring) for _ in range(by)], strict=True)
    ring.submit(*payloads, to=[SLOW])
    ring.tick()
    return sum(asked)


@pytest.mark.parametrize("by", [1, 2, 5])
def test_a_node_whose_client_is_only_late_learns_to_wait(by):
    ring = Ring()
    hasty = [lag(ring, by) for _ in range(20)]
    assert hasty[0] == by
    assert hasty[-3:] == [0, 0, 0]
    assert ring.delivered(SLOW) == ring.delivered(0)
    assert len(ring.delivered(SLOW)) == 20 * by


@pytest.fixture
def patient():
    """A ring whose slow node has made one large needless request."""
    ring, payloads = Ring(), [next(PAYLOADS) for _ in range(1000)]
    ring.submit(*payloads, to=range(SLOW))
    ring.submit(*payloads, to=[SLOW])
    ring.tick()
    return ring


def test_one_large_needless_request_is_lesson_enough(patient):
    assert not reach_the_others(patient)[1]


def next_offers(ring, *payloads, origin=OWN):
    """Node 0 offers the slow node a batch for each payload. Returns what that node does."""
    member, effects = Member(ring.cluster, ring.keys[0]), []
    last = sent(ring.cluster, ring.effects[0], Offer)[-1].batch
    for payload in payloads:
        offer = member.offer(payload, label=last.label + 1, previous=last.digest(), origin=origin)
        effects += ring.feed(SLOW, member.says(offer))
        last = offer.batch
    return effects


def test_the_waits_for_one_lists_batches_do_not_add_up(patient):
    cluster, member = patient.cluster, Member(patient.cluster, patient.keys[0])
    assert not sent(cluster, next_offers(patient, b"a", b"b"), Want)
    assert sent(cluster, patient.feed(SLOW, TimerFired("client 0")), Want)
    assert sent(cluster, patient.feed(SLOW, member.says(Bodies((b"a",)))), Want)


def test_a_relayed_id_is_looked_for_without_a_wait_for_the_client(patient):
    assert sent(patient.cluster, next_offers(patient, b"a", origin=RELAYED), Position)


def test_a_node_whose_client_has_gone_learns_to_ask_at_once_again():
    ring = Ring()
    for _ in range(20):
        lag(ring, 2)
    hasty = []
    for _ in range(20):
        payload, asked = reach_the_others(ring)
        hasty.append(asked)
        ring.tick()
        assert ring.delivered(SLOW)[-1] == payload
    assert (hasty[0], hasty[-3:]) == (False, [True, True, True])


def test_a_node_without_a_client_always_asks_at_once():
    ring = Ring()
    assert all(reach_the_others(ring)[1] for _ in range(40))


def test_a_busy_node_waits_longer_for_its_client():
    """Node 3 gets its copies 15 times `body_wait` late, which is a few turns of these nodes."""
    asked = []

    def note(packet):
        if packet.kind == "Want":
            asked.append(sim.now)
        return packet.delay

    sim = Simulator(delay=0.001, cpu=0.01, scheduler=note)
    for number in range(600):
        sim.at(number / 30, partial(sim.submit, b"%d" % number, to=range(SLOW)))
        sim.at(number / 30 + 0.3, partial(sim.submit, b"%d" % number, to=[SLOW]))
    sim.settle()
    assert (
        len([time for time in asked if time > 15]) < len([time for time in asked if time < 5]) / 4
    )
