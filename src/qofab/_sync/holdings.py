"""What the peers say they hold, and what follows from that.

Any f members of a cluster may lie, and so may all other peers. So a claim counts once more than f
members of one cluster make it. The newest cluster is not enough for that, since most of its members
may be new and have nothing yet. But then the leavers still serve, so a node that is behind the last
change also counts in the cluster before it.
"""

import math
from collections.abc import Iterator, Mapping

from qofab._base.limits import SNAPSHOT_VOTES
from qofab._kernel.outbox import PeerLinks
from qofab._ledger.lineage import cluster_of
from qofab._membership.place import Place
from qofab._peers.positions import Heard, HeldSnapshot, Positions
from qofab._sync.snapshot_store import Manifest
from qofab.cluster import Cluster


class PeerHoldings:
    def __init__(self, peers: PeerLinks, place: Place, positions: Positions) -> None:
        self._peers, self._place, self._positions = peers, place, positions
        self._votes: dict[int, dict[int, HeldSnapshot]] = {}
        """By peer and height. They outlast the peer's snapshots, for a host that saves late."""
        self._proven: tuple[Cluster, ...] = ()

    @property
    def proven(self) -> tuple[Cluster, ...]:
        """The clusters after and before the last change, if only an offer has proved it."""
        newest, proven = self._place.newest, self._proven
        return () if proven and newest and newest.generation >= proven[0].generation else proven

    def prove(self, before: Cluster, after: Cluster) -> None:
        """A peer chooses the addresses in the first cluster, so each peer's copy is kept."""
        known = (self._proven[0] if self._proven else self._place.given).generation
        if after.generation >= known + bool(self._proven):
            self._proven = after, before
        elif after.generation == known and self.proven and before not in self._proven:
            self._proven += (before,)
        self._peers.wake()  # The node must link with their members.

    def hear(self, heard: Heard) -> None:
        if snapshots := heard.position.history.snapshots:
            votes = self._votes.get(heard.link, {}) | {held.height: held for held in snapshots}
            self._votes[heard.link] = dict(sorted(votes.items())[-SNAPSHOT_VOTES:])

    def votes(self, height: int) -> dict[bytes, HeldSnapshot]:
        """What each peer has said of its snapshot of that height, by public key."""
        heard = ((link.key, self._votes.get(peer, {})) for peer, link in self._peers.links.items())
        return {key: votes[height] for key, votes in heard if height in votes}

    def lowest_height(self) -> float:
        live = self._positions.live().values()
        return min((each.height if each else 0 for each in live), default=math.inf)

    def floor(self) -> int:
        """A floor that some correct member has reached."""
        said = self._positions.said.items()
        return max(1, self._vouched({peer: each.history.floor for peer, each in said}))

    def height(self) -> int:
        """A height that some correct member has reached."""
        return self._vouched({peer: each.height for peer, each in self._positions.said.items()})

    def holders(self, manifest: Manifest) -> list[int]:
        """Peers that have fallen silent count too, so that an outage does not end a download."""
        digest, said = manifest.statement.digest, self._positions.said
        return [
            peer for peer in said if any(h.digest == digest for h in said[peer].history.snapshots)
        ]

    def is_available(self, manifest: Manifest) -> bool:
        """Whether some correct member holds that snapshot."""
        return bool(self._vouched(dict.fromkeys(self.holders(manifest), 1)))

    def _vouched(self, claims: Mapping[int, int]) -> int:
        """The largest number that more than f members of one cluster claim at least, or 0."""
        links, found = self._peers.links, [0]
        for cluster in self._clusters() if claims else ():
            members = [peer for peer in claims if cluster.number_of(links[peer].key) is not None]
            found += sorted((claims[peer] for peer in members), reverse=True)[cluster.f :]
        return max(found)

    def _clusters(self) -> Iterator[Cluster]:
        place, newest = self._place, self._place.newest
        if proven := self.proven:
            yield from proven
        elif not newest or place.given.generation > newest.generation:
            yield place.given
        if newest:
            yield newest
            if place.span and place.span.cluster.generation < newest.generation:
                yield cluster_of(place.journal, place.given, newest.generation - 1)
