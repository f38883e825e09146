"""The n strong provable broadcasts of one view: this node's own, and its answers to all."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs

from qofab._kernel.context import Context
from qofab._kernel.journal import numbered
from qofab._kernel.signing import Certificate, equivocation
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
from qofab.vbc._tally import Tally


@attrs.frozen
class Held:
    """An offer that this node has echoed, and its lock once the node has confirmed that."""

    offer: ValueOffer
    lock: Certificate = ()

    @cached_property
    def digest(self) -> bytes:
        return digest_of(self.offer.value)


class Broadcasts:
    def __init__(self, context: Context, round: int, view: int, post: Post) -> None:
        self._context = context
        self._slot = round, view
        self._post = post
        self._everyone = range(context.cluster.n)
        self.held: dict[int, Held] = {}
        self._echoes, self._confirms = Tally(context), Tally(context)
        self._lock: Lock | None = None
        self._finish: Finish | None = None

    def load(self) -> None:
        for proposer in self._everyone:
            if held := self._context.journal.get(_key(proposer), Held):
                self.held[proposer] = held

    def erase(self) -> None:
        for proposer in self.held:
            self._context.journal.delete(_key(proposer))

    def start(self, offer: ValueOffer) -> None:
        self._context.send(self._context.peers, offer)
        self.on_offer(self._context.me, offer)

    def on_offer(self, sender: int, offer: ValueOffer) -> None:
        """The offer is signed, justified and valid."""
        held = self.held.get(sender)
        if held is None:
            self._hold(sender, Held(offer))
            self._post((sender,), self._echo(sender))
        elif held.offer.value != offer.value:
            signed = [(each.statement(sender), each.signature) for each in (held.offer, offer)]
            self._context.report(equivocation(sender, *signed))

    def on_echo(self, sender: int, echo: ValueEcho) -> None:
        if self._lock is None and echo.proposer == self._context.me:
            self._echoes.add(sender, echo.statement(sender), echo.signature)
            if certificate := self._echoes.certificate(echo.statement(sender)):
                self._lock = Lock(*self._slot, echo.digest, certificate)
                self._post(self._everyone, self._lock)

    def on_lock(self, sender: int, lock: Lock) -> None:
        """The sender's offer is held. If the lock is for another, this node stays out."""
        held = self.held[sender]
        if held.lock or lock.digest != held.digest:
            return
        if lock.is_justified(self._context.cluster, sender):
            self._hold(sender, Held(held.offer, lock.certificate))
            self._post((sender,), self._confirm(sender))
        else:
            self._context.blame(sender, "bad certificate")

    def on_confirm(self, sender: int, confirm: Confirm) -> None:
        if self._finish is None and confirm.proposer == self._context.me:
            self._confirms.add(sender, confirm.statement(sender), confirm.signature)
            if certificate := self._confirms.certificate(confirm.statement(sender)):
                self._finish = Finish(*self._slot, confirm.digest, certificate)
                self._post(self._everyone, self._finish)

    def own_messages(self) -> Iterator[tuple[Sequence[int], Message]]:
        """With the nodes that they are for. An offer is not for those known to have stored it."""
        me = self._context.me
        if own := self.held.get(me):
            echoed = self._echoes.voters(own.offer.statement(me))
            yield [peer for peer in self._context.peers if peer not in echoed], own.offer
        for proposer, held in self.held.items():
            yield (proposer,), self._echo(proposer)
            if held.lock:
                yield (proposer,), self._confirm(proposer)
        for proof in (self._lock, self._finish):
            if proof:
                yield self._context.peers, proof

    def _hold(self, proposer: int, held: Held) -> None:
        self.held[proposer] = held
        self._context.journal.put(_key(proposer), held)

    def _echo(self, proposer: int) -> ValueEcho:
        facts = (*self._slot, proposer, self.held[proposer].digest)
        return ValueEcho(*facts, self._context.sign(echo_statement(*facts)))

    def _confirm(self, proposer: int) -> Confirm:
        facts = (*self._slot, proposer, self.held[proposer].digest)
        return Confirm(*facts, self._context.sign(confirm_statement(*facts)))


def _key(proposer: int) -> bytes:
    return numbered(b"s/async/", proposer)
