"""`qofab approve`: this node's vote for a successor."""

import argparse

from qofab._system.files import load_cluster, load_coin_share
from qofab.cli import _operator
from qofab.events import Approve
from qofab.transports._tls import check_certificate


def configure(parser: argparse.ArgumentParser) -> None:
    _operator.add_node(parser)
    parser.add_argument("successor", metavar="NEXT", help="the file of the successor")
    parser.add_argument("--coin-share", metavar="FILE", help="this node's share of a new coin")


def execute(args: argparse.Namespace) -> int:
    successor = load_cluster(args.successor)
    for node, member in enumerate(successor.members):
        check_certificate(node, member)
    share = None if args.coin_share is None else load_coin_share(args.coin_share)
    state = _operator.carry_out(args, Approve(successor, coin_share=share))
    if successor == state.cluster and not state.in_force:
        print("This node is no member yet. A quorum of the present members must approve.")
    elif successor.generation <= state.cluster.generation:
        print(f"Cluster {successor.fingerprint} has taken effect.")
    elif state.standing is None:
        print(f"Approved {successor.fingerprint}. That counts once this node runs again.")
    else:
        print(f"Approved {successor.fingerprint}.")
    _operator.show(state)
    return 0
