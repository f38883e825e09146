"""Clients for a simulator. Each plans its submissions from now on and returns its payloads."""

from collections.abc import Iterable
from functools import partial

from qofab.sealing._envelope import committee_of
from qofab.testing._cheats import cheat
from qofab.testing._simulator.simulator import Simulator

__all__ = ["cheating_client", "cycle_client", "partial_client", "steady_client"]


def steady_client(
    simulator: Simulator,
    count: int,
    rate: float = 100,
    *,
    spread: float = 0.01,
    size: int = 0,
    to: Iterable[int] | None = None,
    sealed: bool = False,
) -> list[bytes]:
    """Sends `rate` payloads a second on average, each to all nodes within `spread` seconds.

    With `sealed`, the payloads that it sends and returns are envelopes.
    """
    payloads = _payloads(simulator, "steady", count, size)
    payloads = list(map(simulator.seal, payloads)) if sealed else payloads
    return _send(simulator, payloads, rate, spread, None if to is None else list(to))


def cheating_client(simulator: Simulator, count: int, rate: float = 100) -> list[bytes]:
    """Sends void envelopes, most of which look good to some nodes or to all."""
    committee, plain = (
        committee_of(simulator.operators.cluster),
        _payloads(simulator, "cheat", count),
    )
    envelopes = [cheat(committee, payload, simulator.random) for payload in plain]
    return _send(simulator, envelopes, rate, 0.01, None)


def partial_client(simulator: Simulator, count: int, rate: float = 100) -> list[bytes]:
    """Sends each payload to some nodes only, at least one of them correct."""
    random, n = simulator.random, simulator.cluster.n
    payloads = _payloads(simulator, "partial", count)
    for index, payload in enumerate(payloads):
        nodes = {random.choice(simulator.correct), *random.sample(range(n), random.randrange(n))}
        submit = partial(simulator.submit, payload, to=sorted(nodes))
        simulator.at(simulator.now + index / rate, submit)
    return payloads


def cycle_client(simulator: Simulator, count: int, rate: float = 100) -> list[bytes]:
    """Builds Condorcet cycles that overlap, so that the chain is as long as the client goes on.

    Each node gets the payloads in reversed runs of n, and no two nodes' runs start alike. So all
    nodes but one have each payload before the one that was sent just earlier.
    """
    n, payloads = simulator.cluster.n, _payloads(simulator, "cycle", count)
    for index, payload in enumerate(payloads):
        for node in range(n):
            place = index + 2 * (n - 1 - (index - node) % n)
            simulator.at(
                simulator.now + place / rate, partial(simulator.submit, payload, to=[node])
            )
    return payloads


def _send(
    simulator: Simulator, payloads: list[bytes], rate: float, spread: float, to: list[int] | None
) -> list[bytes]:
    time = simulator.now
    for payload in payloads:
        time += simulator.random.expovariate(rate)
        simulator.at(time, partial(simulator.submit, payload, to=to, spread=spread))
    return payloads


def _payloads(simulator: Simulator, name: str, count: int, size: int = 0) -> list[bytes]:
    client = simulator.random.getrandbits(32)
    return [f"{name} {client:08x} {index}".encode().ljust(size) for index in range(count)]
