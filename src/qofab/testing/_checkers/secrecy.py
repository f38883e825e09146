"""Who can read an envelope, and when. Both are found by really opening it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

import attrs
import msgpack

from qofab._base.ids import ID_SIZE, split_ids
from qofab._base.parameters import BLOCK_VERSION
from qofab._kernel.wire import HEADER_SIZE
from qofab.cluster import Cluster, NodeKey
from qofab.events import Opened
from qofab.sealing import _envelope as sealed


@attrs.frozen
class Secrets:
    """All that is secret about an envelope that opens."""

    opened: Opened
    slots: tuple[sealed.Unwrapped, ...]


class Oracle:
    """Holds every member's key, so it knows each envelope's verdict from the start."""

    def __init__(self, cluster: Cluster, keys: Sequence[NodeKey]) -> None:
        self.committee = sealed.in_version(sealed.committee_of(cluster), BLOCK_VERSION)
        self._keys = [sealed.CurveKey(key.derive("curve"), parallel=True) for key in keys]
        self._known: dict[bytes, Secrets | None] = {}

    def contents(self, data: bytes) -> Secrets | None:
        """None if the envelope is void."""
        if data not in self._known:
            self._known[data] = self._open(data)
        return self._known[data]

    def _open(self, data: bytes) -> Secrets | None:
        committee = self.committee
        if (envelope := sealed.parse(committee, data)) is None:
            return None
        # No signature is checked here, since sealing again makes it anew.
        shared = [key.exchange(envelope.point) for key in self._keys]
        found = (sealed.open_slot(committee, envelope, *each) for each in enumerate(shared))
        slots = tuple(filter(None, found))
        if len(slots) < len(self._keys):
            return None
        seed = sealed.combine({slot.node: slot.share for slot in slots[: committee.f + 1]})
        [payload] = sealed.open_all(committee, [sealed.Attempt(envelope, seed, slots)])
        return None if payload is None else Secrets(Opened(payload, envelope.label, seed), slots)


class Coalition:
    """Some nodes that pool their keys and the frames that they see.

    It searches every frame, of whatever kind, for a seed, a share, or the X25519 result that
    unwraps one. An attacker would try each 32-byte string against each envelope. Looking the
    string up among the true secrets finds the same, and is quicker.
    """

    def __init__(
        self, oracle: Oracle, nodes: Iterable[int], on_read: Callable[[bytes, bytes], None]
    ) -> None:
        self._oracle = oracle
        self._nodes = list(nodes)
        self._on_read = on_read
        self._watched: set[bytes] = set()
        self._unread: dict[bytes, dict[int, bytes]] = {}
        """The shares that the coalition has of each envelope that it cannot read yet."""
        self._uses: defaultdict[bytes, list[tuple[bytes, sealed.Unwrapped]]] = defaultdict(list)
        """For each secret, the envelopes and the slots that it gives away."""
        self._seen: set[bytes] = set()

    def watch(self, envelope: bytes) -> None:
        if envelope in self._watched or not (contents := self._oracle.contents(envelope)):
            return
        self._watched.add(envelope)
        self._unread[envelope] = {node: contents.slots[node].share for node in self._nodes}
        for slot in contents.slots:
            for secret in contents.opened.seed, slot.share, slot.shared:
                self._uses[secret].append((envelope, slot))
                if secret in self._seen:  # Another envelope has already given it away.
                    self._learn(envelope, slot)

    def see(self, frame: bytes) -> None:
        if self._unread:
            for secret in filter(self._uses.__contains__, _words(frame)):
                self._seen.add(secret)
                for envelope, slot in list(self._uses[secret]):
                    self._learn(envelope, slot)

    def _learn(self, data: bytes, slot: sealed.Unwrapped) -> None:
        if (shares := self._unread.get(data)) is None:
            return
        shares[slot.node] = slot.share
        committee = self._oracle.committee
        if len(shares) > committee.f and (envelope := sealed.parse(committee, data)):
            payload = sealed.decrypt(envelope, sealed.combine(shares))
            if payload is not None:
                del self._unread[data]
                self._on_read(data, payload)


def _words(frame: bytes) -> Iterator[bytes]:
    """The frame's strings of 32 bytes, also where several are joined."""
    items = []
    with suppress(ValueError, TypeError, msgpack.UnpackException):
        items.append(msgpack.unpackb(frame[HEADER_SIZE:]))
    while items:
        item = items.pop()
        if isinstance(item, list):
            items += item
        elif isinstance(item, bytes) and len(item) % ID_SIZE == 0:
            yield from split_ids(item)
