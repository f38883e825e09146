"""Changing the cluster: how one epoch ends and the next begins.

The steps of a change:

1. Members sign approvals, outside the lists. A quorum's approvals of one successor are a mandate.
2. A node that holds a mandate starts rounds, and puts it in its proposals. The first one decided
   names the successor. From then on nodes take no new payloads.
3. The last round is the first after that to leave no fair set open, or `CLOSING_ROUNDS` later. An
   empty delivery follows it. A node that has stored that block signs it with the successor.
4. A quorum's signatures are the closing certificate. In one write, a node that holds it drops the
   epoch's parts and makes a backlog of what it had listed.
5. It fetches the blocks that it lacks. Then it builds the next epoch's parts and submits the
   backlog again, or, if it is no member any more, hands the backlog to those who are.

Safety. The successor and the last block follow from the decisions, on which correct nodes agree.
A quorum holds a correct node, so all certificates of one epoch say the same, and by induction each
epoch has one cluster and one starting point. A correct node starts a round only when its
ledger shows that the one before is not the last, or when f + 1 others have started it. So none
starts a round after the last, and no value for it is valid. Signatures name their epoch, so nothing
signed in one counts in another, and a node may forget its promises once it holds the certificate:
it never runs that epoch again. The store's index of ids goes on, so nothing is delivered twice.
All this assumes at most f faulty members in each epoch, also after the epoch has ended.

Liveness. A mandate is sent to all members until one is decided, so all correct ones come to start
rounds, whatever their lists do. A round decides a correct node's proposal sooner or later. While no
correct node holds the certificate, all keep their parts, so all reach the last block, and they
are a quorum. Once one holds it, it tells the new members and the leavers until they have it too.
More than f old members stay, so a correct one links the old with the new. More than f of the
signers are correct and hold all blocks, and a leaver among them goes on serving until a quorum of
the new members does. The node that accepted a payload keeps its body in a list or a backlog until
it is delivered, reported as dropped, or stored by such a quorum.
"""
