"""Faulty nodes for the simulator: `Simulator(4, adversaries={3: Twins()})`."""

from qofab.testing.adversaries._broadcast import (
    EquivocatingSender,
    FalseClocks,
    FalseEchoer,
    FrontRunner,
    Withholder,
)
from qofab.testing.adversaries._changes import FalseWitness, Saboteur
from qofab.testing.adversaries._consensus import (
    CensoringLeader,
    DoubleVoter,
    EquivocatingLeader,
    FinishHider,
    SlowLeader,
)
from qofab.testing.adversaries._forger import Twins
from qofab.testing.adversaries._noise import Flooder, Garbage, Replayer, Silent
from qofab.testing.adversaries._openers import (
    LyingJudge,
    LyingOpener,
    PayloadReplayer,
    Thief,
    VoucherThief,
)

__all__ = [
    "CensoringLeader",
    "DoubleVoter",
    "EquivocatingLeader",
    "EquivocatingSender",
    "FalseClocks",
    "FalseEchoer",
    "FalseWitness",
    "FinishHider",
    "Flooder",
    "FrontRunner",
    "Garbage",
    "LyingJudge",
    "LyingOpener",
    "PayloadReplayer",
    "Replayer",
    "Saboteur",
    "Silent",
    "SlowLeader",
    "Thief",
    "Twins",
    "VoucherThief",
    "Withholder",
]
