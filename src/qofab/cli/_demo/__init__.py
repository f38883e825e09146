"""`qofab demo`: four processes order a file, one of them is killed, and the result is checked."""

import argparse
import sys
import tempfile
from pathlib import Path

from qofab._system.keygen import generate_cluster
from qofab.cli import _options
from qofab.cli._demo.cluster import NODES, Demo
from qofab.cli._demo.input import from_file, trades
from qofab.cli._demo.report import report
from qofab.cli._setup import describe, write_folder
from qofab.cli._tasks import until_signal
from qofab.cluster import Cluster, Limits
from qofab.errors import QofabError
from qofab.transports._choice import free_addresses, make_transport


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", nargs="?", help="one payload a line (default: generated trades)"
    )
    _options.add_transport(parser)
    _options.add_consensus(parser)


def execute(args: argparse.Namespace) -> int:
    try:
        return _demonstrate(args)
    except* MemoryError:
        pass  # Leaving this block frees the memory that the message needs.
    raise QofabError("out of memory: the demo holds several copies of its input, so give it less")


def _demonstrate(args: argparse.Namespace) -> int:
    if args.file is None:
        payloads = trades()
    else:
        payloads, notes = from_file(args.file, Limits().max_payload)
        for note in notes:
            print(f"{args.file}: {note}", file=sys.stderr)
    outcome = until_signal(lambda: _order(args, payloads))
    if isinstance(outcome, int):
        print(f"Stopped by {outcome.name}. No node is left running.", file=sys.stderr)
        return 128 + outcome
    cluster, demo = outcome
    passed = report(cluster, payloads, demo.records)
    print(
        f"\n{len(payloads):,} payloads in {demo.seconds:.2f} s, the kill included: "
        f"{len(payloads) / demo.seconds:,.0f} a second."
    )
    return 0 if passed else 1


async def _order(args: argparse.Namespace, payloads: list[bytes]) -> tuple[Cluster, Demo]:
    cluster, keys = generate_cluster(
        NODES, consensus=args.consensus, addresses=free_addresses(NODES)
    )
    make_transport(args.transport, cluster, keys[0], None)  # A missing extra is named just once.
    with tempfile.TemporaryDirectory(prefix="qofab-demo-") as folder:
        write_folder(Path(folder), cluster, keys)
        link = "TLS" if args.transport == "tcp" else "ZeroMQ"
        print(f"Ordering {len(payloads):,} payloads on {NODES} processes over {link}.")
        print(f"The cluster: {describe(cluster)}.")
        demo = Demo(Path(folder), args.transport, payloads)
        await demo.run()
    return cluster, demo
