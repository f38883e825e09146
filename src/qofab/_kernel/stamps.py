"""Stamps, by which peers can show a node that its store has lost votes. See `_peers.probation`.

A node's stamp is the epoch of its last vote and a count that moves with its votes. Every frame
carries it, so whoever has heard a vote has a stamp at least as late. A MAC under the node's secret
keeps peers from inventing one. Only the node itself ever checks that.
"""

from hashlib import blake2b

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.wire import NO_STAMP
from qofab.cluster import NodeKey

_PLACE = 10
"""Four bytes of epoch and six of count come first, so a later stamp compares as greater."""
_ENTRY = 32 + len(NO_STAMP)


class Stamps:
    """The latest stamp of this node and of each peer, by public key, in one record."""

    def __init__(self, journal: Journal, chain: bytes, key: NodeKey) -> None:
        self._journal = journal
        self._chain, self._secret, self._me = chain, key.derive("stamps"), key.public_key
        stored = journal.get(keys.STAMPS, bytes) or b""
        entries = (stored[at : at + _ENTRY] for at in range(0, len(stored), _ENTRY))
        self.latest = {entry[:32]: entry[32:] for entry in entries}
        self.own = self.latest.get(self._me, NO_STAMP)
        self._has_moved = self._has_heard = False

    def move(self, epoch: int) -> None:
        """This node casts a vote. All the votes of one write share a stamp."""
        if not (self._has_moved and epoch == epoch_of(self.own)):
            count = int.from_bytes(self.own[4:_PLACE]) + 1
            self.own = self.latest[self._me] = self._stamp(epoch.to_bytes(4) + count.to_bytes(6))
            self._has_moved = True

    def hear(self, peer: bytes, stamp: bytes) -> None:
        if stamp > self.latest.get(peer, NO_STAMP):
            self.latest[peer], self._has_heard = stamp, True

    def is_lost(self, stamp: bytes) -> bool:
        """Whether this key made the stamp, and later than the last one in the store."""
        return stamp > self.own and stamp == self._stamp(stamp[:_PLACE])

    def save(self) -> None:
        """A peer's stamp needs no write of its own: it goes with whatever its votes lead to."""
        if self._has_moved or (self._has_heard and self._journal.unwritten):
            self._journal.put(keys.STAMPS, b"".join(map(b"".join, self.latest.items())))
            self._has_moved = self._has_heard = False

    def _stamp(self, place: bytes) -> bytes:
        size = len(NO_STAMP) - _PLACE
        return place + blake2b(self._chain + place, key=self._secret, digest_size=size).digest()


def epoch_of(stamp: bytes) -> int:
    return int.from_bytes(stamp[:4])
