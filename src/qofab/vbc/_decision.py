"""A decision with the certificate that proves it to anyone, whichever protocol made it."""

from hashlib import sha256

import attrs

from qofab._kernel import keys
from qofab._kernel.keys import numbered
from qofab._kernel.signing import Certificate, Statement, certifies
from qofab.cluster import Cluster


def decision_key(round: int) -> bytes:
    return numbered(keys.DECISION, round)


def value_digest(proposer: int, value: bytes) -> bytes:
    return sha256(proposer.to_bytes(8) + value).digest()


def commit_statement(round: int, view: int, digest: bytes) -> Statement:
    return Statement(b"commit", (round, view), digest)


@attrs.frozen
class Decision:
    """Only "pbft" uses `view` and `proposer`; the other protocols leave them 0."""

    round: int
    view: int
    proposer: int
    value: bytes
    certificate: Certificate

    def is_certified(self, cluster: Cluster) -> bool:
        digest = value_digest(self.proposer, self.value)
        return certifies(cluster, commit_statement(self.round, self.view, digest), self.certificate)
