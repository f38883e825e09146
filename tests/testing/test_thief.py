import pytest

from qofab.testing import Simulator
from qofab.testing.adversaries import Thief

SPOILED = {
    "the largest signature": lambda envelope: envelope[:-64] + b"\xff" * 64,
    "a zero signature": lambda envelope: envelope[:-64] + bytes(64),
    "cut short": lambda envelope: envelope[:-9],
    "cut inside its head": lambda envelope: envelope[:90],
}


@pytest.mark.parametrize("spoil", SPOILED.values(), ids=SPOILED)
def test_a_thief_copes_with_a_victim_that_is_void_itself(spoil):
    simulator = Simulator(adversaries={3: Thief()})
    simulator.submit(spoil(simulator.seal(b"void" * 9)), simulator.seal(b"sound"))
    simulator.settle()
    assert simulator.opened() == [b"sound"]
