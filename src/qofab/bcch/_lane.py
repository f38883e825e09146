"""One sender's list, as far as this node holds it."""

from itertools import filterfalse

import attrs

from qofab._base.codec import Digest
from qofab._base.ids import Ints, split_ids
from qofab._base.limits import BATCHES_AHEAD
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._kernel.signing import Statement
from qofab.bcch._backlog import Backlog
from qofab.bcch._messages import NO_BATCH, OWN, RELAYED, Batch, Offer, Proof
from qofab.bcch._register import Register


def proof_key(sender: int, label: int, epoch: int = 0) -> bytes:
    if epoch:
        return numbered(keys.LATER_BATCH, epoch, sender, label)
    return numbered(keys.BATCH, sender, label)


@attrs.define
class Candidate:
    """A batch that its sender has signed, and that has no certificate here yet."""

    offer: Offer
    statement: Statement

    @classmethod
    def of(cls, offer: Offer) -> "Candidate":
        return cls(offer, offer.batch.statement())


@attrs.define
class OpenBatch:
    """A certified batch with undelivered entries. Until all are delivered it counts in full."""

    numbers: Ints
    """Of the undelivered entries."""
    own_count: int
    size: int

    @classmethod
    def of(cls, batch: Batch, numbers: Ints) -> "OpenBatch":
        return cls(numbers, batch.marks.count(OWN), batch.size)


@attrs.frozen
class _Stored:
    first_open: int
    length: int
    entries: int
    tip: Digest
    banned: bool
    """Not read: stores of format 1 also set it for faults that had no evidence."""


@attrs.frozen
class _Ban:
    evidence: tuple[bytes, ...]


class Lane:
    def __init__(self, journal: Journal, sender: int, epoch: int = 0) -> None:
        self._epoch = epoch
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
        """The bytes in the proof of the last batch."""
        self.candidates: dict[int, Candidate] = {}
        self.open: dict[int, OpenBatch] = {}
        self.backlog = Backlog()

    @property
    def horizon(self) -> int:
        """No batch with this label or a later one is made, echoed or kept until the cut moves."""
        return self.cut + BATCHES_AHEAD

    @property
    def last_echoed(self) -> bytes:
        """The digest that the next batch must name as the one before it."""
        if self.echoed == self.length:
            return self.tip
        return self.candidates[self.echoed - 1].statement.digest

    @property
    def about_to_grow(self) -> bool:
        """Whether a batch is in flight, and none has been certified since the last cut."""
        return bool(self.candidates) and self.length == self.length_at_cut

    def load(self, register: Register) -> None:
        stored = self._journal.get(self._key, _Stored) or _Stored(0, 0, 0, NO_BATCH, False)
        self.length, self.tip, self._entries = stored.length, stored.tip, stored.entries
        self.banned = self._journal.get(numbered(keys.BAN, self.sender), _Ban) is not None
        for _, offer in self._journal.scan(numbered(keys.ECHO, self.sender), Offer):
            self.candidates[offer.batch.label] = Candidate.of(offer)
        self.echoed = self.length + len(self.candidates)
        for label in range(stored.first_open, self.length):
            batch = self.proof(label).batch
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
        for label, batch in list(self.open.items()):
            batch.numbers = batch.numbers[register.certified.take(batch.numbers)]
            if not len(batch.numbers):
                del self.open[label]
                self.backlog.add(height, batch.own_count)

    def proof(self, label: int) -> Proof:
        return self._journal.require(proof_key(self.sender, label, self._epoch), Proof)

    def share_used(self) -> tuple[int, int]:
        """The sender's own entries, and their bytes, in its open and its echoed batches."""
        count = sum(batch.own_count for batch in self.open.values())
        size = sum(batch.size for batch in self.open.values())
        for label in range(self.length, self.echoed):
            batch = self.candidates[label].offer.batch
            count += batch.marks.count(OWN)
            size += batch.size
        return count, size

    def entries_seen(self, next_batch: Batch) -> int:
        """The entries up to the end of `next_batch` that must be ids with a certificate."""
        echoed = [self.candidates[label].offer.batch for label in range(self.length, self.echoed)]
        return self._entries + sum(batch.marks.count(RELAYED) for batch in (*echoed, next_batch))

    def move_cut(self, cut: int, height: int) -> None:
        """Like every node, the sender takes this cut only once it has delivered `height`."""
        self.heights |= dict.fromkeys(range(self.horizon, cut + BATCHES_AHEAD), height)
        self.cut, self.length_at_cut = cut, self.length

    def record_echo(self) -> None:
        """Commit this node to the next candidate."""
        key = numbered(keys.ECHO, self.sender, self.echoed)
        self._journal.put(key, self.candidates[self.echoed].offer)
        self.echoed += 1

    def append(self, proof: Proof, digest: bytes, undelivered: Ints) -> None:
        label = self.length
        self._journal.put(proof_key(self.sender, label, self._epoch), proof)
        if label < self.echoed:
            self._journal.delete(numbered(keys.ECHO, self.sender, label))
        self.candidates.pop(label, None)
        self.heights.pop(label, None)
        self._entries += len(proof.batch.marks)
        self.last_size = proof.size()
        if len(undelivered):
            self.open[label] = OpenBatch.of(proof.batch, undelivered)
        self.length, self.tip, self.echoed = label + 1, digest, max(self.echoed, label + 1)
        self._save()

    def ban(self, evidence: tuple[bytes, ...]) -> None:
        """Echo nothing more of an equivocator: each batch that it drops leaves bodies behind."""
        if not self.banned:
            self.banned = True
            self._journal.put(numbered(keys.BAN, self.sender), _Ban(evidence))
            self._save()

    def _save(self) -> None:
        first_open = next(iter(self.open), self.length)
        self._journal.put(
            self._key, _Stored(first_open, self.length, self._entries, self.tip, self.banned)
        )
