"""The audit: compute the order from the signed records, then judge where the store ends.

A correct node may hold decisions that it has not delivered, while it fetches batches or bodies.
So a short store is a finding only if something in it shows that the node had gone further. What
the node merely says of itself is used to accuse it, and never to excuse it.
"""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import compress
from typing import TypeAlias

from qofab._base.ids import split_ids
from qofab._base.limits import BATCHES_AHEAD
from qofab._chain.sequencer import Sequencer, StoredLedger
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.owner import Owner, check_owner
from qofab.audit._deliveries import Deliveries
from qofab.audit._envelopes import Envelopes
from qofab.audit._evidence import Evidence, FindingError, batch_name, decision_name, reading
from qofab.audit._headers import Headers
from qofab.audit._results import Audit, Finding, Record
from qofab.audit._seen import Seen
from qofab.cluster import Cluster
from qofab.errors import StoreError, UsageError
from qofab.events import Deliver
from qofab.ordering._cuts import next_cut
from qofab.ordering._rules import Rule
from qofab.storage import Store

OnProgress: TypeAlias = Callable[[int, int], object]


def audit(cluster: Cluster, store: Store, *, progress: OnProgress | None = None) -> Audit:
    """Check `store`, which must not change meanwhile, up to its first wrong record.

    `progress(done, total)` is called after each round. A store that belongs to another cluster,
    or to none, raises `StoreError`.
    """
    check_arguments(cluster, store)
    return replay(cluster, store, Watcher(), progress)


class Watcher:
    """Is told of all that a replay has checked."""

    def listed(self, node: int, ids: list[bytes]) -> None:
        """The next batch of a list."""

    def stepping(self, round: int, rule: Rule, entries: list[list[bytes]]) -> None:
        """The rule is about to take the new entries of this round."""

    def delivered(self, delivery: Deliver, ids: list[bytes]) -> None:
        """The next delivery of that round."""


def check_arguments(cluster: Cluster, store: Store) -> None:
    if not isinstance(cluster, Cluster):
        raise UsageError(f"cluster must be a Cluster, not {type(cluster).__name__}")
    if isinstance(store, type) or not hasattr(store, "deliveries"):
        raise UsageError(f"store must be like SqliteStore(path, read_only=True), not {store!r}")


def replay(cluster: Cluster, store: Store, watcher: Watcher, progress: OnProgress | None) -> Audit:
    with ExitStack() as stack:
        return _Replay(cluster, store, watcher, Seen(stack)).run(progress)


class _Replay:
    def __init__(self, cluster: Cluster, store: Store, watcher: Watcher, seen: Seen) -> None:
        self._cluster = cluster
        self._journal = Journal(store)
        self._watcher = watcher
        self._seen = seen
        self._evidence = Evidence(cluster, self._journal)
        self._sequencer = Sequencer(cluster)
        self._deliveries = Deliveries(store, self._sequencer)
        self._headers = Headers(cluster, self._journal)
        self._envelopes = Envelopes(cluster, self._journal)
        self._node: int | None = None
        self._submitted: set[bytes] = set()
        """Undelivered ids whose bodies the node has signed that it holds."""
        self._lacking: tuple[Record, str] | None = None
        """The missing record at which the order stopped."""

    def run(self, progress: OnProgress | None) -> Audit:
        evidence, sequencer, finding = self._evidence, self._sequencer, None
        try:
            node = self._node = self._owner()
            total = evidence.estimate_rounds()
            while (value := evidence.next_value()) is not None:
                if not self._lacking:
                    self._headers.begin_round(value)
                    self._order(next_cut(self._cluster, sequencer.cut, value))
                if progress:
                    progress(evidence.rounds, max(total, evidence.rounds))
            self._check_end(node)
        except FindingError as error:
            finding = Finding(sequencer.height + 1, *error.args)
        return Audit(
            node=self._node,
            height=sequencer.height,
            digest=sequencer.digest,
            payloads=self._deliveries.payloads,
            rounds=evidence.rounds,
            batches=sum(evidence.lengths),
            behind=evidence.rounds - sequencer.round + bool(sequencer.ordered),
            finding=finding,
            opened=self._envelopes.opened,
            void=self._envelopes.void,
            unopened=self._envelopes.unopened,
        )

    def _owner(self) -> int:
        self._journal.store.get(keys.OWNER)  # A closed store is an error, not a finding.
        with reading("owner", "the record of its owner"):
            self._journal.get(keys.OWNER, Owner)
        owner = check_owner(self._journal, self._cluster)
        if owner is None and self._deliveries.read() is None:
            raise StoreError("the store is empty: no node has run on it")
        if owner is None or owner.node >= self._cluster.n:
            raise FindingError("owner", "the store names no member as its owner")
        return owner.node

    def _order(self, cut: tuple[int, ...]) -> None:
        lists = [self._read_list(sender, length) for sender, length in enumerate(cut)]
        for sender, length in enumerate(self._evidence.lengths):
            if length < cut[sender]:
                self._lacking = "batch", batch_name(sender, length)
                return
        sequencer, entries = self._sequencer, self._seen.unseen(lists)
        self._watcher.stepping(sequencer.round + 1, sequencer.rule, entries)
        sequencer.order(cut, entries)
        while sequencer.ordered:
            if (delivery := self._deliveries.match()) is None:
                self._lacking = "delivery", "the delivery"
                return
            self._envelopes.check(delivery)
            self._headers.check(delivery)
            ids = list(sequencer.deliver(delivery))
            self._watcher.delivered(delivery, ids)
            self._seen.add(ids)
            self._submitted.difference_update(ids)

    def _read_list(self, sender: int, length: int) -> list[bytes]:
        """Read on until the list has `length` batches, or the store has no more."""
        entries = []
        while self._evidence.lengths[sender] < length:
            if (batch := self._evidence.next_batch(sender)) is None:
                break
            ids = split_ids(batch.ids)
            self._watcher.listed(sender, ids)
            if sender == self._node:
                self._submitted.update(*self._seen.unseen([list(compress(ids, batch.marks))]))
            entries += ids
        return entries

    def _check_end(self, node: int) -> None:
        evidence = self._evidence
        for sender, length in enumerate(self._sequencer.cut):
            self._read_list(sender, length + BATCHES_AHEAD + 1)
        record, name = self._lacking or ("decision", decision_name(evidence.rounds + 1))
        if proof := self._proof_of_more(node):
            raise FindingError(record, f"{name} is missing, but {proof}")
        for sender, length in enumerate(evidence.lengths):
            if length < evidence.clocks[node][sender]:
                name = batch_name(sender, length)
                raise FindingError("batch", f"{name} is missing, but node {node} signed for it")

    def _proof_of_more(self, node: int) -> str | None:
        """What shows that the node had gone beyond the point at which the order stopped."""
        done = self._sequencer
        if self._deliveries.read():
            return "the deliveries go on"
        if done.ordered and self._submitted.issuperset(done.next_ids()):
            return f"round {done.round} orders it, and node {node} signed that it had its payloads"
        held = map(max, self._evidence.lengths, self._evidence.clocks[node])
        if any(length > cut + BATCHES_AHEAD for length, cut in zip(held, done.cut, strict=True)):
            return f"node {node} held batches that a node takes only after it has gone further"
        with reading("ledger", "the node's note of its height"):
            note = self._journal.get(keys.LEDGER, StoredLedger)
        if note and (note.height > done.height or note.round > done.round):
            return f"node {node} noted that it had reached height {note.height}, round {note.round}"
        return None
