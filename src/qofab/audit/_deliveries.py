"""A store's deliveries, each compared with the one that a correct node would have made."""

from collections.abc import Sequence

from qofab._base.ids import ids_of
from qofab._chain.sequencer import Sequencer
from qofab.audit._evidence import FindingError, reading
from qofab.events import Deliver
from qofab.storage import Store

(_EMPTY_ID,) = ids_of([b""])


class Deliveries:
    def __init__(self, store: Store, sequencer: Sequencer) -> None:
        self._stored = store.deliveries(1)
        self._sequencer = sequencer
        self.payloads = 0

    def read(self) -> Deliver | None:
        """The next one, unchecked."""
        with reading("delivery", "the delivery"):
            return next(self._stored, None)

    def match(self) -> Deliver | None:
        """The next one, if there is any. It must be the one that the sequencer makes next."""
        if (stored := self.read()) is None:
            return None
        if problem := self._compare(stored, self._sequencer.next_ids()):
            raise FindingError("delivery", f"the delivery {problem}")
        self.payloads += len(stored.payloads)
        return stored

    def _compare(self, stored: Deliver, ids: Sequence[bytes]) -> str | None:
        if stored.height != self._sequencer.height + 1:
            return f"is replaced by that of height {stored.height}"
        found = ids_of(stored.payloads)
        for index, (id, due) in enumerate(zip(found, ids, strict=False)):
            if id != due:
                return f"has the id {id.hex()} at index {index}, where the order has {due.hex()}"
        if len(found) > len(ids):
            return f"has {len(found)} payloads, where the order has {len(ids)}"
        # Where a delivery ends depends on the bodies after it only through their being empty.
        rest = [b"" if id == _EMPTY_ID else b"?" for id in ids[len(found) :]]
        correct = self._sequencer.next_delivery([*stored.payloads, *rest])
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
