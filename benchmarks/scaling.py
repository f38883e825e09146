"""Messages, bytes and latency in the simulator, as n grows and under a flood.

Run `python benchmarks/scaling.py [CSV]`, with a table of round-trip times for the latency column.
`--only` chooses among its tables.
"""

import argparse
import statistics
from itertools import count

from qofab import Limits, Settings
from qofab.testing import Simulator
from qofab.testing.adversaries import Flooder
from qofab.testing.clients import steady_client

WIDE_AREA = Settings(resend_interval=1, body_wait=0.05, view_timeout=2)


def traffic(sim):
    peers = [peer for node in sim.correct for peer in sim.statistics(node).peers]
    return sum(peer.frames_sent for peer in peers), sum(peer.bytes_sent for peer in peers)


def cost(sim, load):
    """Frames and bytes on all links, for each payload of the load."""
    sim.run(3)
    before, payloads = traffic(sim), len(load(sim))
    sim.settle()
    return [(after - start) / payloads for after, start in zip(traffic(sim), before, strict=True)]


def alone(sim):
    sim.submit(bytes(250))
    return [1]


def median_latency(sim, payloads, rate):
    payloads = steady_client(sim, payloads, rate, spread=0.005)
    sim.settle()
    return statistics.median(map(sim.latency, payloads))


def growth(table):
    print("     one payload alone       5,000 a second      10 a second")
    print("  n   frames     bytes    frames     bytes     latency ms")
    for n in (4, 7, 16, 31):
        idle = cost(Simulator(n), alone)
        busy = cost(
            Simulator(n, turn=0.005), lambda sim: steady_client(sim, 2500, 5000, size=250, spread=0)
        )
        latency = "-"
        if table:
            runs = [Simulator(n, seed=i, delay=table, settings=WIDE_AREA) for i in range(3)]
            latency = f"{1000 * statistics.median(median_latency(sim, 20, 10) for sim in runs):.0f}"
        print(f"{n:3} {idle[0]:8,.0f} {idle[1]:9,.0f} {busy[0]:9.2f} {busy[1]:9,.0f} {latency:>14}")


def targets():
    for rate in (1000, 5000):
        _, size = cost(
            Simulator(delay=(0.005, 0.015), turn=0.001),
            lambda sim, rate=rate: steady_client(sim, 2 * rate, rate, size=4096),
        )
        print(f"4 KiB payloads to all nodes, {rate:,} a second: {size / 4096:.2f} of their size")
    usual = median_latency(Simulator(delay=0.02), 100, 50)
    for name, flooder in (("payloads", Flooder(5000, 0)), ("messages", Flooder(0, 500))):
        flooded = median_latency(Simulator(delay=0.02, adversaries={1: flooder}), 100, 50)
        print(f"latency while a node floods {name}: {flooded / usual:.2f} times the usual")


def distant_rate():
    """Clients offer a share a second, which is more than it allows. Processors take time."""
    for share in (Limits().pending_payloads, 32_000):
        sim = Simulator(delay=0.15, cpu=1, limits=Limits(pending_payloads=share))
        numbers, heights = count(), {}
        for _ in range(20 * 9):
            sim.submit(*(b"%250d" % next(numbers) for _ in range(share // 20)))
            sim.run(1 / 20)
            if sim.now > 3:
                heights.setdefault(len(sim.deliveries(0)), sim.now)
        # From one round's deliveries to another's. The first reading falls between two.
        _, (first, began), *_, (last, ended) = heights.items()
        rate = sum(len(each.payloads) for each in sim.deliveries(0)[first:last]) / (ended - began)
        print(f"across a round trip of 300 ms, a share of {share:,}: {rate:,.0f} a second")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?")
    tables = {
        "growth": lambda: growth(args.csv),
        "distant": distant_rate,
        "targets": targets,
    }
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    args = parser.parse_args()
    for name in args.only:
        tables[name]()


if __name__ == "__main__":
    main()
