"""The messages of "pbft", and which of them are justified."""

from hashlib import sha256

import attrs

from qofab._base.codec import Digest, Signature, encode
from qofab._kernel.signing import Certificate, Statement, certifies, verify
from qofab._kernel.wire import message
from qofab.cluster import Cluster
from qofab.vbc._decision import commit_statement, value_digest


def prepare_statement(round: int, view: int, digest: bytes) -> Statement:
    return Statement(b"prepare", (round, view), digest)


@attrs.frozen
class LockClaim:
    """That the value with this digest was prepared in this view."""

    view: int
    digest: Digest


def change_statement(round: int, view: int, claim: LockClaim | None) -> Statement:
    return Statement(b"view change", (round, view), sha256(encode(claim)).digest())


@attrs.frozen
class LockedValue:
    """A value with the quorum of prepares that it got in `view`."""

    view: int
    proposer: int
    value: bytes
    certificate: Certificate

    def claim(self) -> LockClaim:
        return LockClaim(self.view, value_digest(self.proposer, self.value))


def claim_of(lock: LockedValue | None) -> LockClaim | None:
    return lock.claim() if lock else None


@attrs.frozen
class LockReport:
    """A view change without its value and certificate."""

    signer: int
    claim: LockClaim | None
    signature: Signature


@message(20)
@attrs.frozen
class Proposal:
    """From the leader. It is also the leader's prepare."""

    round: int
    view: int
    proposer: int
    """The leader that first proposed the value."""
    value: bytes
    reports: tuple[LockReport, ...]
    prepared: Certificate
    """The certificate of the latest lock that the reports claim."""
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return prepare_statement(self.round, self.view, value_digest(self.proposer, self.value))

    def is_justified(self, cluster: Cluster, leader: int) -> bool:
        if self.view == 0:
            return self.proposer == leader and not self.reports and not self.prepared
        if not cluster.quorum <= len({each.signer for each in self.reports}) == len(self.reports):
            return False
        for report in self.reports:
            statement = change_statement(self.round, self.view, report.claim)
            if not verify(cluster, statement, report.signer, report.signature):
                return False
        views = [report.claim.view for report in self.reports if report.claim]
        if not views:
            return self.proposer == leader and not self.prepared
        claim = LockClaim(max(views), value_digest(self.proposer, self.value))
        return _is_proven(cluster, self.round, self.view, claim, self.prepared)


@message(21)
@attrs.frozen
class Prepare:
    round: int
    view: int
    digest: Digest
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return prepare_statement(self.round, self.view, self.digest)


@message(22)
@attrs.frozen
class Commit:
    round: int
    view: int
    digest: Digest
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return commit_statement(self.round, self.view, self.digest)


@message(23)
@attrs.frozen
class ViewChange:
    """The sender has entered `view`, and votes in no earlier one."""

    round: int
    view: int
    lock: LockedValue | None
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return change_statement(self.round, self.view, claim_of(self.lock))

    def report(self, sender: int) -> LockReport:
        return LockReport(sender, claim_of(self.lock), self.signature)

    def is_justified(self, cluster: Cluster) -> bool:
        return self.lock is None or _is_proven(
            cluster, self.round, self.view, self.lock.claim(), self.lock.certificate
        )


def _is_proven(cluster: Cluster, round: int, view: int, claim: LockClaim, by: Certificate) -> bool:
    return claim.view < view and certifies(
        cluster, prepare_statement(round, claim.view, claim.digest), by
    )
