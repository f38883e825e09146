"""After every start, a node casts no vote until its peers have shown none that its store lacks.

A store may be an old copy, or empty because of a mistyped path. A node that voted from it could
contradict itself, as a faulty one does. So it first asks each peer for the latest `_kernel.stamps`
stamp that the peer has seen on its frames, and waits for n - f - 1 members of the epoch in which
it would vote. It also fetches the decisions and the batches of its own that they hold, since those
may bear its signature. This costs one round trip, and no cluster can order with fewer peers.

Votes count only in their epoch. So a node that has lost some halts if that epoch is still running,
and takes part again, on any store, once its peers have ended it.

The limit: a lost vote goes unnoticed if no correct peer among those who answer first has heard it,
or any later frame. The node then counts among the f, until a further peer gives it away.
"""

from collections.abc import Iterator

from qofab._kernel import keys
from qofab._kernel.outbox import Outbox, PeerLinks
from qofab._kernel.outputs import Agreed, Lists, ProbationEnded
from qofab._kernel.router import LastingPart
from qofab._kernel.stamps import epoch_of
from qofab._peers.positions import Heard, Position, Positions, RollCall

_TICKS_TO_HALT = 40
"""How long a node that has lost votes waits to hear that their epoch is over."""


class Probation(LastingPart):
    inputs = (Heard, Lists, Agreed)

    def __init__(self, peers: PeerLinks, positions: Positions) -> None:
        super().__init__(peers)
        self._positions = positions
        self._lost_in = -1
        """The last epoch in which the store is known to lack votes."""
        self._patience = peers.timer("probation")

    def load(self) -> None:
        self._call = RollCall(self._peers, self._positions)
        self._call.ask()

    def take(self, input: Heard | Lists | Agreed) -> None:
        """`Lists` and `Agreed` only wake this part, since the node may have caught up."""
        if isinstance(input, Heard):
            self._call.hear(input)
            if self._peers.stamps.is_lost(stamp := input.position.stamp):
                self._lost_in = max(self._lost_in, epoch_of(stamp))

    def advance(self) -> Iterator[ProbationEnded]:
        if not (running := self._peers.running):
            return
        has_lost = self._lost_in >= running.cluster.epoch
        if not (has_lost or running.on_probation):
            return
        stored = self._journal.get(keys.HALT, bytes)
        if has_lost or stored:
            if not running.on_probation or self._is_still_running(running.cluster.epoch):
                lost = running.lost_votes("votes that a peer has seen")
                self._peers.halt(stored.decode() if stored else lost)
        elif self._call.is_met(lambda said: self._has_all_of(said, running)):
            running.on_probation = False
            self._peers.wake()
            yield ProbationEnded()

    def resend(self) -> bool:
        members = self._peers.running.members if self._peers.running else ()
        unheard = [link for link in members if link not in self._call.answers]
        self._peers.ask_position(unheard)
        return bool(unheard)

    def _is_still_running(self, epoch: int) -> bool:
        """Whether enough members say so, or for a long time no peer has said otherwise.

        The proof of an epoch's end may come only with a snapshot, which can take any time.
        """
        if self._lost_in > epoch:
            return False
        if not (self._patience.running or self._patience.expired):
            self._patience.start(_TICKS_TO_HALT * self._peers.timers.tick)
        is_disputed = any(said.history.known > epoch + 1 for said in self._positions.said.values())
        return self._call.is_met(lambda _: True) or (self._patience.expired and not is_disputed)

    def _has_all_of(self, said: Position, running: Outbox) -> bool:
        me, is_here = running.me, said.history.entered == running.cluster.epoch
        lacks_batches = is_here and said.clock[me : me + 1] > self._positions.clock[me : me + 1]
        return said.round <= self._positions.round and not lacks_batches
