"""Snapshots of a node's state, for monitoring."""

import attrs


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


@attrs.frozen(kw_only=True)
class Statistics:
    height: int
    """Of the last delivery, or 0."""
    round: int
    """The first round that is not decided."""
    view: int
    """Within that round, from 0."""
    leader: int | None
    """Of that view, if the protocol has one."""
    pending: int
    """Undelivered payloads in this node's receive order, submitted or relayed."""
    pending_bytes: int
    """Of the undelivered payloads that this node holds."""
    open_set: int
    """Payloads delivered so far in the fair set that is still open; 0 if none is."""
    peers: tuple[PeerStatistics, ...]
    opened_height: int = 0
    """All envelopes up to this height have their verdicts."""
