"""Fetching one snapshot, and the outlines and marks of its window, from the peers that hold it.

All come from the last to the first, since each item's hash covers the one before it. So every
answer is checked alone against what a quorum signed, and goes straight to the store.

Each question goes to the peer that has taken the least time so far. So the peers share the time,
not the items: however a faulty one lies, stalls or sends crumbs, it wastes only its own share.
"""

from collections import defaultdict

from qofab._ledger.lineage import closing_of
from qofab._ledger.outline import outline_key
from qofab._sync.census import Census
from qofab._sync.messages import (
    NO_PIECES,
    MarksAnswer,
    Outlines,
    SnapshotPiece,
    WantMarks,
    WantOutlines,
    WantPiece,
)
from qofab._sync.offers import Lead
from qofab._sync.port import Port
from qofab._sync.shelf import piece_key
from qofab.sealing._once import MarksLink, take_marks

_TICKS_TO_ANSWER = 4
_LONGEST_WAIT = 64
_COST_OF_A_MISS = 8
"""A wait in vain counts so many times, so that a dead peer gets less than a share."""


class Download:
    def __init__(self, port: Port, census: Census, lead: Lead, serial: int) -> None:
        self._port = port
        self._census = census
        self.lead = lead
        self.manifest = manifest = lead.manifest
        self.serial = serial
        self._pieces_left, self._piece_digest = manifest.pieces, manifest.digest
        self._next_outline = manifest.height
        self._outline_digest: bytes | None = None
        """None if the node has the snapshot's height already, and so needs no outlines."""
        if manifest.height > port.entered_at:
            last = lead.closings or [closing_of(port.journal, manifest.epoch - 1)]
            self._outline_digest = last[-1].header.digest
        self._marks = self._first_marks()
        self._least_wait = _TICKS_TO_ANSWER * port.settings.resend_interval
        self._patience = defaultdict[int, float](lambda: self._least_wait)
        self._spent = defaultdict[int, float](float)
        self._first_asked: dict[int, float] = {}
        """When each peer was first asked for the next item."""
        self._awaited: tuple[int, float] | None = None
        """The peer that was asked last, and when."""
        self.misses = 0
        """Questions in a row that got no true answer in time."""

    @property
    def is_done(self) -> bool:
        return not (self._pieces_left or self._outlines_left or self._marks)

    @property
    def progress(self) -> tuple[int, int]:
        """Pieces and outlines: how many have come, and how many there are."""
        total = self.manifest.pieces + self.manifest.height - self._next_outline
        total += self._outlines_left
        return total - self._pieces_left - self._outlines_left, total

    def pursue(self) -> None:
        now = self._port.timers.now
        if self._awaited:
            peer, since = self._awaited
            if now - since < self._patience[peer]:
                return
            self._spent[peer] += _COST_OF_A_MISS * (now - since)
            self._set_patience(peer, 2 * self._patience[peer])
            self._awaited, self.misses = None, self.misses + 1
        if holders := self._census.holders(self.manifest):
            live = self._census.live()
            peer = min(holders, key=lambda each: (each not in live, self._spent[each]))
            self._awaited = peer, now
            self._first_asked.setdefault(peer, now)
            self._port.send((peer,), self._question())

    def on_piece(self, peer: int, answer: SnapshotPiece) -> None:
        is_wanted = peer in self._first_asked and answer.index == self._pieces_left - 1
        if is_wanted and answer.piece.digest == self._piece_digest:
            self._port.journal.put(piece_key(self.serial, answer.index), answer.piece)
            self._pieces_left, self._piece_digest = answer.index, answer.piece.before
            self._marks = self._first_marks()
            self._answered(peer)

    def on_outlines(self, peer: int, answer: Outlines) -> None:
        if self._pieces_left or peer not in self._first_asked:
            return
        first = self._next_outline
        for outline in answer.outlines[: self._outlines_left] if answer.height == first else ():
            if outline.digest(self._next_outline) != self._outline_digest:
                break
            self._port.journal.put(outline_key(self._next_outline), outline)
            self._next_outline, self._outline_digest = self._next_outline - 1, outline.before
        if self._next_outline < first:
            self._answered(peer)

    def on_marks(self, peer: int, answer: MarksAnswer) -> None:
        if (wanted := self._marks) and peer in self._first_asked and answer.height == wanted.height:
            lowest = self.manifest.window[0]
            self._marks = take_marks(self._port.journal, wanted, answer.records, lowest)
            if self._marks != wanted:
                self._answered(peer)

    def _first_marks(self) -> MarksLink | None:
        if self._pieces_left or not self._outline_digest or self._piece_digest == NO_PIECES:
            return None
        return MarksLink(self.manifest.height, self._piece_digest)

    @property
    def _outlines_left(self) -> int:
        return self._next_outline + 1 - self.manifest.lowest_outline if self._outline_digest else 0

    def _question(self) -> WantPiece | WantOutlines | WantMarks:
        if self._pieces_left:
            return WantPiece(self.manifest.statement.digest, self._pieces_left - 1)
        if self._marks:
            return WantMarks(self._marks.height, self.manifest.window[0])
        return WantOutlines(self._next_outline, self.manifest.lowest_outline)

    def _answered(self, peer: int) -> None:
        """A late answer counts too, and shows how slow the link is."""
        now = self._port.timers.now
        if self._awaited:
            awaited, since = self._awaited
            self._spent[awaited] += now - since + 1e-3  # The clock may be coarse.
        self._set_patience(peer, 2 * (now - self._first_asked[peer]))
        self._first_asked, self._awaited, self.misses = {}, None, 0

    def _set_patience(self, peer: int, seconds: float) -> None:
        self._patience[peer] = min(max(seconds, self._least_wait), _LONGEST_WAIT * self._least_wait)
