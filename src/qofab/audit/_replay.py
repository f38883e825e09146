"""The audit: compute the order from the signed records, then judge where the store ends.

A correct node may hold decisions that it has not delivered, while it fetches batches or bodies.
So a short store is a finding only if something in it shows that the node had gone further. What
the node merely says of itself is used to accuse it, and never to excuse it.

A node that joined late or fell behind fetches a closed epoch's blocks without its rounds. There the
chain of digests must lead to the closing certificate.
"""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import compress
from operator import sub
from typing import TypeAlias

from qofab._base.ids import Numbered, split_ids
from qofab._base.limits import BATCHES_AHEAD
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.migration import migrate
from qofab._kernel.owner import Owner, check_owner
from qofab._ledger.chain import Chain
from qofab._ledger.ledger import is_full
from qofab._ledger.lineage import closed_epochs, next_window, span_of, window_of
from qofab._ledger.sequencer import StoredLedger
from qofab._proofs.closing import Closing
from qofab.audit._blocks import Envelopes, Headers
from qofab.audit._deliveries import Deliveries, Seen
from qofab.audit._evidence import (
    Evidence,
    FindingError,
    StoredEpoch,
    batch_name,
    decision_name,
    epochs,
    has_left,
    reading,
    remembered,
)
from qofab.audit._results import Audit, Finding, Record
from qofab.cluster import Cluster
from qofab.errors import StoreError, UsageError
from qofab.events import Deliver
from qofab.ordering._cuts import next_cut
from qofab.ordering._table import Rule
from qofab.storage import Store

OnProgress: TypeAlias = Callable[[int, int], object]

_NO_END = 2**62


def audit(cluster: Cluster, store: Store, *, progress: OnProgress | None = None) -> Audit:
    """Check `store`, which must not change meanwhile, up to its first wrong record.

    `progress(done, total)` is called after each round. A store that belongs to another chain,
    or to none, raises `StoreError`.
    """
    check_arguments(cluster, store)
    return Replay(cluster, store, Watcher()).run(progress)


class Watcher:
    """Is told of all that a replay has checked."""

    def began(self, cluster: Cluster) -> None:
        """An epoch, with empty lists."""

    def listed(self, node: int, ids: list[bytes]) -> None:
        """The next batch of a list."""

    def stepping(self, round: int, rule: Rule, entries: list[list[bytes]]) -> None:
        """The rule is about to take the new entries of this round."""

    def delivered(self, delivery: Deliver, ids: list[bytes]) -> None:
        """The next delivery of that round."""

    def fetched(self, delivery: Deliver, ids: list[bytes]) -> None:
        """The next delivery, whose round the store lacks."""


def check_arguments(cluster: Cluster, store: Store) -> None:
    if not isinstance(cluster, Cluster):
        raise UsageError(f"cluster must be a Cluster, not {type(cluster).__name__}")
    if isinstance(store, type) or not hasattr(store, "deliveries"):
        raise UsageError(f"store must be like SqliteStore(path, read_only=True), not {store!r}")


