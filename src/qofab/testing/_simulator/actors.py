"""Those who act on a simulated cluster from outside: adversaries, operators and a consensus."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from hashlib import sha256
from random import Random
from typing import TYPE_CHECKING, Any

import attrs

from qofab._host.runner import HostCall
from qofab._system.keygen import _deal, make_member
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError
from qofab.events import Approve, Withdraw
from qofab.testing._simulator.network import Clock

if TYPE_CHECKING:
    from qofab.testing._simulator.simulator import Simulator


class Adversary:
    """Stands between a faulty node's replica and the world. As it is, it changes nothing.

    Override the four hooks. Their default actions, through `super()`, pass things on. Once a run
    begins, `simulator`, `node` (the number) and `random` (seeded) are set.
    """

    simulator: "Simulator"
    node: int
    random: Random

    def start(self) -> None:
        """The run begins."""

    def submit(self, payloads: Sequence[bytes]) -> None:
        """A client brings payloads."""
        self._host.submit(payloads)

    def receive(self, sender: int, frame: bytes) -> None:
        """A frame arrives."""
        self._host.receive(sender, frame)

    def send(self, to: int, frame: bytes) -> None:
        """The replica wants to send a frame."""
        self.transmit(to, frame)

    def transmit(self, to: int, frame: bytes) -> None:
        """Put any bytes on the network under this node's name."""
        if to != self.node:
            self.simulator.network._carry(self.node, to, frame)

    def after(self, delay: float, action: Callable[[], object]) -> None:
        """Act later. Unlike `Simulator.at`, this does not keep `settle` waiting."""
        self.simulator._clock.after(delay, action)

    def every(self, interval: float, action: Callable[[], object]) -> None:
        def again() -> None:
            self.after(interval, again)
            action()

        self.after(interval, again)

    def _attach(self, simulator: "Simulator", node: int) -> None:
        self.simulator, self.node = simulator, node
        self.random = Random(f"{simulator.seed} adversary {node}")
        self._host = simulator._host(node)


class Operators:
    """Nodes keep their numbers for the whole run, whatever their places in a cluster."""

    def __init__(self, simulator: "Simulator") -> None:
        self._simulator = simulator
        self._timeline = simulator._timeline
        self._shares: dict[bytes, bytes] = {}
        """By their coin keys."""

    @property
    def cluster(self) -> Cluster:
        """The newest cluster that some correct node knows to be in force."""
        return self._timeline.clusters[-1]

    @property
    def members(self) -> list[int]:
        return self._timeline.nodes()

    def successor(
        self,
        members: Sequence[int] | None = None,
        *,
        adversaries: Mapping[int, Adversary] | None = None,
        **changes: Any,
    ) -> Cluster:
        """A successor of `cluster`. Each unused number starts a newcomer, which has this file.

        Newcomers are numbered on from `len(simulator.keys)`. A new coin is dealt if one is needed.
        """
        simulator, timeline, cluster = self._simulator, self._timeline, self.cluster
        nodes = self.members if members is None else list(members)
        fresh = sorted(set(nodes) - set(range(len(simulator.keys))))
        if fresh != list(range(len(simulator.keys), len(simulator.keys) + len(fresh))):
            raise UsageError(f"newcomers are numbered on from {len(simulator.keys)}, not {fresh}")
        keys = {node: self._secret(f"node {node}") for node in fresh}
        chosen = [make_member(keys[n]) if n in keys else timeline.members[n] for n in nodes]
        consensus = changes.pop("consensus", cluster.consensus)
        interim = "pbft" if consensus == "async" else consensus
        successor = cluster.successor(members=chosen, consensus=interim, **changes)
        if consensus == "async":
            successor = attrs.evolve(successor, consensus="async", coin_keys=self._coin(successor))
        for node in fresh:
            timeline.add(chosen[nodes.index(node)])
        for node, key in keys.items():
            key = attrs.evolve(key, coin_share=self._share(successor, node))
            simulator._add_node(key, successor, (adversaries or {}).get(node))
        return successor

    def approve(self, successor: Cluster, nodes: Iterable[int] | None = None) -> None:
        """On `nodes`, by default all members. One that crashes before its next turn forgets it."""
        for node in self.members if nodes is None else nodes:
            self._ask(node, Approve(successor, coin_share=self._share(successor, node)))
            self._timeline.ever_approved[successor].add(node)

    def withdraw(self, successor: Cluster, nodes: Iterable[int] | None = None) -> None:
        for node in self.members if nodes is None else nodes:
            self._ask(node, Withdraw(successor))
            self._timeline.approved[successor].discard(node)

    def _ask(self, node: int, event: Approve | Withdraw) -> None:
        host = self._simulator._host(node)
        host.replica.check_approval(event)
        request = HostCall(event)
        request.on_done = partial(self._done, node, event, request)
        host.request(request)

    def _done(self, node: int, event: Approve | Withdraw, request: HostCall) -> None:
        approved = self._timeline.approved[event.successor]
        if request.stored:
            (approved.add if isinstance(event, Approve) else approved.discard)(node)

    def _coin(self, successor: Cluster) -> Sequence[bytes]:
        cluster = self.cluster
        if cluster.coin_keys and (cluster.members, cluster.f) == (successor.members, successor.f):
            return cluster.coin_keys
        root = self._secret(f"coin {len(self._shares)}")
        coin_keys, shares = _deal(root, successor.n, successor.n - successor.f)
        self._shares.update(zip(coin_keys, shares, strict=True))
        return coin_keys

    def _share(self, successor: Cluster, node: int) -> bytes | None:
        place = successor.number_of(self._timeline.members[node].public_key)
        if place is None or not successor.coin_keys:
            return None
        return self._shares.get(successor.coin_keys[place])

    def _secret(self, name: str) -> NodeKey:
        return NodeKey(sha256(f"{self._simulator.seed} {name}".encode()).digest())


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
