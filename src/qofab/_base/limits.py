"""Every limit on what a node sends, accepts and holds.

The three in `Limits` belong to a cluster. The others belong to the wire format, and the frame
limit is derived from all of them, so that no legal message can exceed it.
"""

import attrs

from qofab.errors import ConfigError

KIB = 1024
MIB = 1024 * KIB

MAX_ITEMS = 4096
"""Items in any one sequence of a message or a record, and payloads in one delivery."""

BATCH_ENTRIES = 2048
"""Entries in one batch."""

BATCH_BYTES = 4 * MIB
"""A batch ends with the body that takes it to this size, or earlier on narrow links."""

BATCHES_IN_FLIGHT = 8
"""Batches of one sender that await their certificates."""

BATCHES_AHEAD = 32
"""Batches of one sender that a node holds beyond the last cut that it has ordered.

A fetched piece is taken whole, so it can reach up to as far again.
"""

DECISIONS_A_PIECE = 128
"""Decisions in one answer to a node that is behind."""

PIECE_BYTES = MIB
"""An answer to a request ends with the item that takes it past this size."""

DELIVERY_BYTES = MIB
"""A delivery ends with the payload that takes it past this size."""

SERVED_BYTES = 8 * MIB
"""What a node reads and sends in answer to one peer's requests in one resend interval.

Bodies that the node has lately taken in itself come on top, up to `pending_bytes`.
"""

WINDOW_BYTES = 6 * MIB
"""The most that a node asks of one peer, or offers to it, before it hears back."""

EARLY_MESSAGES = 32
"""Consensus messages of later rounds kept for one peer; together they fit in one frame."""

EARLY_SHARES = 8192
"""Shares kept for one peer while their deliveries are not yet being opened here."""

OPENING_DELIVERIES = 64
"""Deliveries that a node opens at once. Later ones wait in the store."""

OPENING_BYTES = 4 * MIB
"""A node begins to open no further delivery once those in hand have this size."""

OPENING_SLICE = 128
"""The work that one call spends on envelopes, in Ed25519 verifications."""

SUCCESSOR_BYTES = 256 * KIB
"""A successor, as bytes. It travels in a consensus value."""

APPROVALS = 8
"""Successors that one member approves at once."""

CLOSING_ROUNDS = 3
"""Rounds that an epoch goes on after its end is decided, if a fair set stays open."""

LEAVER_GENERATIONS = 4
"""Changes for which a leaver that has not said farewell can still reach the members."""

CLOSINGS_A_PIECE = 64
"""Closing certificates in one answer to a node that is behind."""

BLOCKS_A_PIECE = 1024
"""Blocks of a closed epoch in one answer to a node that is behind."""

PIECES_IN_FLIGHT = 16
"""Answers of blocks, outlines or a snapshot that a node awaits at once, or holds out of order."""

WALKED_HEIGHTS = 16_384
"""Blocks of a closed epoch whose hashes a node that is behind holds at once."""

DROPPED_IDS = 100_000
"""Reports of dropped payloads that a node keeps, beside those of the last change."""

EARLY_FRAMES = 64
"""A peer's frames of the next epoch, which are kept until this node has entered it."""

EARLY_FRAME_BYTES = 128 * KIB
"""A larger frame of the next epoch is not kept. Its sender sends it again."""

SNAPSHOT_PIECE = MIB
"""A snapshot is hashed, stored and sent in pieces of this size. It is part of the format."""

NEWER_SNAPSHOTS = 4
"""Snapshots that a node keeps beside its base."""

SNAPSHOT_VOTES = 64
"""Signatures on snapshots that a node remembers of each peer, for a host that saves late."""

LAGGARD_SECONDS = 60
"""How long a peer that is behind can hold pruning back, plus the time to fetch the snapshot."""

PRUNED_RECORDS = 128
"""Heights, and records, that one step of pruning removes."""

PRUNED_BYTES = 2 * MIB
"""A step of pruning ends with the delivery that takes what it has read past this."""

HELD_RECORDS = 32
"""Records from frames that led to no effect, which wait to share a later write."""

FRAMES_A_TURN = 16
"""Frames of one peer that the driver handles before the other peers get their turn."""

VALIDATE_SLICE = 0.02
"""Seconds that one turn spends in `validate` and `admit`, plus a call for each list."""

