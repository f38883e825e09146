"""Consensus with no timing assumption: sMVBA, from Guo, Lu, Lu, Tang, Xu and Zhang's
"Speeding Dumbo" (NDSS 2022), one round at a time.

In each view every node broadcasts a value, in two steps. A quorum of echoes is a *lock*, and no
other value of that node can get one. A quorum of nodes that hold the lock is a *finish*. Only
after n - f broadcasts have finished does a coin name the leader, whose finished value is the
decision. Nodes that lack it vote: Yes with the leader's lock, or No once a quorum has pre-voted
that it has none. A quorum of Yes is a finish too; other outcomes give a *ticket* to the next view.

Safety. No node both confirms the leader's lock and votes No. So once the leader has a finish,
there is no quorum of No, and every ticket to the next view is for the leader's value. Each later
ticket holds a lock from the view before it, so it is for that value too.

Liveness. With probability at least (n - f) / n, the leader had finished before anyone could know
the coin. Then no quorum pre-votes, no ticket exists, and every correct node votes Yes.

Whose value wins. After a quorum of No, any value locked in that view has a ticket, so a node keeps
its own if that is locked. It needs no trust in the peer that shows it the quorum: the ticket is the
one that it would have made from the votes themselves.

docs/protocol.md lists the departures from the paper, with the reason for each.
"""

from qofab.vbc._async._protocol import Smvba

__all__ = ["Smvba"]
