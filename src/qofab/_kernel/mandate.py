"""The proof that a quorum has approved a successor, which a round needs to end its epoch.

`_membership.approvals` gathers it, and `ordering` carries it in a round's value.
"""

from hashlib import sha256

import attrs

from qofab._kernel.signing import Certificate, Statement, certifies
from qofab._kernel.wire import message
from qofab.cluster import Cluster


def approval_statement(digest: bytes) -> Statement:
    """A member may approve several successors, so each has a slot of its own."""
    return Statement(b"approve", (int.from_bytes(digest[:8]),), digest)


@message(54)
@attrs.frozen
class Mandate:
    """A successor's bytes, and a quorum's approvals of them."""

    successor: bytes
    certificate: Certificate

    def holds(self, cluster: Cluster) -> bool:
        statement = approval_statement(sha256(self.successor).digest())
        return certifies(cluster, statement, self.certificate)
