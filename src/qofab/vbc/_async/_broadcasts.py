"""The n strong provable broadcasts of one view: this node's own, and its answers to all."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs

from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.keys import numbered
from qofab._kernel.outbox import Outbox
from qofab._kernel.signing import Certificate, equivocation
from qofab._kernel.tally import Tally
from qofab.events import FaultKind
from qofab.vbc._async._messages import (
    Confirm,
    Finish,
    Lock,
    Message,
    Post,
    ValueEcho,
    ValueOffer,
    confirm_statement,
    digest_of,
    echo_statement,
)


@attrs.frozen
class HeldOffer:
    """An offer that this node has echoed, and its lock once the node has confirmed that."""

    offer: ValueOffer
    lock: Certificate = ()

    @cached_property
    def digest(self) -> bytes:
        return digest_of(self.offer.value)


class Broadcasts:
    def __init__(self, epoch: Epoch, outbox: Outbox, round: int, view: int, post: Post) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._slot = round, view
        self._post = post
        self._everyone = range(epoch.cluster.n)
        self.held: dict[int, HeldOffer] = {}
        self._echoes = Tally(epoch.cluster, outbox.report)
        self._confirms = Tally(epoch.cluster, outbox.report)
        self._lock: Lock | None = None
        self._finish: Finish | None = None

    def load(self) -> None:
        for proposer in self._everyone:
            if held := self._outbox.journal.get(_key(proposer), HeldOffer):
                self.held[proposer] = held

    def erase(self) -> None:
        for proposer in self.held:
            self._outbox.journal.delete(_key(proposer))

    def start(self, offer: ValueOffer) -> None:
        self._outbox.send(self._epoch.peers, offer)
        self.on_offer(self._epoch.me, offer)

    def on_offer(self, sender: int, offer: ValueOffer) -> None:
        """The offer is signed, justified and valid."""
        held = self.held.get(sender)
        if held is None:
            self._hold(sender, HeldOffer(offer))
            self._post((sender,), self._echo(sender))
        elif held.offer.value != offer.value:
            signed = [(each.statement(sender), each.signature) for each in (held.offer, offer)]
            self._outbox.report(equivocation(sender, *signed))

    def on_echo(self, sender: int, echo: ValueEcho) -> None:
        if self._lock is None and echo.proposer == self._epoch.me:
            self._echoes.add(sender, echo.statement(sender), echo.signature)
            if certificate := self._echoes.certificate(echo.statement(sender)):
                self._lock = Lock(*self._slot, echo.digest, certificate)
                self._post(self._everyone, self._lock)

    def on_lock(self, sender: int, lock: Lock) -> None:
        """The sender's offer is held. If the lock is for another, this node stays out."""
        held = self.held[sender]
        if held.lock or lock.digest != held.digest:
            return
        if lock.is_justified(self._epoch.cluster, sender):
            self._hold(sender, HeldOffer(held.offer, lock.certificate))
            self._post((sender,), self._confirm(sender))
        else:
            self._outbox.blame(sender, FaultKind.BAD_CERTIFICATE)

    def on_confirm(self, sender: int, confirm: Confirm) -> None:
        if self._finish is None and confirm.proposer == self._epoch.me:
            self._confirms.add(sender, confirm.statement(sender), confirm.signature)
            if certificate := self._confirms.certificate(confirm.statement(sender)):
                self._finish = Finish(*self._slot, confirm.digest, certificate)
                self._post(self._everyone, self._finish)

    def own_messages(self) -> Iterator[tuple[Sequence[int], Message]]:
        """With the nodes that they are for. An offer is not for those known to have stored it."""
        me = self._epoch.me
        if own := self.held.get(me):
            echoed = self._echoes.voters(own.offer.statement(me))
            yield [peer for peer in self._epoch.peers if peer not in echoed], own.offer
        for proposer, held in self.held.items():
            yield (proposer,), self._echo(proposer)
            if held.lock:
                yield (proposer,), self._confirm(proposer)
        for proof in (self._lock, self._finish):
            if proof:
                yield self._epoch.peers, proof

    def _hold(self, proposer: int, held: HeldOffer) -> None:
        self.held[proposer] = held
        self._outbox.journal.put(_key(proposer), held)

    def _echo(self, proposer: int) -> ValueEcho:
        facts = (*self._slot, proposer, self.held[proposer].digest)
        return ValueEcho(*facts, self._outbox.sign(echo_statement(*facts)))

    def _confirm(self, proposer: int) -> Confirm:
        facts = (*self._slot, proposer, self.held[proposer].digest)
        return Confirm(*facts, self._outbox.sign(confirm_statement(*facts)))


def _key(proposer: int) -> bytes:
    return numbered(keys.ASYNC_OFFER, proposer)
