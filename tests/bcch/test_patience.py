"""Whether a node asks at once for a body that a peer has listed, or waits for its client."""

from functools import partial
from itertools import count

import pytest
from by_hand import Ring
from forgery import sent

from qofab.bcch._messages import Want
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


def test_one_large_needless_request_is_lesson_enough():
    ring, payloads = Ring(), [next(PAYLOADS) for _ in range(1000)]
    ring.submit(*payloads, to=range(SLOW))
    ring.submit(*payloads, to=[SLOW])
    ring.tick()
    assert not reach_the_others(ring)[1]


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
