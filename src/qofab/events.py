"""What goes into a machine and what comes out: `machine.handle(event) -> list[effect]`."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from hashlib import sha256
from typing import Literal, TypeAlias

import attrs

from qofab.cluster import Cluster, Member
from qofab.errors import UsageError

__all__ = [
    "Approve",
    "Attest",
    "Attested",
    "Block",
    "CancelProof",
    "CancelTimer",
    "CheckLevel",
    "Decide",
    "Deliver",
    "Diverged",
    "Dropped",
    "Effect",
    "Entered",
    "Entry",
    "Event",
    "Executed",
    "Fault",
    "FaultKind",
    "FetchSnapshot",
    "Fetched",
    "Floors",
    "Halt",
    "Level",
    "Listed",
    "Opened",
    "Outcome",
    "Paused",
    "Peers",
    "Persist",
    "Propose",
    "Prove",
    "Proven",
    "Prune",
    "Received",
    "Refused",
    "Retired",
    "SaveSnapshot",
    "Send",
    "SetTimer",
    "Start",
    "Stranded",
    "Submit",
    "TimerFired",
    "Unprovable",
    "Withdraw",
    "WrongOutcome",
]


# Events that every host feeds.


@attrs.frozen
class Start:
    """The first event, on a new store or a used one."""


@attrs.frozen
class Submit:
    """Payloads, in the order in which this node received them."""

    payloads: Sequence[bytes]


@attrs.frozen
class Received:
    """A frame from the authenticated member `sender`. No content makes `handle` raise."""

    sender: int
    frame: bytes


@attrs.frozen
class TimerFired:
    """A timer ran out. A late, early or repeated one is harmless."""

    timer: Hashable


# Events for the host's own consensus, receipts, changes of the cluster, and pruning.


@attrs.frozen
class Decide:
    """The host's own consensus decided `value` for `round`."""

    round: int
    value: bytes


@attrs.frozen
class Prove:
    """Gather the signatures that prove the block at `height`, once it exists. `Proven` answers.

    The wish is not stored, so repeat it after a restart. With `outcome`, the signatures cover
    the block's outcome too, once it is executed.
    """

    height: int
    outcome: bool = False


@attrs.frozen
class CancelProof:
    """Nobody waits any longer for the answer to `Prove(height)`."""

    height: int
    outcome: bool = False


@attrs.frozen
class CheckLevel:
    """Ask the peers how far they are, and answer with `Level`. It replaces an earlier check."""


@attrs.frozen
class Attest:
    """Sign the root of a tree of clients' challenges, and with `gather` have n - f members do so.

    `Attested` answers. Nothing does between epochs, or if frames are lost, so ask again.
    """

    root: bytes
    gather: bool = False


@attrs.frozen
class Approve:
    """Let `successor` take over once a quorum of the members approves it. This is stored.

    Under consensus "async", `coin_share` is this node's share of the successor's new coin.
    """

    successor: Cluster
    coin_share: bytes | None = attrs.field(default=None, repr=False, kw_only=True)


@attrs.frozen
class Withdraw:
    """Take an approval back. It is too late once some node holds a quorum's approvals."""

    successor: Cluster


@attrs.frozen
class SaveSnapshot:
    """The application's state after the block at `height`, which ends an epoch.

    A large one comes in parts, in order. Each but the last has `more` and a multiple of 1 MiB.
    """

    height: int
    data: bytes = attrs.field(repr=False)
    offset: int = 0
    more: bool = False


@attrs.frozen
class Prune:
    """The application needs nothing below `height`. The wish is stored."""

    height: int


@attrs.frozen
class FetchSnapshot:
    """Answer with `Fetched` once the store has a snapshot from which the blocks go on.

    If it lies ahead, the replica skips to it and drops its history. Repeat this after a restart.
    """


def _as_tuple(results: Iterable[bytes]) -> tuple[bytes, ...]:
    return tuple(results)


@attrs.frozen
class Outcome:
    """What an application has made of a block. It must be the same on every node."""

    results: tuple[bytes, ...] = attrs.field(converter=_as_tuple, repr=False)
    """One for each of `block.entries`."""
    state_hash: bytes
    """Of the state after the block, in up to 255 bytes."""
    successor: Cluster | None = None
    """The node approves it. Give it until `block.cluster` shows it."""

    def __attrs_post_init__(self) -> None:
        if wrong := {*map(type, self.results), type(self.state_hash)} - {bytes}:
            raise UsageError(f"results and state_hash must be bytes, not {wrong.pop().__name__}")
        if len(self.state_hash) > 255:
            raise UsageError(f"state_hash has {len(self.state_hash)} bytes: hash the state first")
        if not isinstance(self.successor, Cluster | None):
            raise UsageError(f"successor must be a Cluster, not {type(self.successor).__name__}")


