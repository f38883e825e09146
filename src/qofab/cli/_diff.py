"""`qofab diff`: what an operator reads before approving a successor that somebody else wrote."""

import argparse

from qofab._membership.successor import check_successor
from qofab._system.files import load_cluster
from qofab.cli._changes import report


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the file of the cluster in force")
    parser.add_argument("successor", metavar="NEXT", help="the file of its successor")


def execute(args: argparse.Namespace) -> int:
    current, successor = load_cluster(args.cluster), load_cluster(args.successor)
    report(current, successor)
    check_successor(current, successor)
    return 0
