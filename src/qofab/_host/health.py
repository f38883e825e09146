"""What a node tells its operator.

A `Monitor` finds the troubles that last, and one list of them feeds both the log and `Node.health`.
`Reports` logs what happens once: a replica's effects.
"""

import logging
import math
from collections.abc import Callable, Hashable, Iterable, Iterator

import attrs

from qofab._base.limits import OPENING_DELIVERIES
from qofab._host.runner import Runner
from qofab._kernel.statistics import Statistics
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

LOOK = 3.0
"""Seconds between two looks at the node."""
_SILENCE = 2.5 * LOOK
"""A quiet peer is asked after at most one and a half looks, which leaves it a look to answer."""
_REMINDER = 10.0
_LONG_WAIT = 1.0
_STUCK = 10.0
_ROUNDS_BEHIND = 8

_logger = logging.getLogger("qofab")


@attrs.frozen(kw_only=True)
class Health:
    """Whether a node can serve clients, and if not, why."""

    live: bool
    """Whether the node runs. A restart mends none of the `causes` of a live one."""
    ready: bool
    causes: tuple[str, ...]
    """Why it is not ready, in the words of its log. Empty if it is."""
    links: int
    """The other members that it has heard from in the last few seconds."""
    quorum: bool
    """Whether those are enough to order payloads."""


@attrs.frozen
class Trouble:
    name: Hashable
    message: str
    ending: str | None = None
    """What to log once it is over."""
    unready: bool = attrs.field(default=True, kw_only=True)
    logged: bool = attrs.field(default=True, kw_only=True)
    """False while it may be a passing state, or another trouble explains it."""


