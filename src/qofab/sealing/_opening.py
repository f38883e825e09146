"""Opening the envelopes of stored deliveries, in the order of their heights.

A node tells all peers its shares of a delivery in one frame. The outbox stores the delivery before
any frame leaves, so no share is public until the place of its envelope is final. Every correct
node sends a share or "void", so f + 1 of one or the other arrive, and either gives the verdict.

Opening is much slower than ordering. Only a window of deliveries is in memory, and later ones
wait in the store. The work is done a slice at a time, so that rounds go on in between.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import attrs

from qofab._base.codec import Digest
from qofab._base.limits import (
    EARLY_SHARES,
    KIB,
    OPENING_BYTES,
    OPENING_DELIVERIES,
    OPENING_SLICE,
)
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Cleared, Delivered, Resumed
from qofab._kernel.shell import Part
from qofab._kernel.timers import Timer
from qofab._kernel.wire import message
from qofab.events import Deliver, FaultKind
from qofab.sealing._envelope import committee_of, curve_secret, envelope_positions
from qofab.sealing._unsealing import Step, Unsealing, Workers
from qofab.sealing._verdicts import Seeds, Verdicts, stored_seeds

_CLAIM_COST = 512
"""Reading and encoding one share or seed takes about as long as sending this many bytes."""


@message(44)
@attrs.frozen
class Shares:
    """For each envelope of a delivery in turn, the sender's share, or None if it is void."""

    height: int
    shares: tuple[Digest | None, ...]


@message(46)
@attrs.frozen
class WantShares:
    """For each height, the answer is `Seeds` if the peer has opened it, or else its `Shares`."""

    heights: tuple[int, ...]


class Unsealed(NamedTuple):
    """The part's output: each delivery, once and in order, with the verdicts on its envelopes."""

    delivery: Deliver
    verdicts: Verdicts


