"""When this node echoes another's batch.

It echoes one batch a label, in the order of the chain, and only if the sender stays within its
share, the bodies of the sender's own entries are here and valid, and the relayed entries have been
seen in a certified batch. An id that is already certified or delivered needs neither check.

Such ids cost the sender nothing, so two more rules bound them. A list cannot be longer than there
are ids, and cannot hold one that its sender must have delivered before it made the batch.

A batch that fails a check pauses its sender's list here, until it passes or others certify it. The
sender cannot replace it without equivocating, so it ties up at most one share of memory.
"""

from itertools import filterfalse

import numpy as np

from qofab._base.ids import ID_SIZE, IdArray, Ints, id_array
from qofab._kernel.epoch import Epoch
from qofab._kernel.judge import Judge
from qofab._kernel.outbox import Outbox
from qofab._kernel.timers import Backoff, Timer
from qofab.bcch._echoes import OwnEchoes
from qofab.bcch._exchange import Exchange
from qofab.bcch._lane import Candidate, Lane
from qofab.bcch._messages import OWN, RELAYED, Batch
from qofab.bcch._register import Register
from qofab.events import FaultKind, Paused

_NO_IDS = id_array(b"")


class Echoer:
    """Looks after the batches of one peer."""

    def __init__(
        self,
        epoch: Epoch,
        outbox: Outbox,
        lane: Lane,
        register: Register,
        exchange: Exchange,
        judge: Judge,
        echoes: OwnEchoes,
    ) -> None:
        self._echoes = echoes
        self._epoch = epoch
        self._outbox = outbox
        self._lane = lane
        self._register = register
        self._judge = judge
        self._exchange = exchange
        self._wish = exchange.for_echo[lane.sender]
        self._examined: Candidate | None = None
        self._unsized: IdArray = _NO_IDS
        """The sender's own entries whose bodies do not count in `_size` yet."""
        self._unseen: set[bytes] = set()
        self._lacked = self._size = 0
        self._needs_clock = False
        self._pause: Paused | None = None
        self._retries = Backoff(outbox.timers)
        self._client = Timer(outbox.timers, f"client {lane.sender}")
        self._retry = Timer(outbox.timers, f"validate {lane.sender}")

    @property
    def pause(self) -> Paused | None:
        return (
            Paused(self._lane.sender, FaultKind.EQUIVOCATION) if self._lane.banned else self._pause
        )

    @property
    def lacks_certificates(self) -> bool:
        """Whether the next batch relays ids that no certified batch has shown here."""
        return bool(self._unseen)

    def seen(self, numbers: Ints) -> None:
        """These ids have just turned up in a certified batch."""
        if self._unseen:
            self._unseen.difference_update(self._register.ids_of(numbers))

    def advance(self) -> bool:
        """True if the batch relays ids that are unknown here. Its sender's clock shows where."""
        lane, self._needs_clock = self._lane, False
        while True:
            candidate = None if lane.banned else lane.candidates.get(lane.echoed)
            if self._examined and candidate is not self._examined:
                self._examined, self._unseen = None, set()
                self._wish.clear()
                self._resume()
            if candidate is None or not self._ready(candidate):
                return self._needs_clock
            lane.record_echo()
            self._echoes.add(candidate.offer.batch, candidate.digest)

    def _ready(self, candidate: Candidate) -> bool:
        lane, batch = self._lane, candidate.offer.batch
        if self._examined is None:
            if batch.label >= lane.horizon or not self._within_share(candidate):
                return False
            if self._awaits_client(candidate):
                return False
            self._examined = candidate
            if batch.previous != lane.last_echoed:
                return self._reject(FaultKind.BROKEN_CHAIN)
            if not self._examine(candidate):
                return self._reject(FaultKind.STALE_ENTRY)
        if self._pause and self._pause.id is None:
            return False
        if fault := self._size_fault(batch):
            return self._reject(fault)
        if self._wish.arrived or self._pause:
            self._validate()
        if self._wish.lacking or self._unseen:
            return False
        if lane.entries_seen(batch) > self._register.ever_certified:
            return self._reject(FaultKind.REPEATED_ENTRY)
        return True

    def _awaits_client(self, candidate: Candidate) -> bool:
        """Clients send in order, so the last entry stands for all, and costs little to watch."""
        batch, until = candidate.offer.batch, candidate.arrived + self._exchange.patience.wait
        waits = (
            self._outbox.timers.now < until
            and batch.origins.endswith(OWN)
            and (last := batch.ids[-ID_SIZE:]) not in self._register
            and not self._outbox.journal.heights([last])
        )
        if not waits:
            self._client.stop()
        elif not self._client.running:
            self._client.start_at(until)
        return waits

    def _size_fault(self, batch: Batch) -> str | None:
        if self._lacked != len(self._wish.lacking):
            self._lacked, numbers = len(self._wish.lacking), self._register.find(self._unsized)
            self._size += self._register.size_of(numbers)
            self._unsized = self._unsized[~self._register.held.take(numbers)]
        arrived = list(map(len, self._wish.arrived.values()))
        if max(arrived, default=0) > self._epoch.cluster.limits.max_payload:
            return FaultKind.INVALID_PAYLOAD
        return FaultKind.FALSE_SIZE if self._size + sum(arrived) > batch.size else None

    def _validate(self) -> None:
        """Move the valid bodies that have arrived into the pool. Stop at one that fails."""
        arrived, valid = self._wish.arrived, {}
        if self._pause and self._pause.id not in arrived:
            self._resume()
        if self._retry.running:
            return
        verdicts = self._judge.verdicts(self._lane.sender, arrived)
        for (id, body), verdict in zip(arrived.items(), verdicts, strict=False):
            if verdict is not True:
                error = verdict if isinstance(verdict, Exception) else None
                self._set_pause("validate raised" if error else "validate refused", id, error)
                self._retries.fail()
                self._retry.start(self._retries.pause)
                break
            valid[id] = body
        self._exchange.hold(valid)
        if self._pause and self._pause.id in valid:
            self._resume()

    def _within_share(self, candidate: Candidate) -> bool:
        limits, batch = self._epoch.cluster.limits, candidate.offer.batch
        count, size = self._lane.share_used()
        count += batch.origins.count(OWN)
        return (
            count <= limits.pending_payloads
            # The second share is for a sender that opens its envelopes sooner than this node.
            and count + self._lane.unopened.count <= 2 * limits.pending_payloads
            and size + batch.size <= limits.pending_bytes
        )

    def _examine(self, candidate: Candidate) -> bool:
        """Work out, once, what the batch waits for. False if it holds a stale entry."""
        batch, register = candidate.offer.batch, self._register
        own, unseen, lacking = id_array(batch.ids), [], []
        numbers = register.find(own)
        if np.count_nonzero(numbers) == len(numbers):  # None is UNKNOWN, which is 0.
            candidate.numbers = numbers
        if RELAYED in batch.origins:
            is_own = np.frombuffer(batch.origins, bool)
            unseen = own[~(is_own | register.certified.take(numbers))].tolist()
            own, numbers = own[is_own], numbers[is_own]
        self._size, absent = register.size_of(numbers), ~register.held.take(numbers)
        self._unsized = own[absent]
        if len(self._unsized):
            lacking = self._unsized[~register.certified.take(numbers[absent])].tolist()
        delivered = self._outbox.journal.heights(lacking + unseen)
        lacking = list(filterfalse(delivered.__contains__, lacking))
        size = max(batch.size - self._size, 0) // max(len(lacking), 1)
        self._wish.add(lacking, size, candidate.arrived)
        self._lacked = len(self._wish.lacking)
        self._unseen = set(filterfalse(delivered.__contains__, unseen))
        self._needs_clock = bool(self._unseen)
        sender_had = self._lane.heights.get(batch.label, 0)
        return not delivered or min(delivered.values()) > sender_had

    def _reject(self, fault: str) -> bool:
        self._outbox.blame(self._lane.sender, fault)
        self._set_pause(fault)
        self._wish.clear()
        return False

    def _set_pause(
        self, reason: str, id: bytes | None = None, error: Exception | None = None
    ) -> None:
        before, self._pause = self._pause, Paused(self._lane.sender, reason, id, error=error)
        if self._pause != before:
            self._outbox.emit(self._pause)

    def _resume(self) -> None:
        self._pause = None
        self._retries.reset()
        self._retry.stop()
