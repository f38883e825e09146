"""The news that parts give each other, in the order of a payload's way.

The host's `Submit` reaches the channel, and `Propose` goes from the rounds to consensus. A part
that has a question is given a function to call instead, as the ledger is.

An output that names a type of a higher layer stands beside the part that makes it: `Unsealed` in
`sealing._opening`, `Built` in `_ledger.chain`, and `Restored`, which only a lone channel needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

from qofab.events import Deliver, Dropped


class Lists(NamedTuple):
    """From the channel: how far all nodes' lists have come. Clocks and cuts count batches."""

    clock: tuple[int, ...]
    open: int
    """The lists that hold an undelivered entry."""
    ready: int
    """The open lists that are not about to grow, so that a round need not wait for them.

    It is 0 while this node's own list is about to grow, so that its round waits for its own batch.
    """
    beyond_cut: int
    """The undelivered entries that wait for a cut."""
    full: Sequence[int]
    """The nodes whose lists cannot grow until the cut moves."""
    delay: float = 0
    """The time that a frame takes from this node to a quorum."""


class ProbationEnded(NamedTuple):
    """The node's probation is over, so it may vote."""


class Claimed(NamedTuple):
    """From the positions: how far a member of this epoch says it is. `clock` may be empty."""

    peer: int
    round: int
    clock: tuple[int, ...]
    floor: int


class Reached(NamedTuple):
    """From the rounds: `peer` says that it has started `round`."""

    peer: int
    round: int


class Locked(NamedTuple):
    """From consensus: this node has committed to `value`. A good round ends one delay later."""

    round: int
    value: bytes


class Agreed(NamedTuple):
    """From consensus: all rounds up to this one are decided."""

    round: int
    leader_replaced: bool = False
    """Whether that happened in this round. All nodes agree on it."""


class Consulted(NamedTuple):
    """From the ledger: it has asked the channel for a cut or for bodies, which may be lacking."""


class Delivered(NamedTuple):
    """From the ledger: a delivery of `round`, and the ids of its payloads."""

    round: int
    delivery: Deliver
    ids: tuple[bytes, ...]


class Finished(NamedTuple):
    """From the ledger: all that the rounds up to `round` ordered is delivered."""

    round: int
    cut: tuple[int, ...]
    productive_cut: tuple[int, ...]
    """The last cut that ordered something."""


class Resumed(NamedTuple):
    """From the ledger, at the start: the last cut that it took before the node stopped."""

    cut: tuple[int, ...]
    height: int = 0


class Cleared(NamedTuple):
    """From the opening: deliveries up to `height` no longer count against their senders' shares."""

    height: int


class Ending(NamedTuple):
    """From the ledger: the epoch's end is decided. `height` is 0 until it is reached."""

    successor: bytes
    round: int
    height: int


class Carried(NamedTuple):
    """From the backlog: payloads that were accepted in an earlier epoch."""

    bodies: Sequence[bytes]


class Settled(NamedTuple):
    """From the channel: so many of the first of them are listed, delivered or dropped."""

    payloads: int
    dropped: Sequence[Dropped] = ()
