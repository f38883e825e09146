"""The part that turns decisions into deliveries, and owns the height and the rule's state.

For each decided round it gets the value from consensus, the entries up to that value's cut from
the channel, and then the bodies of what the rule has ordered. After the epoch's last round it
makes one empty delivery, and never calls that round finished, so that no other is started.
"""

from collections.abc import Callable, Iterator, Sequence

import attrs

from qofab._base.ids import Numbered
from qofab._base.limits import CLOSING_ROUNDS
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Agreed, Consulted, Delivered, Ending, Finished, Lists, Resumed
from qofab._kernel.router import Outputs, Part
from qofab._ledger.chain import Chain
from qofab._ledger.sequencer import Sequencer, StoredLedger
from qofab.cluster import Cluster
from qofab.ordering._cuts import next_cut, next_time, read_value


class Ledger(Part):
    inputs = (Agreed, Lists)
    wakeful = True  # Any frame for the channel may bring the bodies that it waits for.

    def __init__(
        self,
        epoch: Epoch,
        outbox: Outbox,
        value_of: Callable[[int], bytes],
        entries_up_to: Callable[[tuple[int, ...], int], Numbered | None],
        bodies_of: Callable[[Sequence[bytes]], list[bytes] | None],
    ) -> None:
        """The last two give None while the channel is still fetching."""
        super().__init__(epoch, outbox)
        self._value_of, self._entries_up_to, self._bodies_of = value_of, entries_up_to, bodies_of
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

    def take(self, input: Agreed | Lists) -> None:
        if isinstance(input, Agreed):
            self._agreed = input.round

    def advance(self) -> Iterator[object]:
        sequencer, end = self.sequencer, self._end
        began = sequencer.round, sequencer.height
        while True:
            if sequencer.ordered:
                yield Consulted()
                if (bodies := self._bodies_of(sequencer.next_ids())) is None:
                    break
                yield self._deliver(bodies)
            elif end.is_due(sequencer):
                end.reach(sequencer.height + 1)
                yield self._deliver([])
            elif sequencer.round < self._agreed and not end.reached:
                yield Consulted()
                if not self._order_next_round():
                    break
            else:
                break
        if (sequencer.round, sequencer.height) != began:
            self._chain.save_ledger(sequencer.stored())
            yield from self._finished()

    def _order_next_round(self) -> bool:
        sequencer, cluster = self.sequencer, self._epoch.cluster
        if self._next_cut is None:
            value = self._value_of(sequencer.round + 1)
            self._next_cut = next_cut(cluster, sequencer.cut, value)
            mandate = read_value(value).mandate
            self._successor = mandate.successor if mandate else b""
            if cluster.timestamps:
                self._time_ms = next_time(cluster, self._time_ms, value)
                self._outbox.journal.put(keys.ROUND_TIME, self._time_ms)
        if (entries := self._entries_up_to(self._next_cut, sequencer.height)) is None:
            return False
        sequencer.order(self._next_cut, entries)
        self._next_cut = None
        self._end.decided(sequencer.round, self._successor)
        return True

    def _deliver(self, bodies: list[bytes]) -> Delivered:
        delivery = self.sequencer.next_delivery(bodies)
        ids = self.sequencer.deliver(delivery)
        time_ms = self._time_ms if self._epoch.cluster.timestamps else None
        self._chain.append_delivery(delivery, ids, time_ms)
        self._outbox.emit(delivery)
        return Delivered(self.sequencer.round, delivery, ids)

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
