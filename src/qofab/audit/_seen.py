"""The ids that an audit has seen delivered. The audited store's own index is not to be trusted."""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain, filterfalse
from pathlib import Path
from tempfile import TemporaryDirectory

from qofab._base.limits import AUDIT_IDS, MAX_ITEMS
from qofab.events import Deliver, Persist
from qofab.storage import SqliteStore


class Seen:
    """Keeps the latest ids in memory, and the rest in a temporary store that `stack` removes."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._recent: set[bytes] = set()
        self._older: SqliteStore | None = None
        self._height = 0

    def add(self, ids: Sequence[bytes]) -> None:
        self._recent.update(ids)
        if len(self._recent) >= AUDIT_IDS:
            self._spill()

    def unseen(self, lists: list[list[bytes]]) -> list[list[bytes]]:
        lists = [list(filterfalse(self._recent.__contains__, ids)) for ids in lists]
        if self._older and (old := self._older.heights(list(set(chain.from_iterable(lists))))):
            return [list(filterfalse(old.__contains__, ids)) for ids in lists]
        return lists

    def _spill(self) -> None:
        if not self._older:
            folder = self._stack.enter_context(TemporaryDirectory(prefix="qofab-audit-"))
            self._older = self._stack.enter_context(SqliteStore(Path(folder, "ids")))
        ids = tuple(self._recent)
        parts = tuple(ids[start : start + MAX_ITEMS] for start in range(0, len(ids), MAX_ITEMS))
        blanks = tuple(
            Deliver(height, (b"",) * len(part), (), b"")
            for height, part in enumerate(parts, self._height + 1)
        )
        self._older.write(Persist((), blanks, parts))
        self._height += len(parts)
        self._recent.clear()
