"""One view of "async": the broadcasts, then the election, then the votes."""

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
from qofab.vbc._async._coin import Coin, Share
from qofab.vbc._async._messages import (
    Confirm,
    Done,
    Finish,
    Lock,
    Message,
    No,
    Post,
    PreVote,
    Ticket,
    ValueEcho,
    ValueOffer,
    Yes,
    confirm_statement,
    digest_of,
    echo_statement,
    no_statement,
    prevote_statement,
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
    """The n strong provable broadcasts of one view: this node's own, and its answers to all."""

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


@attrs.frozen
class _Promises:
    """What this node has said in the view, apart from the broadcasts."""

    view: int = 0
    done: Done | None = None
    prevote: PreVote | None = None
    yes: Yes | None = None
    no: No | None = None


class View:
    def __init__(
        self, epoch: Epoch, outbox: Outbox, secret: bytes, post: Post, round: int, number: int
    ) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._secret = secret
        self._post = post
        self._slot = round, number
        self.number = number
        self.leader: int | None = None
        """Once it is known, the broadcasts are abandoned."""
        self._promises = _Promises(number)
        self._broadcasts = Broadcasts(epoch, outbox, round, number, post)
        self._finished: dict[int, bytes] = {}
        self._shares: dict[int, Share] = {}
        self._prevotes = Tally(epoch.cluster, outbox.report)
        self._noes = Tally(epoch.cluster, outbox.report)
        self._yes: dict[int, Yes] = {}
        self._no: No | None = None
        """Any one of the noes. Each shows a quorum's pre-votes."""
        self._voting_began = False

    @classmethod
    def stored(cls, epoch: Epoch, outbox: Outbox, secret: bytes, post: Post, round: int) -> "View":
        """The view that the store holds, or else the first."""
        promises = outbox.journal.get(keys.ASYNC, _Promises) or _Promises()
        view = cls(epoch, outbox, secret, post, round, promises.view)
        view._promises = promises
        view._broadcasts.load()
        if said := promises.prevote or promises.yes:
            view.leader = said.leader
        return view

    def erase(self) -> None:
        self._outbox.journal.delete(keys.ASYNC)
        self._broadcasts.erase()

    def offer(self, value: bytes, ticket: Ticket | None) -> None:
        me = self._epoch.me
        if me not in self._broadcasts.held and self.leader is None:
            signature = self._outbox.sign(echo_statement(*self._slot, me, digest_of(value)))
            self._broadcasts.start(ValueOffer(*self._slot, value, ticket, signature))
            if ticket:
                self._outbox.journal.put(keys.ASYNC, self._promises)

    def take(self, sender: int, message: Message) -> bool:
        """Handle a message of this view, or return false if it must wait for another."""
        match message:
            case PreVote() | Yes() | No():
                if self.leader is None:
                    return False
                self._on_vote(sender, message)
            case Finish():
                if self._promises.done and sender != self.leader:
                    return self.leader is not None
                self._on_finish(sender, message)
            case _ if self.leader is not None:
                pass
            case Done():
                self._on_done(sender, message)
            case ValueOffer():
                self._broadcasts.on_offer(sender, message)
            case ValueEcho():
                self._broadcasts.on_echo(sender, message)
            case Lock():
                if sender not in self._broadcasts.held:
                    return False
                self._broadcasts.on_lock(sender, message)
            case Confirm():
                self._broadcasts.on_confirm(sender, message)
        return True

    @property
    def has_part(self) -> bool:
        return bool(self._broadcasts.held or self._promises.done)

    def own_messages(self) -> Iterator[tuple[Sequence[int], Message]]:
        """All that this node has said in the view, with the nodes that it is for."""
        yield from self._broadcasts.own_messages()
        promises = self._promises
        for said in (promises.done, promises.prevote, promises.yes, promises.no):
            if said:
                yield range(self._epoch.cluster.n), said

    # The election.

    @cached_property
    def _coin(self) -> Coin:
        return Coin(self._epoch.cluster, *self._slot)

    def _on_finish(self, sender: int, finish: Finish) -> None:
        cluster = self._epoch.cluster
        if not finish.is_justified(cluster, sender):
            self._outbox.blame(sender, FaultKind.BAD_CERTIFICATE)
            return
        self._finished[sender] = finish.digest
        if len(self._finished) >= cluster.n - cluster.f:
            self._release_share()

    def _on_done(self, sender: int, done: Done) -> None:
        cluster = self._epoch.cluster
        if sender in self._shares:
            return
        if sender != self._epoch.me and not self._coin.accepts(sender, done.share):
            self._outbox.blame(sender, FaultKind.BAD_COIN_SHARE)
            return
        self._shares[sender] = done.share
        if len(self._shares) > cluster.f:
            self._release_share()
        if len(self._shares) >= cluster.n - cluster.f:
            self.leader = self._coin.leader(self._shares)

    def _release_share(self) -> None:
        if self._promises.done is None:
            done = Done(*self._slot, self._coin.share(self._epoch.me, self._secret))
            self._promise(attrs.evolve(self._promises, done=done), done)

    # The votes.

    def vote(self) -> None:
        """Pre-vote or vote, if it is time. One that knows the decision waits until it is needed."""
        leader, promises, sign = self.leader, self._promises, self._outbox.sign
        if leader is None or promises.yes or promises.no:
            return
        if not self._voting_began and self.decision() is not None:
            return
        if locked := self._locked(leader):
            signature = sign(confirm_statement(*self._slot, leader, digest_of(locked[0])))
            yes = Yes(*self._slot, leader, *locked, signature)
            self._promise(attrs.evolve(promises, yes=yes), yes)
        elif promises.prevote is None:
            prevote = PreVote(*self._slot, leader, sign(prevote_statement(*self._slot, leader)))
            self._promise(attrs.evolve(promises, prevote=prevote), prevote)
        elif prevotes := self._prevotes.certificate(prevote_statement(*self._slot, leader)):
            no = No(*self._slot, leader, prevotes, sign(no_statement(*self._slot)))
            self._promise(attrs.evolve(promises, no=no), no)

    def decision(self) -> bytes | None:
        """The leader's value, if it has a finish."""
        if len(self._yes) >= self._epoch.cluster.quorum:
            return next(iter(self._yes.values())).value
        if self.leader in self._finished and (held := self._broadcasts.held.get(self.leader)):
            return held.offer.value if held.digest == self._finished[self.leader] else None
        return None

    def way_on(self) -> tuple[bytes, Ticket] | None:
        """What to offer in the next view, once this one has failed.

        After a quorum of No, a node that holds no lock waits for the offer of one that does.
        """
        votes = len(self._yes) + len(self._noes.voters_in(self._slot))
        if not self._no or votes < self._epoch.cluster.quorum:
            return None
        noes = self._noes.certificate(no_statement(*self._slot)) or ()
        if noes and (own := self._keep_own(noes)):
            return own
        if self._yes:
            yes = next(iter(self._yes.values()))
            return yes.value, Ticket(yes.leader, yes.lock, True, self._no.prevotes)
        for proposer in self._epoch.peers:
            if locked := self._locked(proposer):
                return locked[0], Ticket(proposer, locked[1], False, noes)
        return None

    def way_to(self, offer: ValueOffer) -> tuple[bytes, Ticket | None]:
        """What to offer in the later view of a peer's justified `offer`.

        Only a quorum of No for this very view frees the node to keep its own value. After any
        other ending, or a view that it has missed, the peer's value may already be decided.
        """
        ticket = offer.ticket
        if ticket and not ticket.led and offer.view == self.number + 1:
            return self._keep_own(ticket.ending) or (offer.value, ticket)
        return offer.value, ticket

    def _keep_own(self, noes: Certificate) -> tuple[bytes, Ticket] | None:
        locked = self._locked(me := self._epoch.me)
        return (locked[0], Ticket(me, locked[1], False, noes)) if locked else None

    def _on_vote(self, sender: int, vote: PreVote | Yes | No) -> None:
        self._voting_began = True
        if vote.leader != self.leader:
            self._outbox.blame(sender, FaultKind.NOT_THE_LEADER)
        elif isinstance(vote, PreVote):
            self._prevotes.add(sender, vote.statement(sender), vote.signature)
        elif sender in self._yes or sender in self._noes.voters_in(self._slot):
            pass
        elif not vote.is_justified(self._epoch.cluster):
            self._outbox.blame(sender, FaultKind.UNJUSTIFIED_VOTE)
        elif self._outbox.authentic(sender, vote.statement(sender), vote.signature):
            if isinstance(vote, Yes):
                self._yes[sender] = vote
            else:
                self._no = self._no or vote
                self._noes.add(sender, vote.statement(sender), vote.signature, checked=True)

    def _locked(self, proposer: int) -> tuple[bytes, Certificate] | None:
        if (held := self._broadcasts.held.get(proposer)) and held.lock:
            return held.offer.value, held.lock
        if proposer == self.leader and (yes := next(iter(self._yes.values()), None)):
            return yes.value, yes.lock
        return None

    def _promise(self, promises: _Promises, said: Message) -> None:
        self._promises = promises
        self._outbox.journal.put(keys.ASYNC, promises)
        self._post(range(self._epoch.cluster.n), said)
