"""Opening the envelopes of stored deliveries, in the order of their heights.

A node tells all peers the shares that it unwraps and the verdicts that it finds. The outbox stores
a delivery before any frame leaves, so no share is public until the place of its envelope is final.
On request a node tells whatever it holds, envelope by envelope. If it answered only for whole
deliveries, a liar could leave two nodes each waiting for the other.

Opening is much slower than ordering. Only a window of deliveries is in memory, and later ones
wait in the store. The work is done a slice at a time, so that rounds go on in between.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, repeat

import attrs

from qofab._base.ids import ID_SIZE, split_ids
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
from qofab._kernel.router import Part
from qofab._kernel.timers import Timer
from qofab._kernel.wire import message
from qofab.events import Deliver, FaultKind
from qofab.sealing._envelope import committee_of, curve_secret, envelope_positions
from qofab.sealing._unsealing import TIERS, UNSIGNED, VOID, Step, Unsealing, Workers
from qofab.sealing._verdicts import Unsealed, stored_remarks, stored_seeds

_CLAIM_COST = 512
"""Reading and encoding one share or seed takes about as long as sending this many bytes."""
_CLAIMS_A_FRAME = 128
"""A frame costs more than many claims, so a node that has more to do first gathers so many."""
_PASSED_OVER_AFTER = 3
"""Deliveries with envelopes, of which a member has said nothing."""


@message(44)
@attrs.frozen
class Shares:
    """The sender's shares of some envelopes, which are numbered from 0 within their delivery."""

    height: int
    indices: tuple[int, ...]
    shares: bytes

    @classmethod
    def of(cls, height: int, shares: Mapping[int, bytes]) -> "Shares":
        return cls(height, tuple(shares), b"".join(shares.values()))

    def claims(self) -> list[tuple[int, bytes]] | None:
        """None if it is malformed."""
        if len(self.shares) != ID_SIZE * len(self.indices):
            return None
        return list(zip(self.indices, split_ids(self.shares), strict=True))


@message(45)
@attrs.frozen
class Judgements:
    """The sender's verdicts on some envelopes."""

    height: int
    opened: tuple[int, ...]
    seeds: bytes
    void: tuple[int, ...]
    unsigned: tuple[int, ...]

    @classmethod
    def of(cls, height: int, verdicts: Mapping[int, bytes]) -> "Judgements":
        seeds = {index: each for index, each in verdicts.items() if len(each) == ID_SIZE}
        void, unsigned = ([i for i in verdicts if verdicts[i] == kind] for kind in (VOID, UNSIGNED))
        return cls(height, tuple(seeds), b"".join(seeds.values()), tuple(void), tuple(unsigned))

    def claims(self) -> list[tuple[int, bytes]] | None:
        seeds = Shares(self.height, self.opened, self.seeds).claims()
        shut = *zip(self.void, repeat(VOID)), *zip(self.unsigned, repeat(UNSIGNED))
        return None if seeds is None else [*seeds, *shut]


@message(46)
@attrs.frozen
class WantShares:
    """For each height, the answer is the peer's verdicts, and its shares of the other envelopes."""

    heights: tuple[int, ...]


