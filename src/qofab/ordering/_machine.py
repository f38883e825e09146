"""The rounds of Algorithm 1 as a machine of their own."""

from collections.abc import Iterator, Sequence
from operator import lt, sub

import attrs

from qofab._base.settings import Settings
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Agreed, Finished, Lists
from qofab._kernel.router import Part
from qofab._kernel.shell import Shell
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError
from qofab.events import Decide, Effect, Propose, Received, Start, TimerFired
from qofab.ordering._cuts import check_decision, next_cut
from qofab.ordering._rounds import RoundStarter


@attrs.frozen
class VectorClock:
    """How many batches of each node's list this node holds, as `qofab.bcch.Bcch` certifies them."""

    counts: Sequence[int]


@attrs.frozen
class RoundCut:
    """How many batches of each list count, up to and including `round`."""

    round: int
    counts: tuple[int, ...]


class _HostsLists(Part):
    """Stands where a replica has the channel, consensus and the ledger."""

    inputs = (VectorClock, Propose, Decide)

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        super().__init__(epoch, outbox)
        self.clock = self._cut = (0,) * epoch.cluster.n
        self._round = 1

    def take(self, input: VectorClock | Propose | Decide) -> Iterator[object]:
        if isinstance(input, Propose):
            self._outbox.emit(input)
        elif isinstance(input, VectorClock):
            self.clock = tuple(input.counts)
        elif input.round == self._round:
            self._round += 1
            self._cut = next_cut(self._epoch.cluster, self._cut, input.value)
            self._outbox.emit(RoundCut(input.round, self._cut))
            yield from (Agreed(input.round), Finished(input.round, self._cut, self._cut))
        new = [count for count in map(sub, self.clock, self._cut) if count > 0]
        yield Lists(self.clock, len(new), len(new), sum(new), ())


class Rounds:
    """Signs and gathers vector clocks, `Propose`s them, and turns each `Decide` into a `RoundCut`.

    The host plays the broadcast channel and consensus. Nothing survives the object, so it is for
    tests and study.
    """

    def __init__(self, cluster: Cluster, key: NodeKey, *, settings: Settings | None = None) -> None:
        epoch = Epoch.of(cluster, key, settings)
        self._cluster = cluster
        shell = self._shell = Shell("Rounds", epoch, Journal.optional(None), (VectorClock, Decide))
        self._stand_in = _HostsLists(epoch, shell.outbox)
        shell.run([self._stand_in, RoundStarter(epoch, shell.outbox)])

    def handle(
        self,
        event: Start | VectorClock | Decide | Received | TimerFired,
        *,
        now: float | None = None,
    ) -> list[Effect | RoundCut]:
        if isinstance(event, Decide):
            check_decision(self._cluster, event)
        elif isinstance(event, VectorClock):
            self._check_clock(event.counts)
        return self._shell.handle([event], now)

    def _check_clock(self, counts: Sequence[int]) -> None:
        n, before = self._cluster.n, self._stand_in.clock
        if not (
            isinstance(counts, Sequence)
            and len(counts) == n
            and all(type(count) is int and 0 <= count < 2**64 for count in counts)
        ):
            raise UsageError(f"a vector clock is {n} counts, one for each node, not {counts!r}")
        if any(map(lt, counts, before)):
            raise UsageError(f"lists only grow, so the clock cannot go from {before} to {counts}")
