"""Snapshots of a node's state, for monitoring."""

from typing import Literal, TypeAlias

import attrs

from qofab.cluster import Cluster
from qofab.events import Paused

Standing: TypeAlias = Literal["member", "ending", "catching up", "waiting", "leaving", "retired"]


@attrs.frozen
class Approval:
    """The members that approve one successor in this epoch, as far as this node has heard."""

    digest: bytes = attrs.field(repr=bytes.hex)
    """The successor's `Cluster.digest`."""
    nodes: tuple[int, ...]
    successor: Cluster | None = attrs.field(repr=False)
    """Known only if this node is one of them."""


@attrs.frozen(kw_only=True)
class PeerStatistics:
    """Counts run from this node's start."""

    node: int
    lag: int
    """Rounds that this node has decided and the peer, by its last word, has not."""
    frames_sent: int
    frames_received: int
    bytes_sent: int
    bytes_received: int
    faults: int
    round_trip: float | None = None
    """In seconds, with the time spent in queues. None until the peer has answered a probe."""
    bytes_resent: int = 0
    """Those of `bytes_sent` that went on a tick, because the peer had not answered."""
    congested: bool = False
    """Whether the link has lately held this node back, in either direction."""
    version: str | None = None
    """The peer's `qofab.__version__` by its own word, or None until it has answered."""


@attrs.frozen(kw_only=True)
class Statistics:
    height: int
    """Of the last delivery, or 0."""
    round: int
    """The first round that is not decided."""
    view: int = 0
    """Within that round, from 0."""
    leader: int | None = None
    """Of that view, if the protocol has one."""
    pending: int = 0
    """Undelivered payloads in this node's receive order, submitted or relayed."""
    pending_bytes: int = 0
    """Of the undelivered payloads that this node holds."""
    open_set: int = 0
    """Payloads delivered so far in the fair set that is still open; 0 if none is."""
    peers: tuple[PeerStatistics, ...] = ()
    opened_height: int = 0
    """All envelopes up to this height have their verdicts."""
    shares_awaited: tuple[int, ...] = ()
    """If the next height's envelopes need further shares, the peers that have sent none."""
    behind: int = 0
    """Rounds that this node or a correct peer has decided, and this node has not delivered."""
    paused: tuple[Paused, ...] = ()
    """The lists that this node does not echo now, and its own if peers do not echo that."""
    on_probation: bool = False
    """Whether the node casts no vote yet, since its peers have not vouched for its store."""
    epoch: int = 0
    """The epoch that this node has reached. Nodes are numbered as in its cluster."""
    standing: Standing = "member"
    """Only a "member", or one whose epoch is "ending", takes part in rounds and has `peers`."""
    backlog: int = 0
    """Payloads from earlier epochs that wait to be listed again, or to be handed over."""
    obstacle: str | None = None
    """What a member lacks to take part in its epoch, if anything."""
    floor: int = 1
    """The first height that is not pruned."""
    snapshot_height: int = 0
    """Of the snapshot that a quorum has signed and this node offers, or 0."""
    stranded: bool = False
    """Whether the peers have pruned this node's next block, so that it needs a snapshot."""
    fetching: float | None = None
    """While the host waits for a snapshot, the share of it that has come."""
    diverged_at: int | None = None
    """Where this node's outcome differed, or its snapshot did and no later one has agreed."""
    executed_height: int = 0
    """The last block that the application has executed."""
    pruning_waits_for: str | None = None
    """What keeps the node from pruning as far as its host has asked, if anything."""
