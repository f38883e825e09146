"""`qofab approvals`: the cluster in force at a node, and who has approved which successor."""

import argparse
from pathlib import Path

from qofab._system.files import save_cluster
from qofab.cli import _operator
from qofab.errors import ConfigError


def configure(parser: argparse.ArgumentParser) -> None:
    _operator.add_node(parser)
    parser.add_argument(
        "--save", metavar="FILE", type=Path, help="write the cluster in force to this new file"
    )


def execute(args: argparse.Namespace) -> int:
    state = _operator.carry_out(args, None)
    _operator.show(state)
    if args.save is not None:
        if not state.in_force:
            raise ConfigError("this node does not know the cluster in force yet: ask a member")
        save_cluster(state.cluster, args.save)
        print(f"Wrote {args.save}")
    return 0
