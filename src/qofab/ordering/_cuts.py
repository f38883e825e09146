"""Signed vector clocks, the value that a round decides, and the cut that follows from it.

In a cluster with timestamps, each vector clock has one more counter at its end: the signer's time
in Unix milliseconds. It is signed, checked and cut like the others.
"""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha256

import attrs

from qofab._base.codec import MalformedError, Signature, decode, encode
from qofab._base.limits import SUCCESSOR_BYTES, clocks_limit
from qofab._kernel.mandate import Mandate
from qofab._kernel.signing import Statement, verify
from qofab._kernel.wire import message
from qofab.cluster import Cluster
from qofab.errors import UsageError
from qofab.events import Decide


def clock_width(cluster: Cluster) -> int:
    return cluster.n + cluster.timestamps


def status_statement(round: int, clock: Sequence[int]) -> Statement:
    return Statement(b"status", (round,), sha256(encode(clock)).digest())


@message(12)
@attrs.frozen
class Status:
    """How many batches of each list the sender held when it started `round`."""

    round: int
    clock: tuple[int, ...]
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return status_statement(self.round, self.clock)


@attrs.frozen
class Row:
    signer: int
    clock: tuple[int, ...]
    signature: Signature


@attrs.frozen
class Matrix:
    """The value of a round."""

    rows: tuple[Row, ...]


@attrs.frozen
class Motion:
    """The value of a round that may also end the epoch. With no mandate it is a `Matrix`."""

    rows: tuple[Row, ...]
    mandate: Mandate | None


_PAIR = encode((0, 0))[:1]


def write_value(rows: Sequence[Row], mandate: Mandate | None) -> bytes:
    return encode(Motion(tuple(rows), mandate) if mandate else Matrix(tuple(rows)))


@lru_cache(maxsize=2)
def read_value(value: bytes) -> Motion:
    """A node reads a round's value to check it, to start the next round, and to take the cut."""
    if not value.startswith(_PAIR):
        return Motion(decode(Matrix, value).rows, None)
    if (motion := decode(Motion, value)).mandate is None:
        raise MalformedError
    return motion


def is_valid_proposal(cluster: Cluster, round: int, value: bytes) -> bool:
    """The validity predicate: `value` holds vector clocks that n - f nodes signed for `round`."""
    for_mandate = SUCCESSOR_BYTES + 80 * cluster.n if value.startswith(_PAIR) else 0
    if len(value) > clocks_limit(cluster.n) + for_mandate:
        return False
    try:
        motion = read_value(bytes(value))
    except MalformedError:
        return False
    if motion.mandate and not motion.mandate.holds(cluster):
        return False
    rows = motion.rows
    return cluster.n - cluster.f <= len({row.signer for row in rows}) == len(rows) and all(
        len(row.clock) == clock_width(cluster)
        and verify(cluster, status_statement(round, row.clock), row.signer, row.signature)
        for row in rows
    )


def check_decision(cluster: Cluster, decide: Decide) -> None:
    round, value = decide.round, decide.value
    typed = type(round) is int and 0 <= round < 2**64 and type(value) is bytes
    if not (typed and is_valid_proposal(cluster, round, value)):
        raise UsageError(
            f"the host's consensus decided a value for round {round!r} "
            "that fails the validity predicate"
        )


def next_cut(cluster: Cluster, before: Sequence[int], value: bytes) -> tuple[int, ...]:
    """For each list, the length that more than f nodes reached: a correct one can serve it."""
    return tuple(map(max, before, _reached(cluster, value)[: cluster.n]))


def next_time(cluster: Cluster, before: int, value: bytes) -> int:
    """Of at least 2f + 1 rows, more than f are no later than the one chosen, and more than f no
    earlier. So it lies between the clocks of two correct nodes.
    """
    return max(before, _reached(cluster, value)[cluster.n])


def _reached(cluster: Cluster, value: bytes) -> list[int]:
    """The (f + 1)-th largest of each counter."""
    columns = zip(*(row.clock for row in read_value(value).rows), strict=True)
    return [sorted(column)[-cluster.f - 1] for column in columns]
