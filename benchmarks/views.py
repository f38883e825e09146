"""How many views a round of "async" takes, in the simulator, so the result is the same anywhere.

    python benchmarks/views.py [--rounds 500] [--nodes 4]

Links take 1 to 50 ms and may reorder. One payload is submitted at a time. A round's views are those
in which a correct node gave out its coin share, up to the decision.
"""

import argparse
import statistics

from qofab._kernel.wire import from_frame
from qofab.testing import Simulator
from qofab.testing.adversaries import DoubleVoter, Silent


def measure(n, rounds, adversary, loss):
    faulty = {node: adversary() for node in range((n - 1) // 3)} if adversary else {}
    run = Simulator(n, consensus="async", delay=(0.001, 0.05), loss=loss, adversaries=faulty)
    views = {}

    def watch(packet):
        if packet.kind == "Done" and packet.sender in run.correct:
            done = from_frame(run.cluster, packet.frame)
            views[done.round] = max(views.get(done.round, 0), done.view + 1)
        return packet.delay

    run.network.scheduler = watch
    while len(views) < rounds:
        height = len(run.deliveries())
        run.submit(b"%d" % height)
        run.run_until(lambda height=height: len(run.deliveries()) > height)
    return list(views.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=500)
    parser.add_argument("--nodes", type=int, default=4)
    args = parser.parse_args()
    for name, adversary, loss in [
        ("no faults", None, 0),
        ("30% loss", None, 0.3),
        ("f silent", Silent, 0),
        ("f double voters", DoubleVoter, 0),
    ]:
        views = measure(args.nodes, args.rounds, adversary, loss)
        error = statistics.stdev(views) / len(views) ** 0.5
        print(f"{name:16} mean {statistics.mean(views):.2f} ± {error:.2f}, most {max(views)}")


if __name__ == "__main__":
    main()
