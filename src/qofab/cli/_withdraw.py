"""`qofab withdraw`: take back this node's approval of a successor."""

import argparse

from qofab._system.files import load_cluster
from qofab.cli import _operator
from qofab.events import Withdraw


def configure(parser: argparse.ArgumentParser) -> None:
    _operator.add_node(parser)
    parser.add_argument("successor", metavar="NEXT", help="the file that was approved")


def execute(args: argparse.Namespace) -> int:
    successor = load_cluster(args.successor)
    state = _operator.carry_out(args, Withdraw(successor))
    when = "once this node runs again" if state.standing is None else "now"
    print(f"Withdrew {successor.fingerprint}. The other nodes are told {when}.")
    print("An approval that was sent cannot be recalled from a node that has kept it.")
    _operator.show(state)
    return 0
