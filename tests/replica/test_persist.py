"""Which calls write to the store."""

import pytest
from by_hand import Ring

from qofab._base.codec import decode
from qofab._base.limits import HELD_RECORDS
from qofab._kernel.wire import from_frame, to_frame
from qofab.bcch import Bcch, Certified
from qofab.events import Persist, Received, Send, SetTimer, Submit, TimerFired
from qofab.vbc._decision import Decision, decision_key
from qofab.vbc._log import Decisions

FIRST_BATCH = b"h/list/" + bytes(24)


@pytest.fixture
def ring():
    """Node 3 has echoed the batch of node 0, and has just got the set that makes a quorum."""
    ring, held = Ring(), []

    def blocked(sender, to, frame):
        kind = type(from_frame(ring.cluster, frame)).__name__
        if (sender, to, kind) == (1, 3, "Echoes"):
            held.append(frame)
        return kind == "Echoes" or (kind == "Offer" and sender != 0)

    ring.blocked = blocked
    ring.submit(b"payload")
    ring.blocked = lambda sender, to, frame: False
    ring.last = ring.feed(3, Received(1, *held))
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


def test_only_a_few_records_wait_however_many_frames_come():
    ring, rounds = Ring(), range(1, 2 * HELD_RECORDS)
    ring.blocked = lambda sender, to, frame: 3 in (sender, to)
    for round in rounds:
        ring.submit(b"%d" % round, to=[0, 1, 2])
        ring.tick(3)
    for round in rounds:
        decision = decode(Decision, ring.stores[0].get(decision_key(round)))
        ring.feed(3, Received(0, to_frame(ring.cluster, Decisions((decision,)))))
    assert ring.machines[3].statistics().round == rounds.stop
    ring.restart(3)
    assert ring.machines[3].statistics().round >= rounds.stop - HELD_RECORDS


def test_the_channel_alone_stores_a_body_as_soon_as_it_shows_it():
    ring, answers = Ring(machine=Bcch), []

    def blocked(sender, to, frame):
        if late := to == 3 and type(from_frame(ring.cluster, frame)).__name__ == "Bodies":
            answers.append(Received(sender, frame))
        return late

    ring.blocked = blocked
    ring.submit(b"payload", to=[0])
    (id,) = ring.of(3, Certified)[0].ids
    ring.feed(3, answers[-1])
    ring.restart(3)
    assert ring.machines[3].body(id) == b"payload"
