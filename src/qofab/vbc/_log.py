"""The run of decisions: one round after another, stored, served to laggards and fetched."""

from collections import deque
from collections.abc import Callable
from typing import Any

import attrs

from qofab._base.codec import encode
from qofab._base.limits import DECISIONS_A_PIECE, EARLY_MESSAGES, value_limit
from qofab._kernel.context import Context
from qofab._kernel.gossip import Gossip, Progress
from qofab._kernel.request import Request
from qofab._kernel.wire import message, one_piece
from qofab.vbc._decision import Decision, decision_key
from qofab.vbc._engine import Engine, Predicate

_DECIDED = b"s/decided"


@message(16)
@attrs.frozen
class Height(Progress):
    """How many rounds the node has decided."""


@message(17)
@attrs.frozen
class Behind:
    round: int


@message(18)
@attrs.frozen
class Decisions:
    decisions: tuple[Decision, ...]


class Log:
    def __init__(
        self, context: Context, valid: Predicate, engine: Callable[[Context, Predicate], Engine]
    ) -> None:
        self._context = context
        self._predicate = valid
        self.engine = engine(context, self.valid)
        self.round = 1
        """The first round that is not decided."""
        self._early: dict[int, deque[tuple[Any, int]]] = {peer: deque() for peer in context.peers}
        self._reached = dict.fromkeys(context.peers, 1)
        self._active_in = 0
        self._request = Request(context, "ask decisions")
        context.starters.append(self._load)
        self.gossip = Gossip(context, Height, lambda: (self.round - 1,))
        context.handlers |= dict.fromkeys(self.engine.messages, self._on_message)
        context.handlers |= {Behind: self._on_behind, Decisions: self._on_decisions}
        context.resenders.append(self._resend)

    def valid(self, round: int, value: bytes) -> bool:
        if len(value) > value_limit(self._context.cluster.n):
            return False
        try:
            return bool(self._predicate(round, value))
        except Exception:  # A peer chooses the value, and must not be able to stop the node.
            return False

    def decision(self, round: int) -> Decision:
        return self._context.journal.require(decision_key(round), Decision)

    def value(self, round: int) -> bytes:
        return self.decision(round).value

    def propose(self, value: bytes) -> None:
        self.engine.propose(value)

    def heard_of(self, peer: int, round: int) -> None:
        """`peer` is at `round`. Being one ahead is usual: the votes are on their way."""
        self._reached[peer] = round
        if round > self.round + 1:
            self.gossip.hint(peer, 0, round - 1)

    def lag(self, peer: int) -> int:
        """The rounds that this node has decided and `peer`, by its word, has not."""
        return max(self.round - max(self._reached[peer], self.gossip.claims[peer][0] + 1), 0)

    def advance(self) -> None:
        while decision := self.engine.advance():
            self._append(decision)
        sources = self.gossip.ahead(0, self.round - 1) if self.gossip.most[0] >= self.round else ()
        if not sources:
            self._request.withdraw()
        elif (peer := self._request.next_peer(sources)) is not None:
            self._context.send((peer,), Behind(self.round))

    def _load(self) -> None:
        self.round = (self._context.journal.get(_DECIDED, int) or 0) + 1
        self.engine.enter(self.round)

    def _append(self, decision: Decision) -> None:
        self._context.journal.put(decision_key(self.round), decision)
        self._context.journal.put(_DECIDED, self.round)
        self.engine.leave(decision)
        self.round += 1
        self.engine.enter(self.round)
        for peer, early in self._early.items():
            if early:
                self._early[peer] = deque(each for each in early if each[0].round > self.round)
                for content, _ in early:
                    if content.round == self.round:
                        self.engine.receive(peer, content)

    def _on_message(self, sender: int, content: Any) -> None:
        if content.round == self.round:
            self.engine.receive(sender, content)
        elif content.round > self.round:
            self.heard_of(sender, content.round)
            early = self._early[sender]
            early.append((content, len(encode(content))))
            room = self._context.cluster.max_frame
            while len(early) > EARLY_MESSAGES or sum(size for _, size in early) > room:
                early.popleft()

    def _on_behind(self, asker: int, behind: Behind) -> None:
        rounds = range(behind.round, min(behind.round + DECISIONS_A_PIECE, self.round))
        if rounds and behind.round and self._context.admit_request(asker):
            decisions = tuple(one_piece(map(self.decision, rounds), _size))
            self._context.charge(asker, sum(map(_size, decisions)), len(decisions))
            self._context.send((asker,), Decisions(decisions))

    def _on_decisions(self, peer: int, answer: Decisions) -> None:
        context = self._context
        for decision in answer.decisions[:DECISIONS_A_PIECE]:
            if decision.round != self.round:
                continue
            if not decision.is_certified(context.cluster):
                context.blame(peer, "bad certificate")
                return
            what = f"the decision of round {decision.round}"
            if not self.engine.has_committed and context.disowns(decision.certificate, what):
                return
            self._request.answered(peer)
            self._append(decision)

    def _resend(self) -> bool:
        active = self.engine.resend(overdue=self._active_in == self.round)
        self._active_in = self.round if active else 0
        return active or bool(self.gossip.ahead(0, self.round - 1))


def _size(decision: Decision) -> int:
    return len(decision.value) + 72 * len(decision.certificate) + 64
