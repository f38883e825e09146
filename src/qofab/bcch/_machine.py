"""The broadcast channel as a machine of its own."""

from collections.abc import Callable, Sequence
from itertools import filterfalse, islice

import attrs

from qofab._base.codec import MalformedError, decode, encode
from qofab._base.ids import split_ids
from qofab._base.limits import MAX_ITEMS
from qofab._base.settings import Settings
from qofab._kernel.context import Context
from qofab._kernel.wire import VERSION
from qofab.bcch._channel import Channel
from qofab.bcch._messages import Proof, proves
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError
from qofab.events import Deliver, Effect, Received, Start, Submit, TimerFired
from qofab.storage import MemoryStore, Store

_RELEASES = b"s/releases"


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


class Bcch:
    """`Submit` broadcasts payloads; `Certified` delivers each node's batches in their order.

    Without a `store`, nothing survives the object, and `Persist` may be ignored.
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
        self._own_store = None
        if store is None:
            store = self._own_store = MemoryStore()
        self._context = Context(cluster, key, store, settings)
        self._channel = Channel(self._context, validate)

    def handle(
        self, event: Start | Submit | Release | Received | TimerFired
    ) -> list[Effect | Certified]:
        context, channel = self._context, self._channel
        if isinstance(event, Release) and not all(map(self._is_here, event.ids)):
            raise UsageError("only a certified payload whose body is here can be released, once")
        context.begin([event], (Submit, Release))
        if isinstance(event, Submit):
            channel.submit(event.payloads)
        elif isinstance(event, Release):
            self._release(tuple(dict.fromkeys(event.ids)))
        else:
            context.dispatch(event)
        if isinstance(event, Start):
            channel.resume(channel.clock())
        while not context.halted:
            lacking = filterfalse(channel.pool.bodies.__contains__, channel.certified)
            channel.bodies(list(islice(lacking, MAX_ITEMS)))
            channel.advance()
            if not self._announce():
                break
        return context.drain(self._own_store)

    def body(self, id: bytes) -> bytes | None:
        """The payload with this id, from its arrival until its release."""
        return self._channel.pool.bodies.get(id)

    def proof(self, sender: int, label: int) -> bytes:
        """A proof of a certified batch, which anyone can check with `verify_proof`."""
        lanes = self._channel.lanes
        if sender not in range(len(lanes)) or label not in range(lanes[sender].length):
            raise UsageError(f"batch {label!r} of node {sender!r} is not certified here")
        return bytes([VERSION]) + encode(lanes[sender].proof(label))

    def _announce(self) -> bool:
        new = [
            _certified(lane.proof(label))
            for lane in self._channel.lanes
            for label in range(lane.cut, lane.length)
        ]
        for effect in new:
            self._context.emit(effect)
        self._channel.resume(self._channel.clock())
        self._channel.sender.stop_waiting()  # Alone, the channel has no rounds to wait for.
        return bool(new)

    def _is_here(self, id: bytes) -> bool:
        return id in self._channel.certified and id in self._channel.pool.bodies

    def _release(self, ids: tuple[bytes, ...]) -> None:
        channel, journal = self._channel, self._context.journal
        for start in range(0, len(ids), MAX_ITEMS):
            part = ids[start : start + MAX_ITEMS]
            count = (journal.get(_RELEASES, int) or 0) + 1
            bodies = tuple(channel.pool.bodies[id] for id in part)
            journal.put(_RELEASES, count)
            journal.deliver(Deliver(count, bodies, (), bytes(32)), part)
            channel.release(part)


def verify_proof(cluster: Cluster, proof: bytes) -> Certified | None:
    """The batch that `proof` shows to be part of a list of `cluster`, if it does."""
    try:
        content = decode(Proof, proof[1:])
    except MalformedError:
        return None
    batch = content.batch
    good = batch.well_formed() and proves(cluster, batch.statement(), content.certificate)
    return _certified(content) if good and proof[0] == VERSION else None


def _certified(proof: Proof) -> Certified:
    return Certified(proof.batch.sender, proof.batch.label, tuple(split_ids(proof.batch.ids)))
