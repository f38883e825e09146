"""The log lines for a replica's effects. Troubles that last are in `health`."""

import logging

from qofab._host.health import describe_pause
from qofab._system.log import RateLimitedLog
from qofab.cluster import Cluster, NodeKey
from qofab.events import (
    Diverged,
    Dropped,
    Effect,
    Entered,
    Fault,
    FaultKind,
    Fetched,
    Paused,
    Persist,
    Refused,
    Retired,
    Stranded,
)
from qofab.sealing._envelope import curve_secret

_logger = logging.getLogger("qofab")


class Reports:
    def __init__(self, cluster: Cluster, key: NodeKey) -> None:
        self._cluster = cluster
        self._key = key.public_key
        self._me = cluster.index(key)
        self._log = RateLimitedLog("qofab")
        if curve_secret(cluster, key) is None:
            _logger.warning(
                "the curve_key of node %d in the cluster file does not belong to its key, so this "
                "node cannot help to open envelopes",
                self._me,
            )

    def tell(self, effect: Effect) -> None:
        log, me = self._log, self._me
        match effect:
            case Persist() if effect.floors:
                log.info("node %d has pruned the heights below %d", me, effect.floors.floor)
            case Fault():
                self._fault(effect)
            case Paused():
                about = effect.node, effect.reason
                log.warning("%s", describe_pause(effect, me), about=about, error=effect.error)
            case Refused(error=Exception() as error):
                self.raised("validate" if effect.reason == "invalid" else "admit", error)
            case Entered():
                self._entered(effect.cluster)
            case Dropped(ids, reason):
                why = "no member takes" if reason == "left" else f"the new rules find {reason}"
                template = "node %d has dropped %d accepted payloads, which %s"
                log.warning(template, me, len(ids), why, about=reason, error=effect.error)
            case Retired():
                _logger.warning("this node has left the cluster and handed over: it may be stopped")
            case Stranded(int(floor)):
                log.warning(
                    "node %d is stranded: its peers have pruned the heights below %d, so its host "
                    "must fetch a snapshot",
                    *(me, floor),
                )
            case Fetched(height):
                _logger.info("node %d has the snapshot of height %d", me, height)
            case Diverged(height, nodes):
                others = "that of " + ", ".join(f"node {node}" for node in nodes)
                _logger.error(
                    "the application is not deterministic: node %d's snapshot of height %d differs "
                    "from %s. Its state may be wrong, and it prunes no further",
                    *(me, height, others if nodes else "the one it saved before"),
                )

    def raised(self, callback: str, error: Exception) -> None:
        self._log.warning("%s raised on node %d", callback, self._me, about=callback, error=error)

    def check_start(self, start: int, height: int) -> None:
        if start > height + 1:
            self._log.warning(
                "reading starts at height %d, but the store ends at height %d, so the heights "
                "between will be skipped. If the application has not applied them, this is the "
                "wrong store or the wrong height",
                *(start, height),
            )

    def _fault(self, fault: Fault) -> None:
        if fault.kind == FaultKind.OTHER_CLUSTER:
            self._log.warning(
                "node %d belongs to another cluster: its cluster file differs from node %d's, "
                "whose fingerprint is %s",
                *(fault.node, self._me, self._cluster.fingerprint),
                about=fault.node,
            )
        elif fault.evidence:
            template = "node %d is faulty: %s; evidence: %s %s"
            exhibits = map(bytes.hex, fault.evidence)
            self._log.warning(template, fault.node, fault.kind, *exhibits, about=fault.node)
        else:
            about = fault.node, fault.kind
            self._log.warning("node %d is faulty: %s", *about, about=about)

    def _entered(self, cluster: Cluster) -> None:
        before, self._cluster, me = self._cluster, cluster, cluster.number_of(self._key)
        if cluster != before:
            role = "is no member" if me is None else f"is node {me}"
            _logger.info(
                "epoch %d has begun with cluster %s of %d nodes, in which node %d %s",
                *(cluster.epoch, cluster.fingerprint, cluster.n, self._me, role),
            )
        self._me = self._me if me is None else me
