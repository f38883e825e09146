"""The ids that an audit has seen delivered. The audited store's own index is not to be trusted."""

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain, groupby, repeat
from pathlib import Path
from tempfile import TemporaryDirectory

from qofab._base.limits import AUDIT_IDS, MAX_ITEMS
from qofab._ledger.lineage import FOR_EVER
from qofab.events import Deliver, Persist
from qofab.storage import SqliteStore


class Seen:
    """Keeps the latest ids in memory, and the rest in a temporary store that `stack` removes."""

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