@attrs.frozen
class Executed:
    """The application has executed the block at `height`. Its successor needs an `Approve`.

    With no outcome, the application starts at that height, from its own disk or a snapshot.
    """

    height: int
    outcome: Outcome | None


# Effects that the application executes.


@attrs.frozen
class Deliver:
    """Execute `payloads` in order. All four fields are the same on every replica.

    A fair set ends after the first k payloads for each k in `set_ends`; payloads after the last
    end belong to a set that a later delivery continues. `digest` chains all deliveries so far.
    """

    height: int
    payloads: tuple[bytes, ...]
    set_ends: tuple[int, ...]
    digest: bytes


@attrs.frozen
class Opened:
    """What an envelope held, and the seed that proves it."""

    payload: bytes
    label: bytes
    seed: bytes


@attrs.frozen
class Entry:
    """One delivered payload, as an application executes it and charges for it."""

    id: bytes
    """The SHA-256 of what was delivered: the payload, or its envelope."""
    outcome: Literal["plain", "opened", "void", "repeat"]
    payload: bytes | None
    """None if it is void or a repeat."""
    signer: bytes | None = None
    label: bytes | None = None
    """Of an envelope whose signature holds, void or not, the first time that its signer is seen."""


@attrs.frozen(slots=False)
class Block:
    """Execute `payloads` in order, or `entries` to charge too. A block is the same on every node.

    `payloads` are those of `delivery`, with each envelope replaced by what it held. Void
    envelopes and repeats are left out.
    """

    delivery: Deliver = attrs.field(repr=False)
    verdicts: Mapping[int, Opened | None] = attrs.field(factory=dict, repr=False, hash=False)
    """For each envelope's position in the delivery, what it held.

    It is None for one that is void, or whose signer has been seen.
    """
    time_ms: int | None = None
    epoch: int = 0
    ends_epoch: bool = False
    repeats: frozenset[int] = attrs.field(default=frozenset(), kw_only=True, repr=False)
    """Their positions in the delivery."""
    labels: Mapping[int, tuple[bytes, bytes]] = attrs.field(
        factory=dict, kw_only=True, repr=False, hash=False
    )
    """The signer and the label at each position where they count."""
    cluster: Cluster = attrs.field(default=None, kw_only=True, repr=False, eq=False)
    """The one in force at this height. Nodes' first clusters may differ in their addresses."""
    height: int = attrs.field(init=False)
    payloads: tuple[bytes, ...] = attrs.field(init=False)

    @height.default
    def _height(self) -> int:
        return self.delivery.height

    @payloads.default
    def _payloads(self) -> tuple[bytes, ...]:
        if not (self.verdicts or self.repeats):
            return self.delivery.payloads
        return tuple([payload for payload in self._contents() if payload is not None])

    @cached_property
    def entries(self) -> tuple[Entry, ...]:
        """One for each payload of `delivery`, in order."""
        pairs = enumerate(zip(self.delivery.payloads, self._contents(), strict=True))
        return tuple(
            Entry(sha256(delivered).digest(), self._outcome(at), held, *self.labels.get(at, ()))
            for at, (delivered, held) in pairs
        )

    @property
    def version(self) -> int:
        """The `block_version` that made it."""
        return self.cluster.block_version if self.cluster else 1

    def _contents(self) -> list[bytes | None]:
        contents: list[bytes | None] = list(self.delivery.payloads)
        for position, opened in self.verdicts.items():
            contents[position] = opened.payload if opened else None
        for position in self.repeats:
            contents[position] = None
        return contents

    def _outcome(self, position: int) -> Literal["plain", "opened", "void", "repeat"]:
        if position in self.repeats:
            return "repeat"
        if position not in self.verdicts:
            return "plain"
        return "opened" if self.verdicts[position] else "void"

    @property
    def time(self) -> float | None:
        """The agreed time in Unix seconds, or None if the cluster has no timestamps."""
        return None if self.time_ms is None else self.time_ms / 1000


# Effects that the host carries out.


@attrs.frozen
class Floors:
    """Drop the deliveries below `floor`, and forget the ids whose height is below `id_floor`.

    A floor beyond the store's next height skips to it. `ids` then has one tuple for each skipped
    height from `id_floor` on, so the last is of height `floor - 1`.
    """

    floor: int = 1
    id_floor: int = 1
    ids: tuple[tuple[bytes, ...], ...] = attrs.field(default=(), repr=False)


