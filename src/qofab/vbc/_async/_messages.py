"""The messages of "async", in the order in which a view uses them, and which are justified."""

from collections.abc import Callable, Iterable
from hashlib import sha256
from typing import TypeAlias

import attrs

from qofab._base.codec import Digest, Signature
from qofab._kernel.signing import Certificate, Statement, certifies
from qofab._kernel.wire import message
from qofab.cluster import Cluster
from qofab.vbc._async._coin import Share


def digest_of(value: bytes) -> bytes:
    return sha256(value).digest()


def echo_statement(round: int, view: int, proposer: int, digest: bytes) -> Statement:
    return Statement(b"offer echo", (round, view, proposer), digest)


def confirm_statement(round: int, view: int, proposer: int, digest: bytes) -> Statement:
    return Statement(b"lock confirm", (round, view, proposer), digest)


def prevote_statement(round: int, view: int, leader: int) -> Statement:
    return Statement(b"pre-vote no", (round, view), leader.to_bytes(32))


def no_statement(round: int, view: int) -> Statement:
    return Statement(b"vote no", (round, view), bytes(32))


@attrs.frozen
class Ticket:
    """Why a value may be offered in a view: `proposer` got `lock` for it in the view before."""

    proposer: int
    lock: Certificate
    led: bool
    ending: Certificate
    """If `led`, a quorum of pre-votes that name `proposer` as the leader. If not, one of No."""


@message(32)
@attrs.frozen
class ValueOffer:
    """The sender's value for this view. It is also the sender's echo."""

    round: int
    view: int
    value: bytes
    ticket: Ticket | None
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return echo_statement(self.round, self.view, sender, digest_of(self.value))

    def is_justified(self, cluster: Cluster) -> bool:
        """The paper's CheckValue, but for the validity predicate."""
        ticket, before = self.ticket, (self.round, self.view - 1)
        if ticket is None or self.view == 0:
            return ticket is None and self.view == 0
        ended = prevote_statement(*before, ticket.proposer) if ticket.led else no_statement(*before)
        locked = echo_statement(*before, ticket.proposer, digest_of(self.value))
        return certifies(cluster, ended, ticket.ending) and certifies(cluster, locked, ticket.lock)


@message(33)
@attrs.frozen
class ValueEcho:
    round: int
    view: int
    proposer: int
    digest: Digest
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return echo_statement(self.round, self.view, self.proposer, self.digest)


@message(34)
@attrs.frozen
class Lock:
    """A quorum has echoed the sender's offer."""

    round: int
    view: int
    digest: Digest
    certificate: Certificate

    def is_justified(self, cluster: Cluster, sender: int) -> bool:
        statement = echo_statement(self.round, self.view, sender, self.digest)
        return certifies(cluster, statement, self.certificate)


@message(35)
@attrs.frozen
class Confirm:
    """The sender has stored the proposer's value and lock."""

    round: int
    view: int
    proposer: int
    digest: Digest
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return confirm_statement(self.round, self.view, self.proposer, self.digest)


@message(36)
@attrs.frozen
class Finish:
    """A quorum has confirmed the sender's lock."""

    round: int
    view: int
    digest: Digest
    certificate: Certificate

    def is_justified(self, cluster: Cluster, sender: int) -> bool:
        statement = confirm_statement(self.round, self.view, sender, self.digest)
        return certifies(cluster, statement, self.certificate)


@message(37)
@attrs.frozen
class Done:
    """The sender knows that n - f broadcasts have finished."""

    round: int
    view: int
    share: Share


@message(38)
@attrs.frozen
class PreVote:
    """When the coin named `leader`, the sender had not confirmed its lock."""

    round: int
    view: int
    leader: int
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return prevote_statement(self.round, self.view, self.leader)


@message(39)
@attrs.frozen
class Yes:
    """The vote for the leader's locked value. It confirms that lock."""

    round: int
    view: int
    leader: int
    value: bytes
    lock: Certificate
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return confirm_statement(self.round, self.view, self.leader, digest_of(self.value))

    def is_justified(self, cluster: Cluster) -> bool:
        statement = echo_statement(self.round, self.view, self.leader, digest_of(self.value))
        return certifies(cluster, statement, self.lock)


@message(40)
@attrs.frozen
class No:
    """The vote of a node that never confirms the leader's lock."""

    round: int
    view: int
    leader: int
    prevotes: Certificate
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return no_statement(self.round, self.view)

    def is_justified(self, cluster: Cluster) -> bool:
        statement = prevote_statement(self.round, self.view, self.leader)
        return certifies(cluster, statement, self.prevotes)


Message: TypeAlias = ValueOffer | ValueEcho | Lock | Confirm | Finish | Done | PreVote | Yes | No

Post: TypeAlias = Callable[[Iterable[int], Message], None]
"""Sends a message to some nodes, of which this node may be one."""
