"""The bodies of undelivered payloads: in memory by id, and in the store in packs."""

from collections.abc import Sequence

import attrs

from qofab._base.ids import as_array, ids_of
from qofab._base.limits import MAX_ITEMS, PIECE_BYTES
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._kernel.wire import one_piece
from qofab.bcch._register import Register


@attrs.frozen
class _Pack:
    bodies: tuple[bytes, ...]


class Pool:
    def __init__(self, journal: Journal, register: Register) -> None:
        self._journal = journal
        self._register = register
        self._packs: dict[bytes, list[bytes]] = {}
        self._next_pack = 0
        self.bodies: dict[bytes, bytes] = {}
        self.size = 0

    def load(self, wanted: set[bytes]) -> None:
        for key, pack in self._journal.scan(keys.PACK, _Pack):
            ids = self._packs[key] = ids_of(pack.bodies)
            found = zip(ids, pack.bodies, strict=True)
            self._hold({id: body for id, body in found if id in wanted and id not in self.bodies})
            self._next_pack = int.from_bytes(key.removeprefix(keys.PACK)) + 1
        self._drop_empty_packs()

    def add(self, new: dict[bytes, bytes]) -> None:
        """Hold and store bodies that are not held yet."""
        ids, bodies, size = list(new), tuple(new.values()), self._hold(new)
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

    def remove(self, ids: Sequence[bytes]) -> None:
        self.size -= sum(map(len, map(self.bodies.pop, ids)))
        self._drop_empty_packs()

    def _hold(self, new: dict[bytes, bytes]) -> int:
        """Keep these bodies in memory, and return the sum of their sizes."""
        register, sizes = self._register, list(map(len, new.values()))
        numbers = register.add(list(new))
        register.held[numbers], register.sizes[numbers] = True, as_array(sizes)
        self.bodies.update(new)
        self.size += (size := sum(sizes))
        return size

    def _drop_empty_packs(self) -> None:
        held = self.bodies.keys()
        for key in [
            key for key, ids in self._packs.items() if ids[-1] not in held and held.isdisjoint(ids)
        ]:
            del self._packs[key]
            self._journal.delete(key)
