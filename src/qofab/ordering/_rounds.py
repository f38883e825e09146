"""When a round starts, and what this node proposes in it: the STATUS step of Algorithm 1.

A node starts a round only if it can deliver something, or joins one that f + 1 others started.
So an idle cluster runs no rounds, and faulty nodes cannot make it run empty ones for ever.
"""

from typing import Any

from qofab._base.codec import encode
from qofab._kernel.context import Context
from qofab._kernel.signing import equivocation
from qofab.events import SetTimer
from qofab.ordering._cuts import Matrix, Row, Status, status_statement
from qofab.ordering._ports import Consensus, Lists

_KEY = b"s/status"
_TIMER = "round"


class Rounds:
    def __init__(self, context: Context, lists: Lists, consensus: Consensus, ledger: Any) -> None:
        self._context = context
        self._lists = lists
        self._consensus = consensus
        self._ledger = ledger
        self._statuses: dict[int, Status] = {}
        """Each node's latest, with its signature not yet checked."""
        # The last round in which each of these happened:
        self._started = self._proposed = self._ticked = 0
        self._timed = self._lingered = self._waited = 0
        context.handlers[Status] = self._on_status
        context.timers[_TIMER] = self._on_timer
        context.starters.append(self._load)
        context.resenders.append(self._resend)

    def advance(self) -> bool:
        """Whether this node has just proposed."""
        cluster, round = self._context.cluster, self._consensus.round
        if self._proposed == round:
            return False
        started = [node for node, status in self._statuses.items() if status.round == round]
        if self._started != round:
            if len(started) <= cluster.f and not self._should_start(round):
                return False
            self._start(round)
            started.append(self._context.me)
        return len(started) >= cluster.n - cluster.f and self._propose(round, started)

    def _should_start(self, round: int) -> bool:
        cluster, lists, ledger = self._context.cluster, self._lists, self._ledger
        if not ledger.is_current:
            return False
        # A node that lags can fill its list with entries that others have already delivered.
        # One round makes room for it; after that its entries are fresh, or it is faulty.
        if any(ledger.cut[node] == ledger.fruitful_cut[node] for node in lists.full_lists()):
            return True
        needed, threshold = cluster.n - cluster.f, self._context.settings.round_threshold
        if lists.lists_open() < needed or not (new := lists.entries_beyond_cut()):
            return False
        ready = new >= threshold and lists.lists_ready() >= needed
        if self._waited == round or (ready and not lists.any_about_to_grow()):
            return True
        self._wait(round, ready)
        return False

    def _wait(self, round: int, ready: bool) -> None:
        """More than n - f lists deliver more, but may never come, so that wait is brief."""
        settings = self._context.settings
        if ready and self._lingered != round:
            self._timed = self._lingered = round
            self._context.emit(SetTimer(_TIMER, min(settings.linger, settings.round_delay)))
        elif self._timed != round:
            self._timed = round
            self._context.emit(SetTimer(_TIMER, settings.round_delay))

    def _start(self, round: int) -> None:
        context, clock = self._context, self._lists.clock()
        status = Status(round, clock, context.sign(status_statement(round, clock)))
        self._statuses[context.me], self._started = status, round
        context.journal.put(_KEY, status)
        context.send(context.peers, status)
        if self._lingered == round != self._waited:
            # A timer cannot be cancelled. Putting it off spares a busy host a call.
            context.emit(SetTimer(_TIMER, context.settings.round_delay))

    def _propose(self, round: int, started: list[int]) -> bool:
        context, rows = self._context, []
        needed = context.cluster.n - context.cluster.f
        for node in sorted(started, key=lambda node: (node - context.me) % context.cluster.n):
            status = self._statuses[node]
            if context.authentic(node, status.statement(node), status.signature):
                rows.append(Row(node, status.clock, status.signature))
            else:
                del self._statuses[node]
            if len(rows) == needed:
                self._proposed = round
                self._consensus.propose(encode(Matrix(tuple(rows))))
                return True
        return False

    def _on_status(self, sender: int, status: Status) -> None:
        context, old = self._context, self._statuses.get(sender)
        if len(status.clock) != context.cluster.n:
            context.blame(sender, "malformed")
        elif old is None or old.round < status.round:
            self._statuses[sender] = status
            self._consensus.heard_of(sender, status.round)
        elif old.round == status.round and old.clock != status.clock:
            signed = [(each.statement(sender), each.signature) for each in (old, status)]
            if all(context.authentic(sender, *each) for each in signed):
                context.report(equivocation(sender, *signed))

    def _on_timer(self) -> None:
        self._waited = self._timed

    def _load(self) -> None:
        if status := self._context.journal.get(_KEY, Status):
            self._statuses[self._context.me] = status
            self._started = self._ticked = status.round

    def _resend(self) -> bool:
        if self._started != self._consensus.round:
            return False
        if self._ticked == self._started:
            self._context.send(self._context.peers, self._statuses[self._context.me])
        self._ticked = self._started
        return True
