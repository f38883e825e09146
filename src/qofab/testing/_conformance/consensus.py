"""The conformance check for a host's consensus: one named case for each promise of the contract."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import TypeAlias

import trio

from qofab._system.errors import first_error
from qofab.testing._conformance.transports import NamedCase
from qofab.vbc import HostConsensus

Connect: TypeAlias = Callable[[int], HostConsensus]
OpenConsensus: TypeAlias = Callable[[int], AbstractAsyncContextManager[Connect]]

_NODES = range(4)
_ROUNDS = range(1, 6)
_LONG_AGO = 40


class _ConsensusRig:
    """Four nodes of which one may be faulty, and all that `decide` was given."""

    def __init__(self, connect: Connect, patience: float) -> None:
        self._connect = connect
        self._patience = patience
        self._nodes = [connect(node) for node in _NODES]
        self._proposals = 0
        self.decisions: dict[int, list[bytes]] = defaultdict(list)

    def restart(self, node: int) -> None:
        self._nodes[node] = self._connect(node)

    def propose_invalid(self, node: int, round: int) -> None:
        """A faulty node neither checks its value nor cares what is decided."""
        self._nodes[node].propose(round, b"invalid", lambda value: True, lambda value: None)

    async def run(self, round: int, nodes: Iterable[int] = _NODES) -> None:
        """The nodes propose values that were never proposed before, and wait for the decision."""
        waiting = set(nodes)

        def decide(node: int, value: bytes) -> None:
            self.decisions[round].append(value)
            waiting.discard(node)

        for node in sorted(waiting):
            self._proposals += 1
            value = b"%d:%d:" % (round, self._proposals) + bytes(range(256))
            self._nodes[node].propose(round, value, partial(_valid, round), partial(decide, node))
        with trio.move_on_after(self._patience):
            while waiting:  # `decide` may be called from any thread.
                await trio.sleep(0.001)
        if late := sorted(waiting):
            raise AssertionError(
                f"node {late[0]} got no decision for round {round} within {self._patience} s"
            )

    def require_agreement(self) -> None:
        for round, values in self.decisions.items():
            if any(value != values[0] for value in values):
                raise AssertionError(f"decide got different values for round {round}")

    def require_validity(self) -> None:
        for round, values in self.decisions.items():
            for value in values:
                if type(value) is not bytes or not _valid(round, value):
                    raise AssertionError(f"decide got {value!r:.40} for round {round}: not valid")


def _valid(round: int, value: bytes) -> bool:
    return value.startswith(b"%d:" % round) and value.endswith(bytes(range(256)))


class _ConsensusCase(NamedCase[_ConsensusRig]):
    def __call__(self, open_consensus: OpenConsensus, *, patience: float = 20.0) -> None:
        """Raise `AssertionError` if the consensus fails this case."""

        async def run() -> None:
            async with open_consensus(len(_NODES)) as connect:
                await self._body(_ConsensusRig(connect, patience))

        try:
            trio.run(run)
        except BaseExceptionGroup as group:
            raise first_error(group) from None


async def _every_proposer_decides(rig: _ConsensusRig) -> None:
    """Round after round, each node that proposes gets a decision."""
    for round in _ROUNDS:
        await rig.run(round)


async def _nodes_agree(rig: _ConsensusRig) -> None:
    """Nodes that propose different values get the same one."""
    for round in _ROUNDS:
        await rig.run(round)
    rig.require_agreement()


async def _values_arrive_whole(rig: _ConsensusRig) -> None:
    """A decision is the bytes, whatever they are, of a proposal for its own round."""
    for round in _ROUNDS:
        await rig.run(round)
    rig.require_validity()


async def _invalid_values_lose(rig: _ConsensusRig) -> None:
    """A faulty node that is the first to propose cannot get an invalid value decided."""
    for round in _ROUNDS:
        rig.propose_invalid(0, round)
        await trio.sleep(0.02)
        await rig.run(round, _NODES[1:])
    rig.require_validity()


async def _any_node_may_be_silent(rig: _ConsensusRig) -> None:
    """Three nodes of four end a round, and a node that skipped rounds takes part in the next."""
    for round in _ROUNDS:
        await rig.run(round, [node for node in _NODES if node != round % len(_NODES)])
    rig.require_agreement()


async def _laggards_learn(rig: _ConsensusRig) -> None:
    """A node that proposes alone, for a round that ended long ago, gets that round's decision."""
    for round in range(1, _LONG_AGO):
        await rig.run(round, _NODES[:-1])
    for round in _ROUNDS:
        await rig.run(round, _NODES[-1:])
    rig.require_agreement()


async def _decisions_survive_restarts(rig: _ConsensusRig) -> None:
    """After all nodes restart, one that proposes another value gets the same decision again."""
    for round in _ROUNDS:
        await rig.run(round)
        for node in _NODES:
            rig.restart(node)
        await rig.run(round, [round % len(_NODES)])
    rig.require_agreement()


CONSENSUS_CHECKS = (
    _ConsensusCase(_every_proposer_decides),
    _ConsensusCase(_nodes_agree),
    _ConsensusCase(_values_arrive_whole),
    _ConsensusCase(_invalid_values_lose),
    _ConsensusCase(_any_node_may_be_silent),
    _ConsensusCase(_laggards_learn),
    _ConsensusCase(_decisions_survive_restarts),
)
"""Call each as `check(open_consensus)`. The case starts trio itself.

`open_consensus(n)` is an async context manager that starts a new consensus among n nodes and gives
a function `connect`. `connect(node)` returns that node's `HostConsensus`; a second call for a node
is its restart.
"""
