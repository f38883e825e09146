import random

import attrs
import msgpack
import pytest
from sweeps import first
from victim import FAULTY, PROTOCOLS, Victim

from qofab._base.codec import Digest, MalformedError, decode, encode
from qofab._base.limits import MAX_ITEMS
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
    assert victim.receive(b"\1" + frame[1:]) == [Fault(FAULTY, "other version")]
    assert victim.receive(frame + bytes(victim.cluster.max_frame)) == [Fault(FAULTY, "malformed")]


@attrs.frozen
class Inner:
    number: int
    digest: Digest


@attrs.frozen
class Outer:
    flag: bool
    inners: tuple[Inner, ...]
    maybe: Inner | None
    body: bytes


@pytest.mark.parametrize("number", [0, 127, 128, 2**8, 2**16, 2**32, 2**64 - 1])
@pytest.mark.parametrize("size", [0, 15, 16, 256])
def test_a_value_is_read_back_only_from_all_of_its_bytes(number, size):
    inner = Inner(number, bytes(32))
    value = Outer(bool(size), (inner,) * (size % 17), inner if size else None, bytes(size))
    data = encode(value)
    assert decode(Outer, data) == decode(Outer, b"head" + data, 4) == value
    for damaged in [data + b"\0", *(data[:end] for end in range(0, len(data), 3)), data[:-1]]:
        with pytest.raises(MalformedError):
            decode(Outer, damaged)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (Inner, [1, bytes(31)]),
        (Inner, [1, bytes(33)]),
        (Inner, [1]),
        (Inner, [1, bytes(32), 1]),
        (Inner, [None, bytes(32)]),
        (Inner, None),
        (bool, 1),
        (tuple[int, ...], [0] * (MAX_ITEMS + 1)),
    ],
)
def test_a_value_of_another_shape_is_refused(kind, value):
    with pytest.raises(MalformedError):
        decode(kind, msgpack.packb(value))
