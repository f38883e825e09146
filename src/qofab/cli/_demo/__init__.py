"""`qofab demo`: four processes order a file, one of them is killed, and the result is checked."""

import argparse
import io
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

import attrs

from qofab._base.limits import DEMO_FILE_BYTES, DEMO_PAYLOADS
from qofab._system.disk import read
from qofab._system.keygen import generate_cluster
from qofab.cli import _options
from qofab.cli._demo.checks import report, sealing_checks
from qofab.cli._demo.cluster import NODES, Demo
from qofab.cli._setup import describe, write_folder
from qofab.cli._signals import until_signal
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError, QofabError
from qofab.sealing._envelope import committee_of, is_envelope
from qofab.sealing._seal import seal
from qofab.transports import free_addresses, make_transport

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
        payloads = _trades(_SEALED_TRADES if sealed else _PLAIN_TRADES)
    else:
        overhead = committee_of(cluster).overhead if sealed else 0
        payloads, notes = from_file(args.file, cluster.limits.max_payload - overhead)
        for note in notes:
            print(f"{args.file}: {note}", file=sys.stderr)
    contents = {seal(cluster, payload): payload for payload in payloads} if sealed else {}
    payloads = list(contents) or payloads
    demo = until_signal(lambda: _order(args, cluster, keys, payloads, sealed))
    if isinstance(demo, int):
        print(f"Stopped by {demo.name}. No node is left running.", file=sys.stderr)
        return 128 + demo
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


def from_file(path: str, limit: int) -> tuple[list[bytes], list[str]]:
    """The distinct payloads of a file, and a note on each kind of line that needs one."""
    payloads: dict[bytes, None] = {}
    first_lines: dict[str, int] = {}
    remarks: Counter[str] = Counter()
    text = read(path, DEMO_FILE_BYTES).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    for number, line in enumerate(io.BytesIO(text), 1):
        payload = line.rstrip()
        if not payload:
            continue
        if payload.lstrip().startswith(b"#"):
            remark = "left out as a comment, starting with #"
        elif len(payload) > limit:
            remark = f"left out as too large, over the limit of {limit} bytes"
        elif is_envelope(payload):
            remark = "left out because it begins with the tag of an envelope"
        elif payload in payloads:
            remark = "a repeat of an earlier line, and a payload is delivered only once"
        elif len(payloads) == DEMO_PAYLOADS:
            raise ConfigError(
                f"{path}: the demo orders at most {DEMO_PAYLOADS:,} payloads, and line {number} "
                "is one more; `qofab run` has no such limit"
            )
        else:
            payloads[payload] = None
            if _is_text(payload):
                continue
            remark = "not UTF-8 text, so its bytes are ordered as they are"
        first_lines.setdefault(remark, number)
        remarks[remark] += 1
    notes = [f"{_name(first, remarks[remark])}: {remark}" for remark, first in first_lines.items()]
    if not payloads:
        raise ConfigError("; ".join([f"{path} holds no payload: it needs one a line", *notes]))
    return list(payloads), notes


def _trades(count: int) -> list[bytes]:
    pick = random.Random(0)
    prices = {"BTC": 64_000, "ETH": 3_200, "SOL": 150}
    return [
        f"trade {number}: {pick.choice(('buy', 'sell'))} {pick.randint(1, 99)} {coin} "
        f"at {prices[coin] * pick.uniform(0.99, 1.01):.2f}".encode()
        for number, coin in enumerate(pick.choices(list(prices), k=count), 1)
    ]


def _is_text(payload: bytes) -> bool:
    return 0 not in payload and payload.decode(errors="replace").encode() == payload


def _name(first: int, count: int) -> str:
    return f"line {first}" + (f" and {count - 1:,} more" if count > 1 else "")
