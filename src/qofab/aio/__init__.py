"""The node under asyncio: the arguments and methods of `qofab.open_node` and `qofab.Node`.

The trio driver runs as a guest of the asyncio loop, on its thread. So the transports and stores are
the same, and callbacks may touch the application's state without locks.
"""

from typing import TYPE_CHECKING

from qofab.aio._gateway import open_gateway
from qofab.aio._proxy import Proxy, awaited, direct, iterated, opener
from qofab.cluster import Cluster
from qofab.node import Node as TrioNode
from qofab.node import open_node as open_trio_node

__all__ = ["Node", "open_client", "open_gateway", "open_node"]


class Node(Proxy[TrioNode]):
    """A running node, from `open_node`. Any number of the loop's tasks may use it at once."""

    submit = awaited(TrioNode.submit)
    blocks = iterated(TrioNode.blocks)
    receipt = awaited(TrioNode.receipt)
    receipt_by_id = awaited(TrioNode.receipt_by_id)
    block_receipts = awaited(TrioNode.block_receipts)
    proven_block = awaited(TrioNode.proven_block)
    changes = awaited(TrioNode.changes)
    attest = awaited(TrioNode.attest)
    heights = awaited(TrioNode.heights)
    save_snapshot = awaited(TrioNode.save_snapshot)
    prune = awaited(TrioNode.prune)
    fetch_snapshot = awaited(TrioNode.fetch_snapshot)
    statistics = direct(TrioNode.statistics)
    health = direct(TrioNode.health)
    room = direct(TrioNode.room)
    wait_level = awaited(TrioNode.wait_level)
    approve = awaited(TrioNode.approve)
    withdraw = awaited(TrioNode.withdraw)
    approvals = direct(TrioNode.approvals)
    wait_retired = awaited(TrioNode.wait_retired)

    @property
    def cluster(self) -> Cluster:
        return self._target.cluster


open_node = opener(open_trio_node, Node)

if TYPE_CHECKING:
    from qofab.client import open_client
else:

    def __getattr__(name):
        if name == "open_client":  # On demand, since it needs the extra. It runs on either loop.
            from qofab.client import open_client

            return open_client
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
