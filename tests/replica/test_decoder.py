import random

import msgpack
import pytest
from sweeps import first
from victim import FAULTY, PROTOCOLS, Victim

from qofab._kernel.wire import HEADER_SIZE, TYPES, from_frame
from qofab.events import Fault
from qofab.testing.adversaries._noise import mutate


@pytest.mark.parametrize("consensus", PROTOCOLS)
@pytest.mark.parametrize("seed", first(10, range(25)))
def test_no_damaged_or_well_signed_nonsense_raises(seed, consensus):
    rng, victim = random.Random(seed), Victim(consensus, seed)
    kinds = set()
    for frame in victim.frames:
        place = rng.randrange(len(frame))
        mutant = from_frame(victim.cluster, frame)
        for _ in range(rng.randint(1, 3)):
            mutant = mutate(mutant, rng)
        for each in (
            frame[:place],
            frame[:place] + rng.randbytes(1) + frame[place + 1 :],
            frame[: HEADER_SIZE - 1] + bytes([rng.choice(sorted(TYPES))]) + frame[HEADER_SIZE:],
            victim.faulty.says(mutant).frame,
        ):
            effects = victim.receive(victim.signed(each))
            kinds |= {effect.kind for effect in effects if isinstance(effect, Fault)}
    victim.fire_timers()
    assert "malformed" in kinds


@pytest.mark.parametrize(
    "body",
    [
        b"\xdd\xff\xff\xff\xff",
        b"\xdc\x0f\xff" * 3000,
        b"\x91" * 100_000,
        b"\x91\xc6\x7f\xff\xff\xff",
        b"\x91\xdd\x00\x10\x00\x00" + b"\xc4\x00" * 2**20,
        b"\x92\x90\xd6\xff\x00\x00\x00\x00",
        msgpack.packb([{"a": 1}]),
        msgpack.packb([-1]),
        msgpack.packb([True]),
        msgpack.packb([1.0]),
        msgpack.packb(["text"]),
    ],
    ids=range(11),
)
def test_a_hostile_encoding_is_refused_without_allocating_much(body):
    victim = Victim("pbft", 0)
    for kind in TYPES:
        frame = victim.frames[0][: HEADER_SIZE - 1] + bytes([kind]) + body
        assert victim.receive(frame, measure=True) == [Fault(FAULTY, "malformed")]


def test_a_frame_of_another_version_or_over_the_limit_is_refused():
    victim = Victim("pbft", 0)
    frame = victim.frames[0]
    assert victim.receive(b"\2" + frame[1:]) == [Fault(FAULTY, "other version")]
    assert victim.receive(frame + bytes(victim.cluster.max_frame)) == [Fault(FAULTY, "malformed")]
