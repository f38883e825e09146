"""The part that closes the running epoch, begins the next, and tells the host whom to link with."""

from collections.abc import Callable, Sequence

import attrs

from qofab._kernel.epoch import Epoch
from qofab._kernel.judge import Judge
from qofab._kernel.outbox import PeerLinks
from qofab._kernel.router import LastingPart
from qofab._membership.approved import Approved
from qofab._membership.closer import Closed
from qofab._membership.place import Place
from qofab.cluster import Cluster, Member, NodeKey
from qofab.errors import ConfigError
from qofab.events import Approve, Entered, Withdraw


class Handover(LastingPart):
    inputs = (Closed, Approve, Withdraw)

    def __init__(
        self,
        peers: PeerLinks,
        place: Place,
        approved: Approved,
        judge: Judge,
        begin: Callable[[Epoch], None],
        others: Callable[[], tuple[Sequence[Cluster], Sequence[Member]]],
    ) -> None:
        """`begin` starts an epoch's parts. `others` gives further clusters and nodes to reach."""
        super().__init__(peers)
        self._place, self._approved, self._judge = place, approved, judge
        self._begin, self._others = begin, others
        self._closed: Closed | None = None
        self.obstacle: str | None = None
        """Why no epoch is running, although this node is a member and has caught up."""

    def take(self, input: Closed | Approve | Withdraw) -> None:
        if isinstance(input, Closed):
            self._closed = input
        elif isinstance(input, Approve):
            self._approved.add(input)
        else:
            self._approved.remove(input.successor)

    def advance(self) -> None:
        place, closed, self._closed = self._place, self._closed, None
        if closed and closed.closing.epoch + 1 == place.known:
            place.learn(closed.closing)
            return  # That wakes every part, and the catch-up enters the next epoch first.
        self._approved.drop_stale()
        self._announce()
        self.obstacle = None
        if place.is_current and place.is_member and not self._peers.running:
            try:
                key = self._approved.key_for(place.head)
                self._judge.use_version(place.head)
            except ConfigError as error:
                self.obstacle = str(error)
            else:
                self._begin(self.epoch(key))

    def epoch(self, key: NodeKey) -> Epoch:
        assert self._place.span
        cluster, height, round = self._place.span
        epoch = Epoch.of(cluster, key, self._peers.settings)
        return attrs.evolve(epoch, after_height=height, after_round=round)

    def _announce(self) -> None:
        """Tell the host of the cluster in force, and whom to link with.

        Those are the newest members, recent leavers, and the members of an awaited successor.
        """
        place, peers, (proven, others) = self._place, self._peers, self._others()
        is_ahead = not place.newest or place.given.generation > place.newest.generation
        clusters = [place.given] if is_ahead else []
        clusters += filter(None, [place.newest, *self._approved.successors, *proven])
        members = [member for cluster in clusters for member in cluster.members]
        before, peers.cluster = peers.cluster, place.cluster
        max_frame = max(place.max_frame, *(each.max_frame for each in clusters))
        peers.link([*members, *others, place.me], max_frame)
        if (place.cluster, place.cluster.epoch) != (before, before.epoch):
            peers.emit(Entered(place.cluster))
