"""A simulator for applications, and conformance checks for the parts that hosts bring."""

from qofab.testing._conformance.consensus import CONSENSUS_CHECKS
from qofab.testing._conformance.stores import PRUNING_CHECKS, STORE_CHECKS
from qofab.testing._conformance.transports import MEMBERSHIP_CHECKS, TRANSPORT_CHECKS
from qofab.testing._simulator.actors import Adversary
from qofab.testing._simulator.delays import read_latencies
from qofab.testing._simulator.network import Network, Packet, Traffic
from qofab.testing._simulator.simulator import SimulationError, Simulator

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
