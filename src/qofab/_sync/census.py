"""What the peers say they hold, and what follows from that.

Any f members of a cluster may lie, and so may all other peers. So a claim counts once more than f
members of one cluster make it. The newest cluster is not enough for that, since most of its members
may be new and have nothing yet. But then the leavers still serve, so a node that is behind the last
change also counts in the cluster before it.
"""

import math
from collections.abc import Iterator, Mapping

from qofab._base.limits import NEWER_SNAPSHOTS, SNAPSHOT_VOTES
from qofab._ledger.lineage import cluster_of
from qofab._sync.messages import Held, Holdings, Manifest
from qofab._sync.port import Port
from qofab.cluster import Cluster

_SILENT_TICKS = 8


class Census:
    def __init__(self, port: Port) -> None:
        self._port = port
        self._said: dict[int, Holdings] = {}
        self._votes: dict[int, dict[int, Held]] = {}
        """By peer and height. They outlast the peer's snapshots, for a host that saves late."""
        self._unanswered_since: dict[int, float] = {}
        self._proven: tuple[Cluster, ...] = ()

    @property
    def proven(self) -> tuple[Cluster, ...]:
        """The clusters after and before the last change, if only an offer has proved it."""
        newest, proven = self._port.newest, self._proven
        return () if proven and newest and newest.generation >= proven[0].generation else proven

    def prove(self, before: Cluster, after: Cluster) -> None:
        """A peer chooses the addresses in the first cluster, so each peer's copy is kept."""
        known = (self._proven[0] if self._proven else self._port.given).generation
        if after.generation >= known + bool(self._proven):
            self._proven = after, before
        elif after.generation == known and self.proven and before not in self._proven:
            self._proven += (before,)

    @property
    def said(self) -> dict[int, Holdings]:
        peers = self._port.peers
        return {peer: holdings for peer, holdings in self._said.items() if peer in peers}

    def ask(self, own: Holdings) -> None:
        self._port.send(self._port.peers, own)
        for peer in self._port.peers:
            self._unanswered_since.setdefault(peer, self._port.timers.now)

    def hear(self, peer: int, holdings: Holdings) -> None:
        if len(holdings.snapshots) <= 1 + NEWER_SNAPSHOTS:
            self._said[peer] = holdings
            self._unanswered_since.pop(peer, None)
            votes = self._votes.get(peer, {}) | {held.height: held for held in holdings.snapshots}
            self._votes[peer] = dict(sorted(votes.items())[-SNAPSHOT_VOTES:])

    def votes(self, height: int) -> dict[bytes, Held]:
        """What each peer has said of its snapshot of that height, by public key."""
        heard = ((key, self._votes.get(peer, {})) for peer, key in self._port.peers.items())
        return {key: votes[height] for key, votes in heard if height in votes}

    def live(self) -> dict[int, Holdings | None]:
        """The peers that answer, or have not been asked for long."""
        port = self._port
        since = port.timers.now - _SILENT_TICKS * port.settings.resend_interval
        waits = self._unanswered_since
        return {p: self._said.get(p) for p in port.peers if waits.get(p, math.inf) > since}

    def lowest_height(self) -> float:
        return min((each.height if each else 0 for each in self.live().values()), default=math.inf)

    def floor(self) -> int:
        """A floor that some correct member has reached."""
        return max(1, self._vouched({peer: each.floor for peer, each in self.said.items()}))

    def floor_of(self, peer: int) -> int:
        return self._said[peer].floor if peer in self._said else 1

    def height(self) -> int:
        """A height that some correct member has reached."""
        return self._vouched({peer: each.height for peer, each in self.said.items()})

    def holders(self, manifest: Manifest) -> list[int]:
        """Peers that have fallen silent count too, so that an outage does not end a download."""
        digest, said = manifest.statement.digest, self.said
        return [peer for peer in said if any(h.digest == digest for h in said[peer].snapshots)]

    def is_available(self, manifest: Manifest) -> bool:
        """Whether some correct member holds that snapshot."""
        return bool(self._vouched(dict.fromkeys(self.holders(manifest), 1)))

    def _vouched(self, claims: Mapping[int, int]) -> int:
        """The largest number that more than f members of one cluster claim at least, or 0."""
        keys, found = self._port.peers, [0]
        for cluster in self._clusters() if claims else ():
            members = [peer for peer in claims if cluster.number_of(keys[peer]) is not None]
            found += sorted((claims[peer] for peer in members), reverse=True)[cluster.f :]
        return max(found)

    def _clusters(self) -> Iterator[Cluster]:
        port, newest = self._port, self._port.newest
        if proven := self.proven:
            yield from proven
        elif not newest or port.given.generation > newest.generation:
            yield port.given
        if newest:
            yield newest
            if port.entered_generation < newest.generation:
                yield cluster_of(port.journal, port.given, newest.generation - 1)
