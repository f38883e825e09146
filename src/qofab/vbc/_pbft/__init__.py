"""Consensus under partial synchrony, after Castro and Liskov's PBFT, one round at a time.

In each view one leader proposes. A node *prepares* at most one value a view; on a quorum of
prepares it *locks* that value and *commits*; a quorum of commits is the decision and its
certificate. That takes three message delays.

A node that waits too long enters the next view and reports its lock. The new leader must show a
quorum of such reports and propose the latest lock among them, with its certificate. Any quorum
holds a correct node that had locked a decided value, so no later view can prepare another.
"""

import attrs

from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.signing import equivocation
from qofab._kernel.tally import Tally
from qofab.events import FaultKind
from qofab.vbc._decision import Decision, Validity, commit_statement, value_digest
from qofab.vbc._pbft._leaders import Leaders, Timeout
from qofab.vbc._pbft._messages import (
    Commit,
    LockedValue,
    Prepare,
    Proposal,
    ViewChange,
    change_statement,
    claim_of,
    prepare_statement,
)


@attrs.frozen
class _Promises:
    """All that this node has signed in the round follows from these."""

    change: ViewChange | None = None
    """How it entered the current view, unless that is view 0."""
    proposal: Proposal | None = None
    """What it prepared in the current view."""
    lock: LockedValue | None = None
    """What it last committed."""


