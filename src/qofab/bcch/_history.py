"""The certified batches of one epoch in the store, and the sets of echoes that prove them."""

from collections.abc import Sequence
from itertools import count

import attrs

from qofab._base.limits import PIECE_BYTES
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._kernel.signing import Certificate
from qofab.bcch._messages import Batch, EchoSet, Proof

_REMEMBERED = 4096


@attrs.frozen
class StoredBatch:
    batch: Batch
    sets: tuple[int, ...]
    """The serial numbers of its sets of echoes. With none, a later batch proves this one."""


@attrs.frozen
class OldBatch:
    """How stores of formats 1 and 2 hold a batch. Each of its votes is a set of one echo."""

    batch: Batch
    certificate: Certificate

    def proof(self) -> Proof:
        echo = self.batch.echo()
        sets = [EchoSet(vote.signer, echo, vote.signature) for vote in self.certificate]
        return Proof((self.batch,), tuple(sets))


class ListStore:
    """One set proves many batches, and is stored once."""

    def __init__(self, journal: Journal, epoch: int) -> None:
        self._journal = journal
        self._epoch = epoch
        self._last_serial = 0
        self._serials: dict[bytes, int] = {}
        """Of the sets that were stored lately, by their signatures."""

    def keys_of(self, sender: int, label: int) -> tuple[bytes, bytes]:
        """Where the batch is stored as a `StoredBatch`, or else as an `OldBatch`."""
        old = numbered(keys.OLD_LATER_BATCH, self._epoch) if self._epoch else keys.OLD_BATCH
        return numbered(keys.LIST, self._epoch, sender, label), numbered(old, sender, label)

    def put(self, batch: Batch, sets: Sequence[EchoSet]) -> None:
        serials = [self._serials.get(each.signature) or self._put_set(each) for each in sets]
        key = numbered(keys.LIST, self._epoch, batch.sender, batch.label)
        self._journal.put(key, StoredBatch(batch, tuple(serials)))

    def batch(self, sender: int, label: int) -> Batch:
        return self._record(sender, label).batch

    def proof(self, sender: int, start: int, stop: int = 0) -> Proof:
        """The batches from `start` on, as far towards `stop` as one piece goes.

        It ends with a batch that has its own sets, even if the first such lies beyond `stop`.
        """
        batches: list[Batch] = []
        size, length, last = 0, 0, None
        for label in count(start):
            if last and (label >= stop or size >= PIECE_BYTES):
                break
            record = self._record(sender, label)
            batches.append(record.batch)
            size += record.batch.wire_size()
            if isinstance(record, OldBatch) or record.sets:
                length, last = len(batches), record
        assert last
        sets = last.proof().sets if isinstance(last, OldBatch) else map(self._set, last.sets)
        return Proof(tuple(batches[:length]), tuple(sets))

    def _record(self, sender: int, label: int) -> StoredBatch | OldBatch:
        key, old_key = self.keys_of(sender, label)
        journal = self._journal
        found = journal.get(key, StoredBatch) or journal.get(old_key, OldBatch)
        return found or journal.require(key, StoredBatch)

    def _set(self, serial: int) -> EchoSet:
        return self._journal.require(numbered(keys.ECHO_SET, self._epoch, serial), EchoSet)

    def _put_set(self, echo_set: EchoSet) -> int:
        serial = (self._last_serial or self._journal.get(keys.ECHO_SETS, int) or 0) + 1
        self._journal.put(keys.ECHO_SETS, serial)
        self._journal.put(numbered(keys.ECHO_SET, self._epoch, serial), echo_set)
        if len(self._serials) >= _REMEMBERED:
            self._serials.clear()
        self._serials[echo_set.signature] = self._last_serial = serial
        return serial
