"""The envelopes of a run. They are sealed beforehand, so that only the nodes' work is measured."""

from collections.abc import Sequence
from pathlib import Path

from qofab._bench.clients import payloads_of
from qofab._bench.plan import Plan
from qofab.cluster import Cluster
from qofab.sealing._seal import seal

_FILE = "envelopes"


def seal_all(plan: Plan, cluster: Cluster, folder: Path) -> None:
    with open(folder / _FILE, "wb") as file:
        for burst in range(plan.envelopes // plan.burst):
            file.writelines(seal(cluster, payload) for payload in payloads_of(plan, [burst]))


class Envelopes:
    def __init__(self, plan: Plan, folder: Path) -> None:
        self._path = folder / _FILE
        self._size = self._path.stat().st_size // plan.envelopes
        self._burst_size = self._size * plan.burst

    def of(self, bursts: Sequence[int]) -> list[bytes]:
        """Bursts after the last are empty."""
        envelopes = []
        with open(self._path, "rb") as file:
            for burst in bursts:
                file.seek(burst * self._burst_size)
                data = file.read(self._burst_size)
                envelopes += [data[at : at + self._size] for at in range(0, len(data), self._size)]
        return envelopes


def cost_target(n: int) -> float:
    """For one envelope at one node, in Ed25519 verifications."""
    return 4 + 0.7 * n
