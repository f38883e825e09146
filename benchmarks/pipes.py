"""The rate of four `qofab run` processes fed through pipes, against that of `qofab bench`."""

import statistics
import tempfile
import time
from pathlib import Path

from processes import Cluster, all_deliver, lines

from qofab._bench.plan import Plan
from qofab._bench.run import run
from qofab.cli._signals import tidy_exit

WARM_UP, TOTAL = 20_000, 220_000


def through_pipes():
    inputs = [(lines(0, WARM_UP, node), lines(WARM_UP, TOTAL, node)) for node in range(4)]
    with Cluster() as cluster:
        nodes = [cluster.start(node) for node in range(4)]
        for part, count in enumerate((WARM_UP, TOTAL)):
            began = time.monotonic()
            for node, parts in zip(nodes, inputs, strict=True):
                node.feed(parts[part])
            all_deliver(nodes, count)
        return (TOTAL - WARM_UP) / (time.monotonic() - began)


def through_the_library():
    with tidy_exit(), tempfile.TemporaryDirectory() as folder:
        return run(Plan(), Path(folder)).payloads_a_second


if __name__ == "__main__":
    runs = [(through_pipes(), through_the_library()) for _ in range(3)]
    pipes, library = map(statistics.median, zip(*runs, strict=True))
    print(f"pipes {pipes:,.0f}/s, library {library:,.0f}/s, ratio {pipes / library:.2f}")
