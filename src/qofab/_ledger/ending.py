"""Which round is an epoch's last. It follows from the decisions alone, so all nodes agree."""

import attrs

from qofab._base.limits import CLOSING_ROUNDS
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.outputs import Ending
from qofab._ledger.sequencer import Sequencer
from qofab.cluster import Cluster


@attrs.frozen
class _Stored:
    since: int
    successor: bytes
    height: int


class End:
    """The end begins in the first round whose value holds a mandate, or that fills the epoch.

    That round is never the last, since nodes may have started the next before they knew of the end.
    """

    def __init__(self, epoch: Epoch, journal: Journal) -> None:
        self._epoch = epoch
        self._journal = journal
        self._state: _Stored | None = None

    def load(self) -> None:
        self._state = self._journal.get(keys.ENDING, _Stored)

    @property
    def reached(self) -> bool:
        return bool(self._state and self._state.height)

    def decided(self, round: int, successor: bytes) -> None:
        """`successor` is that of the round's mandate, or empty."""
        if successor and not (self._state and self._state.successor):
            self._store(_Stored(self._state.since if self._state else round, successor, 0))

    def is_due(self, done: Sequencer) -> bool:
        """Whether the round that `done` has just delivered in full is the last."""
        epoch = self._epoch
        if self._state is None and is_full(epoch.cluster, done.height - epoch.after_height):
            self._store(_Stored(done.round, b"", 0))
        if self._state is None or self._state.height or done.round == self._state.since:
            return False
        return not done.open_set or done.round >= self._state.since + CLOSING_ROUNDS

    def reach(self, height: int) -> None:
        assert self._state
        self._store(attrs.evolve(self._state, height=height))

    def outputs(self, round: int) -> list[Ending]:
        return [Ending(self._state.successor, round, self._state.height)] if self._state else []

    def _store(self, state: _Stored) -> None:
        self._state = state
        self._journal.put(keys.ENDING, state)


def is_full(cluster: Cluster, heights: int) -> bool:
    """Whether an epoch of so many heights lacks only its empty last one."""
    return cluster.epoch_heights is not None and heights >= max(cluster.epoch_heights - 1, 1)
