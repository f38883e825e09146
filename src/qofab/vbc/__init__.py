"""Validated Byzantine consensus (VBC): one agreed value a round.

No two correct nodes decide differently, a decided value passes the validity predicate, and every
decision has a certificate that anyone can check with the cluster alone.
"""

from qofab.vbc._certifier import HostConsensus
from qofab.vbc._machine import Decided, Vbc, verify_decision

__all__ = ["Decided", "HostConsensus", "Vbc", "verify_decision"]
