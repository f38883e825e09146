"""A payload that was delivered before a change is a repeat after it, whatever the new rules say."""

from qofab import Limits
from qofab.testing import Simulator


def test_a_delivered_payload_is_not_refused_by_the_next_cluster():
    sim = Simulator(4, seed=1)
    delivered, late = [sim.seal(b"early"), bytes(2000)], [sim.seal(b"late"), bytes(2001)]
    sim.submit(*delivered)
    sim.settle()
    successor = sim.operators.successor([0, 1, 2, 4], limits=Limits(max_payload=1000))
    sim.operators.approve(successor)
    sim.run_until(lambda: sim.operators.cluster == successor, 60)
    sim.settle()

    sim.submit(*delivered, *late, to=[0])
    sim.settle()
    refused = {each.reason: each.payloads for _, each in sim.refusals}
    assert refused == {"invalid": (late[0],), "too large": (late[1],)}
