"""`qofab bench`: measure a cluster of local processes."""

import argparse
import json
import statistics
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import attrs

from qofab._bench.plan import Plan
from qofab._bench.run import Figures, run
from qofab.cli import _options
from qofab.cli._signals import tidy_exit
from qofab.errors import ConfigError

_NUMBERS = {
    "nodes": "nodes in the cluster",
    "down": "of which this many never start",
    "size": "bytes in a payload",
    "rate": "payloads a second; 0 is full load",
    "window": "payloads under way at full load",
    "clients": "clients that take turns",
    "wallets": "separate wallets at once, each with one payload; it implies --gateways",
    "burst": "payloads that a client sends at a time",
    "gather": "at a fixed rate, the least seconds between two submits",
    "warm_up": "seconds before measuring",
    "opening_threads": "threads on which each node opens envelopes, if not those it chooses",
    "skip": "payloads before measuring",
    "seconds": "seconds to measure",
    "payloads": "go on until this many are delivered",
}

_VARIATIONS: dict[str, dict[str, Any]] = {
    "unfair": {"fair": False},
    "gateways": {"gateways": True},
    "results": {"gateways": True, "results": True, "wallets": 0},
    "wallets": {"gateways": True, "wallets": 64, "rate": 0},
    "streams": {"gateways": True, "wallets": 64, "rate": 0, "over": "stream"},
    "plain": {"sealed": False},
    "sqlite": {"store": "sqlite"},
    "zeromq": {"transport": "zeromq"},
    "async": {"consensus": "async"},
    "down": {"down": 1},
    "overload": {},
}

_COLUMNS = {
    "payloads_a_second": ("payloads/s", ",.0f"),
    "ratio": ("ratio", ".2f"),
    "median_ms": ("median ms", ",.1f"),
    "p99_ms": ("p99 ms", ",.1f"),
    "cpu_us": ("CPU us", ",.1f"),
    "node_cpu_us": ("a node's", ",.1f"),
    "cpu_verifications": ("in verifs", ".2f"),
    "verification_us": ("verif us", ".1f"),
    "bytes_a_payload": ("bytes", ",.0f"),
    "rounds_a_second": ("rounds/s", ".1f"),
    "peak_mb": ("peak MB", ",.0f"),
    "displacement": ("displaced", ",.1f"),
}

_LEGEND = """\
The nodes agreed in every run. CPU and bytes are for one payload, summed over the processes; a verif
is one Ed25519 verification. "displaced" is how many places apart a payload is, on average, in two
nodes' receive orders. Through gateways, latency runs until the client has verified the receipt."""


def configure(parser: argparse.ArgumentParser) -> None:
    for name, text in _NUMBERS.items():
        field = attrs.fields_dict(Plan)[name]
        parser.add_argument(
            "--" + name.replace("_", "-"),
            type=float if field.type is float else int,
            default=field.default,
            metavar="N",
            help=f"{text} (default: %(default)s)",
        )
    _options.add_transport(parser)
    _options.add_consensus(parser)
    parser.add_argument("--store", choices=("memory", "sqlite"), default="memory")
    parser.add_argument(
        "--gateways",
        action="store_true",
        help="clients in a process of their own, through the gateways (default: inside the nodes)",
    )
    parser.add_argument(
        "--over",
        choices=("http", "http-twice", "stream"),
        default="http",
        help="a wallet makes one request, one more for its receipt, or a stream (default: http)",
    )
    parser.add_argument(
        "--sealed",
        action="store_true",
        help="with --gateways, the clients seal as they go; without, the nodes order and open "
        "--payloads envelopes that were sealed beforehand (default: 10,000)",
    )
    parser.add_argument(
        "--compare",
        nargs="*",
        choices=[*_VARIATIONS, "all"],
        help="variations to run after the main case (default: unfair, with no fair ordering; "
        "with --sealed, plain)",
    )
    parser.add_argument("--runs", type=int, default=1, help="report the median of this many")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")


@tidy_exit()
def execute(args: argparse.Namespace) -> int:
    if args.runs < 1:
        raise ConfigError(f"--runs must be 1 or more, not {args.runs}")
    names = [*_NUMBERS, "transport", "consensus", "store", "over", "sealed"]
    gateways = args.gateways or bool(args.wallets)
    plan = Plan(gateways=gateways, **{name: getattr(args, name) for name in names})
    compared = ["plain" if plan.sealed else "unfair"] if args.compare is None else args.compare
    if "all" in compared:
        compared = [name for name in _VARIATIONS if plan.sealed or name != "plain"]
    plans = {"main": plan} | {name: attrs.evolve(plan, **_VARIATIONS[name]) for name in compared}
    for each in plans.values():  # A missing extra is named before anything is measured.
        if each.transport == "zeromq":
            import_module("qofab.transports.zeromq")
        if each.gateways:
            import_module("qofab.gateway")
    if args.json:
        print(json.dumps(list(_rows(plans, args.runs)), indent=2))
        return 0
    print(f"{'case':8}", *(f"{title:>{len(title) + 1}}" for title, _ in _COLUMNS.values()))
    rows = []
    for row in _rows(plans, args.runs):
        rows.append(row)
        cells = [f"{row[name]:>{len(title) + 1}{form}}" for name, (title, form) in _COLUMNS.items()]
        print(f"{row['case']:8}", *cells)
    print(_LEGEND)
    if plan.sealed:
        cost = rows[0]["node_cpu_us"] / rows[0]["verification_us"]
        print(f"An envelope costs a node {cost:.2f} verifs, its ordering included.")
    return 0


def _rows(plans: dict[str, Plan], runs: int) -> Iterator[dict[str, Any]]:
    """The cases take turns, so that a machine whose speed drifts treats them alike."""
    results: dict[str, list[dict[str, float]]] = {case: [] for case in plans}

    def median(case: str, name: str = "payloads_a_second") -> float:
        return statistics.median(result[name] for result in results[case])

    for turn in range(1, runs + 1):
        for case, plan in plans.items():
            if case == "overload":
                plan = attrs.evolve(plan, rate=2 * median("main"))
            results[case].append(attrs.asdict(_run(plan)))
            if turn == runs:
                row = {name: median(case, name) for name in attrs.fields_dict(Figures)}
                ratio = median(case) / median("main")
                yield {"case": case, "plan": attrs.asdict(plan), **row, "ratio": ratio}


def _run(plan: Plan) -> Figures:
    with tempfile.TemporaryDirectory(prefix="qofab-bench-") as folder:
        return run(plan, Path(folder))
