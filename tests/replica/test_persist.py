"""Which calls write to the store."""

import pytest
from by_hand import Ring

from qofab._wire import from_frame
from qofab.events import Persist, Received, Send, SetTimer, Submit, TimerFired

FIRST_BATCH = b"h/batch/" + bytes(16)


@pytest.fixture
def ring():
    """Node 3 has listed a payload, and has just got the certificate of node 0's batch."""
    ring, held = Ring(), []

    def blocked(sender, to, frame):
        kind = type(from_frame(ring.cluster, frame)).__name__
        if (sender, to, kind) == (0, 3, "Final"):
            held.append(frame)
        return kind == "Final"

    ring.blocked = blocked
    ring.submit(b"payload")
    ring.blocked = lambda sender, to, frame: False
    ring.last = ring.feed(3, Received(0, *held))
    return ring


def test_a_frame_that_leads_to_nothing_yet_costs_no_write(ring):
    assert all(isinstance(effect, SetTimer) for effect in ring.last)
    assert ring.stores[3].get(FIRST_BATCH) is None


def test_what_it_brought_is_stored_by_the_next_tick(ring):
    assert "resend" in ring.timers[3]
    assert isinstance(ring.feed(3, TimerFired("resend"))[0], Persist)
    assert ring.stores[3].get(FIRST_BATCH)


def test_a_submission_stores_it_even_if_nothing_is_new(ring):
    ring.feed(3, Submit([b"payload"]))
    assert ring.stores[3].get(FIRST_BATCH)


def test_it_is_stored_before_the_node_answers_any_frame(ring):
    question = ring.restart(0)
    frame = next(effect.frame for effect in question if isinstance(effect, Send))
    first, *others = ring.feed(3, Received(0, frame))
    assert FIRST_BATCH in dict(first.records)
    assert any(isinstance(effect, Send) for effect in others)


def test_a_crash_before_that_is_like_a_lost_frame(ring):
    ring.restart(3)
    ring.tick(6)
    assert [ring.delivered(node) for node in range(4)] == [[b"payload"]] * 4
