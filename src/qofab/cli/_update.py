"""`qofab update`: from any cluster file of a chain to the one in force, trusting no gateway."""

import argparse
import signal
from pathlib import Path

from qofab._system.files import load_cluster, save_cluster
from qofab.cli import _clients
from qofab.cli._changes import differences
from qofab.cli._tasks import until_signal
from qofab.cluster import Cluster


def configure(parser: argparse.ArgumentParser) -> None:
    _clients.add_gateways(parser)
    parser.add_argument("--save", metavar="FILE", type=Path, help="write it to this new file")
    _clients.add_timeout(parser, "the gateways take")


def execute(args: argparse.Namespace) -> int:
    async def main() -> Cluster:
        async with _clients.connect(args) as client:
            return await _clients.newest_cluster(client, args.timeout)

    _clients.check_timeout(args.timeout)
    given, newest = load_cluster(args.cluster), until_signal(main)
    if isinstance(newest, signal.Signals):
        return 128 + newest
    if args.save is not None:
        save_cluster(newest, args.save)
    if newest.generation == given.generation:
        print(f"The gateways know of no cluster after {given.fingerprint}.")
    else:
        print(f"Verified: generation {newest.generation} is {newest.fingerprint}.")
        print(*differences(given, newest), sep="\n")
    if args.save is not None:
        print(f"Wrote {args.save}")
    return 0
