"""When this node echoes another's batch.

It echoes one batch a label, in the order of the chain, and only if the sender stays within its
share, the bodies of the sender's own entries are here and valid, and the relayed entries have been
seen in a certified batch. An id that is already certified or delivered needs neither check.

Such ids cost the sender nothing, so two more rules bound them. A list cannot be longer than there
are ids, and cannot hold one that its sender must have delivered before it made the batch.
"""

from collections.abc import Collection
from itertools import compress, filterfalse
from operator import not_

from qofab._base.limits import BATCHES_IN_FLIGHT
from qofab._kernel.context import Context
from qofab._kernel.gossip import Gossip
from qofab._kernel.signing import equivocation
from qofab.bcch._certified import CertifiedIds
from qofab.bcch._exchange import Exchange
from qofab.bcch._lane import Candidate, Lane
from qofab.bcch._messages import OWN, RELAYED, Echo, Offer
from qofab.bcch._pool import Pool

_WINDOW = 2 * BATCHES_IN_FLIGHT
_SWAP_MARKS = bytes.maketrans(OWN + RELAYED, RELAYED + OWN)


class Echoer:
    """Looks after the batches of one peer."""

    def __init__(
        self,
        context: Context,
        lane: Lane,
        pool: Pool,
        exchange: Exchange,
        gossip: Gossip,
        certified: CertifiedIds,
    ) -> None:
        self._context = context
        self._lane = lane
        self._pool = pool
        self._wish = exchange.for_echo[lane.sender]
        self._gossip = gossip
        self._certified = certified
        self._examined: Candidate | None = None
        self._unsized: list[bytes] = []
        self._unseen: set[bytes] = set()
        self._lacked = self._size = 0

    def on_offer(self, offer: Offer) -> None:
        context, lane, label = self._context, self._lane, offer.batch.label
        if offer.batch.sender != lane.sender or not offer.batch.well_formed():
            context.blame(lane.sender, "malformed")
        elif label >= lane.length + _WINDOW:
            self._gossip.hint(lane.sender, lane.sender, label - BATCHES_IN_FLIGHT)
        elif label < lane.length:
            self._compare_with_stored(offer)
        elif not lane.banned:
            self._consider(Candidate.of(offer))

    def seen(self, ids: Collection[bytes]) -> None:
        """These ids have just turned up in a certified batch."""
        if self._unseen:
            self._unseen.difference_update(ids)

    def advance(self) -> None:
        lane = self._lane
        while True:
            candidate = None if lane.banned else lane.candidates.get(lane.echoed)
            if self._examined and candidate is not self._examined:
                self._examined = None
                self._unseen = set()
                self._wish.renew(())
            if candidate is None or not self._ready(candidate):
                return
            lane.record_echo()
            self._echo(candidate)

    def _consider(self, new: Candidate) -> None:
        context, lane, label = self._context, self._lane, new.offer.batch.label
        old = lane.candidates.get(label)
        if old and old.statement == new.statement:
            if label < lane.echoed:
                self._echo(old)
        elif not context.authentic(lane.sender, new.statement, new.offer.signature):
            pass
        elif old:
            signed = [(each.statement, each.offer.signature) for each in (old, new)]
            context.report(equivocation(lane.sender, *signed))
            lane.ban()
        else:
            lane.candidates[label] = new

    def _compare_with_stored(self, offer: Offer) -> None:
        context, sender = self._context, self._lane.sender
        if not context.admit_request(sender):
            return
        proof = self._lane.proof(offer.batch.label)
        context.charge(sender, len(proof.batch.ids))
        if proof.batch == offer.batch:
            return
        signed = offer.batch.statement(), offer.signature
        if context.authentic(sender, *signed):
            certified = proof.batch.statement(), proof.own_signature()
            context.report(equivocation(sender, certified, signed))

    def _ready(self, candidate: Candidate) -> bool:
        lane, batch = self._lane, candidate.offer.batch
        if self._examined is None:
            if batch.previous != lane.last_echoed:
                return self._reject("broken chain")
            if batch.label >= lane.horizon or not self._within_share(candidate):
                return False
            if not self._examine(candidate):
                return self._reject("stale entry")
        if self._wish.spoilt:
            return self._reject("invalid payload")
        if self._lacked != len(self._wish.lacking):
            self._lacked, sizes = len(self._wish.lacking), self._pool.sizes(self._unsized)
            self._size += sum(sizes)
            self._unsized = list(compress(self._unsized, map(not_, sizes)))
        if self._size > batch.size:
            return self._reject("false size")
        if self._wish.lacking or self._unseen:
            return False
        if lane.entries_seen(batch) > self._certified.count:
            return self._reject("repeated entry")
        return True

    def _within_share(self, candidate: Candidate) -> bool:
        limits, batch = self._context.cluster.limits, candidate.offer.batch
        count, size = self._lane.share_used()
        return (
            count + batch.marks.count(OWN) <= limits.pending_payloads
            and size + batch.size <= limits.pending_bytes
        )

    def _examine(self, candidate: Candidate) -> bool:
        """Work out, once, what the batch waits for. False if it holds a stale entry."""
        marks, is_certified = candidate.offer.batch.marks, self._certified.undelivered.__contains__
        self._examined, own, unseen = candidate, candidate.ids, []
        if RELAYED in marks:
            own = list(compress(candidate.ids, marks))
            relayed = compress(candidate.ids, marks.translate(_SWAP_MARKS))
            unseen = list(filterfalse(is_certified, relayed))
        sizes = self._pool.sizes(own)
        self._size = sum(sizes)
        self._unsized = list(compress(own, map(not_, sizes))) if 0 in sizes else []
        absent = filterfalse(self._pool.bodies.__contains__, self._unsized)
        lacking = list(filterfalse(is_certified, absent))
        delivered = self._context.journal.heights(lacking + unseen)
        self._wish.renew(filterfalse(delivered.__contains__, lacking))
        self._lacked = len(self._wish.lacking)
        self._unseen = set(filterfalse(delivered.__contains__, unseen))
        if self._unseen:  # The sender's clock shows which list this node must fetch.
            self._gossip.ask(self._lane.sender)
        sender_had = self._lane.heights.get(candidate.offer.batch.label, 0)
        return not delivered or min(delivered.values()) > sender_had

    def _reject(self, fault: str) -> bool:
        self._context.blame(self._lane.sender, fault)
        self._lane.ban()
        self._wish.renew(())
        return False

    def _echo(self, candidate: Candidate) -> None:
        sender, statement = self._lane.sender, candidate.statement
        signature = self._context.sign(statement)
        label = candidate.offer.batch.label
        self._context.send((sender,), Echo(sender, label, statement.digest, signature))
