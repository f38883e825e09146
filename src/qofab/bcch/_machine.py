"""The broadcast channel as a machine of its own."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

import attrs

from qofab._base.codec import MalformedError, decode, encode
from qofab._base.ids import split_ids
from qofab._base.limits import MAX_ITEMS
from qofab._base.settings import Settings
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.judge import Judge
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Consulted, Delivered, Lists, Resumed
from qofab._kernel.router import Part
from qofab._kernel.shell import Shell
from qofab._peers.positions import Positions
from qofab.bcch._channel import Channel, Restored
from qofab.bcch._history import OldBatch
from qofab.bcch._messages import Batch, Proof
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError
from qofab.events import Deliver, Effect, Received, Start, Submit, TimerFired
from qofab.storage import Store

_PROOF, _OLD_PROOF = b"\2", b"\1"
"""The first byte of a proof that is a `Proof`, and of one that is an `OldBatch`."""


@attrs.frozen
class Certified:
    """The paper's bcch-deliver: `ids` are the batch labelled `label` in the list of `sender`."""

    sender: int
    label: int
    ids: tuple[bytes, ...]


@attrs.frozen
class Release:
    """The host is done with these payloads. That frees the shares of those who listed them."""

    ids: Sequence[bytes]


class _EagerCutter(Part):
    """Stands where a replica has rounds and a ledger: it cuts every batch at once, and says so.

    Each host releases when it likes, so a cut says nothing about what a sender has released. Every
    cut therefore has the height 0, and no entry is ever stale. A release is stored as a delivery,
    since that is how a store indexes ids and keeps bodies for laggards.
    """

    inputs = (Restored, Lists, Delivered)
    wakeful = True

    def __init__(self, epoch: Epoch, outbox: Outbox, channel: Channel) -> None:
        super().__init__(epoch, outbox)
        self._channel = channel
        self._cut = (0,) * epoch.cluster.n
        self._unfetched: dict[bytes, None] = {}

    def take(self, input: Restored | Lists | Delivered) -> Iterator[Resumed]:
        if isinstance(input, Restored):
            self._cut = input.clock
            self._announce(input.open, input.undelivered)
            yield Resumed(input.clock)
        elif isinstance(input, Delivered):
            self._forget(input.ids)
            self._outbox.journal.deliver(input.delivery, input.ids)
            self._outbox.journal.put(keys.RELEASES, input.delivery.height)

    def advance(self) -> Iterator[Consulted]:
        if (clock := self._channel.clock()) != self._cut and (lists := self._channel.cut(clock, 0)):
            labels = enumerate(map(range, self._cut, clock))
            self._announce([(i, label) for i, new in labels for label in new], *lists.spelt())
            self._cut = clock
            yield Consulted()
        while ids := list(islice(self._unfetched, MAX_ITEMS)):
            yield Consulted()
            if (bodies := self._channel.bodies(ids)) is None:
                return
            self._forget(ids[: len(bodies)])

    def _announce(self, batches: list[tuple[int, int]], *undelivered: list[bytes]) -> None:
        self._unfetched.update(dict.fromkeys(chain(*undelivered)))
        for batch in batches:
            self._outbox.emit(_certified(self._channel.store.batch(*batch)))

    def _forget(self, ids: Sequence[bytes]) -> None:
        for id in ids:
            self._unfetched.pop(id, None)


class Bcch:
    """`Submit` broadcasts payloads; `Certified` delivers each node's batches in their order.

    After a restart, batches with payloads that are not released are announced again. Without a
    `store`, nothing survives the object, and `Persist` may be ignored.
    """

    def __init__(
        self,
        cluster: Cluster,
        key: NodeKey,
        store: Store | None = None,
        validate: Callable[[bytes], bool] | None = None,
        *,
        settings: Settings | None = None,
    ) -> None:
        epoch = Epoch.of(cluster, key, settings)
        self._journal = Journal.optional(store)
        shell = self._shell = Shell("Bcch", epoch, self._journal, (Submit, Delivered))
        judge = Judge(validate, None)
        judge.use_version(cluster)
        channel = self._channel = Channel(epoch, shell.outbox, judge, paced=False)
        shell.run([_EagerCutter(epoch, shell.outbox, channel), channel], [Positions(shell.peers)])

    def handle(
        self, event: Start | Submit | Release | Received | TimerFired, *, now: float | None = None
    ) -> list[Effect | Certified]:
        events = self._release(event) if isinstance(event, Release) else [event]
        return self._shell.handle(events, now)

    def body(self, id: bytes) -> bytes | None:
        """The payload with this id, from its arrival until its release."""
        return self._channel.pool.bodies.get(id)

    def proof(self, sender: int, label: int) -> bytes:
        """A proof of a certified batch, which anyone can check with `verify_proof`."""
        lanes = self._channel.lanes
        if sender not in range(len(lanes)) or label not in range(lanes[sender].length):
            raise UsageError(f"batch {label!r} of node {sender!r} is not certified here")
        return _PROOF + encode(self._channel.store.proof(sender, label))

    def _release(self, release: Release) -> list[Delivered]:
        held, register = self._channel.pool.bodies, self._channel.register
        ids = tuple(dict.fromkeys(release.ids))
        if register.where_not(register.certified & register.held, ids):
            raise UsageError("only a certified payload whose body is here can be released, once")
        parts = [ids[start : start + MAX_ITEMS] for start in range(0, len(ids), MAX_ITEMS)]
        return [
            Delivered(0, Deliver(height, tuple(map(held.__getitem__, part)), (), bytes(32)), part)
            for height, part in enumerate(parts, (self._journal.get(keys.RELEASES, int) or 0) + 1)
        ]


def verify_proof(cluster: Cluster, proof: bytes) -> Certified | None:
    """The batch that `proof` shows to be part of a list of `cluster`, if it does."""
    try:
        is_old = proof.startswith(_OLD_PROOF)
        content = decode(OldBatch, proof, 1).proof() if is_old else decode(Proof, proof, 1)
    except MalformedError:
        return None
    good = (is_old or proof.startswith(_PROOF)) and content.digests(cluster)
    return _certified(content.batches[0]) if good else None


def _certified(batch: Batch) -> Certified:
    return Certified(batch.sender, batch.label, tuple(split_ids(batch.ids)))
