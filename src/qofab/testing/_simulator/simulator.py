"""Real replicas on a simulated network, in virtual time.

This is what a test calls. Each node is a `Host`. The `Referee` checks all that they do, and tells
when a run has settled.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from random import Random

from qofab._base.ids import ids_of
from qofab._base.parameters import BLOCK_VERSION
from qofab._base.settings import Settings
from qofab._host.application import Application
from qofab._kernel.judge import Rules as Validate
from qofab._kernel.misuse import check_payloads
from qofab._kernel.statistics import Statistics
from qofab._proofs.receipt import Receipt
from qofab._proofs.result import BlockResults, Result
from qofab._sync.reader import Snapshot, check_floor_wanted
from qofab._system.keygen import generate_cluster
from qofab.cluster import Cluster, Limits, NodeKey
from qofab.errors import ConfigError, QofabError, UsageError
from qofab.events import Block, Deliver, Effect, Fault, Prove, Prune, Refused
from qofab.sealing._seal import seal_checked
from qofab.storage import MemoryStore, Store
from qofab.testing._cheats import random_seed
from qofab.testing._checkers import ViolationError
from qofab.testing._checkers.applications import Applications
from qofab.testing._checkers.order import fair_sets, show
from qofab.testing._checkers.referee import Referee
from qofab.testing._checkers.timeline import Timeline
from qofab.testing._simulator.actors import Adversary, Operators, SharedLog
from qofab.testing._simulator.delays import Delay
from qofab.testing._simulator.host import CorrectHost, FaultyHost, Host, Speed, StaleHost
from qofab.testing._simulator.network import Bandwidth, Clock, Network, Scheduler
from qofab.testing._simulator.rules import Rules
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
    A correct node is on probation after each restart, and with `probation` at its first start too.
    `snapshot(node, block)` gives the state to save at an epoch's end. A stranded node fetches one
    by itself, and `on_snapshot(node, snapshot)` gets it.
    Or `app(node)` makes an `Application` at each start of a node, as for `open_node` with
    `keep_heights`. Each of its calls takes `app_seconds`.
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
        validate: Validate = None,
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
        block_version: int = BLOCK_VERSION,
        allow_sealed: bool = False,
        snapshot: Callable[[int, Block], bytes | None] | None = None,
        on_snapshot: Callable[[int, Snapshot], object] | None = None,
        app: Callable[[int], Application] | None = None,
        keep_heights: int | None = None,
        app_seconds: float = 0.0,
    ) -> None:
        if not (app is None or callable(app)):
            raise ConfigError("app must make each node's own application, as lambda node: MyApp()")
        if app and snapshot:
            raise ConfigError("give app or snapshot, not both")
        if keep_heights is not None and not app:
            raise ConfigError("keep_heights needs app")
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
            block_version=block_version,
            seed=seed,
        )
        self._adversaries = dict(adversaries or {})
        self._check_faults(loss, repeats)
        self.correct = [node for node in range(n) if node not in self._adversaries]
        self.random = Random(f"{seed} user")
        self.faults: list[Fault] = []
        self.refusals: list[tuple[int, Refused]] = []
        self._clock = Clock()
        self.network = Network(n, self._clock, Random(f"{seed} network"), delay, self._arrive)
        self.network.loss, self.network.repeats = loss, repeats
        self.network.reorder, self.network.scheduler = reorder, scheduler
        self.network.bandwidth = bandwidth
        self._timeline = Timeline(self.cluster, self.keys, self.correct)
        self.operators = Operators(self)
        self._rules = Rules(validate, admit, allow_sealed=allow_sealed)
        self._applications = Applications(self._timeline, snapshot, on_snapshot)
        self._referee = Referee(seed, self._timeline, self._applications, self._rules)
        self._on_deliver, self._on_block = on_deliver, on_block
        # What each host is made from.
        log = SharedLog(self._clock, Random(f"{seed} log"))
        self._make_consensus = host_consensus or (lambda node: log)
        self._make_store = store or (lambda node: MemoryStore())
        self._wall_clock = clock or (lambda node, now: now)
        self._settings, self._turn, self._cpu, self._probation = settings, turn, cpu, probation
        self._make_application = app
        self._keep_heights, self._app_seconds = keep_heights, app_seconds
        self._files: dict[int, tuple[Cluster, NodeKey]] = {}
        """Those that each node reads at its next start."""
        self._consensus: dict[int, HostConsensus] = {}
        self._stale: dict[int, StaleHost] = {}
        self._planned = 0
        self._submitted_at: dict[bytes, float] = {}
        for node in range(n):
            self._start_node(node, self.cluster)
        for node, adversary in self._adversaries.items():
            adversary._attach(self, node)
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
        self._referee.sealing.submitted(payloads)
        for node in self.operators.members if to is None else to:
            taker = self._adversaries.get(node) or self._host(node)
            if spread:
                self.at(self.now + self.random.uniform(0, spread), partial(taker.submit, payloads))
            else:
                taker.submit(payloads)

    def seal(self, payload: bytes, label: bytes | Callable[[bytes], bytes] = b"") -> bytes:
        """Like `qofab.seal`, but the envelope follows from the run's seed."""
        envelope = seal_checked(self.operators.cluster, random_seed(self.random), payload, label)
        self._referee.sealing.made(envelope)
        return envelope

    def when_readable(self, payload: bytes, action: Callable[[bytes], object]) -> None:
        """Call `action(contents)` at the first moment at which an attacker can read an envelope.

        That is when the faulty nodes' keys and the frames that have reached them open it, or when
        a correct node has stored its block. It is at once for a plain payload, and never if void.
        """
        self._referee.sealing.when_readable(
            payload, lambda read: self.at(self.now, partial(action, read))
        )

    def at(self, time: float, action: Callable[[], object]) -> None:
        """Call `action` at `time`. `settle` waits for it."""

        def planned() -> None:
            self._planned -= 1
            action()

        self._planned += 1
        self._clock.at(time, planned)

    def set_validate(
        self,
        validate: Validate,
        nodes: Iterable[int] | None = None,
        *,
        seconds: float = 0,
    ) -> None:
        """From now on `nodes`, by default all, use this rule, and each call takes `seconds`."""
        self._rules.set_validate(self._some(nodes), validate, seconds)

    def set_admit(
        self, admit: Callable[[bytes], bool] | None, nodes: Iterable[int] | None = None
    ) -> None:
        self._rules.set_admit(self._some(nodes), admit)

    def prune(self, node: int, height: int) -> None:
        """As `Node.prune`. A node that crashes before its next turn forgets it."""
        check_floor_wanted(height)
        self._host(node).feed(Prune(height))
        self._applications.release(node, height)

    def pause(self, node: int) -> None:
        """The node handles nothing until `resume`. Frames wait for it, up to a limit."""
        self._host(node).paused = True

    def resume(self, node: int) -> None:
        self._host(node).resume()

    def crash(self, node: int, after_effects: int | None = None) -> None:
        """The node loses all but its store: now, or once it has acted on so many more effects."""
        if node in self._stale:
            self._stale[node].crash()
        if after_effects is None:
            self._host(node).crash()
        else:
            self._host(node).effects_to_live = after_effects

    def restart(self, node: int, *, empty_store: bool = False, store: Store | None = None) -> None:
        """Start a new replica on the node's store. A node that is running crashes first.

        With `empty_store`, or an older copy as `store`, it starts on the wrong one by mistake, and
        is given a payload at once. It counts as crashed until the next `restart` on its own store.
        """
        store = MemoryStore() if empty_store else store
        self.crash(node if store is None else self._correct(node))
        if store is not None:
            self._stale[node] = StaleHost(self, node, store)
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
        """Run until the running correct nodes have delivered, opened and executed all they took."""
        while True:
            self.run_until(self._all_delivered, timeout)
            height = len(self._referee.order.chain)
            self.run_until(partial(self._referee.all_opened, height), timeout)
            self.run_until(partial(self._referee.all_executed, height), timeout)
            if self._all_delivered():  # Opening can lead an attacker or a host to submit more.
                return self.check()

    def receipt(self, payload: bytes, node: int | None = None, timeout: float = 300) -> Receipt:
        """Run until a correct node, by default the first, has the receipt of `payload`.

        As with `Node.receipt`, give a sealed one or its envelope. A repeat gets the first copy's.
        """
        return self._prove(payload, node, timeout, outcome=False)

    def result(self, payload: bytes, node: int | None = None, timeout: float = 300) -> Result:
        """Likewise for the application's proven result."""
        self.application(self.correct[0])  # It raises if there is none.
        outcomes = self._applications.outcomes
        receipt = self._prove(payload, node, timeout, outcome=True)
        return BlockResults(receipt.signed, outcomes[receipt.height][0].results).result(receipt)

    def application(self, node: int) -> Application:
        """The one that the node has made at its last start."""
        if not (execution := self._host(node).execution):
            raise UsageError("this simulator runs no application: make it with app=")
        return execution.executor.app

    def _prove(self, payload: bytes, node: int | None, timeout: float, *, outcome: bool) -> Receipt:
        check_payloads([payload])
        node = self._correct(self.correct[0] if node is None else node)
        proofs = (self._applications if outcome else self._referee.blocks).proofs
        host, asked = self._host(node), None

        def proven() -> bool:
            nonlocal asked, payload
            if payload not in self._referee.order.height_of:
                payload = self._referee.blocks.delivered_as.get(payload, payload)
            if (height := self._referee.order.height_of.get(payload)) is None:
                return False
            if host.replica is not asked:  # A node that has restarted is asked again.
                asked = host.replica
                proofs.pop((node, height), None)
                host.feed(Prove(height, outcome))
            return (node, height) in proofs

        self.run_until(proven, timeout)
        receipts = proofs[node, self._referee.order.height_of[payload]]
        receipt = receipts.receipt(receipts.positions[ids_of([payload])[0]])
        first = self._referee.blocks.first_copy(receipt.height, receipt.position)
        # Beyond the window, the first copy may have been delivered again.
        if (
            first is None
            or first == payload
            or self._referee.order.height_of[first] > receipt.height
        ):
            return receipt
        return self.receipt(first, node, timeout)

    def check(self) -> None:
        """Check fairness so far. The other properties are checked at every step."""
        try:
            self._referee.order.check_fairness()
        except ViolationError as violation:
            raise self._failure(*violation.args) from None

    # Results.

    def deliveries(self, node: int | None = None) -> list[Deliver]:
        """Those of a correct node, by default the one that is furthest."""
        height = None if node is None else self._referee.order.heights[self._correct(node)]
        return self._referee.order.chain[:height]

    def blocks(self, node: int | None = None) -> list[Block]:
        height = None if node is None else self._referee.blocks.heights[self._correct(node)]
        return self._referee.blocks.chain[:height]

    def delivered(self, node: int | None = None) -> list[bytes]:
        return [payload for delivery in self.deliveries(node) for payload in delivery.payloads]

    def opened(self, node: int | None = None) -> list[bytes]:
        """Like `delivered`, with each envelope replaced by what it held, and void ones left out."""
        return [payload for block in self.blocks(node) for payload in block.payloads]

    def fair_sets(self) -> list[list[bytes]]:
        """The delivered payloads by fair set. The last set may still be open."""
        return [members for members in fair_sets(self._referee.order.chain) if members]

    def receive_order(self, node: int) -> list[bytes]:
        """The payloads as a correct node listed them; by id if neither submitted nor delivered."""
        payloads = [*self._submitted_at, *self._referee.order.height_of]
        known = dict(zip(ids_of(payloads), payloads, strict=True))
        return [known.get(id, id) for id in self._referee.order.listed_by(self._correct(node))]

    def latency(self, payload: bytes) -> float:
        """From its first submission until the last correct node so far delivered it."""
        height = self._referee.order.height_of.get(payload)
        if payload not in self._submitted_at or height is None:
            raise UsageError(f"{show([payload])} has not been both submitted and delivered")
        return self._referee.delivered_at[height] - self._submitted_at[payload]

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
        return self._referee.hosts[node]

    def _some(self, nodes: Iterable[int] | None) -> list[int]:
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
        self.network._n += 1
        if adversary:
            self._adversaries[node] = adversary
        else:
            self.correct.append(node)
        self._start_node(node, file)
        if adversary:
            adversary._attach(self, node)
            adversary.start()

    def _start_node(self, node: int, file: Cluster) -> None:
        self._files[node] = file, self.keys[node]
        self._consensus[node] = self._make_consensus(node)
        self._referee.order.epochs[node] = file.epoch
        if adversary := self._adversaries.get(node):
            host: Host = FaultyHost(self, node, adversary.send)
        else:
            host = CorrectHost(self, node, self._make_store(node), probation=self._probation)
        self._referee.hosts.append(host)
        host.start_application()

    def _arrive(self, sender: int, to: int, frame: bytes) -> None:
        host, order = self._stale.get(to) or self._referee.hosts[to], self._referee.order
        if adversary := self._adversaries.get(to):
            self._referee.sealing.leaked(frame)
            adversary.receive(sender, frame)
        elif host.up:
            order.votes.arrived(sender, to, order.epochs[to], frame)
            host.receive(sender, frame)

    def _observe(self, node: int, effect: Effect) -> None:
        if isinstance(effect, Deliver) and self._on_deliver:
            self._on_deliver(node, effect)
        elif isinstance(effect, Block) and self._on_block:
            self._on_block(node, effect)
        elif isinstance(effect, Fault) and effect not in self.faults:
            self.faults.append(effect)
        elif isinstance(effect, Refused):
            self.refusals.append((node, effect))

    def _all_delivered(self) -> bool:
        return not self._planned and self._referee.all_delivered()

    def _run(self, deadline: float, done: Callable[[], object]) -> bool:
        try:
            return self._clock.run(deadline, done)
        except ViolationError as violation:
            raise self._failure(*violation.args) from violation.__cause__
        except Exception as error:
            error.add_note(f"in the simulation with seed {self.seed}, at {self.now:.3f} s")
            raise

    def _failure(self, violated: str, how: str) -> SimulationError:
        title = f"seed {self.seed}, at {self.now:.3f} s: {violated} violated: {how}"
        lines = [title, *map(self._referee.describe, self.correct)]
        return SimulationError("\n".join(lines), violated)
