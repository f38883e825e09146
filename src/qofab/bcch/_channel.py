"""The part that holds the n lists: how a batch becomes certified, and what the ledger gets."""

from collections.abc import Iterator, Sequence
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from qofab._base.ids import Ints, Numbered, id_array, join_arrays
from qofab._base.limits import BATCHES_IN_FLIGHT
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.gossip import Gossip
from qofab._kernel.judge import Judge
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import (
    Carried,
    Cleared,
    CutWanted,
    Delivered,
    Entries,
    Lists,
    Overlapping,
    Payloads,
    PayloadsWanted,
    ProbationEnded,
    Resumed,
)
from qofab._kernel.shell import Outputs, Part
from qofab._kernel.signing import Statement
from qofab.bcch._echoer import OFFER_WINDOW, Echoer
from qofab.bcch._exchange import Exchange
from qofab.bcch._intake import Intake
from qofab.bcch._lane import Lane
from qofab.bcch._messages import (
    Bodies,
    Clock,
    Echo,
    Final,
    Missing,
    Offer,
    Proof,
    Resend,
    Want,
    proves,
)
from qofab.bcch._pacing import BatchPacer
from qofab.bcch._pool import Pool
from qofab.bcch._register import UNKNOWN, Register
from qofab.bcch._repair import Repair
from qofab.bcch._sender import Sender
from qofab.bcch._server import Server
from qofab.events import FaultKind, Paused, Submit
from qofab.sealing._envelope import Committee


class Restored(NamedTuple):
    """What the channel held when the node stopped."""

    clock: tuple[int, ...]
    open: list[tuple[int, int]]
    """The sender and label of each batch with undelivered entries."""
    undelivered: list[bytes]