class Pbft:
    messages = (Proposal, Prepare, Commit, ViewChange)

    def __init__(self, epoch: Epoch, outbox: Outbox, valid: Validity) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._valid = valid
        self._leaders = Leaders(epoch.cluster, outbox.journal)
        self._timeout = Timeout(epoch, outbox.timers)
        self._reset(1)

    def _reset(self, round: int) -> None:
        self._round = round
        self._order = self._leaders.order(round)
        self._promises = _Promises()
        self._own_value: bytes | None = None
        self._values: dict[bytes, tuple[int, bytes]] = {}
        self._passed_over: dict[bytes, tuple[int, bytes]] = {}
        """The last value that was proposed in a view which this node had left."""
        self._prepares = Tally(self._epoch.cluster, self._outbox.report)
        self._commits = Tally(self._epoch.cluster, self._outbox.report)
        self._changes: dict[int, ViewChange] = {}

    @property
    def view(self) -> int:
        return self._promises.change.view if self._promises.change else 0

    @property
    def leader(self) -> int:
        return self._leader_of(self.view)

    @property
    def has_committed(self) -> bool:
        return self._promises.lock is not None

    @property
    def locked_value(self) -> bytes | None:
        return self._promises.lock.value if self._promises.lock else None

    @property
    def replaced_a_leader(self) -> bool:
        """In the round before this one. Only then can its decision differ from a lock in it."""
        return self._leaders.one_failed_in(self._round - 1)

    def enter(self, round: int) -> None:
        self._leaders.load()
        self._reset(round)
        if promises := self._outbox.journal.get(keys.PBFT, _Promises):
            self._promises = promises
            self._timeout.next_view(self.view)
            for held in (promises.lock, promises.proposal):
                if held:
                    self._learn(held.proposer, held.value)
            for content in self._own_messages():
                self._publish(content)

    def leave(self, decision: Decision) -> None:
        self._outbox.journal.delete(keys.PBFT)
        self._leaders.learn(decision)
        self._timeout.next_round()

    def propose(self, value: bytes) -> None:
        if self._own_value is None:
            self._own_value = value

    def receive(self, sender: int, message: Proposal | Prepare | Commit | ViewChange) -> None:
        if isinstance(message, Proposal):
            self._on_proposal(sender, message)
        elif isinstance(message, ViewChange):
            self._on_view_change(sender, message)
        else:
            self._count(sender, message)

    def advance(self) -> Decision | None:
        if decision := self._decision():
            return decision
        if self._timeout.expired or self._changes:
            self._keep_step()
        if self._promises.proposal is None and self.leader == self._epoch.me:
            self._lead()
        if self._may_time_out():
            self._timeout.start(self.leader)
        return self._decision() if self._commit() else None

    def resend(self, overdue: bool) -> bool:
        if overdue:
            for content in self._own_messages():
                self._outbox.send(self._epoch.peers, content)
        return self._promises != _Promises()

    # The normal case.

    def _lead(self) -> None:
        me, view, quorum = self._epoch.me, self.view, self._epoch.cluster.quorum
        changes = [(node, each) for node, each in self._changes.items() if each.view == view]
        if view and len(changes) < quorum:
            return
        # Locks come first. The leader may have no value of its own, if locked nodes have moved on.
        changes = sorted(changes, key=lambda change: change[1].lock is None)[:quorum]
        locks = [each.lock for _, each in changes if each.lock]
        if locks:
            lock = max(locks, key=lambda lock: lock.view)
            proposer, value, prepared = lock.proposer, lock.value, lock.certificate
        elif self._own_value is not None:
            proposer, value, prepared = me, self._own_value, ()
        else:
            return
        reports = tuple(each.report(node) for node, each in changes)
        statement = prepare_statement(self._round, view, value_digest(proposer, value))
        signature = self._outbox.sign(statement)
        self._prepare(Proposal(self._round, view, proposer, value, reports, prepared, signature))

    def _on_proposal(self, sender: int, proposal: Proposal) -> None:
        if sender != self._leader_of(proposal.view):
            self._outbox.blame(sender, FaultKind.NOT_THE_LEADER)
            return
        self._count(sender, proposal)
        if proposal.view < self.view:  # The others may not have given up, and may yet commit it.
            value = proposal.proposer, proposal.value
            self._passed_over = {value_digest(*value): value}
        if proposal.view < self.view + (self._promises.proposal is not None):
            return
        if not self._outbox.authentic(sender, proposal.statement(sender), proposal.signature):
            return
        if not proposal.is_justified(self._epoch.cluster, sender):
            self._outbox.blame(sender, FaultKind.UNJUSTIFIED_PROPOSAL)
        elif (valid := self._valid(self._round, proposal.value)) is False:
            self._outbox.blame(sender, FaultKind.INVALID_VALUE)
        elif valid:
            if proposal.view > self.view:
                self._change_view(proposal.view)
            self._prepare(proposal)

    def _prepare(self, proposal: Proposal) -> None:
        self._promise(_Promises(self._promises.change, proposal, self._promises.lock))
        self._learn(proposal.proposer, proposal.value)
        self._publish(self._own_prepare(proposal))

    def _commit(self) -> bool:
        proposal, lock = self._promises.proposal, self._promises.lock
        if proposal is None or (lock and lock.view == proposal.view):
            return False
        certificate = self._prepares.certificate(proposal.statement(self.leader))
        if certificate is None:
            return False
        lock = LockedValue(proposal.view, proposal.proposer, proposal.value, certificate)
        self._promise(_Promises(self._promises.change, proposal, lock))
        self._publish(self._own_commit(lock))
        return True

    def _decision(self) -> Decision | None:
        """Without the value, the node waits to fetch the decision from one that has it."""
        for statement in self._commits.backed_by(self._epoch.cluster.quorum):
            known = self._values.get(statement.digest) or self._passed_over.get(statement.digest)
            if known and (certificate := self._commits.certificate(statement)):
                return Decision(self._round, statement.slot[1], *known, certificate)
        return None

    # The view change.

    def _on_view_change(self, sender: int, change: ViewChange) -> None:
        old = self._changes.get(sender)
        if change.view == 0 or (old and (old.view > change.view or old == change)):
            return
        signed = change.statement(sender), change.signature
        if not self._outbox.authentic(sender, *signed):
            return
        if not change.is_justified(self._epoch.cluster):
            self._outbox.blame(sender, FaultKind.UNJUSTIFIED_VIEW_CHANGE)
        elif old is None or old.view < change.view:
            self._changes[sender] = change
        elif old.statement(sender) != signed[0]:
            self._outbox.report(
                equivocation(sender, (old.statement(sender), old.signature), signed)
            )

    def _keep_step(self) -> None:
        """Move on after a timeout, or to a view that a correct node has reached."""
        views = sorted((change.view for change in self._changes.values()), reverse=True)
        f = self._epoch.cluster.f
        view = max(self.view + self._timeout.expired, views[f] if len(views) > f else 0)
        if view > self.view:
            self._change_view(view)

    def _change_view(self, view: int) -> None:
        lock = self._promises.lock
        signature = self._outbox.sign(change_statement(self._round, view, claim_of(lock)))
        change = ViewChange(self._round, view, lock, signature)
        self._promise(_Promises(change, None, lock))
        self._timeout.next_view(view)
        self._publish(change)

    def _may_time_out(self) -> bool:
        """A later view is timed only once a quorum has reached it, so no node runs away."""
        if self._promises.proposal:
            return True
        if (view := self.view) == 0:
            return self._own_value is not None
        arrived = sum(change.view >= view for change in self._changes.values())
        return arrived >= self._epoch.cluster.quorum

    # Bookkeeping.

    def _leader_of(self, view: int) -> int:
        return self._order[view % len(self._order)]

    def _promise(self, promises: _Promises) -> None:
        self._promises = promises
        self._outbox.journal.put(keys.PBFT, promises)

    def _learn(self, proposer: int, value: bytes) -> None:
        """Keep the last two values that this node prepared, in case their commits come late."""
        self._values = dict(list(self._values.items())[-1:])
        self._values[value_digest(proposer, value)] = proposer, value

    def _own_prepare(self, proposal: Proposal) -> Proposal | Prepare:
        if self.leader == self._epoch.me:
            return proposal
        statement = proposal.statement(self.leader)
        return Prepare(self._round, proposal.view, statement.digest, self._outbox.sign(statement))

    def _own_commit(self, lock: LockedValue) -> Commit:
        statement = commit_statement(self._round, lock.view, lock.claim().digest)
        return Commit(self._round, lock.view, statement.digest, self._outbox.sign(statement))

    def _own_messages(self) -> list[Proposal | Prepare | Commit | ViewChange]:
        change, proposal, lock = attrs.astuple(self._promises, recurse=False)
        own = (change, proposal and self._own_prepare(proposal), lock and self._own_commit(lock))
        return [content for content in own if content]

    def _publish(self, content: Proposal | Prepare | Commit | ViewChange) -> None:
        self._outbox.send(self._epoch.peers, content)
        if isinstance(content, ViewChange):
            self._changes[self._epoch.me] = content
        else:
            self._count(self._epoch.me, content)

    def _count(self, sender: int, vote: Proposal | Prepare | Commit) -> None:
        tally = self._commits if isinstance(vote, Commit) else self._prepares
        tally.add(sender, vote.statement(sender), vote.signature, checked=sender == self._epoch.me)
