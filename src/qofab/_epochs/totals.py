"""Each peer's counts from earlier epochs, so that statistics run from the node's start."""

import attrs

from qofab._epochs.machines import Machines
from qofab._kernel.statistics import PeerStatistics, Statistics

_COUNTS = (
    *("frames_sent", "frames_received", "bytes_sent", "bytes_received"),
    *("faults", "bytes_resent", "unknown_frames"),
)


class Totals:
    def __init__(self) -> None:
        self._earlier: dict[bytes, PeerStatistics] = {}

    def keep(self, machines: Machines) -> None:
        """These machines' epoch has ended."""
        members = machines.epoch.cluster.members
        self._earlier = {members[p.node].public_key: p for p in self.add_to(machines).peers}

    def add_to(self, machines: Machines) -> Statistics:
        statistics, members = machines.statistics(), machines.epoch.cluster.members
        peers = [_sum(p, self._earlier.get(members[p.node].public_key)) for p in statistics.peers]
        return attrs.evolve(statistics, peers=tuple(peers))


def _sum(now: PeerStatistics, earlier: PeerStatistics | None) -> PeerStatistics:
    if earlier is None:
        return now
    return attrs.evolve(now, **{n: getattr(now, n) + getattr(earlier, n) for n in _COUNTS})
