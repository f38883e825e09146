"""A delivery without its payloads: what a node keeps of one that is pruned but remembered."""

import attrs

from qofab._base.codec import Digest
from qofab._base.ids import ids_of
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._ledger.sequencer import GENESIS
from qofab._proofs.header import next_digest
from qofab.errors import PrunedError
from qofab.events import Deliver


@attrs.frozen
class Outline:
    """All that the delivery's digest covers. Whoever trusts that digest can trust `before` too."""

    before: Digest
    ids: bytes
    set_ends: tuple[int, ...]

    @classmethod
    def of(cls, before: bytes, delivery: Deliver) -> "Outline":
        return cls(before, b"".join(ids_of(delivery.payloads)), delivery.set_ends)

    def size(self) -> int:
        return 64 + len(self.ids) + 3 * len(self.set_ends)

    def digest(self, height: int) -> bytes:
        return next_digest(self.before, height, self.ids, self.set_ends)


def outline_key(height: int) -> bytes:
    return keys.numbered(keys.OUTLINE, height)


def digest_before(journal: Journal, height: int) -> bytes:
    """The digest that the delivery at `height` builds on. The last pruned one keeps its outline."""
    if height < (floor := journal.floor):
        raise PrunedError.at(height, floor)
    if height > floor:
        return journal.delivery(height - 1).digest
    if height == 1:
        return GENESIS
    return journal.require(outline_key(height - 1), Outline).digest(height - 1)


def outline_at(journal: Journal, height: int) -> Outline:
    if height < journal.floor:
        return journal.require(outline_key(height), Outline)
    return Outline.of(digest_before(journal, height), journal.delivery(height))