VALIDATED_AHEAD = 512
"""Payloads of one list that are handed to a slow `validate`, or to its threads, at a time."""

RECENT_DELIVERIES = 16
"""Deliveries that the driver keeps in memory for its readers. Older ones come from the store."""

PROOFS_IN_FLIGHT = 32
"""Headers whose signatures a node gathers at once, and early votes on headers kept for a peer."""

UNEXECUTED_BLOCKS = 16
"""Blocks that may wait for the application before its node slows its submitters."""

QUERY_BYTES = 960
"""A query's request."""

ANSWER_BYTES = MIB
"""A query's answer, and the results that a gateway's stream sends in one message."""

QUERY_SHARE = 0.25
"""The part of the time that an application may spend on queries."""

QUERY_SLICE = 0.02
"""Seconds of queries after which a block that waits is executed."""

QUEUED_FRAMES = 4096
"""Frames that wait for one peer in a transport, or from one peer in the driver."""

QUEUED_BYTES = 8 * MIB
"""Such a queue takes no further frame once it holds this much."""

WRITE_BYTES = 64 * KIB
"""One write to a peer ends with the frame that takes it past this size."""

READ_BYTES = 64 * KIB
"""What a transport takes from one peer before other tasks get a turn."""

HANDSHAKES = 128
"""Incoming connections that have not yet proved to be a member's. One more closes an old one."""

ZMQ_MESSAGES = 64
"""Messages of up to `WRITE_BYTES` that libzmq holds for one peer, on each side of a link."""

FILE_BYTES = 16 * MIB
"""A cluster, key or member file."""

DEMO_PAYLOADS = 1_000_000
"""Distinct payloads in the demo's file. However short, each takes it over 1 kB of memory."""

DEMO_FILE_BYTES = 256 * MIB
"""The demo's file of payloads, which each of its processes comes to hold in memory."""

CLIENT_FILE_BYTES = 256 * MIB
"""A file with a payload, or with receipts, for `qofab submit` or `qofab verify`."""

AUDIT_IDS = 2**15
"""Delivered ids that an audit gathers in memory before it moves them to a temporary file."""

WAITING_LOG_LINES = 10_000
"""Log lines that `qofab run` holds for a slow reader of standard error."""


PAPER_SHARE = 200
"""The default `pending_payloads` under the rule "paper", whose steps take quadratic memory."""


class _ByRule(int):
    """A share that the user has not chosen, so that a cluster may put its rule's in its place."""


@attrs.frozen(kw_only=True)
class Limits:
    """The limits that all nodes of a cluster must agree on.

    `pending_payloads` and `pending_bytes` are each node's share: how much that was submitted to
    it may be undelivered at once. Under the rule "paper", the default is 200 payloads.
    """

    max_payload: int = MIB
    pending_payloads: int = _ByRule(10_000)
    pending_bytes: int = 32 * MIB

    def __attrs_post_init__(self) -> None:
        most = {"max_payload": 256 * MIB, "pending_payloads": 10**6, "pending_bytes": 2**40}
        for name, value in attrs.asdict(self).items():
            if type(value) not in (int, _ByRule) or not 1 <= value <= most[name]:
                raise ConfigError(
                    f"{name} must be a whole number from 1 to {most[name]}, not {value!r}"
                )
        if self.pending_bytes < self.max_payload:
            raise ConfigError(
                f"pending_bytes ({self.pending_bytes}) must be at least "
                f"max_payload ({self.max_payload}), or the largest payload would never fit"
            )

    def _for_rule(self, rule: str) -> "Limits":
        if type(share := self.pending_payloads) is int:
            return self
        return attrs.evolve(self, pending_payloads=PAPER_SHARE if rule == "paper" else int(share))


def clocks_limit(n: int) -> int:
    """The most that n signed vector clocks can take. The 80 bytes have room for a timestamp."""
    return n * (9 * n + 80)


def value_limit(n: int) -> int:
    """The largest consensus value."""
    return PIECE_BYTES + clocks_limit(n)


def frame_limit(n: int, limits: Limits) -> int:
    """A full piece, the largest item that can end one, and room for seeds and signatures."""
    proven_batch = 128 * KIB + n * (96 * n + 80)  # A set has up to 2n echoes of 48 bytes.
    return PIECE_BYTES + max(limits.max_payload, value_limit(n), proven_batch) + 320 * KIB + 512 * n
