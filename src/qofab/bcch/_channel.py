"""The n lists of one node: how a batch becomes certified, and what the order may ask of them."""

from collections.abc import Callable, Sequence
from itertools import chain, filterfalse

from qofab._base.ids import split_ids
from qofab._kernel.context import Context
from qofab._kernel.gossip import Gossip
from qofab._kernel.signing import Statement, equivocation
from qofab.bcch._certified import CertifiedIds
from qofab.bcch._echoer import Echoer
from qofab.bcch._exchange import Exchange
from qofab.bcch._intake import Intake, Validity
from qofab.bcch._lane import Lane, OpenBatch
from qofab.bcch._messages import Clock, Final, Offer, Proof, proves
from qofab.bcch._pool import Pool
from qofab.bcch._repair import Repair
from qofab.bcch._sender import Sender


class Channel:
    def __init__(self, context: Context, validate: Callable[[bytes], bool] | None) -> None:
        self._context = context
        self.lanes = [Lane(context.journal, sender) for sender in range(context.cluster.n)]
        self._ids = CertifiedIds(context.journal)
        self.certified = self._ids.undelivered
        self.pool = Pool(context.journal)
        self.sender = Sender(context, self.lanes[context.me], self.pool)
        context.starters.append(self._load)
        self.gossip = Gossip(context, Clock, self.clock)
        valid = Validity(context, validate)
        self._exchange = Exchange(context, self.pool, self.certified, valid)
        self._repair = Repair(context, self.lanes, self.gossip, self._on_proof)
        self._echoers = {
            peer: Echoer(
                context, self.lanes[peer], self.pool, self._exchange, self.gossip, self._ids
            )
            for peer in context.peers
        }
        self.submit = Intake(context, self.pool, self._exchange, self.sender, valid).submit
        context.handlers |= {Offer: self._on_offer, Final: self._on_final}
        context.resenders.append(self._call_roll)

    def advance(self) -> None:
        """Do all that the events so far allow."""
        self.sender.offer_batches()
        while finished := self.sender.finish():
            proof, candidate = finished
            self._append(proof, candidate.statement, candidate.ids)
            self.sender.offer_batches()
        for echoer in self._echoers.values():
            echoer.advance()
        self._exchange.advance()
        self._repair.advance()

    def clock(self) -> tuple[int, ...]:
        return tuple([lane.length for lane in self.lanes])

    def lists_open(self) -> int:
        return sum([bool(lane.open) for lane in self.lanes])

    def lists_ready(self) -> int:
        if self.sender.lingering or self.lanes[self._context.me].about_to_grow:
            return 0
        return sum([bool(lane.open) and not lane.about_to_grow for lane in self.lanes])

    def any_about_to_grow(self) -> bool:
        return any(lane.about_to_grow for lane in self.lanes)

    def entries_beyond_cut(self) -> int:
        return sum(
            len(batch.ids)
            for lane in self.lanes
            for label, batch in lane.open.items()
            if label >= lane.cut
        )

    def full_lists(self) -> list[int]:
        return [lane.sender for lane in self.lanes if lane.length >= lane.horizon]

    def resume(self, cut: Sequence[int]) -> None:
        for lane, count in zip(self.lanes, cut, strict=True):
            lane.cut = count

    def take(self, cut: Sequence[int], height: int) -> list[list[bytes]] | None:
        if any(lane.length < count for lane, count in zip(self.lanes, cut, strict=True)):
            self._repair.needed = cut
            return None
        entries = []
        for lane, count in zip(self.lanes, cut, strict=True):
            batches = [lane.open[i].ids for i in range(lane.cut, count) if i in lane.open]
            entries.append(list(filter(self.certified.__contains__, chain.from_iterable(batches))))
            lane.move_cut(count, height)
        self.sender.cut_moved()
        return entries

    def bodies(self, ids: Sequence[bytes]) -> list[bytes] | None:
        held = self.pool.bodies
        if self._exchange.for_delivery.lacking:
            return None
        try:
            return list(map(held.__getitem__, ids))
        except KeyError:
            self._exchange.want_for_delivery(list(filterfalse(held.__contains__, ids)))
            return None

    def release(self, ids: Sequence[bytes]) -> None:
        self.pool.remove(ids)
        self.sender.forget(ids)
        for id in ids:
            del self.certified[id]
        undelivered = self.certified.keys()
        for lane in self.lanes:
            lane.open = {
                label: batch
                for label, batch in lane.open.items()
                if batch.ids[-1] in undelivered or not undelivered.isdisjoint(batch.ids)
            }

    def _load(self) -> None:
        self._ids.load_count()
        for lane in self.lanes:
            for batch in lane.load():
                ids = split_ids(batch.ids)
                delivered = self._context.journal.heights(ids)
                if ids := list(filterfalse(delivered.__contains__, ids)):
                    lane.open[batch.label] = OpenBatch.of(batch, ids)
                    self.certified.update(dict.fromkeys(ids))
        self.sender.load_listed(self.certified)
        echoed = [id for lane in self.lanes for each in lane.candidates.values() for id in each.ids]
        echoed_now = set(echoed).difference(self._context.journal.heights(echoed))
        self.pool.load(self.sender.listed | echoed_now)
        self.sender.load_queue()

    def _call_roll(self) -> bool:
        """While payloads wait and nothing moves, get every live peer to speak."""
        if self.sender.listed and self._context.stalled:
            self.gossip.ask(*self._context.peers)
        return bool(self.sender.listed)

    def _on_offer(self, sender: int, offer: Offer) -> None:
        self._echoers[sender].on_offer(offer)

    def _on_final(self, sender: int, final: Final) -> None:
        lane = self.lanes[sender]
        candidate = lane.candidates.get(final.label)
        if candidate and candidate.statement.digest == final.digest:
            proof = Proof(candidate.offer.batch, final.certificate)
            if final.label == lane.length < lane.horizon:
                self._accept(sender, proof, candidate.statement, candidate.ids)
        self.gossip.hint(sender, sender, final.label + 1)

    def _on_proof(self, peer: int, proof: Proof) -> bool:
        if not proof.batch.well_formed():
            self._context.blame(peer, "malformed")
            return False
        return self._accept(peer, proof, proof.batch.statement(), split_ids(proof.batch.ids))

    def _accept(self, peer: int, proof: Proof, statement: Statement, ids: list[bytes]) -> bool:
        """Take the next batch of a list, if its certificate holds."""
        context, lane = self._context, self.lanes[proof.batch.sender]
        if not proves(context.cluster, statement, proof.certificate):
            context.blame(peer, "bad certificate")
            return False
        label, candidate = lane.length, lane.candidates.get(lane.length)
        same = candidate is not None and candidate.statement == statement
        echoed = same and label < lane.echoed
        if not echoed and context.disowns(
            proof.certificate, f"batch {label} of node {lane.sender}"
        ):
            return False
        if candidate and not same:
            offered = candidate.statement, candidate.offer.signature
            context.report(equivocation(lane.sender, offered, (statement, proof.own_signature())))
            lane.ban()
        self._append(proof, statement, ids)
        return True

    def _append(self, proof: Proof, statement: Statement, ids: list[bytes]) -> None:
        """The paper's bcch-deliver, and relay of what this node has not listed yet."""
        fresh = dict.fromkeys(filterfalse(self.certified.__contains__, ids))
        unlisted = list(filterfalse(self.sender.listed.__contains__, fresh))
        if delivered := self._context.journal.heights(unlisted):
            ids = list(filterfalse(delivered.__contains__, ids))
            unlisted = list(filterfalse(delivered.__contains__, unlisted))
            fresh = dict.fromkeys(filterfalse(delivered.__contains__, fresh))
        self.lanes[proof.batch.sender].append(proof, statement.digest, ids)
        if unlisted:
            self.sender.append(unlisted, own=False)
        if fresh:
            self._ids.add(fresh)
            self._exchange.vouched_for(fresh)
            for echoer in self._echoers.values():
                echoer.seen(fresh)
