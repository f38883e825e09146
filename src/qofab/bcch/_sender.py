"""This node's own list: its receive order, cut into batches that it offers to all."""

from collections import deque

import attrs
import numpy as np

from qofab._base.ids import Ints, id_array, join_arrays, split_ids
from qofab._base.limits import BATCH_ENTRIES, BATCHES_IN_FLIGHT, PIECE_BYTES
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.keys import numbered
from qofab._kernel.links import LARGE_FRAME
from qofab._kernel.outbox import Outbox
from qofab._kernel.signing import ECHO, echo_statement
from qofab.bcch._echoes import EchoTally, OwnEchoes
from qofab.bcch._lane import Candidate, Lane
from qofab.bcch._messages import OWN, RELAYED, Batch, Offer
from qofab.bcch._pacing import BatchSizer, Rhythm
from qofab.bcch._register import Register
from qofab.events import Listed

_TICKS_TO_WORRY = 16


@attrs.frozen
class _StoredRun:
    ids: bytes
    own: bool


@attrs.define
class _Run:
    """Entries that joined the receive order together and are in no batch yet."""

    key: bytes
    numbers: Ints
    """Of those that are still undelivered. `count` and `size` are as they were at first."""
    own: bool
    count: int
    size: int


class Sender:
    def __init__(
        self,
        epoch: Epoch,
        outbox: Outbox,
        lane: Lane,
        register: Register,
        rhythm: Rhythm,
        tally: EchoTally,
        echoes: OwnEchoes,
    ) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._lane = lane
        self._register = register
        self._queue: deque[_Run] = deque()
        self._next_run = 0
        self._queued = self._queued_own = self._queued_size = 0
        self._tally = tally
        self._echoes = echoes
        self._overdue_below = 0
        self._sizer = BatchSizer(epoch, outbox)
        self._rhythm = rhythm

    @property
    def listed(self) -> int:
        """How many ids in this node's receive order are undelivered."""
        return int(np.count_nonzero(self._register.listed))

    @property
    def has_queue(self) -> bool:
        return bool(self._queue)

    def load_listed(self) -> None:
        """This needs the certified ids."""
        journal, register = self._outbox.journal, self._register
        ids = self._lane.candidate_ids()
        for _, run in journal.scan(keys.QUEUE, _StoredRun):
            ids += split_ids(run.ids)
        numbers = register.add(sorted(set(ids).difference(journal.heights(ids))))
        register.listed[numbers] = True
        register.listed |= register.certified

    def load_queue(self) -> None:
        """This needs the pool, which needs `listed`."""
        for key, run in self._outbox.journal.scan(keys.QUEUE, _StoredRun):
            self._enqueue(key, self._register.find(id_array(run.ids)), run.own)
            self._next_run = int.from_bytes(key.removeprefix(keys.QUEUE)) + 1
        self._drop_delivered()
        self._overdue_below = self._lane.echoed
        self._sizer.begin()

    def room(self) -> tuple[int, int]:
        """The payloads and the bytes left in this node's share."""
        limits, (count, size) = self._epoch.cluster.limits, self._lane.share_used()
        count += self._queued_own
        # One payload always fits an unused share, so that "full" is always followed by a delivery.
        free = max(limits.pending_payloads - count - self._lane.unopened.count, 0 if count else 1)
        return free, limits.pending_bytes - size - self._queued_size

    def append(self, ids: list[bytes], *, own: bool) -> None:
        """Add distinct ids, neither listed nor delivered, to the receive order."""
        if own:
            self._rhythm.submitted()
        numbers = self._register.add(ids)
        self._register.listed[numbers] = True
        self._outbox.emit(Listed(tuple(ids)))
        for start in range(0, len(ids), BATCH_ENTRIES):
            key, part = numbered(keys.QUEUE, self._next_run), numbers[start : start + BATCH_ENTRIES]
            self._next_run += 1
            self._outbox.journal.put(key, _StoredRun(self._register.joined(part), own))
            self._enqueue(key, part, own)

    def queued(self) -> list[bytes]:
        """The entries that are in no batch yet."""
        return [id for run in self._queue for id in self._register.ids_of(run.numbers)]

    def forget_delivered(self) -> None:
        self._drop_delivered()
        if not self._queue:
            self._rhythm.emptied()

    def offer_batches(self) -> None:
        lane = self._lane
        while self._queue and lane.echoed < min(lane.horizon, lane.length + BATCHES_IN_FLIGHT):
            large = self._queued >= BATCH_ENTRIES // 2 or self._queued_size >= self._sizer.most
            if not self._rhythm.may_offer(large=large):
                return
            if lane.echoed > lane.length and not self._links_have_room():
                return
            self._offer()

    def awaited_echoes(self) -> list[int]:
        """The peers that have long been sent the oldest batch in flight, and do not echo it."""
        timers, links = self._outbox.timers, self._outbox.links
        if timers.now - self._sizer.began < _TICKS_TO_WORRY * self._epoch.settings.resend_interval:
            return []
        echoes = self._tally.signers(self._epoch.me, self._lane.length) or links
        return [p for p, link in links.items() if p not in echoes and link.in_flight <= LARGE_FRAME]

    def cut_moved(self) -> None:
        self._rhythm.cut_moved(waiting=bool(self._queue))

    def certified(self, batch: Batch) -> None:
        self._sizer.certified(batch.size)

    def _links_have_room(self) -> bool:
        """Whether a quorum could get another batch without a long queue."""
        links = self._outbox.links.values()
        free = sum(link.in_flight < link.outward.size for link in links)
        return free + 1 >= self._epoch.cluster.quorum

    def _drop_delivered(self) -> None:
        queue, self._queue = self._queue, deque()
        for run in queue:
            run.numbers = run.numbers[self._register.listed.take(run.numbers)]
            if len(run.numbers):
                self._queue.append(run)
            else:
                self._dequeued(run)

    def _enqueue(self, key: bytes, numbers: Ints, own: bool) -> None:
        size = self._register.size_of(numbers) if own else 0
        run = _Run(key, numbers, own, len(numbers), size)
        self._queue.append(run)
        self._count(run, +1)

    def _dequeued(self, run: _Run) -> None:
        self._outbox.journal.delete(run.key)
        self._count(run, -1)

    def _count(self, run: _Run, sign: int) -> None:
        self._queued += sign * run.count
        self._queued_own += sign * run.count * run.own
        self._queued_size += sign * run.size

    def _take_run(self, most: float, room: int) -> _Run:
        """At most `room` entries of the oldest run, up to the one that reaches `most` bytes."""
        run = self._queue.popleft()
        self._dequeued(run)
        if run.size <= most and run.count <= room:
            return run
        ends = self._register.sizes.take(run.numbers).cumsum() * run.own
        count = min(int(ends.searchsorted(most)) + 1, len(ends), room)
        if len(rest := run.numbers[count:]):
            self._outbox.journal.put(run.key, _StoredRun(self._register.joined(rest), run.own))
            self._enqueue(run.key, rest, run.own)
            self._queue.rotate()
        return _Run(run.key, run.numbers[:count], run.own, count, int(ends[count - 1]))

    def _offer(self) -> None:
        lane = self._lane
        numbers, origins, size = list[Ints](), bytearray(), 0
        while self._queue and size < self._sizer.most and len(origins) < BATCH_ENTRIES:
            run = self._take_run(self._sizer.most - size, BATCH_ENTRIES - len(origins))
            numbers.append(run.numbers)
            origins += (OWN if run.own else RELAYED) * len(run.numbers)
            size += run.size
        ids = self._register.joined(join_arrays(numbers))
        batch = Batch(self._epoch.me, lane.echoed, lane.last_echoed, ids, bytes(origins), size)
        digest = batch.digest()
        echo = ECHO.pack(batch.sender, batch.label, digest)
        offer = Offer(batch, self._outbox.sign(echo_statement(echo)))
        if not lane.candidates:
            self._sizer.begin()
        lane.candidates[batch.label] = candidate = Candidate(offer, digest, join_arrays(numbers))
        lane.record_echo()
        self._echoes.offered(candidate)
        # A peer whose link cannot keep up fetches the batch later, at its own pace.
        links = self._outbox.links.items()
        keeping_up = [
            p for p, link in links if link.in_flight < link.outward.size + 2 * PIECE_BYTES
        ]
        self._outbox.send(keeping_up, offer)
        self._rhythm.offered()

    def resend(self) -> bool:
        lane = self._lane
        for label in range(lane.length, self._overdue_below):
            heard = self._tally.signers(self._epoch.me, label)
            silent = [peer for peer in self._epoch.peers if peer not in heard]
            self._outbox.send(silent, lane.candidates[label].offer)
        self._overdue_below = lane.echoed
        return lane.length < lane.echoed