class Opening(Part):
    """Its output is an `Unsealed` for each delivery, whose taker must store the verdicts."""

    messages = (Shares, Judgements, WantShares)
    inputs = (Resumed, Delivered)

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
        self._early = _EarlyClaims()
        self._liars: dict[int, str] = {}
        self._blamed = 0
        self._silent_for = dict.fromkeys(epoch.peers, 0)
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
        if positions := self._positions(delivery):
            self._last_sealed = delivery.height
        if delivery.height == self._loaded + 1 and self._has_room:
            yield from self._begin(delivery, positions)
        yield from self._clear()

    def receive(self, sender: int, message: Shares | Judgements | WantShares) -> None:
        if isinstance(message, WantShares):
            self._serve(sender, message.heights)
            return
        self._silent_for[sender] = 0
        if message.height in self._window:
            self._hear(sender, message)
        elif 0 < message.height - self._loaded <= OPENING_DELIVERIES:
            self._early.keep(sender, message)

    def advance(self) -> Iterator[Unsealed | Cleared]:
        while self._workers and self._workers.finished:
            step = self._workers.finished.popleft()
            if unsealing := self._handed_out.pop(step, None):  # Or it is an earlier epoch's.
                self._finish(step, unsealing)
        yield from self._conclude()
        if self.height < self._delivered and not self._next_slice.running:
            yield from self._slice()
        for unsealing in self._window.values():
            if unsealing.is_idle:
                self._tell_news(unsealing)
        for node, kind in islice(self._liars.items(), self._blamed, None):
            self._outbox.blame(node, kind)
        self._blamed = len(self._liars)
        yield from self._clear()

    def resend(self) -> bool:
        waited = self._outbox.timers.ticks - 1
        late = [height for height, since in self._since_tick.items() if since < waited]
        self._ask([height for height in late if self._window[height].is_idle], again=True)
        return bool(self._window)

    def awaited(self) -> tuple[int, ...]:
        """The silent peers, if the first unopened delivery needs to hear more."""
        first = self._window.get(self.height + 1)
        if first is None or not (first.undecided and first.is_idle):
            return ()
        return tuple([peer for peer in self._epoch.peers if peer not in first.heard])

    @property
    def _loaded(self) -> int:
        return self.height + len(self._window)

    @property
    def _has_room(self) -> bool:
        return len(self._window) < OPENING_DELIVERIES and self._window_size < OPENING_BYTES

    def _positions(self, delivery: Deliver) -> list[int]:
        return envelope_positions(delivery.payloads, self._committee.version)

    def _clear(self) -> Iterator[Cleared]:
        height = self.height if self.height < self._last_sealed else self._delivered
        if height > self._cleared:
            self._cleared = height
            yield Cleared(height)

    # The window.

    def _begin(self, delivery: Deliver, positions: list[int]) -> Iterator[Unsealed]:
        height, early = delivery.height, self._early.take(delivery.height)
        if not positions and not self._window:
            self.height = height
            yield Unsealed(delivery, {})
            return
        own = self._epoch.me, self._secret, self._ranks(), self._liars
        unsealing = self._window[height] = Unsealing(self._committee, delivery, positions, *own)
        self._window_size += unsealing.size
        self._since_tick[height] = self._outbox.timers.ticks
        self._outbox.timers.need_tick()
        for sender, claims in early:
            self._hear(sender, claims)
        yield from self._conclude()

    def _ranks(self) -> list[int]:
        """This node's place, less f, in the order that begins with each member.

        Members that are down, silent or have lied do not count.
        """
        n, me, rank = self._epoch.cluster.n, self._epoch.me, -self._committee.f
        ranks = [rank] * n
        for first in ((me - back) % n for back in range(1, n)):
            is_up = self._outbox.links[first].measured and first not in self._liars
            rank += is_up and self._silent_for[first] < _PASSED_OVER_AFTER
            ranks[first] = rank
        return ranks

    def _conclude(self) -> Iterator[Unsealed]:
        while (first := self._window.get(self.height + 1)) and not first.undecided:
            self._tell_news(first)
            self.height += 1
            del self._window[self.height], self._since_tick[self.height]
            self._window_size -= first.size
            for peer in self._silent_for.keys() - first.heard if first.heard else ():
                self._silent_for[peer] += 1
            yield first.result()

    # The work.

    def _slice(self) -> Iterator[Unsealed]:
        budget, read = float(OPENING_SLICE), []
        while budget > 0:
            if self._loaded < self._delivered and self._has_room:
                delivery = self._outbox.journal.delivery(self._loaded + 1)
                budget -= _cost_of_reading(delivery)
                read.append(delivery.height)
                yield from self._begin(delivery, self._positions(delivery))
            elif found := self._next_to_work_on():
                budget -= self._work_on(*found, budget)
            else:
                break
            yield from self._conclude()
        self._ask(read, again=False)  # What the peers said of these may be long gone.
        if budget <= 0:
            self._next_slice.start(0)

    def _next_to_work_on(self) -> tuple[Unsealing, int] | None:
        if self._workers and len(self._handed_out) >= self._workers.capacity:
            return None
        window = self._window.values()
        found = ((each, tier) for tier in range(TIERS) for each in window if each.has_work(tier))
        return next(found, None)

    def _work_on(self, unsealing: Unsealing, tier: int, budget: float) -> float:
        """Returns the cost to this call."""
        step = unsealing.next_step(tier, OPENING_SLICE if self._handed_out else budget)
        if step is None:
            self._tell_news(unsealing)
            return 0
        # A small step is not worth the wait for a thread.
        if self._workers and step.cost >= OPENING_SLICE / 2 and self._workers.start(step):
            self._handed_out[step] = unsealing
            return 1
        step.run()
        self._finish(step, unsealing)
        return step.cost

    def _finish(self, step: Step, unsealing: Unsealing) -> None:
        step.then(step.found)
        news = len(unsealing.new_shares) + len(unsealing.new_verdicts)
        if news >= _CLAIMS_A_FRAME or not step.more:
            self._tell_news(unsealing)

    # The peers.

    def _tell_news(self, unsealing: Unsealing) -> None:
        news = unsealing.new_shares, unsealing.new_verdicts
        self._tell(self._epoch.peers, unsealing.delivery.height, *news)
        for each in news:
            each.clear()

    def _tell(
        self, to: Iterable[int], height: int, shares: dict[int, bytes], verdicts: dict[int, bytes]
    ) -> None:
        if shares:
            self._outbox.send(to, Shares.of(height, shares), may_repeat=False)
        if verdicts:
            self._outbox.send(to, Judgements.of(height, verdicts), may_repeat=False)

    def _hear(self, sender: int, message: Shares | Judgements) -> None:
        unsealing = self._window[message.height]
        if sender in self._liars:
            return
        if (claims := message.claims()) is None:
            self._outbox.blame(sender, FaultKind.MALFORMED)
        elif isinstance(message, Shares):
            unsealing.hear_shares(sender, claims)
        else:
            unsealing.hear_verdicts(sender, claims)

    def _ask(self, heights: Iterable[int], *, again: bool) -> None:
        """Only `again` asks a peer that has said something, since that may have been all."""
        waiting = [each for each in map(self._window.get, heights) if each and each.undecided]
        for peer in self._epoch.peers if waiting else ():
            wanted = [each.delivery.height for each in waiting if again or peer not in each.heard]
            if wanted and peer not in self._liars:
                self._outbox.send((peer,), WantShares(tuple(wanted)))

    def _serve(self, peer: int, heights: tuple[int, ...]) -> None:
        if len(heights) > OPENING_DELIVERIES:
            self._outbox.blame(peer, FaultKind.MALFORMED)
            return
        link = self._outbox.links[peer]
        for height in heights:
            if not link.may_serve():
                return
            if unsealing := self._window.get(height):
                link.charge(_CLAIM_COST * len(unsealing.positions))
                self._tell((peer,), height, *unsealing.known())
            elif self._outbox.journal.floor <= height <= self.height:
                verdicts, cost = self._stored_verdicts(height)
                link.charge(cost)
                self._tell((peer,), height, {}, verdicts)

    def _stored_verdicts(self, height: int) -> tuple[dict[int, bytes], int]:
        """With the cost in bytes of reading them. A repeat's signature always holds."""
        journal = self._outbox.journal
        verdicts = {index: seed or VOID for index, seed in enumerate(stored_seeds(journal, height))}
        (repeat, unlabelled), cost = stored_remarks(journal, height), _CLAIM_COST * len(verdicts)
        if unsigned := unlabelled & ~repeat:
            delivery = journal.delivery(height)
            cost += sum(map(len, delivery.payloads))
            found = enumerate(self._positions(delivery))
            verdicts |= {index: UNSIGNED for index, position in found if unsigned >> position & 1}
        return verdicts, cost


