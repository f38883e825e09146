"""What a node tells its operator: faults, and whom it is waiting for."""

import logging
from collections.abc import Callable

import trio

from qofab._base.statistics import Statistics
from qofab._kernel.envelope import curve_secret
from qofab._system.log import RateLimitedLog
from qofab.cluster import Cluster, NodeKey
from qofab.events import Fault, FaultKind

_FIRST_LOOK = 3.0
_LATER_LOOKS = 10.0

_logger = logging.getLogger("qofab")


def warn_of_a_wrong_curve_key(cluster: Cluster, key: NodeKey) -> None:
    if curve_secret(cluster, key) is None:
        _logger.warning(
            "the curve_key of node %d in the cluster file does not belong to its key, so this "
            "node cannot help to open envelopes",
            cluster.index(key),
        )


class Watch:
    def __init__(self, cluster: Cluster, me: int) -> None:
        self._cluster = cluster
        self._me = me
        self._log = RateLimitedLog("qofab")

    def fault(self, fault: Fault) -> None:
        if fault.kind == FaultKind.OTHER_CLUSTER:
            self._log.warning(
                "node %d belongs to another cluster: its cluster file differs from node %d's, "
                "whose fingerprint is %s",
                fault.node,
                self._me,
                self._cluster.fingerprint,
                about=fault.node,
            )
        elif fault.evidence:
            template = "node %d is faulty: %s; evidence: %s %s"
            exhibits = map(bytes.hex, fault.evidence)
            self._log.warning(template, fault.node, fault.kind, *exhibits, about=fault.node)
        else:
            about = fault.node, fault.kind
            self._log.warning("node %d is faulty: %s", *about, about=about)

    async def run(self, statistics: Callable[[], Statistics]) -> None:
        """A node that waits asks all its peers how far they are, so the silent ones are down."""
        before, lacked_quorum = statistics(), False
        while True:
            await trio.sleep(_LATER_LOOKS if lacked_quorum else _FIRST_LOOK)
            now = statistics()
            stalled = before.pending > 0 and before.round == now.round
            silent = [
                peer.node
                for peer, earlier in zip(now.peers, before.peers, strict=True)
                if peer.frames_received == (earlier.frames_received if stalled else 0)
            ]
            if len(silent) > self._cluster.f:
                _logger.warning(
                    "node %d lacks a quorum: it needs %d of the %d nodes, and is waiting for %s",
                    self._me,
                    self._cluster.n - self._cluster.f,
                    self._cluster.n,
                    ", ".join(f"node {node}" for node in silent),
                )
            elif lacked_quorum:
                _logger.warning("node %d has a quorum again", self._me)
            if before.height > before.opened_height == now.opened_height:
                self._log.warning(
                    "node %d cannot open the envelopes of height %d, so its blocks wait: too few "
                    "peers send their shares. They are down, or run a qofab without sealing",
                    self._me,
                    now.opened_height + 1,
                    about="opening",
                )
            before, lacked_quorum = now, len(silent) > self._cluster.f
