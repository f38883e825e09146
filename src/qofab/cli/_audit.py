"""`qofab audit`: check a node's store, with no secret and no trust in the node."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from qofab._system.files import load_cluster
from qofab.audit import audit
from qofab.cli._progress import ProgressBar
from qofab.cli._signals import tidy_exit
from qofab.storage import SqliteStore


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file")
    parser.add_argument("store", metavar="STORE", help="a node's store; the node may be running")


@tidy_exit()
def execute(args: argparse.Namespace) -> int:
    cluster = load_cluster(args.cluster)
    with SqliteStore(args.store, read_only=True) as store, progress_bar() as progress:
        result = audit(cluster, store, progress=progress)
    print(f"cluster    {cluster.fingerprint}")
    print(f"store of   {'no member' if result.node is None else f'node {result.node}'}")
    if result.epoch:
        print(f"epoch      {result.epoch:,}")
    if result.start > 1:
        print(f"from       height {result.start:,}, since the history before it is pruned")
    if result.fetched:
        print(f"fetched    {result.fetched:,} deliveries, proved by closing certificates alone")
    print(f"decisions  {result.rounds:,}")
    print(f"batches    {result.batches:,}")
    print(f"payloads   {result.payloads:,}")
    if result.opened or result.void or result.unopened:
        print(
            f"envelopes  {result.opened:,} proved to open, "
            f"{result.void:,} void by the node's word, {result.unopened:,} not yet opened"
        )
    print(f"height     {result.height}")
    print(f"digest     {result.digest.hex()}")
    if result.finding:
        print(f"FAILED {result.finding}")
        return 1
    print("passed: every delivery follows from what the cluster signed")
    if result.retired and result.behind:
        print("retired: it lacks its last blocks, as when its peers had pruned them")
    elif result.retired:
        print("retired: the store is complete, up to the change that removed its node")
    elif result.behind:
        print(
            f"behind: the deliveries stop short of the last {result.behind} of its decisions, as "
            "on a node that waits for its peers. Audit it again later, or compare another store."
        )
    return 0


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    bar = ProgressBar()
    try:
        yield lambda done, total: bar.show(done, total, f"round {done:,} of {total:,}")
    finally:
        bar.wipe()
