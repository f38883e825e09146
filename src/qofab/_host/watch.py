"""What a node tells its operator. A trouble is logged while it lasts, and so is its end."""

import logging
import math
from collections.abc import Callable, Hashable, Iterator
from typing import TypeAlias

import trio

from qofab._host.history import History
from qofab._host.judges import SlicedJudge
from qofab._kernel.statistics import Statistics
from qofab._system.log import RateLimitedLog
from qofab.cluster import Cluster, NodeKey
from qofab.events import Diverged, Dropped, Fault, FaultKind, Fetched, Paused, Stranded
from qofab.sealing._envelope import curve_secret

_LOOK = 3.0
_REMINDER = 10.0
_LONG_WAIT = 1.0
_LONG_VALIDATE = 10.0
_ROUNDS_BEHIND = 8

_Trouble: TypeAlias = tuple[Hashable, str, str | None]
"""Its name, what to say while it lasts, and what to say once it is over."""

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
        self._key = cluster.members[me].public_key
        self._log = RateLimitedLog("qofab")
        self._logged: dict[Hashable, tuple[float, str | None]] = {}
        """For each trouble: when it was last logged, and what to say once it is over."""
        self._heard_at: dict[int, float] = {}
        self._moved_at = trio.current_time()

    def fault(self, fault: Fault) -> None:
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

    def entered(self, cluster: Cluster) -> None:
        before, self._cluster, me = self._cluster, cluster, cluster.number_of(self._key)
        if cluster != before:
            role = "is no member" if me is None else f"is node {me}"
            _logger.info(
                "epoch %d has begun with cluster %s of %d nodes, in which node %d %s",
                *(cluster.epoch, cluster.fingerprint, cluster.n, self._me, role),
            )
            self._heard_at = dict.fromkeys(range(cluster.n), trio.current_time())
        self._me = self._me if me is None else me

    def dropped(self, effect: Dropped) -> None:
        why = f"the new rules find {effect.reason}"
        self._log.warning(
            "node %d has dropped %d accepted payloads, which %s",
            *(self._me, len(effect.ids), "no member takes" if effect.reason == "left" else why),
            about=effect.reason,
            error=effect.error,
        )

    def retired(self) -> None:
        _logger.warning("this node has left the cluster and handed over: it may be stopped")

    def pruned(self, floor: int) -> None:
        self._log.info("node %d has pruned the heights below %d", self._me, floor)

    def history(self, effect: Stranded | Fetched | Diverged) -> None:
        match effect:
            case Stranded(int(floor)):
                self._log.warning(
                    "node %d is stranded: its peers have pruned the heights below %d, so its host "
                    "must fetch a snapshot",
                    *(self._me, floor),
                )
            case Fetched(height):
                _logger.info("node %d has the snapshot of height %d", self._me, height)
            case Diverged(height, nodes):
                others = "that of " + ", ".join(f"node {node}" for node in nodes)
                _logger.error(
                    "the application is not deterministic: node %d's snapshot of height %d differs "
                    "from %s. Its state may be wrong, and it prunes no further",
                    *(self._me, height, others if nodes else "the one it saved before"),
                )

    def paused(self, pause: Paused) -> None:
        about = pause.node, pause.reason
        self._log.warning("%s", self._describe(pause), about=about, error=pause.error)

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

    async def run(
        self, statistics: Callable[[], Statistics], history: History, judge: SlicedJudge
    ) -> None:
        before = statistics()
        self._heard_at = {p.node: trio.current_time() for p in before.peers if p.frames_received}
        while True:
            due, cluster = trio.current_time() + _LOOK, self._cluster
            await trio.sleep_until(due)
            now, stood_still = statistics(), trio.current_time() - due
            # Around a change a node has no peers for a while, and then others.
            same_peers = [p.node for p in now.peers] == [p.node for p in before.peers]
            for peer, earlier in zip(now.peers, before.peers, strict=True) if same_peers else ():
                if peer.frames_received > earlier.frames_received:
                    self._heard_at[peer.node] = trio.current_time()
            # A node that could not listen must not take its peers for silent or slow.
            if (waited := history.longest_wait()) > _LONG_WAIT:
                slow = f"node {self._me} has waited {waited:.0f} s for its store: is the disk slow?"
                self._say("store", slow, None)
            elif stood_still > _LONG_WAIT:
                slow = f"the event loop of node {self._me} stood still for {stood_still:.0f} s"
                cause = "a callback, a read of the store or the host's own code blocks it"
                self._say("loop", f"{slow}: {cause}", None)
            elif now.fetching is not None:
                _logger.warning(
                    "node %d is fetching a snapshot: %d%%", self._me, 100 * now.fetching
                )
            elif now.stranded:
                needs = "its host must fetch a snapshot"
                self._say("stranded", f"node {self._me} is stranded: {needs}", None)
            elif not (now.peers and same_peers) or self._cluster != cluster:
                self._report([*self._standing(before, now), *self._validation(judge)])
            else:
                troubles = [*self._silence(before, now), *self._delays(before, now)]
                self._report([*troubles, *self._validation(judge)])
            before = now

    def _report(self, troubles: list[_Trouble]) -> None:
        current = {trouble for trouble, _, _ in troubles}
        for trouble in [each for each in self._logged if each not in current]:
            if ending := self._logged.pop(trouble)[1]:
                _logger.warning("%s", ending)
        for each in troubles:
            self._say(*each)

    def _say(self, trouble: Hashable, message: str, ending: str | None) -> None:
        last, _ = self._logged.get(trouble, (-math.inf, None))
        if trio.current_time() - last >= _REMINDER:
            self._logged[trouble] = trio.current_time(), ending
            _logger.warning("%s", message)

    def _standing(self, before: Statistics, now: Statistics) -> Iterator[_Trouble]:
        """Why this node has long taken no part in rounds."""
        reasons = {
            "catching up": f"it is fetching closed epochs, and has reached height {now.height}",
            "waiting": now.obstacle
            or f"cluster {self._cluster.fingerprint} is not in force, as far as it has heard. "
            "A quorum of the members must approve that file, and be reachable",
            "leaving": f"it has left, and hands over to a quorum of the members with {now.backlog} "
            "payloads. Do not stop it yet",
        }
        if now.standing == before.standing and now.standing in reasons:
            reason = reasons[now.standing]
            yield now.standing, f"node {self._me} takes no part in rounds: {reason}", None

    def _silence(self, before: Statistics, now: Statistics) -> Iterator[_Trouble]:
        """A node that waits asks all its peers how far they are, so the silent ones are down."""
        node, n, f = f"node {self._me}", self._cluster.n, self._cluster.f
        if before.pending and before.round == now.round:
            # The longer a node has waited, the less often it asks.
            since = max(self._moved_at, trio.current_time() - 3 * _LOOK)
        else:
            since, self._moved_at = -math.inf, trio.current_time()
        silent = [p.node for p in now.peers if self._heard_at.get(p.node, -math.inf) <= since]
        if len(silent) > f:
            names = ", ".join(f"node {peer}" for peer in silent)
            needs = f"it needs {n - f} of the {n} nodes, and is waiting for {names}"
            yield "quorum", f"{node} lacks a quorum: {needs}", f"{node} has a quorum again"
        if now.on_probation and len(silent) <= f:
            until = f"until {n - f - 1} peers have shown that they hold no list of its own"
            yield "probation", f"{node} has a new store, and signs nothing {until}", None
        for pause in now.paused:
            # Without a quorum, it is no news that this node's own list stands still.
            name = "paused", pause.node
            if pause.node != self._me or len(silent) <= f or name in self._logged:
                ending = f"the list of node {pause.node} goes on at {node}"
                yield name, self._describe(pause), ending

    def _delays(self, before: Statistics, now: Statistics) -> Iterator[_Trouble]:
        node = f"node {self._me}"
        for peer, earlier in zip(now.peers, before.peers, strict=True):
            if peer.congested and earlier.congested:
                sent = peer.bytes_sent - earlier.bytes_sent
                rate = 8 * max(sent, peer.bytes_received - earlier.bytes_received) / _LOOK / 1e6
                link = f"the link of {node} with node {peer.node}"
                facts = f"it carries {rate:.1f} Mbit/s with a round trip of {peer.round_trip:.2f} s"
                cause = "is the bottleneck, unless one of them is too busy to read it"
                yield ("link", peer.node), f"{link} {cause}: {facts}", None
        falling = now.behind > max(before.behind, _ROUNDS_BEHIND) and before.behind > 0
        if falling or ("behind" in self._logged and now.behind > _ROUNDS_BEHIND):
            state = "is falling behind" if falling else "is catching up"
            lag = f"its peers have decided {now.behind} rounds that it has not delivered"
            yield "behind", f"{node} {state}: {lag}", f"{node} has caught up"
        if now.opened_height < before.height:
            yield (
                "opening",
                self._describe_opening(before, now),
                f"the blocks of {node} are current",
            )

    def _validation(self, judge: SlicedJudge) -> Iterator[_Trouble]:
        if stuck := {node: wait for node, wait in judge.waits().items() if wait > _LONG_VALIDATE}:
            names = ", ".join(f"node {node}" for node in sorted(stuck))
            yield (
                "validate",
                f"node {self._me} has waited {max(stuck.values()):.0f} s for validate on its "
                f"threads, which holds up the payloads of {names}: does a call hang?",
                f"validate answers again on node {self._me}",
            )

    def _describe_opening(self, before: Statistics, now: Statistics) -> str:
        if now.opened_height == before.opened_height and now.shares_awaited:
            names = ", ".join(f"node {peer}" for peer in now.shares_awaited)
            return (
                f"node {self._me} cannot open the envelopes of height {now.opened_height + 1}, so "
                f"its blocks wait. No shares come from {names}: they are down or behind, or run a "
                "qofab without sealing"
            )
        return (
            f"the blocks of node {self._me} are {now.height - now.opened_height} heights behind "
            "its deliveries: it is still opening those. More opening threads may help"
        )

    def _describe(self, pause: Paused) -> str:
        if pause.node == self._me:
            return f"the list of node {self._me} stands still: {pause.reason}. Their logs say why"
        start = f"node {self._me} has paused the list of node {pause.node}: {pause.reason}"
        if pause.id is None:
            return start
        return (
            f"{start} on payload {pause.id.hex()[:16]}. It is tried again, and the list goes on "
            "once the nodes' rules agree"
        )
