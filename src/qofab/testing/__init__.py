"""A simulator for applications, and conformance checks for the parts that hosts bring."""

from qofab.testing._adversary import Adversary
from qofab.testing._consensus_checks import CONSENSUS_CHECKS
from qofab.testing._delays import read_latencies
from qofab.testing._membership_checks import MEMBERSHIP_CHECKS
from qofab.testing._network import Network, Packet, Traffic
from qofab.testing._simulator import SimulationError, Simulator
from qofab.testing._store_checks import PRUNING_CHECKS, STORE_CHECKS
from qofab.testing._transport_checks import TRANSPORT_CHECKS

__all__ = [
    "CONSENSUS_CHECKS",
    "MEMBERSHIP_CHECKS",
    "PRUNING_CHECKS",
    "STORE_CHECKS",
    "TRANSPORT_CHECKS",
    "Adversary",
    "Network",
    "Packet",
    "SimulationError",
    "Simulator",
    "Traffic",
    "read_latencies",
]
