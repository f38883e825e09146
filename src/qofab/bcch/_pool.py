"""The bodies of undelivered payloads: in memory by id, and in the store in packs."""

from collections.abc import Iterable, Sequence
from itertools import repeat

import attrs

from qofab._base.ids import ids_of
from qofab._base.limits import MAX_ITEMS, PIECE_BYTES
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._kernel.wire import one_piece


@attrs.frozen
class _Pack:
    bodies: tuple[bytes, ...]


class Pool:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._packs: dict[bytes, list[bytes]] = {}
        self._next_pack = 0
        self.bodies: dict[bytes, bytes] = {}
        self.size = 0

    def load(self, wanted: set[bytes]) -> None:
        for key, pack in self._journal.scan(keys.PACK, _Pack):
            ids = self._packs[key] = ids_of(pack.bodies)
            self.bodies.update(
                (id, body) for id, body in zip(ids, pack.bodies, strict=True) if id in wanted
            )
            self._next_pack = int.from_bytes(key.removeprefix(keys.PACK)) + 1
        self.size = sum(map(len, self.bodies.values()))
        self._drop_empty_packs()

    def add(self, new: dict[bytes, bytes]) -> None:
        """Hold and store bodies that are not held yet."""
        ids, bodies = list(new), tuple(new.values())
        size = sum(map(len, bodies))
        self.bodies.update(new)
        self.size += size
        start = 0
        while start < len(ids):
            pack = bodies[start : start + MAX_ITEMS]
            if size > PIECE_BYTES:
                pack = tuple(one_piece(pack, len))
            key = numbered(keys.PACK, self._next_pack)
            self._journal.put(key, _Pack(pack))
            self._packs[key] = ids[start : start + len(pack)]
            self._next_pack += 1
            start += len(pack)

    def sizes(self, ids: Iterable[bytes]) -> list[int]:
        """Of the bodies, with 0 for one that is not held."""
        return list(map(len, map(self.bodies.get, ids, repeat(b""))))

    def remove(self, ids: Sequence[bytes]) -> None:
        self.size -= sum(map(len, map(self.bodies.pop, ids)))
        self._drop_empty_packs()

    def _drop_empty_packs(self) -> None:
        held = self.bodies.keys()
        for key in [
            key for key, ids in self._packs.items() if ids[-1] not in held and held.isdisjoint(ids)
        ]:
            del self._packs[key]
            self._journal.delete(key)