@attrs.frozen
class Persist:
    """Pass this to `store.write`, and let that return before acting on any later effect.

    `records` are (key, value) pairs with distinct keys; a value of None deletes its key.
    `ids[i]` holds the SHA-256 of each payload of `deliveries[i]`. `floors`, if set, applies
    before the deliveries.
    """

    records: tuple[tuple[bytes, bytes | None], ...] = ()
    deliveries: tuple[Deliver, ...] = ()
    ids: tuple[tuple[bytes, ...], ...] = ()
    floors: Floors | None = attrs.field(default=None, kw_only=True)


@attrs.frozen
class Send:
    """Try to send `frame` to each node in `to`, which never holds the sender."""

    to: tuple[int, ...]
    frame: bytes


@attrs.frozen
class Peers:
    """From now on, `Send.to` and `Received.sender` are positions in `members`.

    A key keeps its position while the replica lives, and None stands where there is no link any
    more. Until the first such effect, they are the members of the replica's cluster file.
    """

    members: tuple[Member | None, ...]
    max_frame: int


@attrs.frozen
class SetTimer:
    """Feed `TimerFired(timer)` in `delay` seconds. Setting a timer again replaces it."""

    timer: Hashable
    delay: float


@attrs.frozen
class CancelTimer:
    """The timer is no longer needed. A host may ignore this, at the cost of a useless call."""

    timer: Hashable


@attrs.frozen
class Propose:
    """Propose `value` in the consensus of `round`.

    It goes into `qofab.vbc.Vbc`, and comes out of a replica that uses the host's own consensus.
    """

    round: int
    value: bytes


@attrs.frozen
class Halt:
    """The replica has stopped, and does nothing more. Show `reason` to the operator."""

    reason: str


# Effects that answer an event.


Reason: TypeAlias = Literal[
    "too large", "invalid", "not admitted", "sealed", "repeat", "full", "halted", "left"
]


@attrs.frozen
class Refused:
    """These payloads were not taken. After "full", submit them again after a delivery.

    "sealed" is for an envelope at a node that has `validate` and not `allow_sealed`, and "repeat"
    for one whose signer is in the blocks already.
    Around a change of epoch a node is "full" until `Replica.room` says otherwise.
    From a `Vbc`, it holds a peer's value on which the predicate raised.
    """

    payloads: tuple[bytes, ...]
    reason: Reason
    error: Exception | None = attrs.field(default=None, eq=False, kw_only=True)
    """What `validate` or `admit` raised, if it did."""


@attrs.frozen
class Proven:
    """The answer to `Prove`. `qofab.BlockReceipts.from_bytes` reads `receipts`."""

    height: int
    receipts: bytes = attrs.field(repr=False)
    outcome: bool = False


@attrs.frozen
class Unprovable:
    """The other answer to `Prove`: too few nodes have kept that block. Some begin at `floor`."""

    height: int
    floor: int
    outcome: bool = False


@attrs.frozen
class Level:
    """The node has delivered all that n - f - 1 peers had decided when they were asked."""


@attrs.frozen
class Attested:
    """Members of the cluster of `generation`, and their signatures, in answer to `Attest`."""

    root: bytes
    gather: bool
    generation: int
    signatures: tuple[tuple[int, bytes], ...]


@attrs.frozen
class Fetched:
    """`replica.snapshot()` gives the state after `height`, and the next block follows that."""

    height: int


# Effects that tell of the node's progress.


@attrs.frozen
class Listed:
    """The node appended these payloads, submitted or relayed, to its own receive order.

    The fairness promise is about that order. A payload's id is its SHA-256.
    """

    ids: tuple[bytes, ...]


@attrs.frozen
class Entered:
    """`cluster` is now in force here, and `cluster.epoch` has begun."""

    cluster: Cluster


@attrs.frozen
class Dropped:
    """These payloads were accepted in an earlier epoch, and this one's rules refuse them.

    `Start` repeats the report until the payload is listed again, or `DROPPED_IDS` later ones have
    pushed it out. With the reason "left", a leaver held more than the members take.
    """

    ids: tuple[bytes, ...]
    reason: Reason
    error: Exception | None = attrs.field(default=None, eq=False, kw_only=True)
    """What `validate` raised, if it did."""


@attrs.frozen
class Retired:
    """This node has left, and a quorum of the members holds all that it had. It may be stopped."""


