"""The ledger's step, with no store around it. Every replica, and the audit, run this code."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate

import attrs

from qofab._base.codec import Digest
from qofab._base.ids import Numbered, split_ids
from qofab._base.limits import DELIVERY_BYTES, MAX_ITEMS
from qofab._proofs.header import next_digest
from qofab.cluster import Cluster
from qofab.events import Deliver
from qofab.ordering._orderer import make_rule

GENESIS = bytes(32)


@attrs.frozen
class StoredLedger:
    round: int
    cut: tuple[int, ...]
    productive_cut: tuple[int, ...]
    height: int
    digest: Digest
    open_set: int
    pending: tuple[bytes, ...]
    owed: bytes
    ordered: bytes
    ends: bytes
    """For each ordered id, 1 if a fair set ends after it, else 0."""

    @classmethod
    def at(cls, n: int, round: int = 0, height: int = 0, digest: bytes = GENESIS) -> "StoredLedger":
        """With n empty lists, and nothing pending."""
        return cls(round, (0,) * n, (0,) * n, height, digest, 0, (b"",) * n, b"", b"", b"")


class Sequencer:
    """Runs the rule on one cut after another, and divides each result into deliveries."""

    def __init__(self, cluster: Cluster, stored: StoredLedger | None = None) -> None:
        stored = stored or StoredLedger.at(cluster.n)
        pending, owed = list(map(split_ids, stored.pending)), split_ids(stored.owed)
        self.rule = make_rule(cluster.n, cluster.f, cluster.kappa, cluster.rule, pending, owed)
        self.round, self.cut = stored.round, stored.cut
        """The last round that has gone through the rule, and its cut."""
        self.productive_cut = stored.productive_cut
        """The last cut that ordered something."""
        self.height, self.digest = stored.height, stored.digest
        self.open_set = stored.open_set
        """Payloads delivered since a fair set last ended."""
        self.ordered = split_ids(stored.ordered)
        """The ids that the last round ordered and that are not delivered yet."""
        self._ends = [count for count, is_end in enumerate(stored.ends, 1) if is_end]

    def order(self, cut: tuple[int, ...], entries: Numbered) -> None:
        """Take the next round's cut, once all that the last one ordered is delivered."""
        self.ordered, self._ends = self.rule.step(entries)
        self.round, self.cut = self.round + 1, cut
        if self.ordered:
            self.productive_cut = cut

    def next_ids(self) -> list[bytes]:
        """The most that the next delivery can hold."""
        return self.ordered[:MAX_ITEMS]

    def next_delivery(self, bodies: Sequence[bytes]) -> Deliver:
        """The delivery that the bodies of `next_ids` make: the first of them, up to a size."""
        count, height = len(bodies), self.height + 1
        if sum(map(len, bodies)) > DELIVERY_BYTES:
            count = bisect_left(list(accumulate(map(len, bodies))), DELIVERY_BYTES) + 1
        ids, ends = b"".join(self.ordered[:count]), self._ends[: bisect_right(self._ends, count)]
        digest = next_digest(self.digest, height, ids, ends)
        return Deliver(height, tuple(bodies[:count]), tuple(ends), digest)

    def deliver(self, delivery: Deliver) -> tuple[bytes, ...]:
        """Move past the result of `next_delivery`. Returns its ids."""
        count, ends = len(delivery.payloads), delivery.set_ends
        self.height, self.digest = delivery.height, delivery.digest
        self.open_set = count - ends[-1] if ends else self.open_set + count
        ids, self.ordered = self.ordered[:count], self.ordered[count:]
        self._ends = [end - count for end in self._ends[len(ends) :]]
        return tuple(ids)

    def stored(self) -> StoredLedger:
        ends = bytearray(len(self.ordered))
        for end in self._ends:
            ends[end - 1] = 1
        return StoredLedger(
            *(self.round, self.cut, self.productive_cut, self.height, self.digest, self.open_set),
            tuple(map(b"".join, self.rule.lists())),
            *(b"".join(self.rule.owed()), b"".join(self.ordered), bytes(ends)),
        )
