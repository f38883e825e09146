"""The part that turns decisions into deliveries, and owns the height and the rule's state.

For each decided round it gets the value from consensus, the entries up to that value's cut from
the channel, and then the bodies of what the rule has ordered. After the epoch's last round it
makes one empty delivery, and never calls that round finished, so that no other is started.
"""

from collections.abc import Iterator

import attrs

from qofab._base.limits import CLOSING_ROUNDS
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import (
    Agreed,
    CutWanted,
    Delivered,
    Ending,
    Entries,
    Finished,
    Lists,
    Payloads,
    PayloadsWanted,
    Resumed,
    Value,
    ValueWanted,
)
from qofab._kernel.shell import Outputs, Part
from qofab._ledger.chain import Chain
from qofab._ledger.sequencer import Sequencer, StoredLedger
from qofab.cluster import Cluster
from qofab.ordering._cuts import next_cut, next_time, read_value


class Ledger(Part):
    """It never `sleeps`: any frame for the channel may bring what its last request lacked."""

    inputs = (Agreed, Value, Entries, Payloads, Lists)

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        super().__init__(epoch, outbox)
        self.sequencer = Sequencer(epoch.cluster)
        self._chain = Chain(outbox.journal)
        self._agreed = 0
        self._next_cut: tuple[int, ...] | None = None
        self._successor = b""
        self._end = End(epoch, outbox.journal)
        self._time_ms = 0
        """The time of the last round whose value was read, if the cluster has timestamps."""

    def load(self) -> Outputs:
        if stored := self._outbox.journal.get(keys.LEDGER, StoredLedger):
            self.sequencer = Sequencer(self._epoch.cluster, stored)
        self._time_ms = self._outbox.journal.get(keys.ROUND_TIME, int) or 0
        self._end.load()
        return [Resumed(self.sequencer.cut, self.sequencer.height), *self._finished()]

    def take(self, input: object) -> Outputs:
        sequencer = self.sequencer
        match input:
            case Agreed():
                self._agreed = input.round
            case Value():
                self._next_cut = next_cut(self._epoch.cluster, sequencer.cut, input.value)
                mandate = read_value(input.value).mandate
                self._successor = mandate.successor if mandate else b""
                if self._epoch.cluster.timestamps:
                    self._time_ms = next_time(self._epoch.cluster, self._time_ms, input.value)
                    self._outbox.journal.put(keys.ROUND_TIME, self._time_ms)
            case Entries():
                sequencer.order(input.cut, input.lists)
                self._next_cut = None
                self._end.decided(sequencer.round, self._successor)
            case Payloads():
                delivery = sequencer.next_delivery(input.bodies)
                ids = sequencer.deliver(delivery)
                time_ms = self._time_ms if self._epoch.cluster.timestamps else None
                self._chain.append_delivery(delivery, ids, time_ms)
                self._outbox.emit(delivery)
                return [Delivered(sequencer.round, delivery, ids)]
        return None

    def advance(self) -> Iterator[object]:
        sequencer = self.sequencer
        began, reached = (sequencer.round, sequencer.height), None
        while reached != (reached := (sequencer.round, sequencer.height)):
            if sequencer.ordered:
                yield PayloadsWanted(sequencer.next_ids())
            elif self._end.is_due(sequencer):
                self._end.reach(sequencer.height + 1)
                yield from self.take(Payloads([])) or ()
            elif sequencer.round < self._agreed and not self._end.reached:
                if self._next_cut is None:
                    yield ValueWanted(sequencer.round + 1)
                if self._next_cut is not None:
                    yield CutWanted(self._next_cut, sequencer.height)
        if reached != began:
            self._chain.save_ledger(sequencer.stored())
            yield from self._finished()

    def _finished(self) -> Iterator[object]:
        done = self.sequencer
        yield from self._end.outputs(done.round)
        if not (done.ordered or self._end.reached):
            yield Finished(done.round, done.cut, done.productive_cut)


@attrs.frozen
class _StoredEnd:
    since: int
    successor: bytes
    height: int


class End:
    """Which round is an epoch's last. It follows from the decisions alone, so all nodes agree.

    The end begins in the first round whose value holds a mandate, or that fills the epoch.

    That round is never the last, since nodes may have started the next before they knew of the end.
    """

    def __init__(self, epoch: Epoch, journal: Journal) -> None:
        self._epoch = epoch
        self._journal = journal
        self._state: _StoredEnd | None = None

    def load(self) -> None:
        self._state = self._journal.get(keys.ENDING, _StoredEnd)

    @property
    def reached(self) -> bool:
        return bool(self._state and self._state.height)

    def decided(self, round: int, successor: bytes) -> None:
        """`successor` is that of the round's mandate, or empty."""
        if successor and not (self._state and self._state.successor):
            self._store(_StoredEnd(self._state.since if self._state else round, successor, 0))

    def is_due(self, done: Sequencer) -> bool:
        """Whether the round that `done` has just delivered in full is the last."""
        epoch = self._epoch
        if self._state is None and is_full(epoch.cluster, done.height - epoch.after_height):
            self._store(_StoredEnd(done.round, b"", 0))
        if self._state is None or self._state.height or done.round == self._state.since:
            return False
        return not done.open_set or done.round >= self._state.since + CLOSING_ROUNDS

    def reach(self, height: int) -> None:
        assert self._state
        self._store(attrs.evolve(self._state, height=height))

    def outputs(self, round: int) -> list[Ending]:
        return [Ending(self._state.successor, round, self._state.height)] if self._state else []

    def _store(self, state: _StoredEnd) -> None:
        self._state = state
        self._journal.put(keys.ENDING, state)


def is_full(cluster: Cluster, heights: int) -> bool:
    """Whether an epoch of so many heights lacks only its empty last one."""
    return cluster.epoch_heights is not None and heights >= max(cluster.epoch_heights - 1, 1)
