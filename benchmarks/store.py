"""What SqliteStore costs under the reads and writes of a busy node, as its history grows.

    python benchmarks/store.py [--marks 500000 2000000 5000000] [--batch 1000] [--directory DIR]

Each round asks for the heights of a batch of new ids, stores the batch's bodies as working state,
stores some small records, and then delivers the batch and deletes its bodies: three synced writes.
Only time inside the store counts. Writes and misses are CPU time for each payload since the last
mark, and "in all" is their sum in Ed25519 verifications, which are timed between the rounds.
The percentiles are of one write's wall time. Resident memory is read from /proc, which needs Linux.
"""

import argparse
import os
import tempfile
import time
from collections import Counter
from hashlib import sha256
from pathlib import Path

from qofab._bench.measure import verification_seconds
from qofab.cli._signals import tidy_exit
from qofab.events import Deliver, Persist
from qofab.storage import SqliteStore

PAYLOAD_BYTES = 250


class Load:
    def __init__(self, store, batch):
        self.store = store
        self.batch = batch
        self.height = 0
        self.cpu = Counter()
        self.waits = []

    def timed(self, method, argument):
        cpu, wall = time.process_time(), time.perf_counter()
        result = method(argument)
        self.cpu[method.__name__] += time.process_time() - cpu
        if method.__name__ == "write":
            self.waits.append(time.perf_counter() - wall)
        return result

    def write(self, records, deliveries=(), ids=()):
        counter = (b"s/writes", len(self.waits).to_bytes(8))
        self.timed(self.store.write, Persist((*records, counter), deliveries, ids))

    def round(self):
        self.height += 1
        number = self.height.to_bytes(8)
        payloads = tuple(payload(self.height, i) for i in range(self.batch))
        ids = tuple(sha256(each).digest() for each in payloads)
        if self.timed(self.store.heights, ids):
            raise SystemExit("the store found an id that was never delivered")
        self.write([(b"s/pack" + number, b"".join(payloads)), (b"s/vote", os.urandom(300))])
        self.write([(b"h/batch" + number, b"".join(ids)), (b"s/vote", os.urandom(300))])
        delivery = Deliver(self.height, payloads, tuple(range(1, self.batch + 1)), bytes(32))
        records = [(b"s/pack" + number, None), (b"h/round" + number, os.urandom(600))]
        self.write(records, (delivery,), (ids,))


def payload(height, position):
    return (b"%d %d" % (height, position)).ljust(PAYLOAD_BYTES)


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def measure(path, load, mark):
    """Run the load up to `mark` payloads, reopen the store, and return the figures."""
    before, load.cpu, load.waits = load.height, Counter(), []
    verifications = []
    while load.height * load.batch < mark:
        load.round()
        verifications.append(verification_seconds(10))
    verification = sum(verifications) / len(verifications)
    payloads = (load.height - before) * load.batch
    resident, waits = resident_bytes(), sorted(load.waits)
    load.store.close()

    start = time.process_time()
    load.store = SqliteStore(path)
    opening = time.process_time() - start

    heights = range(1, load.height + 1, max(load.height // 1000, 1))
    old = {sha256(payload(height, 0)).digest(): height for height in heights}
    start = time.process_time()
    if load.store.heights(list(old)) != old:
        raise SystemExit("the store forgot a delivered id")
    hit = (time.process_time() - start) / len(old)
    return {
        "payloads": f"{load.height * load.batch:,}",
        "write µs": f"{load.cpu['write'] / payloads * 1e6:.2f}",
        "miss µs": f"{load.cpu['heights'] / payloads * 1e6:.2f}",
        "old hit µs": f"{hit * 1e6:.0f}",
        "verify µs": f"{verification * 1e6:.0f}",
        "in all": f"{load.cpu.total() / payloads / verification:.3f}",
        "p50 ms": f"{waits[len(waits) // 2] * 1e3:.1f}",
        "p99 ms": f"{waits[len(waits) * 99 // 100] * 1e3:.1f}",
        "max ms": f"{waits[-1] * 1e3:.0f}",
        "open ms": f"{opening * 1e3:.0f}",
        "memory MB": f"{resident / 1e6:.0f}",
        "disk bytes": f"{path.stat().st_size / (load.height * load.batch):.0f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--marks", type=int, nargs="+", default=[500_000, 2_000_000, 5_000_000])
    parser.add_argument("--batch", type=int, default=1000, help="payloads in a delivery")
    parser.add_argument("--directory", help="where to put the store for the time of the run")
    options = parser.parse_args()
    with tidy_exit(), tempfile.TemporaryDirectory(dir=options.directory) as directory:
        path = Path(directory, "store.db")
        load = Load(SqliteStore(path), options.batch)
        for line, mark in enumerate(sorted(set(options.marks))):
            figures = measure(path, load, mark)
            if not line:
                print(*(f"{name:>10}" for name in figures))
            print(*(f"{value:>10}" for value in figures.values()), flush=True)
        load.store.close()


if __name__ == "__main__":
    main()
