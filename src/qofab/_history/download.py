"""Fetching one snapshot, and the outlines of its window, from the peers that hold it.

Both come from the last to the first, since each item's hash covers the one before it. So every
answer is checked alone against what a quorum signed, and goes straight to the store. Each question
goes to the peer that was quickest last time, so one that lies or stalls soon loses its turn.
"""

from qofab._chain.outline import outline_key
from qofab._history.census import Census
from qofab._history.messages import Manifest, Outlines, SnapshotPiece, WantOutlines, WantPiece
from qofab._history.port import Port
from qofab._history.shelf import piece_key

_TICKS_TO_ANSWER = 4
_LONGEST_WAIT = 64
_MISSES_TO_GIVE_UP = 6


class Download:
    def __init__(
        self, port: Port, census: Census, manifest: Manifest, serial: int, digest: bytes | None
    ) -> None:
        """`digest` is that of the snapshot's height, or None if the node needs no outlines."""
        self._port = port
        self._census = census
        self.manifest = manifest
        self.serial = serial
        self._name = manifest.statement.digest
        self._pieces_left, self._piece_digest = manifest.pieces, manifest.digest
        self._next_outline, self._outline_digest = manifest.height, digest
        self._took: dict[int, float] = {}
        self._asked_at: dict[int, float] = {}
        """The peers that were asked for the next item."""
        self._awaited: int | None = None
        self._misses = 0
        self._usual = 0.0

    @property
    def is_done(self) -> bool:
        return not (self._pieces_left or self._outlines_left)

    @property
    def has_failed(self) -> bool:
        holders = self._census.holders(self._name)
        return not holders or self._misses >= _MISSES_TO_GIVE_UP + len(holders)

    @property
    def progress(self) -> tuple[int, int]:
        """Pieces and outlines: how many have come, and how many there are."""
        total = self.manifest.pieces + self.manifest.height - self._next_outline
        total += self._outlines_left
        return total - self._pieces_left - self._outlines_left, total

    def pursue(self) -> None:
        now = self._port.timers.now
        if self._awaited is not None and now - self._asked_at[self._awaited] >= self._patience():
            self._miss(self._awaited)
        if self._awaited is None and (holders := self._census.holders(self._name)):
            peer = self._awaited = min(holders, key=lambda each: self._took.get(each, 0))
            self._asked_at[peer] = now
            if self._pieces_left:
                self._port.send((peer,), WantPiece(self._name, self._pieces_left - 1))
            else:
                want = WantOutlines(self._next_outline, self.manifest.lowest_outline)
                self._port.send((peer,), want)

    def on_piece(self, peer: int, answer: SnapshotPiece) -> None:
        if (answer.snapshot, answer.index) == (self._name, self._pieces_left - 1):
            if is_true := answer.piece.digest == self._piece_digest:
                self._port.journal.put(piece_key(self.serial, answer.index), answer.piece)
                self._pieces_left, self._piece_digest = answer.index, answer.piece.before
            self._answered(peer, float(is_true))

    def on_outlines(self, peer: int, answer: Outlines) -> None:
        if self._pieces_left or peer not in self._asked_at or answer.height != self._next_outline:
            return
        size = 0
        for outline in answer.outlines[: self._outlines_left]:
            if outline.digest(self._next_outline) != self._outline_digest:
                break
            self._port.journal.put(outline_key(self._next_outline), outline)
            self._next_outline, self._outline_digest = self._next_outline - 1, outline.before
            size += len(outline.ids) + 1024
        self._answered(peer, min(size / 2**19, 1))

    @property
    def _outlines_left(self) -> int:
        return self._next_outline + 1 - self.manifest.lowest_outline if self._outline_digest else 0

    def _patience(self) -> float:
        least = _TICKS_TO_ANSWER * self._port.settings.resend_interval
        return float(min(max(least, 2 * self._usual) * 1.5**self._misses, _LONGEST_WAIT * least))

    def _answered(self, peer: int, share: float) -> None:
        """`share` is how much of a full answer it was, so that crumbs do not count as quick."""
        if not share:
            if peer == self._awaited:
                self._miss(peer)
            return
        if peer in self._asked_at:
            self._usual = self._port.timers.now - self._asked_at[peer]
            self._took[peer] = (self._usual + 1e-3) / share
        self._asked_at, self._awaited, self._misses = {}, None, 0

    def _miss(self, peer: int) -> None:
        self._took[peer] = max(self._took.values(), default=0) + self._patience()
        self._awaited, self._misses = None, self._misses + 1