# Effects that tell of trouble.


@attrs.frozen
class Paused:
    """This node does not echo the next batch of the list of `node`.

    If `id` is set, `validate` did not accept that payload here. That blames nobody, and is tried
    again. `Statistics.paused` says which lists are still paused.
    """

    node: int
    reason: str
    id: bytes | None = None
    error: Exception | None = attrs.field(default=None, eq=False, kw_only=True)
    """What `validate` raised, if it did."""


@attrs.frozen
class Stranded:
    """The peers have pruned this node's next block. Only `FetchSnapshot` brings it back.

    `floor` is None if that is no longer so.
    """

    floor: int | None


@attrs.frozen
class Diverged:
    """The application is not deterministic: its snapshot of `height` differs from that of `nodes`.

    They are more than f. If there are none, it differs from this node's own earlier snapshot.
    """

    height: int
    nodes: tuple[int, ...]


@attrs.frozen
class WrongOutcome:
    """The outcome of `height` differs from that of `nodes`, who are more than f. Stop executing.

    With no `nodes`, it differs from the one that this node stored before its restart.
    """

    height: int
    nodes: tuple[int, ...]


class FaultKind:
    """The values of `Fault.kind`, which are plain strings. Later releases may add some."""

    MALFORMED = "malformed"
    """The frame is no legal message."""
    OTHER_VERSION = "other version"
    """The frame has another version of the wire format."""
    OTHER_CLUSTER = "other cluster"
    """The sender's cluster file differs from this node's."""
    BAD_SIGNATURE = "bad signature"
    """A message does not bear its sender's signature."""
    BAD_CERTIFICATE = "bad certificate"
    """A certificate is not a quorum's signatures."""
    EQUIVOCATION = "equivocation"
    """The node signed two different things for one slot. This kind comes with evidence."""
    BROKEN_CHAIN = "broken chain"
    """A batch does not name the one before it."""
    STALE_ENTRY = "stale entry"
    """A batch lists a payload that its sender must already have delivered."""
    REPEATED_ENTRY = "repeated entry"
    """A list has more relayed entries than there are payloads."""
    FALSE_SIZE = "false size"
    """A batch's payloads are larger than it says."""
    INVALID_PAYLOAD = "invalid payload"
    """A batch lists a payload that is over the cluster's limit."""
    NOT_THE_LEADER = "not the leader"
    """A proposal or a vote names the wrong leader."""
    UNJUSTIFIED_PROPOSAL = "unjustified proposal"
    """A proposal lacks the votes that would allow it."""
    UNJUSTIFIED_VIEW_CHANGE = "unjustified view change"
    """A view change claims a lock that it cannot prove."""
    UNJUSTIFIED_VOTE = "unjustified vote"
    """A vote lacks the certificate that would allow it."""
    INVALID_VALUE = "invalid value"
    """A proposal fails the validity predicate."""
    WRONG_HEADER = "wrong header"
    """A vote is for another header than the block's."""
    BAD_COIN_SHARE = "bad coin share"
    """A share of the common coin fails its proof."""
    BAD_SHARE = "bad share"
    """A share of an envelope's seed does not match its hash."""
    BAD_SEED = "bad seed"
    """A seed does not open the envelope that it was sent for."""
    FALSE_VOID = "false void"
    """The node called an envelope void that opens, or unsigned one that is signed."""


@attrs.frozen
class Fault:
    """`node` did what no correct member of this cluster does.

    For the kind "equivocation", `evidence` holds two signed statements that contradict each
    other, which `qofab.verify_evidence` checks. For other kinds it is empty. `node` is a number
    in the cluster of `epoch`.
    """

    node: int
    kind: str
    evidence: tuple[bytes, ...] = ()
    epoch: int = attrs.field(default=0, kw_only=True)


Event: TypeAlias = (
    Start
    | Submit
    | Received
    | TimerFired
    | Decide
    | Prove
    | CancelProof
    | CheckLevel
    | Attest
    | Approve
    | Withdraw
    | SaveSnapshot
    | Prune
    | FetchSnapshot
    | Executed
)
Effect: TypeAlias = (
    Persist
    | Send
    | SetTimer
    | CancelTimer
    | Deliver
    | Block
    | Proven
    | Unprovable
    | Refused
    | Fault
    | Listed
    | Propose
    | Halt
    | Paused
    | Level
    | Attested
    | Entered
    | Peers
    | Dropped
    | Retired
    | Stranded
    | Fetched
    | Diverged
    | WrongOutcome
)