class Monitor:
    """Its driver calls `look` every `LOOK` seconds.

    `others` gives the troubles that only the driver sees, and `store_wait` the seconds for which
    the store's present call has run.
    """

    def __init__(
        self,
        runner: Runner,
        clock: Callable[[], float],
        store_wait: Callable[[], float],
        others: Callable[[], Iterator[Trouble]],
    ) -> None:
        self._runner = runner
        self._clock = clock
        self._store_wait = store_wait
        self._others = others
        self._logged: dict[Hashable, tuple[float, str | None]] = {}
        """For each trouble: when it was last logged, and what to say once it is over."""
        self._last = self._before = runner.replica.statistics()
        """As of the last look, and of the one before that."""
        self._moved_at = clock()

    def health(self, *, live: bool) -> Health:
        cluster, silent = self._runner.cluster, self._silent(_SILENCE)
        troubles = self._troubles(self._runner.replica.statistics())
        causes = [each.message for each in troubles if each.unready]
        if (waited := self._store_wait()) > _STUCK:
            causes.insert(0, self._slow_store(waited))
        return Health(
            live=live,
            ready=live and not causes,
            causes=tuple(causes) if live else ("the node is closed",),
            links=len(self._runner.silences()) - len(silent) if live else 0,
            quorum=live and len(silent) <= cluster.f,
        )

    def look(self, *, late: float, longest_store_wait: float) -> None:
        """Log the troubles that last, and the end of those that are over."""
        now = self._runner.replica.statistics()
        self._before, self._last = self._last, now
        if not self._before.pending or now.round != self._before.round:
            self._moved_at = self._clock()
        if self._silent(LOOK / 2):
            self._runner.ask_peers()
        # A node that could not listen must not take its peers for silent or slow.
        if longest_store_wait > _LONG_WAIT:
            self._say(Trouble("store", self._slow_store(longest_store_wait)))
        elif late > _LONG_WAIT:
            slow = f"the event loop of {self._runner.name} stood still for {late:.0f} s"
            cause = "a callback, a read of the store or the host's own code blocks it"
            self._say(Trouble("loop", f"{slow}: {cause}"))
        else:
            troubles = {each.name: each for each in self._troubles(now) if each.logged}
            for name in [name for name in self._logged if name not in troubles]:
                if ending := self._logged.pop(name)[1]:
                    _logger.warning("%s", ending)
            for trouble in troubles.values():
                self._say(trouble)

    def _say(self, trouble: Trouble) -> None:
        last, _ = self._logged.get(trouble.name, (-math.inf, None))
        if self._clock() - last >= _REMINDER:
            self._logged[trouble.name] = self._clock(), trouble.ending
            _logger.warning("%s", trouble.message)

    def _silent(self, seconds: float) -> list[int]:
        return [node for node, silence in self._runner.silences().items() if silence > seconds]

    def _slow_store(self, waited: float) -> str:
        return f"{self._runner.name} has waited {waited:.0f} s for its store: is the disk slow?"

    def _troubles(self, now: Statistics) -> Iterator[Trouble]:
        node = self._runner.name
        if now.fetching is not None:
            yield Trouble("fetching", f"{node} is fetching a snapshot: {now.fetching:.0%}")
        elif now.stranded:
            yield Trouble("stranded", f"{node} is stranded: its host must fetch a snapshot")
        elif now.standing in ("member", "ending"):
            yield from self._ordering(now)
            yield from self._delays(now)
        else:
            yield self._standing(now)
        if now.diverged_at is not None:
            yield Trouble(
                "diverged",
                f"{node} has diverged: its application's state at height {now.diverged_at} "
                "differs from the others'",
                f"the state of {node} agrees with the others' again",
            )
        if now.pruning_waits_for:
            yield Trouble(
                "pruning",
                f"{node} cannot prune: it waits for {now.pruning_waits_for}",
                unready=False,
                logged=(now.pruning_waits_for, now.floor)
                == (self._before.pruning_waits_for, self._before.floor),
            )
        if stuck := {n: wait for n, wait in self._runner.judge.waits().items() if wait > _STUCK}:
            yield Trouble(
                "validate",
                f"{node} has waited {max(stuck.values()):.0f} s for validate on its threads, "
                f"which holds up the payloads of {_names(sorted(stuck))}: does a call hang?",
                f"validate answers again on {node}",
                unready=False,  # One faulty peer's payload can do this.
            )
        yield from self._others()

    def _standing(self, now: Statistics) -> Trouble:
        """Why this node takes no part in rounds."""
        reason = {
            "catching up": f"it is fetching closed epochs, and has reached height {now.height}",
            "waiting": now.obstacle
            or f"cluster {self._runner.cluster.fingerprint} is not in force, as far as it has "
            "heard. A quorum of the members must approve that file, and be reachable",
            "leaving": f"it has left, and hands over to a quorum of the members with {now.backlog} "
            "payloads. Do not stop it yet",
            "retired": "it has left the cluster, and may be stopped",
        }[now.standing]
        return Trouble(
            now.standing,
            f"{self._runner.name} takes no part in rounds: {reason}",
            logged=self._before.standing == now.standing != "retired",
        )

    def _ordering(self, now: Statistics) -> Iterator[Trouble]:
        runner, silent = self._runner, self._silent(_SILENCE)
        node, n, f = runner.name, runner.cluster.n, runner.cluster.f
        if cut_off := len(silent) > f:
            yield Trouble(
                "quorum",
                f"{node} lacks a quorum: it needs {n - f} of the {n} nodes, and is waiting for "
                f"{_names(silent)}. If those have moved or been replaced, start it with the "
                "cluster file that `qofab update` saves",
                f"{node} has a quorum again",
                logged=now.epoch == self._before.epoch,
            )
        if now.on_probation:
            yield Trouble(
                "probation",
                f"{node} is on probation: it casts no vote until {n - f - 1} peers have shown "
                "that its store lacks none of its earlier ones",
                logged=not cut_off,
            )
        for pause in now.paused:
            # Without a quorum, it is no news that this node's own list stands still.
            name = "paused", pause.node
            yield Trouble(
                name,
                _describe_pause(pause, runner.number),
                f"the list of node {pause.node} goes on at {node}",
                unready=False,
                logged=pause.node != runner.number or not cut_off or name in self._logged,
            )
        waited = self._clock() - self._moved_at
        if now.pending and now.round == self._last.round and waited > _STUCK:
            yield Trouble(
                "stalled",
                f"{node} has delivered nothing for {waited:.0f} s, though payloads wait",
                logged=not (cut_off or now.on_probation or now.paused or runner.judge.waits()),
            )

    def _delays(self, now: Statistics) -> Iterator[Trouble]:
        node, before = self._runner.name, self._before
        earlier = {peer.node: peer for peer in before.peers if peer.congested}
        for peer in now.peers:
            if peer.congested and (then := earlier.get(peer.node)):
                sent = peer.bytes_sent - then.bytes_sent
                rate = 8 * max(sent, peer.bytes_received - then.bytes_received) / LOOK / 1e6
                yield Trouble(
                    ("link", peer.node),
                    f"the link of {node} with node {peer.node} is the bottleneck, unless one of "
                    f"them is too busy to read it: it carries {rate:.1f} Mbit/s with a round trip "
                    f"of {peer.round_trip or 0:.2f} s",
                    unready=False,
                )
        if now.behind > _ROUNDS_BEHIND:
            falling = now.behind > before.behind > 0
            yield Trouble(
                "behind",
                f"{node} is {'falling behind' if falling else 'catching up'}: its peers have "
                f"decided {now.behind} rounds that it has not delivered",
                f"{node} has caught up",
                logged=falling or "behind" in self._logged,
            )
        lag, late = now.height - now.opened_height, now.opened_height < before.height
        if late or lag > OPENING_DELIVERIES:
            message = f"the blocks of {node} are {lag} heights behind: it is still opening those"
            if now.opened_height == before.opened_height and now.shares_awaited:
                message = (
                    f"{node} cannot open the envelopes of height {now.opened_height + 1}, so its "
                    f"blocks wait. No shares come from {_names(now.shares_awaited)}: they "
                    "are down or behind"
                )
            yield Trouble("opening", message, f"the blocks of {node} are current", logged=late)


def _describe_pause(pause: Paused, me: int) -> str:
    if pause.node == me:
        return f"the list of node {me} stands still: {pause.reason}. Their logs say why"
    start = f"node {me} has paused the list of node {pause.node}: {pause.reason}"
    if pause.id is None:
        return start
    return (
        f"{start} on payload {pause.id.hex()[:16]}. It is tried again, and the list goes on "
        "once the nodes' rules agree"
    )


def _names(nodes: Iterable[int]) -> str:
    return ", ".join(f"node {node}" for node in nodes)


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
                log.warning("%s", _describe_pause(effect, me), about=about, error=effect.error)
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
                others = f"that of {_names(nodes)}"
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
