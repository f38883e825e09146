"""What a round costs in message delays and in signatures, in the simulator, with timestamps.

All figures are counts or virtual time, so they are the same on every machine. To compare with
another version, run this file with that version's `src` in `PYTHONPATH`.
"""

import argparse
import statistics
from functools import partial
from unittest.mock import patch

from qofab import Replica
from qofab._kernel import signing
from qofab.testing import Simulator
from qofab.testing.clients import steady_client


def started(n, delay, seed=0):
    sim = Simulator(n, seed=seed, delay=delay, timestamps=True)
    sim.run(3)
    return sim


def loaded_latency(sim, rate, seconds, spread):
    """The median, once the load has run for a fifth of its time."""
    payloads = steady_client(sim, round(rate * seconds), rate, spread=spread)
    sim.settle()
    return statistics.median(map(sim.latency, payloads[len(payloads) // 5 :]))


def delays():
    """Payloads reach all nodes within a tenth of a delay."""
    cases = ((1, 300, 0), (10, 60, 0), (10, 60, 0.2))  # Payloads a delay, delays, and jitter.
    print("message delays:  n   delay   alone  1 a delay  10 a delay  and links that vary by 20%")
    for n, delay in ((4, 0.01), (4, 0.1), (7, 0.1)):
        sim = started(n, delay)
        sim.submit(b"alone")
        sim.settle()
        found = [sim.latency(b"alone")]
        for load, length, jitter in cases:
            sim = started(n, (delay * (1 - jitter), delay * (1 + jitter)))
            found.append(loaded_latency(sim, load / delay, length * delay, delay / 10))
        print(f"{n:18} {delay * 1000:4.0f} ms", *(f"{each / delay:9.2f}" for each in found))


def routes(table, seeds):
    """Each seed places the nodes anew. Payloads come 50 a second, to all nodes within 5 ms."""
    print("on the routes:   n   median ms, the mean of the placements")
    for n in (4, 7, 16):
        found = [loaded_latency(started(n, table, seed), 50, 3, 0.005) for seed in range(seeds)]
        print(f"{n:18} {1000 * statistics.mean(found):11.0f}")


def signatures(sizes):
    """A payload alone takes one round, with one batch in each list."""
    handle_all, verify, checked = Replica.handle_all, signing._verify, set()

    def note(replica, cluster, content, signer, signature):
        # Simulated nodes share their memory of good signatures. Real ones each check each once.
        checked.add((replica, content, signer))
        return verify(cluster, content, signer, signature)

    def handle_noting(replica, *args, **kwargs):
        with patch.object(signing, "_verify", partial(note, replica)):
            return handle_all(replica, *args, **kwargs)

    print("an idle round:   n  jitter  verifications at a node   frames")
    for n in sizes:
        for jitter in (0, 0.2):
            sim = started(n, (0.05 * (1 - jitter), 0.05 * (1 + jitter)))
            checked.clear()
            before = frames_sent(sim)
            with patch.object(Replica, "handle_all", handle_noting):
                sim.submit(bytes(250))
                sim.settle()
            numbers = {sim._host(node).replica: node for node in range(n)}
            count = sum(numbers[replica] != signer for replica, _, signer in checked) / n
            frames = frames_sent(sim) - before
            print(f"{n:18} {jitter:7.0%} {count:14,.0f} = {count / n:4.1f} n {frames:9,}")


def frames_sent(sim):
    return sum(peer.frames_sent for node in sim.correct for peer in sim.statistics(node).peers)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", help="a table of round-trip times between places")
    parser.add_argument("--seeds", type=int, default=5, help="placements on it (default: 5)")
    parser.add_argument("--sizes", type=int, nargs="+", default=(4, 16, 64), help="for signatures")
    tables = {
        "delays": delays,
        "routes": lambda: args.csv and routes(args.csv, args.seeds),
        "signatures": lambda: signatures(args.sizes),
    }
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    args = parser.parse_args()
    for name in args.only:
        tables[name]()


if __name__ == "__main__":
    main()
