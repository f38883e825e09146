"""The ids that have turned up in certified batches."""

from qofab._kernel.journal import Journal

_KEY = b"s/certified"


class CertifiedIds:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.undelivered: dict[bytes, None] = {}
        """In the order in which they turned up."""
        self.count = 0
        """Of all, delivered or not."""

    def load_count(self) -> None:
        self.count = self._journal.get(_KEY, int) or 0

    def add(self, new: dict[bytes, None]) -> None:
        self.undelivered.update(new)
        self.count += len(new)
        self._journal.put(_KEY, self.count)
