"""What an audit and an explanation return."""

from typing import TYPE_CHECKING, Literal, TypeAlias

import attrs

from qofab.cluster import Cluster

if TYPE_CHECKING:
    import networkx as nx

Record: TypeAlias = Literal[
    "owner", "decision", "batch", "delivery", "header", "verdict", "ledger", "closing"
]
Sealing: TypeAlias = Literal["plain", "opened", "void", "repeat", "unopened"]
Verdict: TypeAlias = Literal["bound", "unknown", "free"]


@attrs.frozen
class Finding:
    """A `record` that no correct node's store holds, or lacks. All below `height` is proved."""

    height: int
    record: Record
    problem: str

    def __str__(self) -> str:
        return f"at height {self.height}: {self.problem}"


@attrs.frozen
class Audit:
    """What was proved before the first `finding`, or in the whole store if there is none."""

    node: int | None
    """Whose store it says it is, by the number that the node had last."""
    height: int
    digest: bytes
    payloads: int
    rounds: int
    batches: int
    behind: int
    """Decided rounds that are not delivered in full, as on a node that waits for its peers."""
    finding: Finding | None
    opened: int = 0
    """Envelopes whose stored seed opens them."""
    void: int = 0
    """Envelopes that the store calls void. That cannot be checked without the members' keys."""
    unopened: int = 0
    """Envelopes that have no verdict in the store yet."""
    epoch: int = 0
    """The last that was reached."""
    fetched: int = 0
    """Deliveries that only a closing certificate proves, since the node lacks their rounds."""
    repeats: int = attrs.field(default=0, kw_only=True)
    """Payloads and envelopes that were left out as later copies."""
    start: int = 1
    """The first height that was checked. In a pruned store, that of the first whole epoch."""
    retired: bool = False
    """Whether a change has removed the node and it has stopped, so the store will not grow."""


@attrs.frozen
class Placement:
    """Where a payload was delivered: `payloads[index]` at `height`. Fair sets count from 1."""

    id: bytes
    payload: bytes
    round: int
    height: int
    index: int
    fair_set: int
    sealing: Sealing = "plain"
    """Whether `payload` is an envelope, and if so what became of it."""
    contents: bytes | None = None
    """What it held, if it is an envelope that opened."""
    epoch: int = 0


@attrs.frozen
class Listing:
    """The pair's positions, from 0, in one node's signed list. None is for one that it lacks."""

    earlier: int | None
    later: int | None
    counted: bool
    """Whether the cut that ordered the earlier payload reached the first of the two."""

    @property
    def first(self) -> Literal["earlier", "later"] | None:
        """The one that the node signed for first. A list only grows, so that cannot change."""
        if self.earlier is None:
            return None if self.later is None else "later"
        return "earlier" if self.later is None or self.earlier < self.later else "later"


@attrs.frozen
class Explanation:
    """Why `earlier` was delivered before `later`."""

    earlier: Placement
    later: Placement
    lists: tuple[Listing, ...]
    """One for each node of `cluster`."""
    lead: tuple[int, int]
    """The least and the most by which the correct nodes that had `earlier` first can outnumber
    those that had `later` first, whichever nodes are faulty and however the lists go on."""
    margin: int
    """2f + kappa. The promise binds a pair whose lead is greater."""
    cycle: tuple[bytes, ...]
    """The ids on a shortest way along the rule's edges from `earlier` to `later` and back."""
    graph: "nx.DiGraph" = attrs.field(eq=False)
    """The ids of the pair and the cycle, each with its `payload` or None. An edge `a -> b` means
    that the rule wants `a` first, and has the `votes` for that and those `against`."""
    cluster: Cluster = attrs.field(kw_only=True, repr=False)
    """That of the epoch which delivered `earlier`."""

    @property
    def votes(self) -> tuple[int, int]:
        """For `earlier` and for `later`, as the rule counted them when it ordered `earlier`."""
        firsts = [each.first for each in self.lists if each.counted]
        return firsts.count("earlier"), firsts.count("later")

    @property
    def promise(self) -> Verdict:
        """Whether the promise forbade an earlier fair set for `later` than for `earlier`."""
        return self._verdict(*self.lead)

    @property
    def reverse_promise(self) -> Verdict:
        """Whether it forbade an earlier fair set for `earlier`. Sharing a set keeps it too."""
        return self._verdict(-self.lead[1], -self.lead[0])

    def _verdict(self, least: int, most: int) -> Verdict:
        return "bound" if least > self.margin else "unknown" if most > self.margin else "free"
