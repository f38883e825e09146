"""One sender's list, as far as this node holds it."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import filterfalse

import attrs

from qofab._base.codec import Digest
from qofab._base.ids import Ints, split_ids
from qofab._base.limits import BATCHES_AHEAD, BATCHES_IN_FLIGHT
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._kernel.signing import ECHO
from qofab.bcch._history import ListStore
from qofab.bcch._messages import NO_BATCH, OWN, RELAYED, Batch, EchoSet, Offer
from qofab.bcch._register import Register

OFFER_WINDOW = 2 * BATCHES_IN_FLIGHT
"""Offers and echoes are kept for so many labels beyond the end of a list."""


@attrs.define(eq=False)
class Candidate:
    """A batch that its sender has offered, and that has no certificate here yet."""

    offer: Offer
    digest: bytes
    numbers: Ints | None = None
    """Of its entries, if all were registered when it was echoed, until the next delivery."""
    arrived: float = 0.0

    @classmethod
    def of(cls, offer: Offer, now: float = 0.0) -> "Candidate":
        return cls(offer, offer.batch.digest(), arrived=now)

    def senders_set(self) -> EchoSet:
        batch = self.offer.batch
        echo = ECHO.pack(batch.sender, batch.label, self.digest)
        return EchoSet(batch.sender, echo, self.offer.signature)


class Unopened:
    """A sender's own entries that are delivered, but wait for envelopes to be opened.

    Opening is much slower than ordering. If a share were free again at delivery, any sender could
    put the blocks ever further behind the deliveries.
    """

    def __init__(self) -> None:
        self.count = 0
        self._cleared: float = math.inf
        """Without a part that opens envelopes, nothing ever waits."""
        self._batches: deque[tuple[int, int]] = deque()

    def add(self, height: int, count: int) -> None:
        if count and height > self._cleared:
            self._batches.append((height, count))
            self.count += count

    def clear(self, height: int) -> None:
        self._cleared = height
        while self._batches and self._batches[0][0] <= height:
            self.count -= self._batches.popleft()[1]


@attrs.define
class OpenBatch:
    """A certified batch with undelivered entries. Until all are delivered it counts in full."""

    numbers: Ints
    """Of the undelivered entries."""
    own_count: int
    size: int

    @classmethod
    def of(cls, batch: Batch, numbers: Ints) -> "OpenBatch":
        return cls(numbers, batch.origins.count(OWN), batch.size)


@attrs.frozen
class _StoredLane:
    first_open: int
    length: int
    entries: int
    tip: Digest


@attrs.frozen
class _Ban:
    evidence: tuple[bytes, ...]


class Lane:
    def __init__(self, journal: Journal, store: ListStore, sender: int) -> None:
        self._store = store
        self._journal = journal
        self._key = numbered(keys.LANE, sender)
        self.sender = sender
        self.length = 0
        """Batches with lower labels are certified and stored."""
        self._entries = 0
        self.tip = NO_BATCH
        self.echoed = 0
        """The label of the next batch to echo."""
        self.cut = 0
        """Batches with lower labels have gone into the order."""
        self.length_at_cut = 0
        self.heights: dict[int, int] = {}
        """For each coming label, the height that the sender had delivered before it could use it.

        A batch with that label cannot honestly hold an id that was delivered by that height.
        """
        self.banned = False
        self.last_size = 1024
        """The bytes in the last batch."""
        self.candidates: dict[int, Candidate] = {}
        self.open: dict[int, OpenBatch] = {}
        self.unopened = Unopened()

    @property
    def horizon(self) -> int:
        """From this label on, no batch is made, echoed or asked for until the cut moves."""
        return self.cut + BATCHES_AHEAD

    @property
    def last_echoed(self) -> bytes:
        """The digest that the next batch must name as the one before it."""
        if self.echoed == self.length:
            return self.tip
        return self.candidates[self.echoed - 1].digest

    @property
    def about_to_grow(self) -> bool:
        """Whether a batch is in flight, and none has been certified since the last cut."""
        return bool(self.candidates) and self.length == self.length_at_cut

    def load(self, register: Register) -> None:
        stored = self._journal.get(self._key, _StoredLane) or _StoredLane(0, 0, 0, NO_BATCH)
        self.length, self.tip, self._entries = stored.length, stored.tip, stored.entries
        self.banned = self._journal.get(numbered(keys.BAN, self.sender), _Ban) is not None
        for _, offer in self._journal.scan(numbered(keys.ECHO, self.sender), Offer):
            self.candidates[offer.batch.label] = Candidate.of(offer)
        self.echoed = self.length + len(self.candidates)
        for label in range(stored.first_open, self.length):
            batch = self._store.batch(self.sender, label)
            ids = split_ids(batch.ids)
            if ids := list(filterfalse(self._journal.heights(ids).__contains__, ids)):
                register.add(list(dict.fromkeys(ids)))
                self.open[label] = OpenBatch.of(batch, register.numbers_of(ids))

    def entries(self, cut: int) -> list[Ints]:
        """The undelivered entries of each batch between the last cut and this one."""
        return [self.open[label].numbers for label in range(self.cut, cut) if label in self.open]

    def candidate_ids(self) -> list[bytes]:
        return split_ids(b"".join([each.offer.batch.ids for each in self.candidates.values()]))

    def close_delivered(self, register: Register, height: int) -> None:
        for candidate in self.candidates.values():
            candidate.numbers = None
        for label, batch in list(self.open.items()):
            batch.numbers = batch.numbers[register.certified.take(batch.numbers)]
            if not len(batch.numbers):
                del self.open[label]
                self.unopened.add(height, batch.own_count)

    def share_used(self) -> tuple[int, int]:
        """The sender's own entries, and their bytes, in its open and its echoed batches."""
        count = sum(batch.own_count for batch in self.open.values())
        size = sum(batch.size for batch in self.open.values())
        for label in range(self.length, self.echoed):
            batch = self.candidates[label].offer.batch
            count += batch.origins.count(OWN)
            size += batch.size
        return count, size

    def entries_seen(self, next_batch: Batch) -> int:
        """The entries up to the end of `next_batch` that must be ids with a certificate."""
        echoed = [self.candidates[label].offer.batch for label in range(self.length, self.echoed)]
        return self._entries + sum(batch.origins.count(RELAYED) for batch in (*echoed, next_batch))

    def move_cut(self, cut: int, height: int) -> None:
        """Like every node, the sender takes this cut only once it has delivered `height`."""
        self.heights |= dict.fromkeys(
            range(max(self.horizon, self.length), cut + BATCHES_AHEAD), height
        )
        self.cut, self.length_at_cut = cut, self.length

    def record_echo(self) -> None:
        """Commit this node to the next candidate."""
        key = numbered(keys.ECHO, self.sender, self.echoed)
        self._journal.put(key, self.candidates[self.echoed].offer)
        self.echoed += 1

    def append(
        self, batch: Batch, digest: bytes, sets: Sequence[EchoSet], undelivered: Ints
    ) -> None:
        label = self.length
        self._store.put(batch, sets)
        if label < self.echoed:
            self._journal.delete(numbered(keys.ECHO, self.sender, label))
        self.candidates.pop(label, None)
        self.heights.pop(label, None)
        self._entries += len(batch.origins)
        self.last_size = batch.wire_size()
        if len(undelivered):
            self.open[label] = OpenBatch.of(batch, undelivered)
        self.length, self.tip, self.echoed = label + 1, digest, max(self.echoed, label + 1)
        first_open = next(iter(self.open), self.length)
        self._journal.put(self._key, _StoredLane(first_open, self.length, self._entries, self.tip))

    def ban(self, evidence: tuple[bytes, ...]) -> None:
        """Echo nothing more of an equivocator: each batch that it drops leaves bodies behind."""
        if not self.banned:
            self.banned = True
            self._journal.put(numbered(keys.BAN, self.sender), _Ban(evidence))