class Opening(Part):
    messages = (Shares, Seeds, WantShares)
    inputs = (Resumed, Delivered)
    sleeps = True

    def __init__(self, epoch: Epoch, outbox: Outbox, workers: Workers | None = None) -> None:
        super().__init__(epoch, outbox)
        self._workers = workers if workers and workers.capacity else None
        self._handed_out: dict[Step, Unsealing] = {}
        self._committee = committee_of(epoch.cluster)
        self._secret = curve_secret(epoch.cluster, epoch.key)
        self.height = 0
        """All deliveries up to this one have their verdicts."""
        self._delivered = 0
        self._last_sealed = 0
        """The last height that has brought an envelope since this node started."""
        self._window: dict[int, Unsealing] = {}
        self._window_size = 0
        self._since_tick: dict[int, int] = {}
        self._early = _EarlyShares()
        self._cleared = -1
        self._next_slice = Timer(outbox.timers, "opening")

    def load(self) -> None:
        self.height = self._outbox.journal.get(keys.OPENED, int) or 0

    def take(self, input: Resumed | Delivered) -> Iterator[Unsealed | Cleared]:
        if isinstance(input, Resumed):
            self._delivered = input.height
            return
        delivery = input.delivery
        self._delivered = delivery.height
        if positions := envelope_positions(delivery.payloads):
            self._last_sealed = delivery.height
        if delivery.height == self._loaded + 1 and self._has_room:
            yield from self._admit(delivery, positions)
        yield from self._clear()

    def receive(self, sender: int, message: Shares | Seeds | WantShares) -> None:
        if isinstance(message, WantShares):
            self._serve(sender, message.heights)
        elif message.height in self._window:
            self._hear(sender, message)
        elif (
            isinstance(message, Shares) and 0 < message.height - self._loaded <= OPENING_DELIVERIES
        ):
            self._early.keep(sender, message)

    def advance(self) -> Iterator[Unsealed | Cleared]:
        while self._workers and self._workers.finished:
            step = self._workers.finished.popleft()
            if unsealing := self._handed_out.pop(step, None):  # Or it is an earlier epoch's.
                self._finish(unsealing, step)
                yield from self._conclude()
        if self.height < self._delivered and not self._next_slice.running:
            yield from self._slice()
        yield from self._clear()

    def resend(self) -> bool:
        waited = self._outbox.timers.ticks - 1
        self._ask([height for height, since in self._since_tick.items() if since < waited])
        return bool(self._window)

    def awaited(self) -> tuple[int, ...]:
        """The silent peers, if the first unopened delivery needs to hear from more."""
        first = self._window.get(self.height + 1)
        if first is None or first.has_work or not first.lacks_claims:
            return ()
        return tuple([peer for peer in self._epoch.peers if peer not in first.heard])

    @property
    def _loaded(self) -> int:
        return self.height + len(self._window)

    @property
    def _has_room(self) -> bool:
        return len(self._window) < OPENING_DELIVERIES and self._window_size < OPENING_BYTES

    def _clear(self) -> Iterator[Cleared]:
        height = self.height if self.height < self._last_sealed else self._delivered
        if height > self._cleared:
            self._cleared = height
            yield Cleared(height)

    def _slice(self) -> Iterator[Unsealed]:
        budget, read = float(OPENING_SLICE), []
        while budget > 0:
            if self._loaded < self._delivered and self._has_room:
                delivery = self._outbox.journal.delivery(self._loaded + 1)
                budget -= _cost_of_reading(delivery)
                read.append(delivery.height)
                yield from self._admit(delivery, envelope_positions(delivery.payloads))
            elif unsealing := self._next_to_work_on():
                budget -= self._work_on(unsealing, budget)
            else:
                break
            yield from self._conclude()
        self._ask(read)  # This node is late with these, so its peers' shares may be long gone.
        if budget <= 0:
            self._next_slice.start(0)

    def _admit(self, delivery: Deliver, positions: list[int]) -> Iterator[Unsealed]:
        height, early = delivery.height, self._early.take(delivery.height)
        if not positions and not self._window:
            yield self._pass_on(delivery, {})
            return
        unsealing = Unsealing(self._committee, delivery, positions, self._epoch.me, self._secret)
        self._window[height] = unsealing
        self._window_size += unsealing.size
        self._since_tick[height] = self._outbox.timers.ticks
        self._outbox.timers.need_tick()
        for sender, shares in early.items():
            self._hear(sender, shares)
        yield from self._conclude()

    def _next_to_work_on(self) -> Unsealing | None:
        if self._workers and len(self._handed_out) >= self._workers.capacity:
            return None
        return next((each for each in self._window.values() if each.has_work), None)

    def _work_on(self, unsealing: Unsealing, budget: float) -> float:
        """Returns the cost to this call."""
        if self._workers:
            step = unsealing.next_step(OPENING_SLICE)
            self._handed_out[step] = unsealing
            self._workers.start(step)
            return 1
        step = unsealing.next_step(budget)
        step.run()
        self._finish(unsealing, step)
        return step.cost

    def _finish(self, unsealing: Unsealing, step: Step) -> None:
        before = unsealing.own_claims
        for node, kind in unsealing.finish(step).items():
            self._outbox.blame(node, kind)
        if unsealing.own_claims and not before:
            shares = Shares(unsealing.delivery.height, unsealing.own_claims)
            self._outbox.send(self._epoch.peers, shares, may_repeat=False)

    def _conclude(self) -> Iterator[Unsealed]:
        while (first := self._window.get(self.height + 1)) and first.done:
            del self._window[self.height + 1], self._since_tick[self.height + 1]
            self._window_size -= first.size
            yield self._pass_on(first.delivery, first.verdicts())

    def _pass_on(self, delivery: Deliver, verdicts: Verdicts) -> Unsealed:
        self.height = delivery.height
        return Unsealed(delivery, verdicts)

    def _hear(self, sender: int, message: Shares | Seeds) -> None:
        unsealing = self._window[message.height]
        claims = message.seeds if isinstance(message, Seeds) else message.shares
        if len(claims) == len(unsealing.positions):
            unsealing.hear(sender, claims, seeds=isinstance(message, Seeds))
        else:
            self._outbox.blame(sender, FaultKind.MALFORMED)

    def _ask(self, heights: Iterable[int]) -> None:
        """One answer from each correct peer is enough, so nobody who has spoken is asked."""
        window = self._window
        lacking = [h for h in heights if h in window and window[h].lacks_claims]
        for peer in self._epoch.peers if lacking else ():
            if wanted := tuple([h for h in lacking if peer not in window[h].heard]):
                self._outbox.send((peer,), WantShares(wanted))

    def _serve(self, peer: int, heights: tuple[int, ...]) -> None:
        if len(heights) > OPENING_DELIVERIES:
            self._outbox.blame(peer, FaultKind.MALFORMED)
            return
        link = self._outbox.links[peer]
        for height in heights:
            if not link.may_serve():
                return
            if height <= self.height:
                if seeds := stored_seeds(self._outbox.journal, height):
                    link.charge(_CLAIM_COST * len(seeds.seeds))
                    self._outbox.send((peer,), seeds, may_repeat=False)
            elif height in self._window and (claims := self._window[height].own_claims):
                link.charge(_CLAIM_COST * len(claims))
                self._outbox.send((peer,), Shares(height, claims), may_repeat=False)


class _EarlyShares:
    """Shares of deliveries that are not yet in the window. Those dropped are asked for later."""

    def __init__(self) -> None:
        self._held: dict[int, dict[int, Shares]] = {}
        self._counts: Counter[int] = Counter()

    def keep(self, sender: int, message: Shares) -> None:
        held = self._held.setdefault(message.height, {})
        if sender not in held and self._counts[sender] + len(message.shares) <= EARLY_SHARES:
            held[sender] = message
            self._counts[sender] += len(message.shares)

    def take(self, height: int) -> dict[int, Shares]:
        held = self._held.pop(height, {})
        for sender, each in held.items():
            self._counts[sender] -= len(each.shares)
        return held


def _cost_of_reading(delivery: Deliver) -> float:
    """Roughly, in verifications."""
    return 1 + len(delivery.payloads) / 64 + sum(map(len, delivery.payloads)) / (64 * KIB)
