"""`qofab fingerprint`: what operators compare to know that they have the same cluster."""

import argparse

from qofab._system.files import load_cluster


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file")


def execute(args: argparse.Namespace) -> int:
    print(load_cluster(args.cluster).fingerprint)
    return 0
