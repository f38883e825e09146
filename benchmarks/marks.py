"""What it costs SqliteStore to keep a payload in the blocks once, as the marks grow in number.

    python benchmarks/marks.py [--marks 100000 1000000 2000000] [--directory DIR]

Each block of 500 envelopes looks up its 1,000 marks, and stores them in one synced write. A plain
payload is only looked up. The figures are means since the last row, so they include the index's
merges. Written bytes are read from /proc, which needs Linux.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab.cli._signals import tidy_exit
from qofab.sealing._once import PAYLOAD, USED_SIGNER, Marks, MarksLink, index_marks, places_of
from qofab.storage import SqliteStore

BLOCK = 500


def written_bytes():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def measure(journal, heights):
    sealed, plain, written = 0, 0, written_bytes()
    for height in heights:
        marks = [kind + os.urandom(32) for _ in range(BLOCK) for kind in (USED_SIGNER, PAYLOAD)]
        entries = b"".join(mark + (at // 2).to_bytes(2) for at, mark in enumerate(marks))
        others = [PAYLOAD + os.urandom(32) for _ in range(BLOCK)]
        start = time.process_time()
        found = places_of(journal, marks)
        journal.put(keys.numbered(keys.MARKS, height), Marks(MarksLink(), entries))
        index_marks(journal, height)
        journal.store.write(journal.flush())
        middle = time.process_time()
        if found or places_of(journal, others):
            raise SystemExit("the store found a mark that was never made")
        sealed, plain = sealed + middle - start, plain + time.process_time() - middle
    if len(places_of(journal, marks)) != len(marks):
        raise SystemExit("the store forgot a mark")
    count = len(heights) * BLOCK
    print(
        f"{2 * BLOCK * height:>10,} marks: an envelope {sealed / count * 1e6:.1f} µs and "
        f"{(written_bytes() - written) / count:,.0f} bytes, "
        f"a plain payload {plain / count * 1e6:.1f} µs",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--marks", type=int, nargs="+", default=[100_000, 1_000_000, 2_000_000])
    parser.add_argument("--directory", help="where to put the store for the time of the run")
    options = parser.parse_args()
    with (
        tidy_exit(),
        tempfile.TemporaryDirectory(dir=options.directory) as directory,
        SqliteStore(Path(directory, "store.db")) as store,
    ):
        journal, done = Journal(store), 0
        for last in sorted({max(marks // (2 * BLOCK), 1) for marks in options.marks}):
            measure(journal, range(done + 1, last + 1))
            done = last


if __name__ == "__main__":
    main()
