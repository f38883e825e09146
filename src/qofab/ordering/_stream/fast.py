"""The rule "stream" as nodes run it.

`walk` takes the rule's steps. `few` gives it the relations between a few ids, in plain integers,
and `window` between many, with numpy. `contested` spares it the ids whose order is not in doubt.
"""

from qofab._base.ids import Numbered
from qofab.ordering._stream.few import order_few
from qofab.ordering._stream.window import order_many
from qofab.ordering._table import Table

FEW_ENTRIES = 400
"""Up to about this many entries in all lists, more for a large n, Python is faster than numpy."""


class StreamRule:
    def __init__(
        self, n: int, f: int, kappa: int, lists: list[list[bytes]], owed: list[bytes]
    ) -> None:
        self._n, self._f, self._kappa = n, f, kappa
        self._pending: list[list[bytes]] | Numbered = lists
        self._owed = owed

    def step(self, entries: Numbered) -> tuple[list[bytes], list[int]]:
        n, f, pending = self._n, self._f, self._pending
        held = pending.lists if isinstance(pending, Numbered) else pending
        if sum(map(len, [*held, *entries.lists])) > FEW_ENTRIES * (1 + n / 20):
            return self._step_many(entries)
        lists = [old + new for old, new in zip(self.lists(), entries.spelt(), strict=True)]
        longest = max(lists, key=len)
        if not self._owed and lists.count(longest) >= n - f:
            # With n - f lists alike, their ids rank in that order, each blocked only by those
            # before it, and any other id is in too few lists to matter.
            delivered = list(dict.fromkeys(longest))
            set_ends = list(range(1, len(delivered) + 1))
            lists = [[] if ids == longest else [*dict.fromkeys(ids)] for ids in lists]
        else:
            lists = [ids if len(set(ids)) == len(ids) else [*dict.fromkeys(ids)] for ids in lists]
            delivered, set_ends, owed = order_few(n, f, self._kappa, lists, self._owed)
            self._owed = sorted(owed)
        if delivered and any(lists):
            gone = set(delivered)
            lists = [
                [] if gone.issuperset(ids) else [id_ for id_ in ids if id_ not in gone]
                for ids in lists
            ]
        self._pending = lists
        return delivered, set_ends

    def _step_many(self, entries: Numbered) -> tuple[list[bytes], list[int]]:
        pending = self._pending
        table = Table(pending if isinstance(pending, Numbered) else Numbered.of(pending), entries)
        delivered, set_ends, owed = order_many(
            self._n, self._f, self._kappa, table, table.numbers_of(self._owed)
        )
        self._pending, self._owed = table.without(delivered), sorted(table.ids_of(owed))
        return table.ids_of(delivered), set_ends

    def lists(self) -> list[list[bytes]]:
        return self._pending.spelt() if isinstance(self._pending, Numbered) else self._pending

    def owed(self) -> list[bytes]:
        return self._owed