class Channel(Part):
    """Owns the lanes (one for each node's list), the register of ids and the pool of bodies.

    It lends them to its helpers. In a payload's order: `Intake` takes it, `Sender` lists it and
    offers the batch, each peer's `Echoer` signs that, and `Sender` announces the certificate.
    `Exchange` fetches lacking bodies, `Repair` lacking batches, and `Server` answers both.
    """

    messages = (Offer, Echo, Final, Missing, Resend, Want, Bodies, Clock)
    inputs = (Submit, Resumed, CutWanted, PayloadsWanted, Delivered, Cleared, Carried, Overlapping)
    sleeps = True

    def __init__(
        self,
        epoch: Epoch,
        outbox: Outbox,
        judge: Judge,
        *,
        paced: bool,
        committee: Committee | None = None,
    ) -> None:
        super().__init__(epoch, outbox)
        n = epoch.cluster.n
        self.lanes = [Lane(outbox.journal, sender, epoch.cluster.epoch) for sender in range(n)]
        self.register = Register()
        self.pool = Pool(outbox.journal, self.register)
        self._pacer = BatchPacer(epoch.settings, outbox.timers, paced)
        self.sender = Sender(epoch, outbox, self.lanes[epoch.me], self.register, self._pacer)
        self._gossip = Gossip(epoch, outbox, Clock, n)
        self._exchange = Exchange(epoch, outbox, self.pool)
        self._server = Server(outbox, self.lanes, self.pool)
        self._repair = Repair(epoch, outbox, self.lanes, self._gossip)
        self._intake = Intake(
            epoch, outbox, self.register, self.pool, self._exchange, self.sender, judge, committee
        )
        self._told: Lists | None = None
        self._echoers = {
            peer: Echoer(epoch, outbox, self.lanes[peer], self.register, self._exchange, judge)
            for peer in epoch.peers
        }

    def load(self) -> Outputs:
        journal, register = self._outbox.journal, self.register
        for lane in self.lanes:
            lane.load(register)
        batches = [batch for lane in self.lanes for batch in lane.open.values()]
        for batch in batches:
            register.certified[batch.numbers] = True
        register.ever_certified = journal.get(keys.CERTIFIED, int) or 0
        self.sender.load_listed()
        echoed = [id for lane in self.lanes for id in lane.candidate_ids()]
        listed = register.ids_of(register.listed.nonzero()[0])
        self.pool.load(set(echoed).difference(journal.heights(echoed)).union(listed))
        self.sender.load_queue()
        for batch in batches:
            size = batch.size // max(batch.own_count, 1)
            self._exchange.certified(self._lacking(batch.numbers), size)
        self._gossip.ask(self._epoch.peers, self.clock())
        open = [(lane.sender, label) for lane in self.lanes for label in lane.open]
        return [Restored(self.clock(), open, register.ids_of(register.certified.nonzero()[0]))]

    def receive(self, sender: int, message: object) -> None:
        match message:
            case Offer():
                self._echoers[sender].on_offer(message)
                if (label := message.batch.label) >= self.lanes[sender].length + OFFER_WINDOW:
                    self._gossip.hint(sender, sender, label - BATCHES_IN_FLIGHT)
            case Echo():
                self.sender.on_echo(sender, message)
            case Final():
                self._on_final(sender, message)
            case Missing():
                self._server.on_missing(sender, message)
            case Resend():
                self._on_resend(sender, message)
            case Want():
                self._server.on_want(sender, message)
            case Bodies():
                self._exchange.on_bodies(sender, message)
            case Clock():
                self._gossip.receive(sender, message, self.clock())

    def take(self, input: object) -> Outputs:
        match input:
            case Submit():
                self._intake.submit(input.payloads)
            case Carried():
                settled = self._intake.carry(input.bodies)
                return [settled] if settled.payloads else None
            case Overlapping():
                self._pacer.round_started(input.round_trip)
            case CutWanted():
                return self._cut(input.cut, input.height)
            case PayloadsWanted():
                bodies = self._exchange.bodies_for_delivery(input.ids)
                return None if bodies is None else [Payloads(bodies)]
            case Delivered():
                self._release(input.ids, input.delivery.height)
            case Cleared():
                for lane in self.lanes:
                    lane.backlog.clear(input.height)
            case Resumed():
                for lane, count in zip(self.lanes, input.cut, strict=True):
                    lane.cut = count
        return None

    def advance(self) -> Iterator[object]:
        outbox, cluster = self._outbox, self._epoch.cluster
        # A node relays every id that it meets, so its list is empty only if it never took part.
        # Probation therefore ends once enough peers say that they hold no batch of this node.
        if (
            outbox.on_probation
            and self._gossip.heard_at(self._epoch.me, 0) >= cluster.n - cluster.f - 1
        ):
            outbox.end_probation()
            yield ProbationEnded()
        if not outbox.on_probation:
            self._offer_and_echo()
        self._exchange.advance()
        self._repair.advance()
        if (lists := self._lists()) != self._told:
            self._told = lists
            yield lists

    def _offer_and_echo(self) -> None:
        self.sender.offer_batches()
        while finished := self.sender.finish():
            self._append(*finished)
            self.sender.offer_batches()
        for peer, echoer in self._echoers.items():
            if echoer.advance():
                self._gossip.ask((peer,), self.clock())

    def resend(self) -> bool:
        busy = self.sender.resend() | self._gossip.resend(self.clock())
        if self.sender.listed and self._outbox.timers.stalled:
            # Get every live peer to speak, so that the host can name the silent ones.
            self._gossip.ask(self._epoch.peers, self.clock())
        return busy or self._exchange.resend() or self._repair.resend() or bool(self.sender.listed)

    def clock(self) -> tuple[int, ...]:
        return tuple([lane.length for lane in self.lanes])

    def listed_bodies(self) -> list[bytes]:
        """The undelivered payloads in this node's receive order, as far as it holds them."""
        lane, register, held = self.lanes[self._epoch.me], self.register, self.pool.bodies
        ids = [id for batch in lane.open.values() for id in register.ids_of(batch.numbers)]
        ids += lane.candidate_ids() + self.sender.queued()
        ids += register.ids_of(register.certified.nonzero()[0])
        return [
            held[id] for id in register.where(register.listed, dict.fromkeys(ids)) if id in held
        ]

    def paused(self) -> tuple[Paused, ...]:
        pauses = [echoer.pause for echoer in self._echoers.values()]
        if silent := self.sender.awaited_echoes():
            reason = "no echo from " + ", ".join(f"node {peer}" for peer in silent)
            pauses.append(Paused(self._epoch.me, reason))
        return tuple(filter(None, pauses))

    def _lists(self) -> Lists:
        open = ready = beyond_cut = 0
        growing, full = False, []
        for lane in self.lanes:
            grows = lane.about_to_grow
            growing |= grows
            if lane.open:
                open += 1
                ready += not grows
            if lane.length > lane.cut:
                beyond_cut += sum(map(len, lane.entries(lane.length)))
                if lane.length >= lane.horizon:
                    full.append(lane.sender)
        if self._pacer.lingering or self.lanes[self._epoch.me].about_to_grow:
            ready = 0
        return Lists(self.clock(), open, ready, growing, beyond_cut, full)

    def _cut(self, cut: tuple[int, ...], height: int) -> Outputs:
        if any(lane.length < count for lane, count in zip(self.lanes, cut, strict=True)):
            self._repair.need(cut)
            return None
        lists = []
        for lane, count in zip(self.lanes, cut, strict=True):
            lists.append(join_arrays(lane.entries(count)))
            lane.move_cut(count, height)
        self.sender.cut_moved()
        return [Entries(cut, Numbered(self.register.ids, lists))]

    def _release(self, ids: Sequence[bytes], height: int) -> None:
        self.pool.remove(ids)
        self.register.remove(ids)
        self.sender.forget_delivered()
        for lane in self.lanes:
            lane.close_delivered(self.register, height)

    def _on_final(self, sender: int, final: Final) -> None:
        lane = self.lanes[sender]
        candidate = lane.candidates.get(final.label)
        if candidate and candidate.statement.digest == final.digest:
            proof = Proof(candidate.offer.batch, final.certificate)
            if final.label == lane.length < lane.horizon:
                self._accept(sender, proof, candidate.statement)
        self._gossip.hint(sender, sender, final.label + 1)

    def _on_resend(self, peer: int, resend: Resend) -> None:
        before = self.clock()
        for proof in resend.proofs:
            batch = proof.batch
            if batch.sender >= len(self.lanes) or not batch.well_formed():
                self._outbox.blame(peer, FaultKind.MALFORMED)
                return
            lane = self.lanes[batch.sender]
            is_next = batch.label == lane.length < lane.horizon
            if is_next and not self._accept(peer, proof, batch.statement()):
                return
        if resend.proofs:
            sender = resend.proofs[0].batch.sender
            self._repair.answered(peer, sender, useful=self.lanes[sender].length > before[sender])

    def _accept(self, peer: int, proof: Proof, statement: Statement) -> bool:
        """Take the next batch of a list, if its certificate holds."""
        lane = self.lanes[proof.batch.sender]
        if not proves(self._epoch.cluster, statement, proof.certificate):
            self._outbox.blame(peer, FaultKind.BAD_CERTIFICATE)
            return False
        label, candidate = lane.length, lane.candidates.get(lane.length)
        same = candidate is not None and candidate.statement == statement
        echoed = same and label < lane.echoed
        if not echoed and self._outbox.halt_if_signer(
            proof.certificate, f"batch {label} of node {lane.sender}"
        ):
            return False
        if candidate and not same and lane.sender in self._echoers:
            offered = candidate.statement, candidate.offer.signature
            self._echoers[lane.sender].equivocated(offered, (statement, proof.own_signature()))
        self._append(proof, statement)
        return True

    def _append(self, proof: Proof, statement: Statement) -> None:
        """The paper's bcch-deliver, and relay of what this node has not listed yet."""
        register, numbers = self.register, self._undelivered(proof.batch.ids)
        self.lanes[proof.batch.sender].append(proof, statement.digest, numbers)
        if not len(fresh := numbers[~register.certified.take(numbers)]):
            return
        register.certify(fresh)
        self._outbox.journal.put(keys.CERTIFIED, register.ever_certified)
        if len(unlisted := fresh[~register.listed.take(fresh)]):
            self.sender.append(list(dict.fromkeys(register.ids_of(unlisted))), own=False)
            self._exchange.certified(self._lacking(unlisted), proof.batch.mean_size())
        for echoer in self._echoers.values():
            echoer.seen(fresh)

    def _undelivered(self, joined: bytes) -> Ints:
        """The numbers of a certified batch's undelivered entries. New ids are registered."""
        register, ids = self.register, id_array(joined)
        numbers = register.find(ids)
        if np.count_nonzero(numbers) == len(numbers):  # None is UNKNOWN, which is 0.
            return numbers
        unknown = ids[numbers == UNKNOWN].tolist()
        delivered = self._outbox.journal.heights(unknown)
        if new := dict.fromkeys(filterfalse(delivered.__contains__, unknown)):
            register.add(list(new))
            numbers = register.find(ids)
        return numbers.compress(numbers != UNKNOWN)

    def _lacking(self, numbers: Ints) -> dict[bytes, None]:
        return dict.fromkeys(self.register.ids_of(numbers[~self.register.held.take(numbers)]))
