"""The part that trades approvals, outside the lists, and makes a mandate of a quorum's."""

from collections import defaultdict

import attrs

from qofab._base.codec import Digest, Signature
from qofab._base.limits import APPROVALS
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._kernel.mandate import Mandate, approval_statement
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Ending, ProbationEnded
from qofab._kernel.router import Outputs, Part
from qofab._kernel.signing import certificate_of
from qofab._kernel.wire import message
from qofab._membership.approved import Approved
from qofab.events import Approve, FaultKind, Withdraw


@attrs.frozen
class Signed:
    digest: Digest
    signature: Signature


@message(52)
@attrs.frozen
class Approves:
    """All that the sender approves now. It replaces any with a lower `serial`."""

    serial: int
    successors: tuple[Signed, ...]

    def digests(self) -> list[bytes]:
        return [each.digest for each in self.successors]


@message(53)
@attrs.frozen
class ApprovesStored:
    serial: int


_NOTHING = Approves(0, ())


def stored_approvals(journal: Journal) -> dict[int, Approves]:
    found = journal.scan(keys.APPROVALS, Approves)
    return {int.from_bytes(key.removeprefix(keys.APPROVALS)): each for key, each in found}


class Approvals(Part):
    """Owns each member's latest approvals. It sends nothing until someone approves something."""

    messages = (Approves, ApprovesStored, Mandate)
    inputs = (Approve, Withdraw, Ending, ProbationEnded)

    def __init__(self, epoch: Epoch, outbox: Outbox, approved: Approved) -> None:
        super().__init__(epoch, outbox)
        self._approved = approved
        self._latest: dict[int, Approves] = {}
        self._untold: set[int] = set()
        self.mandate: Mandate | None = None
        self._decided = False
        self._changed = True

    def load(self) -> Outputs:
        journal = self._outbox.journal
        self._latest = stored_approvals(journal)
        if self._epoch.me in self._latest:
            self._untold = set(self._epoch.peers)
        self.mandate = journal.get(keys.MANDATE, Mandate)
        return [self.mandate] if self.mandate else None

    def take(self, input: object) -> None:
        self._changed = True
        if isinstance(input, Ending) and input.successor:
            self._decided = True

    def receive(self, sender: int, message: Approves | ApprovesStored | Mandate) -> Outputs:
        if isinstance(message, Approves):
            self._on_approves(sender, message)
        elif isinstance(message, ApprovesStored):
            if message.serial >= self._latest.get(self._epoch.me, _NOTHING).serial:
                self._untold.discard(sender)
        elif self.mandate is None:
            if message.holds(self._epoch.cluster):
                return self._adopt(message)
            self._outbox.blame(sender, FaultKind.BAD_CERTIFICATE)
        return None

    def advance(self) -> Outputs:
        if not self._changed or self._outbox.on_probation:
            return None
        self._changed = False
        cluster = self._epoch.cluster
        own = {s.digest: s for s in self._approved.successors if s.parent == cluster.identity}
        self._sign(list(own))
        for digest, signatures in self._signatures().items():
            if not self.mandate and digest in own and len(signatures) >= cluster.quorum:
                mandate = Mandate(bytes(own[digest]), certificate_of(signatures))
                self._outbox.send(self._epoch.peers, mandate)
                return self._adopt(mandate)
        return None

    def resend(self) -> bool:
        if self._decided:
            return False
        if self.mandate:
            self._outbox.send(self._epoch.peers, self.mandate)
        if self._untold:
            self._outbox.send(sorted(self._untold), self._latest[self._epoch.me])
        return bool(self.mandate or self._untold)

    def heard(self) -> dict[int, list[bytes]]:
        return {node: approves.digests() for node, approves in self._latest.items()}

    def _sign(self, digests: list[bytes]) -> None:
        me, outbox = self._epoch.me, self._outbox
        before = self._latest.get(me, _NOTHING)
        if digests != before.digests():
            signed = [Signed(digest, outbox.sign(approval_statement(digest))) for digest in digests]
            outbox.peers.stamps.move(self._epoch.cluster.epoch)  # A withdrawal signs nothing new.
            self._keep(me, Approves(before.serial + 1, tuple(signed)))
            self._untold = set(self._epoch.peers)
            outbox.send(self._epoch.peers, self._latest[me])

    def _on_approves(self, sender: int, approves: Approves) -> None:
        outbox = self._outbox
        if len(approves.successors) > APPROVALS:
            outbox.blame(sender, FaultKind.MALFORMED)
            return
        if approves.serial > self._latest.get(sender, _NOTHING).serial:
            signed = ((approval_statement(s.digest), s.signature) for s in approves.successors)
            if not all(outbox.authentic(sender, *each) for each in signed):
                return
            self._keep(sender, approves)
            self._changed = True
        outbox.send((sender,), ApprovesStored(approves.serial), may_repeat=False)

    def _keep(self, node: int, approves: Approves) -> None:
        self._latest[node] = approves
        self._outbox.journal.put(numbered(keys.APPROVALS, node), approves)

    def _signatures(self) -> dict[bytes, dict[int, bytes]]:
        found: dict[bytes, dict[int, bytes]] = defaultdict(dict)
        for node, approves in self._latest.items():
            for each in approves.successors:
                found[each.digest][node] = each.signature
        return found

    def _adopt(self, mandate: Mandate) -> Outputs:
        self.mandate = mandate
        self._outbox.journal.put(keys.MANDATE, mandate)
        return [mandate]
