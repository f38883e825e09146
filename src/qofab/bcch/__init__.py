"""The Byzantine consistent broadcast channel (BCCH): every node's list of payload ids.

A node sends its receive order in batches, each naming the hash of the one before. Others echo
batches in that order, one a label, by signing sets of them. A quorum of echoes certifies a batch,
and with it all before it in the chain. Any two quorums share a correct node, which echoes along one
chain only: it stops for good if a batch that it was offered is passed over for another. So all
correct nodes hold the same list for each sender, or a prefix of it.

A node also echoes a batch that the others certified before it could check it. That cannot be the
first quorum for the batch, so some correct nodes have always made the checks.

A node that first meets an id in a certified batch appends it to its own list. So every id in any
list reaches all correct lists, and its body is held by correct nodes that found it valid.
"""

from qofab.bcch._machine import Bcch, Certified, Release, verify_proof

__all__ = ["Bcch", "Certified", "Release", "verify_proof"]
