"""`qofab assemble`: a cluster with no dealer.

Nodes are numbered by their public keys, so the same member files give the same cluster in
whichever order they are named.
"""

import argparse
from pathlib import Path

from qofab._system.files import load_member, save_cluster
from qofab.cli import _options
from qofab.cli._setup import report
from qofab.cluster import Cluster
from qofab.errors import ConfigError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", type=Path, help="the new cluster file")
    parser.add_argument(
        "members", metavar="MEMBER", type=Path, nargs="+", help="each node's member file"
    )
    _options.add_parameters(parser)


def execute(args: argparse.Namespace) -> int:
    loaded = {path: load_member(path) for path in args.members}
    paths = sorted(args.members, key=lambda path: loaded[path].public_key)
    members = [loaded[path] for path in paths]
    try:
        Cluster(members)
    except ConfigError as error:
        sources = ", ".join(f"node {node} is {path}" for node, path in enumerate(paths))
        raise ConfigError(f"{error} ({sources})") from None
    cluster = Cluster(members, **_options.parameters(args))
    save_cluster(cluster, args.cluster)
    report(cluster, args.cluster, paths)
    print("Compare the fingerprint with every other operator before you start.")
    return 0
