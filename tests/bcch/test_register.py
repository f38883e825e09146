"""The register's guesses save time, and never change an answer."""

from random import Random

import pytest

from qofab._base.ids import id_array
from qofab.bcch._register import UNKNOWN, Register


@pytest.mark.parametrize("seed", range(6))
def test_ids_made_to_look_alike_keep_numbers_of_their_own(seed):
    random, register, known = Random(seed), Register(), {}
    # Many share their first bytes, or differ in one byte alone. One is all zeros.
    ids = [bytes(32), *(random.randbytes(32) for _ in range(300))]
    ids += [
        ids[1][:place] + bytes([byte]) + ids[1][place + 1 :]
        for place in range(32)
        for byte in b"xy"
    ]
    ids += [bytes(8) + random.randbytes(24) for _ in range(100)]
    ids = list(dict.fromkeys(ids))
    for _ in range(60):
        added = random.sample(ids, random.choice([0, 1, 10, 150]))
        for id, number in zip(added, register.add(added).tolist(), strict=True):
            assert known.setdefault(id, number) == number != UNKNOWN
        assert len(set(known.values())) == len(known)
        register.listed[list(known.values())] = True

        removed = random.sample(list(known), random.randint(0, len(known)))
        register.remove(removed)
        assert not any(register.listed[known.pop(id)] for id in removed)

        asked = random.choices(ids, k=random.choice([3, 400]))
        numbers = register.find(id_array(b"".join(asked)))
        assert numbers.tolist() == [known.get(id, UNKNOWN) for id in asked]
        held = [id for id in asked if id in known]
        assert register.ids_of(numbers[numbers != UNKNOWN]) == held
        assert register.joined(numbers[numbers != UNKNOWN]) == b"".join(held)


def test_numbers_are_used_again():
    random, register = Random(0), Register()
    for _ in range(200):
        ids = [random.randbytes(32) for _ in range(50)]
        assert register.add(ids).max() < 500
        register.remove(ids)
