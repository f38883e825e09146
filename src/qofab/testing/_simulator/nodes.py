"""The simulated nodes: each one's process, wired to the network, the consensus and the referee."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, repeat
from random import Random
from typing import TYPE_CHECKING

import attrs

from qofab._base.settings import Settings
from qofab._host.executor import own_admit
from qofab._host.runner import Runner
from qofab._host.submissions import Submissions
from qofab.cluster import Cluster, NodeKey
from qofab.events import Decide, Effect, Fault, FetchSnapshot, Halt, Propose, Send, Stranded
from qofab.ordering._cuts import is_valid_proposal
from qofab.replica import Replica
from qofab.storage import MemoryStore, Store
from qofab.testing._checkers.applications import Applications
from qofab.testing._checkers.referee import Referee
from qofab.testing._checkers.timeline import Timeline
from qofab.testing._simulator.applications import Executions, Process
from qofab.testing._simulator.host import Host, Processor, Speed
from qofab.testing._simulator.network import Clock, Network
from qofab.testing._simulator.rules import Rules, SimulatedJudge
from qofab.vbc import HostConsensus

if TYPE_CHECKING:
    from qofab.testing._simulator.actors import Adversary


@attrs.define(kw_only=True)
class Nodes:
    _clock: Clock
    _network: Network
    _timeline: Timeline
    _referee: Referee
    _applications: Applications
    _executions: Executions | None
    _rules: Rules
    _adversaries: dict[int, "Adversary"]
    _observe: Callable[[int, Effect], None]
    """Is told each effect of a correct node."""
    _settings: Settings | None
    _make_store: Callable[[int], Store]
    _make_consensus: Callable[[int], HostConsensus]
    _wall_clock: Callable[[int, float], float]
    _turn: float
    _cpu: Speed
    _probation: bool

    hosts: list[Host] = attrs.Factory(list)
    _files: list[tuple[Cluster, NodeKey]] = attrs.Factory(list)
    _consensus: list[HostConsensus] = attrs.Factory(list)
    _stale: dict[int, Host] = attrs.Factory(dict)
    """Processes that run on an older or empty store by mistake, while the true host is down."""

    def give_file(self, node: int, cluster: Cluster) -> None:
        """The node uses this cluster file from its next start."""
        self._files[node] = cluster, self._files[node][1]

    def add(self, cluster: Cluster, key: NodeKey) -> None:
        """Start the node with the next number, from this cluster file and this key."""
        node = len(self.hosts)
        self._files.append((cluster, key))
        self._consensus.append(self._make_consensus(node))
        if adversary := self._adversaries.get(node):
            host = self.faulty_host(node, adversary.send)
        else:
            stored, act = partial(self._referee.stored, node), partial(self._act, node)
            probation = chain([self._probation], repeat(True))
            host = self._new_host(node, act, self._make_store(node), probation, stored)
        self.hosts.append(host)
        if self._executions:
            host.on_start = partial(self._start_application, self._executions, node)
            host.on_start()

    def _start_application(self, executions: Executions, node: int) -> None:
        host, before = self.hosts[node], executions.running.get(node)
        if before:
            before.stop()
        process = Process(executions, node, host)
        host.after_turn = process.step
        if admit := own_admit(process.executor.app, None):
            self._rules.set_admit([node], admit)

    def faulty_host(self, node: int, send: Callable[[int, bytes], None]) -> Host:
        """A replica with this node's key, which goes on when it meets signatures not its own."""

        def act(effect: Effect) -> None:
            self._carry_out(node, host, effect, send)

        host = self._new_host(node, act, MemoryStore(), repeat(False))
        if parts := host.replica._parts:
            parts.outbox.halt_if_signer = lambda signers, what: False  # type: ignore[method-assign]
        return host

    def start_stale(self, node: int, store: Store) -> None:
        """Once its probation is over, its frames are checked but not carried.

        Otherwise the true store would be the stale one when it comes back.
        """
        order = self._referee.order
        start = order.votes.start_stale(node)

        def stored(taken: list[bytes], effects: list[Effect]) -> None:
            start.on_probation &= host.replica.statistics().on_probation

        def act(effect: Effect) -> None:
            # The checkers cannot follow it into an epoch that no true store has reached.
            is_ahead = host.replica.cluster.epoch >= len(self._timeline.clusters)
            if isinstance(effect, Halt) or is_ahead:
                self.end_stale(node)
            elif isinstance(effect, Stranded) and effect.floor:
                host.feed(FetchSnapshot())
            elif isinstance(effect, Send | Fault):
                order.acted(node, effect)
                if start.on_probation and not host.replica.has_left:
                    self._carry_out(node, host, effect, partial(self.transmit, node))

        host = self._stale[node] = self._new_host(node, act, store, repeat(True), stored)
        host.submit([b"given to a stale store"])

    def end_stale(self, node: int) -> None:
        if host := self._stale.pop(node, None):
            del self._referee.order.votes.stale[node]
            host.crash()

    def transmit(self, sender: int, to: int, frame: bytes) -> None:
        receive = self._leak if to in self._adversaries else self._arrive
        self._network._carry(sender, to, frame, partial(receive, to))

    def _arrive(self, to: int, sender: int, frame: bytes) -> None:
        host, order = self._stale.get(to) or self.hosts[to], self._referee.order
        if host.up:
            order.votes.arrived(sender, to, order.epochs[to], frame)
            host.receive(sender, frame)

    def _leak(self, to: int, sender: int, frame: bytes) -> None:
        self._referee.sealing.leaked(frame)
        self._adversaries[to].receive(sender, frame)

    def _act(self, node: int, effect: Effect) -> None:
        self._referee.acted(node, effect)
        self._observe(node, effect)
        self._carry_out(node, self.hosts[node], effect, partial(self.transmit, node))

    def _carry_out(
        self, node: int, host: Host, effect: Effect, send: Callable[[int, bytes], None]
    ) -> None:
        if isinstance(effect, Send):
            for to in effect.to:
                send(to, effect.frame)
        elif isinstance(effect, Propose):
            round = effect.round
            valid = partial(is_valid_proposal, host.replica.cluster, round)
            self._consensus[node].propose(
                round, effect.value, valid, lambda value: host.feed(Decide(round, value))
            )

    def _new_host(
        self,
        node: int,
        act: Callable[[Effect], None],
        store: Store,
        probation: Iterator[bool],
        stored: Callable[[list[bytes], list[Effect]], None] = lambda taken, effects: None,
    ) -> Host:
        """`probation` says for each start whether the replica goes through it."""
        clock, processor = self._clock, Processor(self._cpu, node)

        def read_wall_clock() -> float:
            reading = self._referee.blocks.wall_clocks[node] = self._wall_clock(node, clock.now)
            return reading

        def new_runner(submissions: Submissions) -> Runner:
            cluster, key = self._files[node]
            judge = SimulatedJudge(self._rules, node, clock, processor)
            replica = Replica(
                cluster, key, store, judge, settings=self._settings, probation=next(probation)
            )
            me = cluster.index(key)
            return Runner(
                cluster, me, replica, judge, submissions, lambda: clock.now, read_wall_clock
            )

        def act_and_apply(effect: Effect) -> None:
            is_stale = node in self._stale
            act(effect)
            if not is_stale:
                self._applications.act(node, host, effect)
            if self._executions and host is self.hosts[node]:
                self._executions.running[node].act(effect)

        def on_crash() -> None:
            self._network._lose_queues(node)
            self._referee.order.votes.crashed(node)

        host = Host(
            clock,
            store,
            new_runner,
            self._turn,
            stored,
            act_and_apply,
            processor,
            on_crash,
            self._timeline.node_of,
        )
        return host


class SharedLog:
    """A trusted log, some time away from each node: a round's first valid entry decides it."""

    def __init__(self, clock: Clock, random: Random) -> None:
        self._clock = clock
        self._random = random
        self._decisions: dict[int, bytes] = {}

    def propose(
        self,
        round: int,
        value: bytes,
        valid: Callable[[bytes], bool],
        decide: Callable[[bytes], None],
    ) -> None:
        if valid(value):
            decision = self._decisions.setdefault(round, value)
            self._clock.after(self._random.uniform(0.01, 0.1), decide, decision)
