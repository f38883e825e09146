"""The rule "stream" as nodes run it.

`walk` takes the rule's steps. `few` gives it the relations between a few ids, in plain integers,
and `window` between many, with numpy.
"""

from collections.abc import Sequence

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
        self._pending: list[list[bytes]] | Table = lists
        self._owed = owed

    def step(self, entries: Sequence[Sequence[bytes]]) -> tuple[list[bytes], list[int]]:
        n, f, pending = self._n, self._f, self._pending
        if isinstance(pending, Table):
            return self._step_many(pending, entries)
        lists = [[*old, *new] for old, new in zip(pending, entries, strict=True)]
        longest = max(lists, key=len)
        if not self._owed and lists.count(longest) >= n - f:
            # With n - f lists alike, their ids rank in that order, each blocked only by those
            # before it, and any other id is in too few lists to matter.
            delivered = list(dict.fromkeys(longest))
            set_ends = list(range(1, len(delivered) + 1))
            lists = [[] if ids == longest else [*dict.fromkeys(ids)] for ids in lists]
        elif sum(map(len, lists)) <= FEW_ENTRIES * (1 + n / 20):
            lists = [ids if len(set(ids)) == len(ids) else [*dict.fromkeys(ids)] for ids in lists]
            delivered, set_ends, owed = order_few(n, f, self._kappa, lists, self._owed)
            self._owed = sorted(owed)
        else:
            return self._step_many(Table(pending), entries)
        if delivered and any(lists):
            gone = set(delivered)
            lists = [
                [] if gone.issuperset(ids) else [id_ for id_ in ids if id_ not in gone]
                for ids in lists
            ]
        self._pending = lists
        return delivered, set_ends

    def _step_many(
        self, table: Table, entries: Sequence[Sequence[bytes]]
    ) -> tuple[list[bytes], list[int]]:
        table.extend(entries)
        delivered, set_ends, owed = order_many(
            self._n, self._f, self._kappa, table, table.numbers_of(self._owed)
        )
        table.remove(delivered)
        self._owed = sorted(table.ids_of(owed))
        # A backlog stays numbered from step to step, until most of the numbers are spent.
        self._pending = table if 2 * table.removed < len(table.ids) else table.lists()
        return table.ids_of(delivered), set_ends

    def lists(self) -> list[list[bytes]]:
        return self._pending.lists() if isinstance(self._pending, Table) else self._pending

    def owed(self) -> list[bytes]:
        return self._owed
