"""Agree on cuts of the lists (`Rounds`), and turn a run of cuts into one fair order (`Orderer`).

A cut extends each node's *list*: the payload ids in the order in which that node received them.
From the same cuts every orderer computes the same order, divided into *fair sets*, and keeps the
paper's promise: if the correct nodes that received `a` before `b` outnumber those that received
`b` before `a` by more than `2f + kappa`, then `b` is never in an earlier fair set than `a`.

There are two rules. `"paper"` is the paper's Algorithm 2, for study and comparison: under steady
load its fair sets may never close. `"stream"`, the default, goes on delivering.
"""

from qofab.ordering._machine import RoundCut, Rounds, VectorClock
from qofab.ordering._orderer import Cut, Ordered, Orderer

__all__ = ["Cut", "Ordered", "Orderer", "RoundCut", "Rounds", "VectorClock"]
