"""A store's deliveries, each compared with the one that a correct node would have made."""

from collections.abc import Sequence

from qofab._base.ids import ids_of
from qofab._ledger.sequencer import Sequencer
from qofab._proofs.header import next_digest
from qofab.audit._evidence import FindingError, reading
from qofab.events import Deliver
from qofab.storage import Store

(_EMPTY_ID,) = ids_of([b""])


class Deliveries:
    def __init__(self, store: Store, start: int) -> None:
        self._stored = store.deliveries(start)
        self._next: Deliver | None = None
        self.payloads = 0

    def peek(self) -> Deliver | None:
        """The next one, unchecked."""
        with reading("delivery", "the delivery"):
            self._next = self._next or next(self._stored, None)
        return self._next

    def match(self, sequencer: Sequencer) -> Deliver | None:
        """The next one, if there is any. It must be the one that the sequencer makes next."""
        if (stored := self.peek()) is None:
            return None
        if problem := self._compare(sequencer, stored, sequencer.next_ids()):
            raise FindingError("delivery", f"the delivery {problem}")
        self.payloads += len(stored.payloads)
        self._next = None
        return stored

    def follow(self, height: int, digest: bytes) -> tuple[Deliver, list[bytes]] | None:
        """The next one and its ids, if there is any. Only its place in the chain is checked."""
        if (stored := self.peek()) is None:
            return None
        ids = ids_of(stored.payloads)
        due = height + 1, next_digest(digest, height + 1, b"".join(ids), stored.set_ends)
        if (stored.height, stored.digest) != due:
            problem = f"the delivery of height {height + 1} does not follow from the one before"
            raise FindingError("delivery", problem)
        self._next = None
        return stored, ids

    @staticmethod
    def _compare(sequencer: Sequencer, stored: Deliver, ids: Sequence[bytes]) -> str | None:
        if stored.height != sequencer.height + 1:
            return f"is replaced by that of height {stored.height}"
        found = ids_of(stored.payloads)
        for index, (id, due) in enumerate(zip(found, ids, strict=False)):
            if id != due:
                return f"has the id {id.hex()} at index {index}, where the order has {due.hex()}"
        if len(found) > len(ids):
            return f"has {len(found)} payloads, where the order has {len(ids)}"
        # Where a delivery ends depends on the bodies after it only through their being empty.
        rest = [b"" if id == _EMPTY_ID else b"?" for id in ids[len(found) :]]
        correct = sequencer.next_delivery([*stored.payloads, *rest])
        if len(found) < len(correct.payloads):
            return f"lacks the id {ids[len(found)].hex()} at index {len(found)}"
        if len(found) > len(correct.payloads):
            return f"goes on after index {len(correct.payloads) - 1}, where it is full"
        if stored.set_ends != correct.set_ends:
            end = min(set(stored.set_ends) ^ set(correct.set_ends), default=None)
            return "has other set ends than the order" + (f", first at {end}" if end else "")
        if stored.digest != correct.digest:
            return f"has the wrong digest: the order gives {correct.digest.hex()}"
        return None
