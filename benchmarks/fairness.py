"""Who wins races, how long fair sets get, and what is delivered under load. See docs/fairness.md.

Run `python benchmarks/fairness.py`. It prints Markdown tables, which depend on its arguments alone.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

from fairness_attack import ATTACKS
from fairness_run import GRACE, ORDERS, SCENARIOS, Row, run
from fairness_traffic import Latencies, synthetic_geography

from qofab import QofabError
from qofab.testing import read_latencies

MOST_FOR_PAPER = 1500
"""Payloads of the clients in one run of "paper", whose cost is quadratic in them."""


def measure(table: Latencies, args: argparse.Namespace) -> Iterator[Row]:
    for scenario, n, rate in product(args.scenarios, args.nodes, args.rates):
        seconds = args.seconds or max(GRACE + 1, 50 / rate**0.5)  # for about 50 victims or more
        for order in args.orders:
            if duration := _duration(scenario, order, n, rate, seconds):
                yield from run(table, scenario, order, n, rate, duration, args.seed)
        print(f"{time.process_time():4.0f} s of CPU: {scenario}, n={n}, {rate}/s", file=sys.stderr)


def _duration(scenario: str, order: str, n: int, rate: int, seconds: float) -> float:
    """The seconds of load, or 0 for a run that would tell nothing new or cost too much."""
    if order == "sealed":
        return seconds if scenario in ATTACKS else 0
    if scenario == "blind bet":
        return 0
    if order == "stream" or (n <= 7 and rate * seconds <= MOST_FOR_PAPER):
        return seconds
    return min(seconds, MOST_FOR_PAPER / rate) if scenario == "front-run" else 0


def report(rows: list[Row]) -> None:
    attacks = [row for row in rows if row["scenario"] in ATTACKS]
    qofab = [row for row in rows if row["order"] != "leader"]
    print_table("Races won by the attacker", attacks, "{won}/{races}".format_map)
    outrun = [row for row in attacks if row["outrun"]]
    print_table("Outrun victims who lost", outrun, "{outrun_won}/{outrun}".format_map)
    sealed = [row for row in attacks if row["order"] == "sealed"]
    print_table("Sealed victims with an answer in their set", sealed, "{tied}/{races}".format_map)
    print_table("Median seconds from sealing to the answer", sealed, "{reaction:.2f}".format_map)
    print_table("Longest fair set, of all payloads", qofab, "{longest_set}/{payloads}".format_map)
    print_table("Delivered under load, of those due", qofab, "{on_time}/{due}".format_map)
    print_table("Median seconds to delivery", qofab, "{latency:.1f}".format_map)


def print_table(title: str, rows: list[Row], show: Callable[[Row], str]) -> None:
    rates = sorted({row["rate"] for row in rows})
    lines: dict[tuple[str, str, int], dict[int, str]] = {}
    for row in rows:
        lines.setdefault((row["scenario"], row["order"], row["n"]), {})[row["rate"]] = show(row)
    print(f"\n## {title}\n")
    print("| scenario | order | n |", *(f"{rate:,}/s |" for rate in rates))
    print("|---" * (3 + len(rates)) + "|")
    for key in sorted(lines, key=lambda key: (SCENARIOS.index(key[0]), key[1:])):
        cells = [*key, *(lines[key].get(rate, "") for rate in rates)]
        print("|", *(f"{cell} |" for cell in cells))


def positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def positive_number(text: str) -> float:
        if not 0 < (number := kind(text)) < float("inf"):
            raise ValueError(text)
        return number

    return positive_number


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--latencies", metavar="CSV", help="columns src, dst, rtt_avg_ms (default: synthetic)")
    add("--nodes", nargs="+", type=positive(int), default=[4, 7, 16], help="4 or more")
    add("--rates", nargs="+", type=positive(int), default=[10, 100, 500, 1500])
    add("--scenarios", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    add("--orders", nargs="+", choices=ORDERS, default=ORDERS)
    add("--seconds", type=positive(float), help="of load in each run (default: by the rate)")
    add("--seed", type=int, default=0, help="places the nodes and draws the traffic")
    add("--save", metavar="JSON", type=Path, help="write the counts to this file")
    add("--load", metavar="JSON", nargs="+", type=Path, help="take saved counts; run nothing")
    add("--plot", metavar="PNG", type=Path, help="draw the counts; needs qofab[bench]")
    args = parser.parse_args()
    if min(args.nodes) < 4:
        parser.error("it takes 4 nodes or more for one to be faulty")
    for path in filter(None, (args.save, args.plot)):
        if not path.parent.is_dir():
            parser.error(f"there is no folder {path.parent}")
    if args.plot:
        try:
            from fairness_plot import plot
        except ImportError as error:
            parser.error(f"--plot needs qofab[bench]: {error}")
    try:
        table = read_latencies(args.latencies) if args.latencies else synthetic_geography()
        saved = [row for path in args.load or () for row in json.loads(path.read_text())]
    except (QofabError, OSError, ValueError) as error:
        parser.error(str(error))
    rows = saved if args.load else list(measure(table, args))
    if not rows:
        parser.error("none of these scenarios is run with these orders, nodes and rates")
    report(rows)
    if args.save:
        args.save.write_text(json.dumps(rows))
    if args.plot:
        plot(rows, args.plot)


if __name__ == "__main__":
    main()
