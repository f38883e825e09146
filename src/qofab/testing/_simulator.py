"""Real replicas on a simulated network, in virtual time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from random import Random

from qofab._base.ids import ids_of
from qofab._base.settings import Settings
from qofab._chain.receipt import Receipt
from qofab._history.snapshot import Snapshot, check_floor_wanted
from qofab._host.runner import Runner
from qofab._host.submissions import Submissions
from qofab._kernel.misuse import check_payloads
from qofab._kernel.statistics import Statistics
from qofab._system.keygen import generate_cluster
from qofab._system.seal import seal_checked
from qofab.cluster import Cluster, Limits, NodeKey
from qofab.errors import ConfigError, QofabError, UsageError
from qofab.events import (
    Block,
    Decide,
    Deliver,
    Effect,
    Fault,
    Halt,
    Persist,
    Propose,
    Prove,
    Prune,
    Refused,
    Send,
)
from qofab.ordering._cuts import is_valid_proposal
from qofab.replica import Replica
from qofab.storage import MemoryStore, Store
from qofab.testing._adversary import Adversary
from qofab.testing._applications import Applications
from qofab.testing._block_checks import BlockChecker
from qofab.testing._cheats import random_seed
from qofab.testing._checkers import Checkers, ViolationError, show
from qofab.testing._clock import Clock
from qofab.testing._delays import Delay
from qofab.testing._host import Host
from qofab.testing._network import Bandwidth, Network, Scheduler
from qofab.testing._operators import Operators
from qofab.testing._processor import Processor, Speed
from qofab.testing._rules import Rules, SimulatedJudge
from qofab.testing._sealing import SealingCheckers
from qofab.testing._shared_log import SharedLog
from qofab.testing._timeline import Timeline
from qofab.vbc import HostConsensus


class SimulationError(QofabError, AssertionError):
    """A run broke the property `violated`. The message has the seed and what is still pending."""

    def __init__(self, message: str, violated: str = "") -> None:
        super().__init__(message)
        self.violated = violated


class Simulator:
    """A cluster whose every run follows from its arguments, keys included.

    Checkers watch the correct nodes throughout, and raise `SimulationError`. Times are seconds.
    `turn` is how long a node gathers events before it handles them together.
    `bandwidth` is each link's, in bits a second; `cpu` is each node's speed, where 1 is usual.
    `clock(node, now)` is a node's wall clock in a cluster with `timestamps`; by default, `now`.
    With `probation`, the correct nodes begin as they do under `open_node`.
    `snapshot(node, block)` gives the state to save at an epoch's end. A stranded node fetches one
    by itself, and `on_snapshot(node, snapshot)` gets it.
    """

    def __init__(
        self,
        n: int = 4,
        *,
        seed: int = 0,
        f: int | None = None,
        kappa: int = 0,
        rule: str = "stream",
        consensus: str = "pbft",
        limits: Limits | None = None,
        settings: Settings | None = None,
        validate: Callable[[bytes], bool] | None = None,
        store: Callable[[int], Store] | None = None,
        host_consensus: Callable[[int], HostConsensus] | None = None,
        on_deliver: Callable[[int, Deliver], object] | None = None,
        delay: Delay = 0.01,
        loss: float = 0.0,
        repeats: float = 0.0,
        reorder: bool = False,
        scheduler: Scheduler | None = None,
        adversaries: Mapping[int, Adversary] | None = None,
        turn: float = 0.0,
        bandwidth: Bandwidth = None,
        cpu: Speed = None,
        on_block: Callable[[int, Block], object] | None = None,
        timestamps: bool = False,
        clock: Callable[[int, float], float] | None = None,
        admit: Callable[[bytes], bool] | None = None,
        probation: bool = False,
        epoch_heights: int | None = None,
        remember_epochs: int | None = None,
        snapshot: Callable[[int, Block], bytes | None] | None = None,
        on_snapshot: Callable[[int, Snapshot], object] | None = None,
    ) -> None:
        self.seed = seed
        self.cluster, self.keys = generate_cluster(
            n,
            f,
            kappa,
            rule,
            consensus,
            limits=limits,
            timestamps=timestamps,
            epoch_heights=epoch_heights,
            remember_epochs=remember_epochs,
            seed=seed,
        )
        self._adversaries = dict(adversaries or {})
        self._check_faults(loss, repeats)
        self.correct = [node for node in range(n) if node not in self._adversaries]
        self.random = Random(f"{seed} user")
        self.faults: list[Fault] = []
        self.refusals: list[tuple[int, Refused]] = []
        self._clock = Clock()
        self.network = Network(n, self._clock, Random(f"{seed} network"), delay)
        self.network.loss, self.network.repeats = loss, repeats
        self.network.reorder, self.network.scheduler = reorder, scheduler
        self.network.bandwidth = bandwidth
        self._turn, self._cpu = turn, cpu
        self._replica = partial(Replica, settings=settings)
        self._files = [self.cluster] * n
        self._timeline = Timeline(self.cluster, self.correct)
        self.operators = Operators(self)
        self._rules = Rules(n, self.correct, validate, admit)
        self._probation = probation
        self._strays: dict[int, Host] = {}
        """Processes that run on an empty store by mistake, while the true host is down."""
        self._wall_clock = clock or (lambda node, now: now)
        self._on_deliver, self._on_block = on_deliver, on_block
        log = SharedLog(self._clock, Random(f"{seed} log"))
        self._make_consensus = host_consensus or (lambda node: log)
        self._consensus = list(map(self._make_consensus, range(n)))
        self._store = store
        self._checkers = Checkers(self._timeline, self.correct, self._rules.was_accepted)
        placed = self._checkers.height_of
        self._sealing = SealingCheckers(
            self.cluster, self.keys, self.correct, placed, Random(f"{seed} curious")
        )
        self._blocks = BlockChecker(self._timeline, self.correct)
        self._applications = Applications(self._timeline, self.correct, snapshot, on_snapshot)
        self._planned = 0
        self._submitted_at: dict[bytes, float] = {}
        self._delivered_at: dict[int, float] = {}
        self._hosts = [self._first_host(node) for node in range(n)]
        for adversary in self._adversaries.values():
            adversary.start()

    @property
    def now(self) -> float:
        return self._clock.now

    # What happens to the cluster.

    def submit(self, *payloads: bytes, to: Iterable[int] | None = None, spread: float = 0) -> None:
        """A client gives payloads to the nodes `to`, by default all, each within `spread`."""
        check_payloads(payloads)
        for payload in payloads:
            self._submitted_at.setdefault(payload, self.now)
        self._sealing.submitted(payloads)
        for node in self.operators.members if to is None else to:
            taker = self._adversaries.get(node) or self._host(node)
            if spread:
                self.at(self.now + self.random.uniform(0, spread), partial(taker.submit, payloads))
            else:
                taker.submit(payloads)

    def seal(self, payload: bytes, label: bytes | Callable[[bytes], bytes] = b"") -> bytes:
        """Like `qofab.seal`, but the envelope follows from the run's seed."""
        return seal_checked(self.operators.cluster, random_seed(self.random), payload, label)

    def when_readable(self, payload: bytes, action: Callable[[bytes], object]) -> None:
        """Call `action(contents)` at the first moment at which an attacker can read an envelope.

        That is when the faulty nodes' keys and the frames that have reached them open it, or when
        a correct node has stored its block. It is at once for a plain payload, and never if void.
        """
        self._sealing.when_readable(payload, lambda read: self.at(self.now, partial(action, read)))

    def at(self, time: float, action: Callable[[], object]) -> None:
        """Call `action` at `time`. `settle` waits for it."""

        def planned() -> None:
            self._planned -= 1
            action()

        self._planned += 1
        self._clock.at(time, planned)

    def set_validate(
        self,
        validate: Callable[[bytes], bool] | None,
        nodes: Iterable[int] | None = None,
        *,
        seconds: float = 0,
    ) -> None:
        """From now on `nodes`, by default all, use this rule, and each call takes `seconds`."""
        self._rules.set_validate(self._nodes(nodes), validate, seconds)

    def set_admit(
        self, admit: Callable[[bytes], bool] | None, nodes: Iterable[int] | None = None
    ) -> None:
        self._rules.set_admit(self._nodes(nodes), admit)

    def prune(self, node: int, height: int) -> None:
        """As `Node.prune`. A node that crashes before its next turn forgets it."""
        check_floor_wanted(height)
        self._host(node).feed(Prune(height))
        released = self._applications.released
        released[node] = max(released[node], height)

    def pause(self, node: int) -> None:
        """The node handles nothing until `resume`. Frames wait for it, up to a limit."""
        self._host(node).paused = True

    def resume(self, node: int) -> None:
        self._host(node).resume()

    def crash(self, node: int, after_effects: int | None = None) -> None:
        """The node loses all but its store: now, or once it has acted on so many more effects."""
        if stray := self._strays.pop(node, None):
            stray.crash()
        if after_effects is None:
            self._host(node).crash()
        else:
            self._host(node).effects_to_live = after_effects

    def restart(self, node: int, *, empty_store: bool = False) -> None:
        """Start a new replica on the node's store. A node that is running crashes first.

        With `empty_store` it starts on a new one by mistake, is given a payload at once, and must
        sign nothing. It counts as crashed until the next `restart` puts the right store back.
        """
        self.crash(self._correct(node) if empty_store else node)
        if empty_store:
            act = partial(self._act_astray, node)
            self._strays[node] = self._new_host(node, lambda taken, effects: None, act, stray=True)
            self._strays[node].submit([b"given to an empty store"])
        else:
            self._host(node).restart()

    # Running.

    def run(self, seconds: float) -> None:
        self._run(self.now + seconds, lambda: False)

    def run_until(self, condition: Callable[[], object], timeout: float = 300) -> None:
        if not self._run(self.now + timeout, condition):
            self.check()
            raise self._failure("delivery", f"still waiting after {timeout:g} s")

    def settle(self, timeout: float = 300) -> None:
        """Run until the running correct nodes have delivered and opened all they were given."""
        while True:
            self.run_until(self._all_delivered, timeout)
            self.run_until(partial(self._all_opened, len(self._checkers.chain)), timeout)
            if self._all_delivered():  # Opening can lead an attacker or a host to submit more.
                return self.check()

    def receipt(self, payload: bytes, node: int | None = None, timeout: float = 300) -> Receipt:
        """Run until a correct node, by default the first, has the receipt of `payload`."""
        check_payloads([payload])
        node = self._correct(self.correct[0] if node is None else node)
        host, proofs, asked = self._hosts[node], self._blocks.proofs, None

        def proven() -> bool:
            nonlocal asked
            if (height := self._checkers.height_of.get(payload)) is None:
                return False
            if host.replica is not asked:  # A node that has restarted is asked again.
                asked = host.replica
                proofs.pop((node, height), None)
                self._prove(node, height)
            return (node, height) in proofs

        self.run_until(proven, timeout)
        receipts = proofs[node, self._checkers.height_of[payload]]
        return receipts.receipt(receipts.positions[ids_of([payload])[0]])

    def check(self) -> None:
        """Check fairness so far. The other properties are checked at every step."""
        try:
            self._checkers.check_fairness()
        except ViolationError as violation:
            raise self._failure(*violation.args) from None

    # Results.

    def deliveries(self, node: int | None = None) -> list[Deliver]:
        """Those of a correct node, by default the one that is furthest."""
        height = None if node is None else self._checkers.heights[self._correct(node)]
        return self._checkers.chain[:height]

    def blocks(self, node: int | None = None) -> list[Block]:
        height = None if node is None else self._blocks.heights[self._correct(node)]
        return self._blocks.chain[:height]

    def delivered(self, node: int | None = None) -> list[bytes]:
        return [payload for delivery in self.deliveries(node) for payload in delivery.payloads]

    def opened(self, node: int | None = None) -> list[bytes]:
        """Like `delivered`, with each envelope replaced by what it held, and void ones left out."""
        return [payload for block in self.blocks(node) for payload in block.payloads]

    def fair_sets(self) -> list[list[bytes]]:
        """The delivered payloads by fair set. The last set may still be open."""
        return [members for members in self._checkers.fair_sets() if members]

    def receive_order(self, node: int) -> list[bytes]:
        """The payloads as a correct node listed them; by id if neither submitted nor delivered."""
        payloads = [*self._submitted_at, *self._checkers.height_of]
        known = dict(zip(ids_of(payloads), payloads, strict=True))
        return [known.get(id, id) for id in self._checkers.orders[self._correct(node)]]

    def latency(self, payload: bytes) -> float:
        """From its first submission until the last correct node so far delivered it."""
        if payload not in self._submitted_at or payload not in self._checkers.height_of:
            raise UsageError(f"{show([payload])} has not been both submitted and delivered")
        return self._delivered_at[self._checkers.height_of[payload]] - self._submitted_at[payload]

    def statistics(self, node: int) -> Statistics:
        return self._host(node).replica.statistics()

    def store(self, node: int) -> Store:
        return self._host(node).store

    def _check_faults(self, loss: float, repeats: float) -> None:
        cluster = self.cluster
        if not (0 <= loss <= 1 and 0 <= repeats <= 1):
            raise ConfigError("loss and repeats are probabilities, from 0 to 1")
        if len(self._adversaries) > cluster.f:
            raise ConfigError(f"{len(self._adversaries)} adversaries are more than f={cluster.f}")
        for node, adversary in self._adversaries.items():
            if node not in range(cluster.n) or not isinstance(adversary, Adversary):
                raise ConfigError("adversaries must map node numbers to objects, as {3: Silent()}")
        if len(set(map(id, self._adversaries.values()))) < len(self._adversaries):
            raise ConfigError("each faulty node needs an adversary object of its own")

    def _host(self, node: int) -> Host:
        if node not in range(len(self.keys)):
            raise UsageError(f"there is no node {node!r} among {len(self.keys)}")
        return self._hosts[node]

    def _nodes(self, nodes: Iterable[int] | None) -> list[int]:
        nodes = list(range(len(self.keys)) if nodes is None else nodes)
        for node in nodes:
            self._host(node)
        return nodes

    def _correct(self, node: int) -> int:
        if node not in self.correct:
            raise UsageError(f"node {node!r} is not one of the correct nodes, {self.correct}")
        return node

    def _add_node(self, key: NodeKey, file: Cluster, adversary: Adversary | None) -> None:
        node = len(self.keys)
        self.keys.append(key)
        self._files.append(file)
        self._consensus.append(self._make_consensus(node))
        self._rules.add(node)
        self.network._n += 1
        if adversary:
            self._adversaries[node] = adversary
        else:
            self.correct.append(node)
            self._checkers.add(node, file.epoch)
            self._blocks.heights[node] = 0
        self._hosts.append(self._first_host(node))
        if adversary:
            adversary.start()

    def _first_host(self, node: int) -> Host:
        if adversary := self._adversaries.get(node):
            return adversary._attach(self, node)
        return self._new_host(node, partial(self._stored, node), partial(self._act, node))

    def _new_host(
        self,
        node: int,
        stored: Callable[[list[bytes], list[Effect]], None],
        act: Callable[[Effect], None],
        *,
        stray: bool = False,
    ) -> Host:
        true_host = node in self.correct and not stray
        store = self._store(node) if self._store and true_host else MemoryStore()
        processor, on_crash = Processor(self._cpu, node), partial(self.network._lose_queues, node)
        runner = partial(self._new_runner, node, processor, self._probation if true_host else stray)

        def act_and_apply(effect: Effect) -> None:
            act(effect)
            self._applications.act(node, host, effect)

        host = Host(
            self._clock,
            store,
            runner,
            self._turn,
            stored,
            act_and_apply,
            processor,
            on_crash,
            self._timeline.node_of,
        )
        return host

    def _new_runner(
        self,
        node: int,
        processor: Processor,
        probation: bool,
        store: Store,
        submissions: Submissions,
    ) -> Runner:
        judge = SimulatedJudge(self._rules, node, self._clock, processor)
        file, key = self._files[node], self.keys[node]
        replica = self._replica(file, key, store, judge, probation=probation)
        wall_clock = partial(self._read_wall_clock, node)
        return Runner(
            file, file.index(key), replica, judge, submissions, lambda: self.now, wall_clock
        )

    def _read_wall_clock(self, node: int) -> float:
        reading = self._blocks.wall_clocks[node] = self._wall_clock(node, self.now)
        return reading

    def _stored(self, node: int, taken: list[bytes], effects: list[Effect]) -> None:
        if effects and isinstance(effects[0], Persist) and (floors := effects[0].floors):
            self._applications.check_floors(node, floors)
            self._checkers.skip(node, floors.floor - 1)
            self._blocks.heights[node] = max(self._blocks.heights[node], floors.floor - 1)
        before = self._checkers.heights[node]
        self._checkers.stored(node, taken, effects)
        for height in range(before, self._checkers.heights[node]):
            self._delivered_at[height + 1] = self.now
        clusters = self._timeline.clusters
        for block in effects:
            # A block of an epoch that does not exist is for the next checker to report.
            if isinstance(block, Block) and block.epoch < len(clusters):
                self._sealing.check(node, block, clusters[block.epoch])
        self._blocks.stored(node, effects)

    def _act(self, node: int, effect: Effect) -> None:
        self._checkers.acted(node, effect)
        if isinstance(effect, Send):
            self._sealing.eavesdroppers.see(effect.frame)
            for to in effect.to:
                self._transmit(node, to, effect.frame)
        elif isinstance(effect, Deliver) and self._on_deliver:
            self._on_deliver(node, effect)
        elif isinstance(effect, Block) and self._on_block:
            self._on_block(node, effect)
        elif isinstance(effect, Fault) and effect not in self.faults:
            self.faults.append(effect)
        elif isinstance(effect, Refused):
            self.refusals.append((node, effect))
        elif isinstance(effect, Propose):
            self._propose(node, self._hosts[node], effect)

    def _act_astray(self, node: int, effect: Effect) -> None:
        if isinstance(effect, Halt):
            self.crash(node)
        elif isinstance(effect, Send | Fault):
            self._checkers.acted_on_an_empty_store(node, effect)
        if isinstance(effect, Send):
            for to in effect.to:
                self._transmit(node, to, effect.frame)

    def _prove(self, node: int, height: int) -> None:
        self._hosts[node].feed(Prove(height))

    def _transmit(self, sender: int, to: int, frame: bytes) -> None:
        host = self._strays.get(to) or self._hosts[to]
        receive = partial(self._leak, to) if to in self._adversaries else host.receive
        self.network._carry(sender, to, frame, receive)

    def _leak(self, to: int, sender: int, frame: bytes) -> None:
        self._sealing.faulty_nodes.see(frame)
        self._adversaries[to].receive(sender, frame)

    def _propose(self, node: int, host: Host, effect: Propose) -> None:
        valid = partial(is_valid_proposal, host.replica.cluster, effect.round)
        self._consensus[node].propose(
            effect.round, effect.value, valid, lambda value: host.feed(Decide(effect.round, value))
        )

    def _running(self) -> Sequence[int]:
        return [i for i in self.correct if self._hosts[i].up and not self._hosts[i].paused]

    def _all_delivered(self) -> bool:
        if self._planned or (self._timeline.may_end and not self._all_changed()):
            return False
        members = self.operators.members if self._timeline.may_end else self.correct
        return not any(
            self._checkers.undelivered[node] or self._hosts[node].submissions
            for node in self._running()
            if node in members
        )

    def _all_changed(self) -> bool:
        """Members are in the newest epoch, and what leavers took is delivered or dropped."""
        timeline, checkers, running = self._timeline, self._checkers, self._running()
        epoch, members = len(timeline.clusters) - 1, timeline.nodes()
        if checkers.ends > epoch or timeline.change_is_due:
            return False
        for node in self.correct:
            handover = self._hosts[node].replica._handover
            if node in members:
                done = node not in running or (
                    handover.place.entered == epoch and not self._hosts[node].is_changing
                )
            elif handover.standing == "retired":
                left = checkers.undelivered[node]
                done = all(p in checkers.height_of or p in checkers.dropped for p in left)
            else:
                done = node not in running or all(
                    node not in timeline.nodes(e) for e in range(epoch)
                )
            if not done:
                return False
        return True

    def _all_opened(self, height: int) -> bool:
        members = set(self._running()).intersection(self.operators.members)
        return all(self._blocks.heights[node] >= height for node in members)

    def _run(self, deadline: float, done: Callable[[], object]) -> bool:
        try:
            return self._clock.run(deadline, done)
        except ViolationError as violation:
            raise self._failure(*violation.args) from None
        except Exception as error:
            error.add_note(f"in the simulation with seed {self.seed}, at {self.now:.3f} s")
            raise

    def _failure(self, violated: str, how: str) -> SimulationError:
        lines = [f"seed {self.seed}, at {self.now:.3f} s: {violated} violated: {how}"]
        for node in self.correct:
            host, now = self._hosts[node], self.statistics(node)
            state = "crashed" if not host.up else "paused" if host.paused else "running"
            pending = self._checkers.undelivered[node].union(*(s.waiting for s in host.submissions))
            lines.append(
                f"  node {node}: {state}, height {now.height}, round {now.round}, "
                f"view {now.view}, {len(pending)} pending {show(pending)}".rstrip()
                + (f"; epoch {now.epoch}, {now.standing}" if self._timeline.may_end else "")
            )
        return SimulationError("\n".join(lines), violated)
