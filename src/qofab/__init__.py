"""Order-fair Byzantine atomic broadcast, after the paper "Quick Order Fairness".

Use `open_node` under trio, `qofab.aio` under asyncio, or a `Replica` in a loop of your own.

A payload's way through the package, and who owns what:

1. `node.Node.submit` queues it in `_host.submissions`, which owns what the node has yet to take.
2. `_host.runner` puts it in a `Submit` event once there is room. It owns the frames that wait for
   their turn, and the timers' deadlines.
3. `replica.Replica` turns events into effects, and owns all state of the protocol. Its module's
   docstring follows the payload on from `Submit` to `Deliver`.
4. `_driver.loop` writes each `Persist` to the `storage`, which holds all that outlives a restart.
   Only then does it give frames to the `transports`, which own the connections.
5. `_driver.blocks` gets each `Block`, and keeps the latest for the tasks that read `Node.blocks`.
   It reads older ones from the store.
6. `_host.executor` gives each block to the host's `Application`, if it has passed one.
"""

from typing import TYPE_CHECKING

from qofab._base import VERSION
from qofab._base.settings import Settings
from qofab._host.application import Application, Nonces
from qofab._host.health import Health
from qofab._kernel.signing import verify_evidence
from qofab._kernel.statistics import Approval, PeerStatistics, Statistics
from qofab._proofs.closing import Closing
from qofab._proofs.proven import ProvenBlock
from qofab._proofs.receipt import BlockReceipts, Receipt, verify_receipt, verify_repeat, verify_void
from qofab._proofs.result import Result, verify_result
from qofab._sync.reader import Snapshot
from qofab._system.files import (
    load_cluster,
    load_key,
    load_member,
    save_cluster,
    save_key,
    save_member,
)
from qofab._system.keygen import deal_coin, generate_cluster, generate_key, make_member
from qofab.cluster import Cluster, Limits, Member, NodeKey
from qofab.errors import QofabError
from qofab.events import Block, Outcome
from qofab.ordering._cuts import is_valid_proposal
from qofab.replica import Replica
from qofab.sealing._envelope import is_envelope, read_label
from qofab.sealing._seal import seal

__version__ = VERSION

__all__ = [
    "Application",
    "Approval",
    "Block",
    "BlockReceipts",
    "Closing",
    "Cluster",
    "Health",
    "Limits",
    "Member",
    "Node",
    "NodeKey",
    "Nonces",
    "Outcome",
    "PeerStatistics",
    "ProvenBlock",
    "QofabError",
    "Receipt",
    "Replica",
    "Result",
    "Settings",
    "Snapshot",
    "Statistics",
    "deal_coin",
    "generate_cluster",
    "generate_key",
    "is_envelope",
    "is_valid_proposal",
    "load_cluster",
    "load_key",
    "load_member",
    "make_member",
    "open_node",
    "read_label",
    "save_cluster",
    "save_key",
    "save_member",
    "seal",
    "verify_evidence",
    "verify_receipt",
    "verify_repeat",
    "verify_result",
    "verify_void",
]

if TYPE_CHECKING:
    from qofab.node import Node, open_node
else:

    def __getattr__(name):
        if name in ("Node", "open_node"):  # On demand, so that the core loads no trio.
            from qofab import node

            return getattr(node, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
