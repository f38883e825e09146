"""Where this node stands in the chain of epochs, and what it stores to begin the next."""

from collections.abc import Callable
from typing import NamedTuple

import attrs

from qofab._base.limits import LEAVER_GENERATIONS
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.migration import open_store
from qofab._kernel.owner import claim
from qofab._ledger import lineage
from qofab._ledger.chain import Chain
from qofab._ledger.lineage import Span, window_of
from qofab._ledger.sequencer import StoredLedger
from qofab._proofs.closing import Closing
from qofab.cluster import Cluster, Member, NodeKey


@attrs.frozen
class _PlaceRecord:
    entered: int = 0
    left_by: int = 0
    max_frame: int = 0


class Leaver(NamedTuple):
    member: Member
    cluster: Cluster
    """The last that it was a member of."""
    last: Closing
    """The certificate that removed it."""


class Place:
    """Certificates come before blocks, so the newest known epoch may be ahead of the entered one.

    `given` is the host's cluster file. It may be older than the store, or not in force yet.
    """

    def __init__(self, journal: Journal, given: Cluster, key: NodeKey) -> None:
        self.journal = journal
        self.chain = Chain(journal)
        self.key = key
        self.given = given
        self.me = given.members[given.index(key)]
        open_store(journal, given, key)
        self._stored = journal.get(keys.PLACE, _PlaceRecord) or _PlaceRecord()
        self._forgone_by = journal.get(keys.FORGONE, int)
        self.span: Span | None = None
        """The entered epoch: the store has all blocks before it. None until the first is known."""
        self.newest: Cluster | None = None
        self.leavers: dict[bytes, Leaver] = {}
        """Those whom the last few changes removed, by public key."""
        self.is_retired = False
        """Whether this node has left, and the members hold all that it had."""
        self.on_close: Callable[[], None] = lambda: None
        """Is called before a certificate closes the newest epoch."""
        self.on_move: Callable[[], None] = lambda: None
        if not given.generation or journal.get(keys.FIRST, bytes) is not None:
            self._load()

    @property
    def known(self) -> int:
        """How many epochs this node knows of."""
        return self.newest.epoch + 1 if self.newest else 0

    @property
    def entered(self) -> int:
        return self._stored.entered

    @property
    def entered_at(self) -> int:
        """The last height before the entered epoch."""
        return self.span.height if self.span else 0

    @property
    def left_by(self) -> int:
        """The generation that removed this node, or 0 if it is a member or never was."""
        return self._stored.left_by

    @property
    def is_member(self) -> bool:
        return self.newest is not None and self._is_in(self.newest)

    @property
    def is_current(self) -> bool:
        return self.entered + 1 == self.known

    @property
    def lacks_blocks(self) -> bool:
        """A member needs those of all closed epochs, and a leaver those up to its own last."""
        if self.span is None or self.is_current or self.has_forgone_blocks:
            return False
        return self.is_member or self.span.cluster.generation < self.left_by

    @property
    def has_forgone_blocks(self) -> bool:
        """Whether this leaver does without its last blocks, because its peers have pruned them."""
        return self._forgone_by == self.left_by

    @property
    def cluster(self) -> Cluster:
        """The cluster in force. To a newcomer, that is its own file until it has come so far."""
        cluster = self.span.cluster if self.span else self.given
        is_before = cluster.generation < self.given.generation and not self._is_in(cluster)
        return self.given if is_before else cluster

    @property
    def head(self) -> Cluster:
        """The cluster that a successor must follow."""
        return self.newest if self.newest and (self.is_member or self.left_by) else self.given

    @property
    def max_frame(self) -> int:
        """A block of any epoch so far must fit in a frame."""
        return max(self._stored.max_frame, (self.newest or self.given).max_frame)

    def ledger(self) -> StoredLedger:
        return self.chain.ledger()

    def claim(self) -> None:
        """The node starts. A new store becomes its own."""
        journal, given = self.journal, self.given
        claim(journal, given, self.key)
        if not given.generation and not journal.get(keys.FIRST, bytes):
            journal.put(keys.FIRST, bytes(given))  # The host may next bring a later file.
        journal.load()

    def forgo_blocks(self) -> None:
        """It is stored, since later blocks could thin out a backlog that is half handed over."""
        self._forgone_by = self.left_by
        self.journal.put(keys.FORGONE, self.left_by)
        self.on_move()

    def learn_first(self, first: Cluster) -> None:
        self.journal.put(keys.FIRST, bytes(first))
        open_store(self.journal, first, self.key)  # An old store's key follows from `first`.
        self._load()
        self.on_move()

    def learn(self, closing: Closing) -> None:
        """Take the verified certificate of the newest epoch, or of a later one with its cluster."""
        assert self.newest and closing.epoch >= self.newest.epoch
        self.on_close()
        was_member, max_frame = self.is_member, self.max_frame
        lineage.add_closing(self.journal, closing, closing.next_cluster(self.newest))
        self.newest = lineage.newest(self.journal, self.given)
        left_by = 0 if self.is_member else self.newest.generation if was_member else self.left_by
        self._store(left_by=left_by, max_frame=max_frame)
        if closing.successor:
            self._find_leavers()

    def enter(self, closing: Closing, window: tuple[int, ...] | None = None) -> None:
        """Begin the epoch after `closing`. Only a node that skips epochs gives the window."""
        self.span = lineage.span_of(self.journal, self.given, closing.epoch + 1)
        self.chain.begin_epoch(closing, self.span.cluster, window)
        self._store(entered=closing.epoch + 1)

    def _load(self) -> None:
        self.span = lineage.span_of(self.journal, self.given, self.entered)
        self.journal.window_start = window_of(self.journal, self.entered)[0]
        self.newest = lineage.newest(self.journal, self.given)
        self._find_leavers()

    def _find_leavers(self) -> None:
        assert self.newest
        last, self.leavers = self.newest.generation, {}
        for generation in range(max(last - LEAVER_GENERATIONS, 0), last):
            cluster = lineage.cluster_of(self.journal, self.given, generation)
            closing = lineage.change_to(self.journal, generation + 1)
            for member in cluster.members:
                if self.newest.number_of(member.public_key) is None:
                    self.leavers[member.public_key] = Leaver(member, cluster, closing)

    def _is_in(self, cluster: Cluster) -> bool:
        return cluster.number_of(self.key.public_key) is not None

    def _store(self, **changes: int) -> None:
        self._stored = attrs.evolve(self._stored, **changes)
        self.journal.put(keys.PLACE, self._stored)
        self.on_move()
