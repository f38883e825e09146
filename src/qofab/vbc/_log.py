"""The part that owns the decisions: one round after another, stored, served and fetched.

The open round is left to the engine that the cluster names.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import attrs

from qofab._base.codec import encode
from qofab._base.limits import (
    DECISIONS_A_PIECE,
    EARLY_MESSAGES,
    clocks_limit,
    value_limit,
)
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Agreed, Claimed, Locked, ProbationEnded, Reached
from qofab._kernel.router import Outputs, Part
from qofab._kernel.wire import message
from qofab._peers.fetch import Fetcher
from qofab._peers.positions import Claims
from qofab.events import Decide, FaultKind, Propose
from qofab.vbc._async import Smvba
from qofab.vbc._certifier import HostEngine
from qofab.vbc._decision import Decision, Engine, Predicate, Validity, decision_key
from qofab.vbc._pbft import Pbft

_ENGINES: dict[str, Callable[[Epoch, Outbox, Validity], Engine]] = {
    "pbft": Pbft,
    "async": Smvba,
    "host": HostEngine,
}


@message(17)
@attrs.frozen
class Behind:
    round: int
    stop: int


@message(18)
@attrs.frozen
class Decisions:
    decisions: tuple[Decision, ...]


class Log(Part):
    inputs = (Propose, Decide, Reached, Claimed, ProbationEnded)

    def __init__(self, epoch: Epoch, outbox: Outbox, valid: Predicate) -> None:
        super().__init__(epoch, outbox)
        self._predicate = valid
        self.engine = _ENGINES[epoch.cluster.consensus](epoch, outbox, self.valid)
        self.messages = (Behind, Decisions, *self.engine.messages)
        self.round = 1
        """The first round that is not decided."""
        self._early: dict[int, deque[tuple[Any, int]]] = {peer: deque() for peer in epoch.peers}
        self._reached = dict.fromkeys(epoch.peers, epoch.after_round + 1)
        self._active_in = 0
        self._told = self._locked_in = 0
        self.claims = Claims(epoch, outbox, 1)
        self._fetcher = _DecisionFetcher(outbox, self)

    def load(self) -> Outputs:
        self._told = self._outbox.journal.get(keys.DECIDED, int) or 0
        self.round = self._told + 1
        self.engine.enter(self.round)
        return [self._agreed()]

    def receive(self, sender: int, message: Any) -> None:
        if isinstance(message, Behind):
            self._on_behind(sender, message)
        elif isinstance(message, Decisions):
            first = message.decisions[0].round if message.decisions else 0
            self._fetcher.receive(sender, first, len(message.decisions), message)
        elif message.round == self.round and not self._outbox.on_probation:
            self.engine.receive(sender, message)
        elif message.round >= self.round:
            self._keep_for_later(sender, message)

    def take(self, input: object) -> None:
        match input:
            case Claimed():
                self.claims.hear(input.peer, (input.round,))
            case Reached():
                self._heard_of(input.peer, input.round)
            case ProbationEnded():
                self._receive_early()
            case _ if self._outbox.on_probation:
                pass
            case Propose() if input.round == self.round:
                self.engine.propose(input.value)
            case Decide() if input.round == self.round and isinstance(self.engine, HostEngine):
                self.engine.attest(input.value)

    def advance(self) -> Iterator[object]:
        while not self._outbox.on_probation and (decision := self.engine.advance()):
            self._append(decision)
        decided = self.round - 1
        if self.claims.most[0] > decided or self._fetcher.under_way:
            self._fetcher.advance()
        told, self._told = self._told, decided
        if decided > told:
            yield self._agreed()
        value = self.engine.locked_value if isinstance(self.engine, Pbft) else None
        if value is not None and self._locked_in < self.round:
            self._locked_in = self.round
            yield Locked(self.round, value)

    def resend(self) -> bool:
        overdue = self._active_in == self.round
        if overdue and self._locked_in == self.round:
            # Peers may take this node's early status to mean that it has the decision.
            self._outbox.ask_position(self._epoch.peers)
        active = not self._outbox.on_probation and self.engine.resend(overdue)
        self._active_in = self.round if active else 0
        return active or bool(self.claims.ahead(0, self.round - 1))

    def valid(self, round: int, value: bytes) -> bool | None:
        """None if the predicate raises. That may pass, so nobody is to blame."""
        if len(value) > value_limit(self._epoch.cluster.n):
            return False
        try:
            return bool(self._predicate(round, value))
        except Exception:  # A peer chooses the value, and must not be able to stop the node.
            return None

    def decision(self, round: int) -> Decision:
        return self._outbox.journal.require(decision_key(round), Decision)

    def value(self, round: int) -> bytes:
        return self.decision(round).value

    def _heard_of(self, peer: int, round: int) -> None:
        """`peer` is at `round`. Being one ahead is usual: the votes are on their way."""
        self._reached[peer] = round
        if round > self.round + 1:
            self.claims.hint(peer, 0, round - 1)

    def lag(self, peer: int) -> int:
        """The rounds that this node has decided and `peer`, by its word, has not."""
        return max(self.round - 1 - self._decided_by(peer), 0)

    def known_round(self) -> int:
        """The last round that this node, or some correct peer, has decided or is committing."""
        rounds = sorted(map(self._decided_by, self._epoch.peers), reverse=True)
        return max([self.round - 1, *rounds[self._epoch.cluster.f :]])

    def _decided_by(self, peer: int) -> int:
        return max(self._reached[peer] - 1, self.claims.of[peer][0])

    def _agreed(self) -> Agreed:
        replaced = isinstance(self.engine, Pbft) and self.engine.replaced_a_leader
        return Agreed(self.round - 1, replaced)

    def _append(self, decision: Decision) -> None:
        self._outbox.journal.put(decision_key(self.round), decision)
        self._outbox.journal.put(keys.DECIDED, self.round)
        self.engine.leave(decision)
        self.round += 1
        self.engine.enter(self.round)
        if not self._outbox.on_probation:
            self._receive_early()

    def _receive_early(self) -> None:
        for peer, early in self._early.items():
            if early:
                self._early[peer] = deque(each for each in early if each[0].round > self.round)
                for content, _ in early:
                    if content.round == self.round:
                        self.engine.receive(peer, content)

    def _keep_for_later(self, sender: int, message: Any) -> None:
        self._heard_of(sender, message.round)
        early, room = self._early[sender], self._epoch.cluster.max_frame
        early.append((message, len(encode(message))))
        while len(early) > EARLY_MESSAGES or sum(size for _, size in early) > room:
            early.popleft()

    def _on_behind(self, asker: int, behind: Behind) -> None:
        rounds = range(behind.round, min(behind.stop, self.round))[:DECISIONS_A_PIECE]
        is_of_this_epoch = behind.round > self._epoch.after_round
        found = map(self.decision, rounds if is_of_this_epoch else ())
        if decisions := self._outbox.links[asker].serve(found, _size, lambda d: _size(d) + 4096):
            self._outbox.send((asker,), Decisions(decisions), may_repeat=False)

    def append_fetched(self, peer: int, answer: Decisions) -> None:
        for decision in answer.decisions[:DECISIONS_A_PIECE]:
            if decision.round != self.round:
                continue
            if not decision.is_certified(self._epoch.cluster):
                self._outbox.blame(peer, FaultKind.BAD_CERTIFICATE)
                return
            what = f"the decision of round {decision.round}"
            if not self.engine.has_committed and self._outbox.halt_if_signer(
                [vote.signer for vote in decision.certificate], what
            ):
                return
            self._append(decision)


class _DecisionFetcher(Fetcher[Decisions]):
    most = DECISIONS_A_PIECE

    def __init__(self, outbox: Outbox, log: Log) -> None:
        super().__init__(outbox, "ask decisions")
        self._log = log

    def wanted(self) -> range:
        return range(self._log.round, self._log.claims.most[0] + 1)[:DECISIONS_A_PIECE]

    def holders(self, item: int) -> list[int]:
        return self._log.claims.ahead(0, item - 1)

    def item_size(self) -> int:
        return clocks_limit(self._outbox.cluster.n) + 72 * self._outbox.cluster.quorum

    def request(self, items: range) -> Behind:
        return Behind(items.start, items.stop)

    def take(self, peer: int, answer: Decisions) -> None:
        self._log.append_fetched(peer, answer)


def _size(decision: Decision) -> int:
    return len(decision.value) + 72 * len(decision.certificate) + 64
