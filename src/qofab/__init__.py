"""Order-fair Byzantine atomic broadcast, after the paper "Quick Order Fairness"."""

from typing import TYPE_CHECKING

from qofab._base.settings import Settings
from qofab._chain.closing import Closing
from qofab._chain.proven import ProvenBlock
from qofab._chain.receipt import BlockReceipts, Receipt, verify_receipt, verify_void
from qofab._history.snapshot import Snapshot
from qofab._kernel.envelope import is_envelope, read_label
from qofab._kernel.signing import verify_evidence
from qofab._kernel.statistics import Approval, PeerStatistics, Statistics
from qofab._system.files import (
    load_cluster,
    load_key,
    load_member,
    save_cluster,
    save_key,
    save_member,
)
from qofab._system.keygen import deal_coin, generate_cluster, generate_key, make_member
from qofab._system.seal import seal
from qofab.cluster import Cluster, Limits, Member, NodeKey
from qofab.errors import QofabError
from qofab.events import Block
from qofab.ordering._cuts import is_valid_proposal
from qofab.replica import Replica

__all__ = [
    "Approval",
    "Block",
    "BlockReceipts",
    "Closing",
    "Cluster",
    "Limits",
    "Member",
    "Node",
    "NodeKey",
    "PeerStatistics",
    "ProvenBlock",
    "QofabError",
    "Receipt",
    "Replica",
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
