"""The part that holds the n lists: how a batch becomes certified, and what the ledger gets."""

from collections.abc import Iterator, Sequence
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from qofab._base.ids import Ints, Numbered, id_array, join_arrays
from qofab._base.limits import BATCHES_IN_FLIGHT
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.judge import Judge
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import (
    Carried,
    Claimed,
    Cleared,
    Consulted,
    Delivered,
    Lists,
    Resumed,
)
from qofab._kernel.router import Outputs, Part
from qofab._peers.positions import Claims
from qofab.bcch._echoer import Echoer
from qofab.bcch._echoes import EchoTally, OwnEchoes
from qofab.bcch._exchange import Exchange
from qofab.bcch._history import ListStore
from qofab.bcch._intake import Intake
from qofab.bcch._lane import OFFER_WINDOW, Candidate, Lane
from qofab.bcch._messages import (
    Batch,
    Bodies,
    Echoes,
    EchoSet,
    Missing,
    Offer,
    Proof,
    Resend,
    Want,
)
from qofab.bcch._pacing import Rhythm
from qofab.bcch._pool import Pool
from qofab.bcch._register import UNKNOWN, Register
from qofab.bcch._repair import Repair
from qofab.bcch._sender import Sender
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
    offers the batch, each peer's `Echoer` checks that, `OwnEchoes` signs, and every node's
    `EchoTally` finds the quorum. `Exchange` fetches and serves bodies, and `Repair` batches.
    """

    messages = (Offer, Echoes, Missing, Resend, Want, Bodies)
    inputs = (Submit, Resumed, Claimed, Consulted, Delivered, Cleared, Carried)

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
        self.store = ListStore(outbox.journal, epoch.cluster.epoch)
        self.lanes = [Lane(outbox.journal, self.store, sender) for sender in range(n)]
        self.register = Register()
        self.pool = Pool(outbox.journal, self.register)
        self._rhythm = Rhythm(epoch, outbox, self.lanes, paced)
        self._tally = EchoTally(epoch, outbox, self.lanes)
        self._echoes = OwnEchoes(epoch, outbox, self._tally)
        self.sender = Sender(
            epoch,
            outbox,
            self.lanes[epoch.me],
            self.register,
            self._rhythm,
            self._tally,
            self._echoes,
        )
        self._claims = Claims(epoch, outbox, n)
        self._exchange = Exchange(epoch, outbox, self.pool)
        self._repair = Repair(outbox, self.lanes, self.store, self._claims, self._on_proof)
        self._intake = Intake(
            epoch, outbox, self.register, self.pool, self._exchange, self.sender, judge, committee
        )
        self._told: Lists | None = None
        self._echoers = {
            peer: Echoer(
                epoch, outbox, self.lanes[peer], self.register, self._exchange, judge, self._echoes
            )
            for peer in epoch.peers
        }

    def load(self) -> Outputs:
        journal, register = self._outbox.journal, self.register
        for lane in self.lanes:
            lane.load(register)
            for candidate in lane.candidates.values():
                self._tally.add(candidate.senders_set())
                if lane.sender != self._epoch.me:
                    self._echoes.add(candidate.offer.batch, candidate.digest)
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
        open = [(lane.sender, label) for lane in self.lanes for label in lane.open]
        return [Restored(self.clock(), open, register.ids_of(register.certified.nonzero()[0]))]

    def receive(self, sender: int, message: object) -> None:
        match message:
            case Offer():
                self._on_offer(sender, message)
            case Echoes():
                self._on_echoes(EchoSet(sender, message.echoes, message.signature))
            case Missing():
                self._repair.on_missing(sender, message)
            case Resend():
                self._repair.on_proof(sender, message.proof)
            case Want():
                self._exchange.on_want(sender, message)
            case Bodies():
                self._exchange.on_bodies(sender, message)

    def take(self, input: object) -> Outputs:
        match input:
            case Submit():
                self._intake.submit(input.payloads)
            case Carried():
                settled = self._intake.carry(input.bodies)
                return [settled] if settled.payloads else None
            case Claimed():
                self._claims.hear(input.peer, input.clock)
                if self._echoers[input.peer].lacks_certificates:
                    self._repair.hurry()
            case Delivered():
                self._release(input.ids, input.delivery.height)
            case Cleared():
                for lane in self.lanes:
                    lane.unopened.clear(input.height)
            case Resumed():
                for lane, count in zip(self.lanes, input.cut, strict=True):
                    lane.cut = count
        return None

    def advance(self) -> Iterator[object]:
        self._count_echoes()
        while not self._outbox.on_probation and self._offer_and_echo():
            self._count_echoes()
        self._exchange.advance()
        self._repair.advance()
        if (lists := self._lists()) != self._told:
            self._told = lists
            yield lists

    def _offer_and_echo(self) -> bool:
        """True if this node's own echoes may have completed a quorum."""
        self.sender.offer_batches()
        for peer, echoer in self._echoers.items():
            if echoer.advance():
                self._outbox.ask_position((peer,))
        senders = self._echoes.senders
        if senders and self._rhythm.may_echo(senders, has_queue=self.sender.has_queue):
            self._echoes.send()
        return bool(self._tally.due)

    def _count_echoes(self) -> None:
        tally = self._tally
        while tally.due:
            tally.due.remove(sender := min(tally.due))
            lane = self.lanes[sender]
            while certified := tally.certified(lane):
                run, sets = certified
                for each in run:
                    proving = sets if each is run[-1] else ()
                    self._append(each.offer.batch, each.digest, proving, each.numbers)
            if sender != self._epoch.me and (length := tally.claimed_length(sender)):
                self._claims.hint(sender, sender, length)

    def resend(self) -> bool:
        busy = self.sender.resend() | self._repair.resend()
        if self.sender.listed and self._outbox.timers.stalled:
            # Get every live peer to speak, so that the host can name the silent ones.
            self._outbox.ask_position(self._epoch.peers)
        return busy or self._exchange.resend() or bool(self.sender.listed)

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
        full = []
        for lane in self.lanes:
            if lane.open:
                open += 1
                ready += not lane.about_to_grow
            if lane.length > lane.cut:
                beyond_cut += sum(map(len, lane.entries(lane.length)))
                if lane.length >= lane.horizon:
                    full.append(lane.sender)
        if self._rhythm.lingering or self.lanes[self._epoch.me].about_to_grow:
            ready = 0
        return Lists(self.clock(), open, ready, beyond_cut, full, self._rhythm.delay)

    def bodies(self, ids: Sequence[bytes]) -> list[bytes] | None:
        """Those of the next delivery. If one is lacking, it is fetched first of all."""
        return self._exchange.bodies_for_delivery(ids)

    def cut(self, cut: tuple[int, ...], height: int) -> Numbered | None:
        """Each list's undelivered ids from the last cut up to this one, once all are here.

        `height` is that of the last delivery of all earlier cuts. The numbers are the channel's
        own, and the next delivery may give them to other ids.
        """
        if any(lane.length < count for lane, count in zip(self.lanes, cut, strict=True)):
            self._repair.need(cut)
            return None
        lists = []
        for lane, count in zip(self.lanes, cut, strict=True):
            lists.append(join_arrays(lane.entries(count)))
            if lane.length >= lane.horizon:
                self._tally.due.add(lane.sender)
            lane.move_cut(count, height)
        self.sender.cut_moved()
        return Numbered(self.register.ids, lists)

    def _release(self, ids: Sequence[bytes], height: int) -> None:
        self.pool.remove(ids)
        self.register.remove(ids)
        self.sender.forget_delivered()
        for lane in self.lanes:
            lane.close_delivered(self.register, height)

    def _on_offer(self, sender: int, offer: Offer) -> None:
        """The link shows who sent it, so its signature is checked only if it has to count."""
        lane, label = self.lanes[sender], offer.batch.label
        if offer.batch.sender != sender or not offer.batch.well_formed():
            self._outbox.blame(sender, FaultKind.MALFORMED)
        elif label < lane.length:
            self._compare_with_stored(offer)
        elif label >= lane.length + OFFER_WINDOW:
            self._claims.hint(sender, sender, label - BATCHES_IN_FLIGHT)
        elif not lane.banned:
            new = Candidate.of(offer, self._outbox.timers.now)
            self._tally.add(new.senders_set())
            kept = lane.candidates.setdefault(label, new)
            if kept.digest == new.digest and label < lane.echoed:
                self._echoes.add(
                    offer.batch, kept.digest
                )  # The sender has not heard this node's set.

    def _compare_with_stored(self, offer: Offer) -> None:
        sender, link = offer.batch.sender, self._outbox.links[offer.batch.sender]
        if not link.may_serve():
            return
        stored = self.store.batch(sender, offer.batch.label)
        link.charge(stored.wire_size())
        if stored != offer.batch:
            proof = self.store.proof(sender, stored.label)
            link.charge(proof.wire_size(), len(proof.batches) + len(proof.sets))
            if len(proof.batches) == 1:
                signed = next(each for each in proof.sets if each.signer == sender)
                self._tally.equivocated(signed, Candidate.of(offer).senders_set())

    def _on_echoes(self, echo_set: EchoSet) -> None:
        if echo_set.well_formed(len(self.lanes)):
            self._tally.add(echo_set)
        else:
            self._outbox.blame(echo_set.signer, FaultKind.MALFORMED)

    def _on_proof(self, peer: int, proof: Proof) -> None:
        """Take its batches that lie beyond the end of the list."""
        first, last = proof.batches[0], proof.batches[-1]
        lane = self.lanes[first.sender]
        if not first.label <= lane.length <= last.label or lane.length >= lane.horizon:
            return
        if (digests := proof.digests(self._epoch.cluster)) is None:
            self._outbox.blame(peer, FaultKind.BAD_CERTIFICATE)
            return
        held = lane.candidates.get(last.label) if last.label < lane.echoed else None
        if not (held and held.digest == digests[-1]) and self._outbox.halt_if_signer(
            proof.signers(), f"batch {last.label} of node {lane.sender}"
        ):
            return
        for each in proof.sets:
            self._tally.add(each, checked=True)
        for batch, digest in zip(proof.batches, digests, strict=True):
            offered = lane.candidates.get(batch.label)
            if offered and offered.digest != digest and not lane.banned:
                # The sender has equivocated, though no two of its signatures here show that.
                self._outbox.blame(lane.sender, FaultKind.BROKEN_CHAIN)
                lane.ban(())
            if batch.label == lane.length:
                self._append(batch, digest, proof.sets if batch is last else (), None)
        self._tally.due.add(lane.sender)

    def _append(
        self, batch: Batch, digest: bytes, sets: Sequence[EchoSet], numbers: Ints | None
    ) -> None:
        """The paper's bcch-deliver, and relay of what this node has not listed yet."""
        register, lane = self.register, self.lanes[batch.sender]
        if lane.echoed == lane.length and not (lane.banned or self._outbox.on_probation):
            self._echoes.add(batch, digest)  # Faulty nodes may have shown their sets only here.
        numbers = self._undelivered(batch.ids) if numbers is None else numbers
        lane.append(batch, digest, sets, numbers)
        self._tally.forget(batch.sender, batch.label)
        if batch.sender == self._epoch.me:
            self.sender.certified(batch)
        if not len(fresh := numbers[~register.certified.take(numbers)]):
            return
        register.certify(fresh)
        self._outbox.journal.put(keys.CERTIFIED, register.ever_certified)
        if len(unlisted := fresh[~register.listed.take(fresh)]):
            self.sender.append(list(dict.fromkeys(register.ids_of(unlisted))), own=False)
            self._exchange.certified(self._lacking(unlisted), batch.mean_size())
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
