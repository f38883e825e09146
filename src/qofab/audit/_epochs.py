"""A store's epochs, each handed out only once the certificates that lead to it hold."""

from collections.abc import Iterator
from typing import NamedTuple

from qofab._chain import lineage
from qofab._chain.closing import Closing
from qofab._chain.sequencer import Sequencer, StoredLedger
from qofab._kernel.journal import Journal
from qofab.audit._evidence import FindingError, reading
from qofab.cluster import Cluster


class Epoch(NamedTuple):
    cluster: Cluster
    before: Closing | None
    """The certificate of the epoch before. It says where this one starts."""

    def sequencer(self) -> Sequencer:
        if self.before is None:
            return Sequencer(self.cluster)
        last, zeros, nothing = self.before.header, (0,) * self.cluster.n, (b"",) * self.cluster.n
        position = self.before.round, zeros, zeros, last.height, last.digest
        return Sequencer(self.cluster, StoredLedger(*position, 0, nothing, b"", b"", b""))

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


def epochs(journal: Journal, trusted: Cluster) -> Iterator[Epoch]:
    """`trusted` may be of any generation, since it names the hash of the first."""
    with reading("closing", "the chain's first cluster"):
        epoch = Epoch(lineage.cluster_of(journal, trusted, 0).in_epoch(0), None)
    if epoch.cluster.identity != trusted.chain:
        raise FindingError("closing", "the store's first cluster is not that of the cluster file")
    while True:
        yield epoch
        if (closing := epoch.closing(journal)) is None:
            return
        epoch = Epoch(cluster := closing.next_cluster(epoch.cluster), closing)
        if cluster.generation == trusted.generation and cluster.identity != trusted.identity:
            raise FindingError(
                "closing",
                f"epoch {closing.epoch} was closed for cluster {cluster.fingerprint}, not for "
                f"the cluster file's {trusted.fingerprint}",
            )
