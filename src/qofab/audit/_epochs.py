"""A store's epochs, each handed out only once the certificates that lead to it hold."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from qofab._base.ids import split_ids
from qofab._kernel.journal import Journal
from qofab._ledger import lineage
from qofab._ledger.lineage import window_of
from qofab._ledger.outline import outline_at
from qofab._ledger.sequencer import Sequencer, StoredLedger
from qofab._proofs.closing import Closing
from qofab._proofs.header import Header
from qofab.audit._evidence import FindingError, reading
from qofab.cluster import Cluster


class Epoch(NamedTuple):
    cluster: Cluster
    before: Closing | None
    """The certificate of the epoch before. It says where this one starts."""

    def sequencer(self) -> Sequencer:
        if self.before is None:
            return Sequencer(self.cluster)
        last = self.before.header
        start = StoredLedger.at(self.cluster.n, self.before.round, last.height, last.digest)
        return Sequencer(self.cluster, start)

    def closing(self, journal: Journal) -> Closing | None:
        """This epoch's own certificate, if it has ended."""
        name = f"the closing certificate of epoch {self.cluster.epoch}"
        with reading("closing", name):
            if lineage.closed_epochs(journal) <= self.cluster.epoch:
                return None
            closing = lineage.closing_of(journal, self.cluster.epoch)
        if closing.epoch != self.cluster.epoch or not closing.verify(self.cluster):
            raise FindingError("closing", f"{name} is not what a quorum signed")
        return closing


def first_whole_epoch(journal: Journal, trusted: Cluster) -> int:
    """An epoch cannot be replayed without the ids that it remembered, so those must be held too."""
    if (floor := journal.floor) == 1:
        return 0
    with reading("closing", "the closing certificate at the floor"):
        span = lineage.span_at(journal, trusted, floor)
    epoch = span.cluster.epoch + (span.height + 1 < floor)
    with reading("closing", "the window of duplicates"):
        last = lineage.closed_epochs(journal)
        while epoch < last and window_of(journal, epoch)[0] < journal.floors.id_floor:
            epoch += 1
    return epoch


def remembered(journal: Journal, start: int, last: Header) -> Iterator[tuple[int, list[bytes]]]:
    """The ids of the heights from `start` to `last`, whose digest proves them in the end."""
    digest = None
    for height in range(start, last.height + 1):
        with reading("delivery", f"the list of the ids of height {height}"):
            outline = outline_at(journal, height)
        digest = outline.digest(height) if digest in (None, outline.before) else b""
        yield height, split_ids(outline.ids)
    if digest not in (None, last.digest):
        raise FindingError("delivery", "the remembered ids do not lead to the closing certificate")


def epochs(journal: Journal, trusted: Cluster) -> Iterator[Epoch]:
    """`trusted` may be of any generation, since it names the hash of the first."""
    with reading("closing", "the chain's first cluster"):
        epoch = Epoch(lineage.cluster_of(journal, trusted, 0).in_epoch(0), None)
    first = first_whole_epoch(journal, trusted)
    with reading("closing", "the certificates that changed the cluster"):
        changes = deque(each.epoch for each in lineage.changes(journal)) if first else deque()
    while True:
        if epoch.cluster.epoch >= first:
            yield epoch
        else:  # Of the pruned epochs, only those that lead to the first whole one are needed.
            number = min(changes.popleft(), first - 1) if changes else first - 1
            epoch = Epoch(epoch.cluster.in_epoch(number), None)
        if (closing := epoch.closing(journal)) is None:
            return
        epoch = Epoch(cluster := closing.next_cluster(epoch.cluster), closing)
        if cluster.generation == trusted.generation and cluster.identity != trusted.identity:
            raise FindingError(
                "closing",
                f"epoch {closing.epoch} was closed for cluster {cluster.fingerprint}, not for "
                f"the cluster file's {trusted.fingerprint}",
            )
