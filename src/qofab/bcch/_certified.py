"""The ids that have turned up in certified batches."""

from collections.abc import Iterable

from qofab._kernel import keys
from qofab._kernel.journal import Journal


class CertifiedIds:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.undelivered: dict[bytes, None] = {}
        """In the order in which they turned up."""
        self.count = 0
        """Of all, delivered or not."""

    def load(self, undelivered: Iterable[bytes]) -> None:
        self.undelivered = dict.fromkeys(undelivered)
        self.count = self._journal.get(keys.CERTIFIED, int) or 0

    def add(self, new: dict[bytes, None]) -> None:
        self.undelivered.update(new)
        self.count += len(new)
        self._journal.put(keys.CERTIFIED, self.count)

    def remove(self, delivered: Iterable[bytes]) -> None:
        undelivered = self.undelivered
        for id in delivered:
            del undelivered[id]
