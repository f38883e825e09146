"""From decisions to deliveries: cut the lists, run the rule, fetch the bodies, deliver."""

import attrs

from qofab._base.codec import Digest
from qofab._base.ids import split_ids
from qofab._base.limits import MAX_ITEMS
from qofab._chain.deliveries import GENESIS, next_delivery
from qofab._kernel.context import Context
from qofab.ordering._cuts import next_cut
from qofab.ordering._ports import Consensus, Lists
from qofab.ordering._rules import make_rule

LEDGER_KEY = b"s/ledger"


@attrs.frozen
class StoredLedger:
    round: int
    cut: tuple[int, ...]
    fruitful_cut: tuple[int, ...]
    height: int
    digest: Digest
    open_set: int
    pending: tuple[bytes, ...]
    owed: bytes
    ordered: bytes
    ends: bytes
    """For each ordered id, 1 if a fair set ends after it, else 0."""


class Ledger:
    def __init__(self, context: Context, lists: Lists, consensus: Consensus) -> None:
        self._context = context
        self._lists = lists
        self._consensus = consensus
        cluster = context.cluster
        self.rule = make_rule(cluster.n, cluster.f, cluster.kappa, cluster.rule)
        self.round = 0
        """The last round whose cut has gone through the rule."""
        self.cut: tuple[int, ...] = (0,) * cluster.n
        self.fruitful_cut = self.cut
        """The last cut that ordered something."""
        self.height = 0
        self.open_set = 0
        """Payloads delivered since a fair set last ended."""
        self._digest = GENESIS
        self._next_cut: tuple[int, ...] | None = None
        self._ordered: list[bytes] = []
        self._ends: list[int] = []
        context.starters.append(self._load)

    @property
    def is_current(self) -> bool:
        """Whether all that is decided is delivered."""
        return self.round == self._consensus.round - 1 and not self._ordered

    def advance(self) -> bool:
        moved = False
        while not self.is_current and (self._deliver() if self._ordered else self._order()):
            moved = True
        if moved:
            self._save()
        return moved

    def _order(self) -> bool:
        if self._next_cut is None:
            value = self._consensus.value(self.round + 1)
            self._next_cut = next_cut(self._context.cluster, self.cut, value)
        entries = self._lists.take(self._next_cut, self.height)
        if entries is None:
            return False
        self._ordered, self._ends = self.rule.step(entries)
        self.round, self.cut, self._next_cut = self.round + 1, self._next_cut, None
        if self._ordered:
            self.fruitful_cut = self.cut
        return True

    def _deliver(self) -> bool:
        ids = self._ordered[:MAX_ITEMS]
        bodies = self._lists.bodies(ids)
        if bodies is None:
            return False
        delivery = next_delivery(self.height, self._digest, ids, bodies, self._ends)
        count = len(delivery.payloads)
        self.height, self._digest = delivery.height, delivery.digest
        self.open_set = (
            count - delivery.set_ends[-1] if delivery.set_ends else self.open_set + count
        )
        self._ordered = self._ordered[count:]
        self._ends = [end - count for end in self._ends[len(delivery.set_ends) :]]
        self._context.journal.deliver(delivery, tuple(ids[:count]))
        self._lists.release(ids[:count])
        self._context.emit(delivery)
        return True

    def _save(self) -> None:
        ends = bytearray(len(self._ordered))
        for end in self._ends:
            ends[end - 1] = 1
        stored = StoredLedger(
            self.round,
            self.cut,
            self.fruitful_cut,
            self.height,
            self._digest,
            self.open_set,
            tuple(map(b"".join, self.rule.lists())),
            b"".join(self.rule.owed()),
            b"".join(self._ordered),
            bytes(ends),
        )
        self._context.journal.put(LEDGER_KEY, stored)

    def _load(self) -> None:
        if stored := self._context.journal.get(LEDGER_KEY, StoredLedger):
            cluster = self._context.cluster
            pending, owed = list(map(split_ids, stored.pending)), split_ids(stored.owed)
            self.rule = make_rule(cluster.n, cluster.f, cluster.kappa, cluster.rule, pending, owed)
            self.round, self.cut, self.fruitful_cut = stored.round, stored.cut, stored.fruitful_cut
            self.height, self._digest, self.open_set = stored.height, stored.digest, stored.open_set
            self._ordered = split_ids(stored.ordered)
            self._ends = [count for count, is_end in enumerate(stored.ends, 1) if is_end]
            self._lists.resume(self.cut)
