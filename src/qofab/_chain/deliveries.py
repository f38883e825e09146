"""How the ids that a round ordered become deliveries. Every replica, and the audit, must agree."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from hashlib import sha256
from itertools import accumulate

from qofab._base.codec import encode
from qofab._base.limits import DELIVERY_BYTES
from qofab.events import Deliver

GENESIS = bytes(32)


def next_delivery(
    height: int, digest: bytes, ids: Sequence[bytes], bodies: Sequence[bytes], ends: Sequence[int]
) -> Deliver:
    """The delivery after the one with this height and digest: the first `bodies`, up to a size."""
    count = len(bodies)
    if sum(map(len, bodies)) > DELIVERY_BYTES:
        count = bisect_left(list(accumulate(map(len, bodies))), DELIVERY_BYTES) + 1
    set_ends = tuple(ends[: bisect_right(ends, count)])
    chained = next_digest(digest, height + 1, b"".join(ids[:count]), set_ends)
    return Deliver(height + 1, tuple(bodies[:count]), set_ends, chained)


def next_digest(before: bytes, height: int, ids: bytes, set_ends: Sequence[int]) -> bytes:
    return sha256(encode((before, height, ids, set_ends))).digest()
