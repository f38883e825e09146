"""`qofab demo`: four processes order a file, one of them is killed, and the result is checked."""

import argparse
import sys
import tempfile
from pathlib import Path

import attrs

from qofab._system.keygen import generate_cluster
from qofab.cli import _options
from qofab.cli._demo.checks import report, sealing_checks
from qofab.cli._demo.cluster import NODES, Demo
from qofab.cli._demo.input import from_file, trades
from qofab.cli._setup import describe, write_folder
from qofab.cli._signals import until_signal
from qofab.cluster import Cluster, NodeKey
from qofab.errors import QofabError
from qofab.sealing._envelope import committee_of
from qofab.sealing._seal import seal
from qofab.transports._choice import free_addresses, make_transport

_SEALED_TRADES = 2_000
_PLAIN_TRADES = 20_000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", nargs="?", help="one payload a line (default: generated trades)"
    )
    parser.add_argument(
        "--seal",
        action=argparse.BooleanOptionalAction,
        help="hide each payload until its place is fixed (default: the trades, but not a FILE)",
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
    sealed = args.file is None if args.seal is None else args.seal
    cluster, keys = generate_cluster(NODES, consensus=args.consensus)
    if args.file is None:
        payloads = trades(_SEALED_TRADES if sealed else _PLAIN_TRADES)
    else:
        overhead = committee_of(cluster).overhead if sealed else 0
        payloads, notes = from_file(args.file, cluster.limits.max_payload - overhead)
        for note in notes:
            print(f"{args.file}: {note}", file=sys.stderr)
    contents = {seal(cluster, payload): payload for payload in payloads} if sealed else {}
    payloads = list(contents) or payloads
    outcome = until_signal(lambda: _order(args, cluster, keys, payloads, sealed))
    if isinstance(outcome, int):
        print(f"Stopped by {outcome.name}. No node is left running.", file=sys.stderr)
        return 128 + outcome
    demo = outcome
    checks = sealing_checks(cluster, keys, contents, demo.records) if sealed else []
    passed = report(cluster, payloads, demo.records, checks)
    print(
        f"\n{len(payloads):,} payloads in {demo.seconds:.2f} s, the kill included: "
        f"{len(payloads) / demo.seconds:,.0f} a second."
    )
    return 0 if passed else 1


async def _order(
    args: argparse.Namespace,
    cluster: Cluster,
    keys: list[NodeKey],
    payloads: list[bytes],
    sealed: bool,
) -> Demo:
    # The ports are chosen late, so that they are still free when the nodes start.
    placed = zip(cluster.members, free_addresses(NODES), strict=True)
    cluster = attrs.evolve(cluster, members=[attrs.evolve(m, address=at) for m, at in placed])
    make_transport(args.transport, cluster, keys[0], None)  # A missing extra is named just once.
    with tempfile.TemporaryDirectory(prefix="qofab-demo-") as folder:
        write_folder(Path(folder), cluster, keys)
        link = "TLS" if args.transport == "tcp" else "ZeroMQ"
        kind = "sealed payloads" if sealed else "payloads"
        print(f"Ordering {len(payloads):,} {kind} on {NODES} processes over {link}.")
        print(f"The cluster: {describe(cluster)}.")
        demo = Demo(Path(folder), args.transport, payloads, sealed)
        await demo.run()
    return demo