class _EarlyClaims:
    """Those on deliveries that are not yet in the window. What is dropped is asked for later."""

    def __init__(self) -> None:
        self._held: dict[int, list[tuple[int, Shares | Judgements]]] = {}
        self._counts: Counter[int] = Counter()

    def keep(self, sender: int, message: Shares | Judgements) -> None:
        if self._counts[sender] + _weight(message) <= EARLY_SHARES:
            self._held.setdefault(message.height, []).append((sender, message))
            self._counts[sender] += _weight(message)

    def take(self, height: int) -> list[tuple[int, Shares | Judgements]]:
        held = self._held.pop(height, [])
        for sender, each in held:
            self._counts[sender] -= _weight(each)
        return held


def _weight(message: Shares | Judgements) -> int:
    """In claims. A malformed frame may hold more bytes than its indices call for."""
    if isinstance(message, Shares):
        return max(len(message.indices), len(message.shares) // ID_SIZE, 8)
    seeds = max(len(message.opened), len(message.seeds) // ID_SIZE)
    return max(seeds + len(message.void) + len(message.unsigned), 8)


def _cost_of_reading(delivery: Deliver) -> float:
    """Roughly, in verifications."""
    return 1 + len(delivery.payloads) / 64 + sum(map(len, delivery.payloads)) / (64 * KIB)
