"""Messages, bytes and latency in the simulator, as n grows and under a flood.

Run `python benchmarks/scaling.py [CSV]`, with a table of round-trip times for the latency column.
`--only` chooses among its tables.
"""

import argparse
import statistics
from functools import partial
from itertools import count
from unittest.mock import patch

from qofab import Limits, Replica, Settings
from qofab._kernel import signing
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
    sim = Simulator(delay=0.1)
    sim.submit(b"alone")
    sim.settle()
    print(f"idle latency: {sim.latency(b'alone') / 0.1:.1f} message delays")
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


def one_round():
    """A payload alone takes one round, with one batch in each list."""
    handle_all, verify, checked = Replica.handle_all, signing._verify, set()

    def note(replica, cluster, content, signer, signature):
        # Simulated nodes share their memory of good signatures. Real ones each check each once.
        checked.add((replica, content, signer))
        return verify(cluster, content, signer, signature)

    def handle_noting(replica, *args, **kwargs):
        with patch.object(signing, "_verify", partial(note, replica)):
            return handle_all(replica, *args, **kwargs)

    print("one round:  n    frames       bytes   verifications at a node")
    for n in (4, 16, 64):
        checked.clear()
        with patch.object(Replica, "handle_all", handle_noting):
            sim = Simulator(n)
            frames, size = cost(sim, alone)
        numbers = {sim._host(node).replica: node for node in range(n)}
        of_others = sum(numbers[replica] != signer for replica, _, signer in checked)
        print(f"{n:13} {frames:9,.0f} {size:11,.0f} {of_others / n:15,.0f}")


def steady_latency():
    """In message delays, for payloads that reach all nodes within a tenth of a delay."""
    cases = ((1, 200, 0), (20, 50, 0), (20, 50, 0.2))  # Payloads a delay, delays, and jitter.
    print("median delays:  n   delay   1 a delay  20 a delay  and links that vary by 20%")
    for n, delay in ((4, 0.01), (4, 0.05), (4, 0.15), (7, 0.01), (7, 0.05), (7, 0.15)):
        medians = []
        for load, length, jitter in cases:
            sim = Simulator(n, delay=(delay * (1 - jitter), delay * (1 + jitter)))
            sim.run(1)
            payloads = steady_client(sim, load * length, load / delay, spread=delay / 10)
            sim.settle()
            medians.append(statistics.median(map(sim.latency, payloads[10 * load :])) / delay)
        print(f"{n:17} {delay * 1000:4.0f} ms", *(f"{each:11.2f}" for each in medians))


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
        "round": one_round,
        "latency": steady_latency,
        "distant": distant_rate,
        "targets": targets,
    }
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    args = parser.parse_args()
    for name in args.only:
        tables[name]()


if __name__ == "__main__":
    main()
