"""The reports of dropped payloads. They are stored, so that no crash can swallow one."""

from typing import cast

import attrs

from qofab._base.ids import split_ids
from qofab._epochs.place import Place
from qofab._epochs.post import Post, Service
from qofab._kernel import keys
from qofab._kernel.keys import numbered
from qofab.events import Dropped, Reason


@attrs.frozen
class _Report:
    generation: int
    reason: bytes
    ids: bytes


class Drops(Service):
    """Each start repeats the reports, until another cluster's rules are in force."""

    def __init__(self, post: Post, place: Place) -> None:
        super().__init__(post, place)
        self._generations: dict[bytes, int] = {}
        self._outdated: list[bytes] = []

    def load(self) -> None:
        for key, report in self._journal.scan(keys.DROPPED, _Report):
            self._generations[key] = report.generation
            reason = cast(Reason, report.reason.decode())
            self._post.effects.append(Dropped(tuple(split_ids(report.ids)), reason))

    def report(self, dropped: Dropped) -> None:
        last = next(reversed(self._generations), b"")
        key = numbered(keys.DROPPED, int.from_bytes(last[-8:]) + 1)
        generation = self._generations[key] = self._place.cluster.generation
        self._journal.put(key, _Report(generation, dropped.reason.encode(), b"".join(dropped.ids)))
        self._post.effects.append(dropped)

    def resend(self) -> bool:
        """An outdated report goes one tick later, so never in the call that makes or repeats it."""
        for key in self._outdated:
            del self._generations[key]
            self._journal.delete(key)
        now = self._place.cluster.generation
        self._outdated = [key for key, generation in self._generations.items() if generation < now]
        return bool(self._outdated)