class Replay:
    def __init__(self, cluster: Cluster, store: Store, watcher: Watcher) -> None:
        self._trusted = cluster
        self._journal = Journal(store)
        self._watcher = watcher
        self._cleanup = ExitStack()
        self._seen = Seen(self._cleanup)
        self._deliveries = Deliveries(store, self._journal.floor)
        self._start = 1
        self._retired = False
        self._headers = Headers(self._journal)
        self._envelopes = Envelopes(self._journal, self._seen, Seen(self._cleanup))
        self._public_key: bytes | None = None
        self._last_number: int | None = None
        self._rounds = self._batches = self._fetched = 0
        self._begin(StoredEpoch(cluster.in_epoch(0), None))

    def _begin(self, epoch: StoredEpoch) -> None:
        self._cluster = epoch.cluster
        self._sequencer = epoch.sequencer()
        self._after_height = self._sequencer.height
        self._headers.begin_epoch(epoch.cluster, epoch.before)
        self._closing: Closing | None = None
        self._evidence = self._evidence_until(_NO_END)
        self._node = epoch.cluster.number_of(self._public_key or b"")
        self._submitted: set[bytes] = set()
        """Undelivered ids whose bodies the node has signed that it holds."""
        self._lacking: tuple[Record, str] | None = None
        """The missing record at which the order stopped."""

    def run(self, progress: OnProgress | None) -> Audit:
        finding = None
        try:
            with self._cleanup:
                self._check_epochs(progress)
        except FindingError as error:
            finding = Finding(self._sequencer.height + 1, *error.args)
        done = self._sequencer
        behind = self._evidence.round - done.round + bool(done.ordered)
        return Audit(
            node=self._last_number,
            height=done.height,
            digest=done.digest,
            payloads=self._deliveries.payloads,
            rounds=self._rounds,
            batches=self._batches,
            behind=max(behind, self._closing.round - done.round, 1) if self._closing else behind,
            finding=finding,
            opened=self._envelopes.opened,
            void=self._envelopes.void,
            repeats=self._envelopes.repeats,
            unopened=self._envelopes.unopened,
            epoch=self._cluster.epoch,
            fetched=self._fetched,
            start=self._start,
            retired=self._retired,
        )

    def _check_epochs(self, progress: OnProgress | None) -> None:
        self._check_owner()
        if self._journal.store.get(keys.RETIRED):
            self._retired = has_left(self._journal, self._trusted, self._public_key, _NO_END)
        total = self._estimate_last_round()
        for count, epoch in enumerate(epochs(self._journal, self._trusted)):
            self._begin(epoch)
            if epoch.before and count:
                first = self._after_height + 1
                self._seen.window = next_window(self._seen.window, epoch.cluster, first)
            elif epoch.before:
                self._start_after(epoch.before)
            self._last_number = self._last_number if self._node is None else self._node
            self._watcher.began(epoch.cluster)
            if self._node is None and self._has_left(epoch.cluster.epoch):
                self._check_end()
                return
            if closing := epoch.closing(self._journal):
                self._closing, self._evidence = closing, self._evidence_until(closing.round)
            while (value := self._evidence.next_value()) is not None:
                self._rounds += 1
                if not self._lacking:
                    self._headers.begin_round(value)
                    self._order(next_cut(self._cluster, self._sequencer.cut, value))
                if progress:
                    progress(self._evidence.round, max(total, self._evidence.round))
            if closing is None:
                self._check_end()
            elif not self._reaches(closing):
                return

    def _has_left(self, epoch: int) -> bool:
        """A leaver learns of the epochs that ended after it left, but owes none of their blocks."""
        return not self._deliveries.peek() and has_left(
            self._journal, self._trusted, self._public_key, epoch
        )

    def _start_after(self, closing: Closing) -> None:
        """A false window would give another order than the one that the cluster signed."""
        self._start = closing.header.height + 1
        self._deliveries = Deliveries(self._journal.store, self._start)
        with reading("closing", "the window of duplicates"):
            window = self._seen.window = window_of(self._journal, closing.epoch + 1)
        for height, ids in remembered(self._journal, window[0], closing.header):
            self._seen.add(ids, height)
        self._envelopes.start_after(closing.header.height)

    def _evidence_until(self, last_round: int) -> Evidence:
        rounds = range(self._sequencer.round + 1, last_round + 1)
        return Evidence(self._cluster, self._journal, rounds)

    def _estimate_last_round(self) -> int:
        try:
            span = span_of(self._journal, self._trusted, closed_epochs(self._journal))
        except StoreError:  # The audit names the damage when it comes to it.
            return 0
        rounds = range(span.round + 1, _NO_END)
        return Evidence(span.cluster, self._journal, rounds).estimate_last_round()

    def _check_owner(self) -> None:
        self._journal.store.get(keys.OWNER)  # A closed store is an error, not a finding.
        with reading("owner", "the record of its owner"):
            self._journal.get(keys.OWNER, Owner)
        owner = check_owner(self._journal, self._trusted)
        with reading("owner", "the record of its owner"):
            migrate(self._journal, self._trusted)
            self._public_key = self._journal.get(keys.KEY, bytes)
        if owner is None and self._deliveries.peek() is None:
            raise StoreError("the store is empty: no node has run on it")
        if owner is None or self._public_key == b"":
            raise FindingError("owner", "the store names no member as its owner")
        if self._journal.store.get(keys.INSTALL):
            raise StoreError("the node is halfway through joining from a snapshot: let it finish")
        if self._trusted.generation and self._journal.store.get(keys.FIRST) is None:
            raise StoreError("the store lacks its chain's first cluster: give that cluster's file")

    def _reaches(self, closing: Closing) -> bool:
        """Check the rest of a closed epoch. False if the node is still fetching it."""
        last, height, digest = closing.header, self._sequencer.height, self._sequencer.digest
        payloads = deliveries = 0
        while height < last.height:
            if (found := self._deliveries.follow(height, digest)) is None:
                self._check_still_fetching(closing, height)
                return False
            delivery, ids = found
            self._headers.follow(delivery, self._envelopes.check(self._cluster, delivery))
            self._watcher.fetched(delivery, ids)
            self._seen.add(ids, delivery.height)
            height, digest = delivery.height, delivery.digest
            payloads, deliveries = payloads + len(ids), deliveries + bool(ids)
        if (height, digest) != (last.height, last.digest):
            problem = f"the deliveries do not lead to the closing certificate of epoch {last.epoch}"
            raise FindingError("delivery", problem)
        self._headers.check_closed(last)
        self._deliveries.payloads += payloads
        self._fetched += deliveries
        return True

    def _check_still_fetching(self, closing: Closing, height: int) -> None:
        if self._note().height > height or self._evidence.holds_decision(closing.round + 1):
            problem = f"the delivery of height {height + 1} is missing, but the node went further"
            raise FindingError("delivery", problem)

    def _order(self, cut: tuple[int, ...]) -> None:
        lists = [self._read_list(sender, length) for sender, length in enumerate(cut)]
        for sender, length in enumerate(self._evidence.lengths):
            if length < cut[sender]:
                self._lacking = "batch", batch_name(sender, length)
                return
        sequencer, entries = self._sequencer, self._seen.unseen(lists)
        self._watcher.stepping(sequencer.round + 1, sequencer.rule, entries)
        sequencer.order(cut, Numbered.of(entries))
        while sequencer.ordered:
            if not self._deliver():
                self._lacking = "delivery", "the delivery"
                return

    def _deliver(self) -> bool:
        if (delivery := self._deliveries.match(self._sequencer)) is None:
            return False
        bitmaps = self._envelopes.check(self._cluster, delivery)
        self._headers.check(delivery, bitmaps, may_be_fetched=self._closing is not None)
        ids = list(self._sequencer.deliver(delivery))
        self._watcher.delivered(delivery, ids)
        self._seen.add(ids, delivery.height)
        self._submitted.difference_update(ids)
        return True

    def _read_list(self, sender: int, length: int) -> list[bytes]:
        """Read on until the list has `length` batches, or the store has no more."""
        entries = []
        while self._evidence.lengths[sender] < length:
            if (batch := self._evidence.next_batch(sender)) is None:
                break
            ids = split_ids(batch.ids)
            self._batches += 1
            self._watcher.listed(sender, ids)
            if sender == self._node:
                self._submitted.update(*self._seen.unseen([list(compress(ids, batch.origins))]))
            entries += ids
        return entries

    def _check_end(self) -> None:
        evidence, last = self._evidence, self._deliveries.peek()
        may_end = evidence.has_mandate or is_full(
            self._cluster, self._sequencer.height - self._after_height
        )
        if may_end and not self._lacking and last and not last.payloads:
            self._deliver()  # It ends the epoch, whose certificate is yet to be signed.
        # The node has signed nothing in an epoch that it is no member of.
        signed = (0,) * self._cluster.n if self._node is None else evidence.clocks[self._node]
        for sender, length in enumerate(self._sequencer.cut):
            self._read_list(sender, length + 2 * BATCHES_AHEAD)
        record, name = self._lacking or ("decision", decision_name(evidence.round + 1))
        if proof := self._proof_of_more(signed):
            raise FindingError(record, f"{name} is missing, but {proof}")
        for sender, length in enumerate(evidence.lengths):
            if length < signed[sender]:
                name, node = batch_name(sender, length), self._node
                raise FindingError("batch", f"{name} is missing, but node {node} signed for it")

    def _proof_of_more(self, signed: tuple[int, ...]) -> str | None:
        """What shows that the node had gone beyond the point at which the order stopped."""
        done, node = self._sequencer, self._last_number
        if self._deliveries.peek():
            return "the deliveries go on"
        if done.ordered and self._submitted.issuperset(done.next_ids()):
            return f"round {done.round} orders it, and node {node} signed that it had its payloads"
        held = map(max, self._evidence.lengths, signed)
        # A piece that begins just below the limit reaches almost as far again.
        if max(map(sub, held, done.cut)) >= 2 * BATCHES_AHEAD:
            return f"node {node} held batches that a node takes only after it has gone further"
        note = self._note()
        if note.height > done.height or note.round > done.round:
            return f"node {node} noted that it had reached height {note.height}, round {note.round}"
        return None

    def _note(self) -> StoredLedger:
        with reading("ledger", "the node's note of its height"):
            return Chain(self._journal).ledger()
