"""A store's deliveries, each compared with the one that a correct node would have made."""

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain, groupby, repeat
from pathlib import Path
from tempfile import TemporaryDirectory

from qofab._base.ids import ids_of
from qofab._base.limits import AUDIT_IDS, MAX_ITEMS
from qofab._ledger.lineage import FOR_EVER
from qofab._ledger.sequencer import Sequencer
from qofab._proofs.header import next_digest
from qofab.audit._evidence import FindingError, reading
from qofab.events import Deliver, Persist
from qofab.storage import SqliteStore, Store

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


class Seen:
    """The ids that an audit has seen delivered, since the audited store's index is not trusted.

    The latest are in memory, and the rest in a temporary store that `stack` removes.
    """

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._recent: dict[bytes, int] = {}
        """Each id with the first height of the epoch that delivered it."""
        self._spilled_from: dict[int, int] = {}
        """For each of those first heights, where its ids begin in the temporary store."""
        self.window = FOR_EVER
        self._older: SqliteStore | None = None
        self._height = 0

    def add(self, ids: Sequence[bytes], height: int) -> None:
        start = self.window[bisect_right(self.window, height) - 1]
        self._recent.update(zip(ids, repeat(start)))
        if len(self._recent) >= AUDIT_IDS:
            self._spill()

    def unseen(self, lists: list[list[bytes]]) -> list[list[bytes]]:
        start, recent = self.window[0], self._recent
        lists = [[id for id in ids if recent.get(id, 0) < start] for ids in lists]
        if self._older and (old := self._older.heights(list(set(chain.from_iterable(lists))))):
            spilled = (place for first, place in self._spilled_from.items() if first >= start)
            least = next(spilled, self._height + 1)
            return [[id for id in ids if old.get(id, 0) < least] for ids in lists]
        return lists

    def _spill(self) -> None:
        if not self._older:
            folder = self._stack.enter_context(TemporaryDirectory(prefix="qofab-audit-"))
            self._older = self._stack.enter_context(SqliteStore(Path(folder, "ids")))
        epoch_of = self._recent.__getitem__
        for start, group in groupby(sorted(self._recent, key=epoch_of), epoch_of):
            ids = tuple(group)
            self._spilled_from.setdefault(start, self._height + 1)
            parts = tuple(ids[at : at + MAX_ITEMS] for at in range(0, len(ids), MAX_ITEMS))
            blanks = tuple(
                Deliver(height, (b"",) * len(part), (), b"")
                for height, part in enumerate(parts, self._height + 1)
            )
            self._older.write(Persist((), blanks, parts))
            self._height += len(parts)
        self._recent.clear()
