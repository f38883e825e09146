"""Faulty nodes for the simulator: `Simulator(4, adversaries={3: Twins()})`."""

from qofab.testing.adversaries._broadcast import (
    EquivocatingSender,
    FalseClocks,
    FrontRunner,
    Withholder,
)
from qofab.testing.adversaries._changes import Saboteur
from qofab.testing.adversaries._headers import FalseWitness
from qofab.testing.adversaries._leaders import CensoringLeader, EquivocatingLeader, SlowLeader
from qofab.testing.adversaries._noise import Flooder, Garbage, Replayer, Silent
from qofab.testing.adversaries._openers import LyingOpener, Thief
from qofab.testing.adversaries._twins import Twins
from qofab.testing.adversaries._votes import DoubleVoter, FinishHider

__all__ = [
    "CensoringLeader",
    "DoubleVoter",
    "EquivocatingLeader",
    "EquivocatingSender",
    "FalseClocks",
    "FalseWitness",
    "FinishHider",
    "Flooder",
    "FrontRunner",
    "Garbage",
    "LyingOpener",
    "Replayer",
    "Saboteur",
    "Silent",
    "SlowLeader",
    "Thief",
    "Twins",
    "Withholder",
]
