"""Opening envelopes, as a machine of its own. A `Replica` runs the same part behind its ledger."""

from collections.abc import Iterator

from qofab._base.ids import ids_of
from qofab._base.limits import MAX_ITEMS
from qofab._base.settings import Settings
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.misuse import check_payloads
from qofab._kernel.outputs import Delivered, Resumed
from qofab._kernel.router import Outputs, Part
from qofab._kernel.shell import Shell
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError, UsageError
from qofab.events import Block, Deliver, Effect, Received, Start, TimerFired
from qofab.sealing._envelope import curve_secret
from qofab.sealing._once import StoredPast, make_block, store_block
from qofab.sealing._opening import Opening
from qofab.sealing._verdicts import Unsealed, stored_block
from qofab.storage import Store


class _HostsDeliveries(Part):
    """Stands where a replica has a ledger: it stores the host's deliveries, and gives it blocks."""

    inputs = (Deliver, Unsealed)
    height = 0

    def load(self) -> Outputs:
        self.height = self._outbox.journal.get(keys.TO_OPEN, int) or 0
        return [Resumed((), self.height)]

    def take(self, input: Deliver | Unsealed) -> Iterator[Delivered]:
        if isinstance(input, Unsealed):
            journal = self._outbox.journal
            past = StoredPast(journal, input.delivery.height)
            block, marks = make_block(past, self._epoch.cluster, input, None)
            store_block(journal, input, block, marks)
            self._outbox.emit(block)
        elif input.height > self.height:
            self.height, ids = input.height, tuple(ids_of(input.payloads))
            self._outbox.journal.deliver(input, ids)
            self._outbox.journal.put(keys.TO_OPEN, self.height)
            yield Delivered(0, input, ids)


class Opener:
    """Takes each `Deliver` as an event, and returns a `Block` for each, in the same order.

    A delivery's shares leave as soon as it is handed in, so its place must be final, and all
    correct nodes must hand in the same deliveries. One that was handed in before is ignored.
    Without a `store`, nothing survives the object, and `Persist` may be ignored.
    """

    def __init__(
        self,
        cluster: Cluster,
        key: NodeKey,
        store: Store | None = None,
        *,
        settings: Settings | None = None,
    ) -> None:
        epoch = Epoch.of(cluster, key, settings)
        if curve_secret(cluster, key) is None:
            raise ConfigError(
                f"the curve_key of node {epoch.me} does not belong to its key, so the node cannot "
                "unwrap its shares: make its entry with make_member"
            )
        self._cluster = cluster
        self._journal = Journal.optional(store)
        shell = self._shell = Shell("Opener", epoch, self._journal, (Deliver,))
        self._host, self._opening = (
            _HostsDeliveries(epoch, shell.outbox),
            Opening(epoch, shell.outbox),
        )
        shell.run([self._host, self._opening])

    def handle(
        self, event: Start | Deliver | Received | TimerFired, *, now: float | None = None
    ) -> list[Effect | Block]:
        if isinstance(event, Deliver):
            self._check(event)
        return self._shell.handle([event], now)

    def block(self, height: int) -> Block | None:
        """The block at `height` once it is opened, also if that was before a restart."""
        if height not in range(1, self._opening.height + 1):
            return None
        return stored_block(self._journal, self._cluster, self._journal.delivery(height), None)

    def _check(self, delivery: Deliver) -> None:
        check_payloads(delivery.payloads)
        due = self._host.height + 1
        if type(delivery.height) is not int or not 1 <= delivery.height <= due:
            raise UsageError(f"the next delivery must have height {due}, not {delivery.height!r}")
        if len(delivery.payloads) > MAX_ITEMS:
            raise UsageError(
                f"a delivery holds at most {MAX_ITEMS} payloads, not {len(delivery.payloads)}"
            )
