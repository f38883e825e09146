"""The reports of dropped payloads. They are stored, so that no crash can swallow one."""

from collections.abc import Iterable
from typing import cast

import attrs

from qofab._base.ids import split_ids
from qofab._kernel import keys
from qofab._kernel.keys import numbered
from qofab._membership.place import Place
from qofab._membership.post import Post, Service
from qofab.events import Dropped, Listed, Reason


@attrs.frozen
class _Report:
    generation: int
    reason: bytes
    ids: bytes


class Drops(Service):
    """Each start repeats the reports, until the payload is listed again or the cluster changes."""

    def __init__(self, post: Post, place: Place) -> None:
        super().__init__(post, place)
        self._generations: dict[bytes, int] = {}
        self._outdated: list[bytes] = []
        self._keys: dict[bytes, bytes] = {}
        """For each id, the key of its report."""

    def load(self) -> None:
        for key, report in self._journal.scan(keys.DROPPED, _Report):
            self._generations[key] = report.generation
            ids, reason = tuple(split_ids(report.ids)), cast(Reason, report.reason.decode())
            self._keys |= dict.fromkeys(ids, key)
            self._post.effects.append(Dropped(ids, reason))

    def report(self, dropped: Dropped) -> None:
        self._revoke(dropped.ids)
        last = next(reversed(self._generations), b"")
        key = numbered(keys.DROPPED, int.from_bytes(last[-8:]) + 1)
        generation = self._generations[key] = self._place.cluster.generation
        self._journal.put(key, _Report(generation, dropped.reason.encode(), b"".join(dropped.ids)))
        self._keys |= dict.fromkeys(dropped.ids, key)
        self._post.effects.append(dropped)

    def notice(self, effects: Iterable[object]) -> None:
        """See the machines' effects before their write, so that the same write mends the report."""
        for effect in effects if self._keys else ():
            if isinstance(effect, Listed):
                self._revoke(effect.ids)

    def resend(self) -> bool:
        """An outdated report goes one tick later, so never in the call that makes or repeats it."""
        for key in self._outdated:
            del self._generations[key]
            self._journal.delete(key)
        if self._outdated:
            self._keys = {id: key for id, key in self._keys.items() if key in self._generations}
        now = self._place.cluster.generation
        self._outdated = [key for key, generation in self._generations.items() if generation < now]
        return bool(self._outdated)

    def _revoke(self, ids: Iterable[bytes]) -> None:
        for key in sorted({self._keys.pop(id) for id in ids if id in self._keys}):
            report = self._journal.require(key, _Report)
            left = b"".join(id for id in split_ids(report.ids) if self._keys.get(id) == key)
            if left:
                self._journal.put(key, attrs.evolve(report, ids=left))
            else:
                self._journal.delete(key)
