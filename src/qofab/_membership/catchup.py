"""Fetches the blocks of a closed epoch from any one peer, and trusts none.

The closing certificate gives the digest and the trail after the epoch's last block. Each is a hash
of the one before, so the node first walks down to its own height, learning the pair after each
block. Then it fetches the blocks upwards, and stores each one that fits its pair.
"""

from collections.abc import Iterable
from typing import NamedTuple

from qofab._base.ids import ids_of
from qofab._base.limits import BLOCKS_A_PIECE, MARKS
from qofab._kernel.links import Backoff
from qofab._kernel.timers import Timer
from qofab._kernel.wire import one_piece
from qofab._ledger import lineage
from qofab._ledger.chain import block_height
from qofab._membership.archive import (
    Contents,
    Openings,
    Steps,
    WantBlocks,
    WantSteps,
    work_of,
)
from qofab._membership.backlog import Backlog
from qofab._membership.news import News
from qofab._membership.place import Place
from qofab._membership.post import Post, Service
from qofab._proofs.header import next_digest
from qofab._sync.pace import Pace
from qofab._sync.retention import Retention
from qofab.cluster import Cluster
from qofab.events import Deliver


class _Mark(NamedTuple):
    """The two hashes after a block."""

    digest: bytes
    trail: bytes


class CatchUp(Service):
    """Enters each closed epoch's successor, once the store has all its blocks."""

    messages = (Steps, Contents, Openings)

    def __init__(
        self, post: Post, place: Place, news: News, backlog: Backlog, retention: Retention
    ) -> None:
        super().__init__(post, place)
        self._news = news
        self._backlog = backlog
        self._retention = retention
        self._fetch: _Fetch | None = None
        self._rests: dict[int, Backoff] = {}
        """They outlast an epoch, or a silent peer would cost a wait in each."""

    def receive(self, link: int, answer: Steps | Contents | Openings) -> None:
        if self._fetch and self._is_behind:
            self._fetch.receive(link, answer)

    def enter_epochs(self) -> None:
        place, pace, rests = self._place, self._retention.pace, self._rests
        while self._is_behind and place.span:
            self._fetch = self._fetch or _Fetch(self._post, place, place.span.cluster, pace, rests)
            if not self._fetch.done:
                return
            closing, self._fetch = self._fetch.closing, None
            if closing.next_cluster(place.span.cluster).remember_epochs is not None:
                self._backlog.drop_delivered()
            place.enter(closing)
        self._fetch = None

    def advance(self) -> None:
        if self._fetch and self._is_behind:
            claims, entered = self._news.claims.items(), self._place.entered
            ahead = [link for link, claim in claims if claim.entered > entered]
            linked = filter(self._post.linked.__contains__, ahead)
            self._fetch.pursue(filter(self._retention.may_serve, linked))

    @property
    def _is_behind(self) -> bool:
        return self._place.lacks_blocks and not self._retention.is_installing


class _Fetch:
    """The rest of the entered epoch."""

    def __init__(
        self, post: Post, place: Place, cluster: Cluster, pace: Pace, rests: dict[int, Backoff]
    ) -> None:
        self._post = post
        self._pace = pace
        journal, self._chain = place.journal, place.chain
        closing = lineage.closing_of(journal, cluster.epoch)
        self._cluster = cluster
        self.closing, last = closing, closing.header
        self._ledger = place.ledger()
        self._opened = block_height(journal)
        self._trail = self._chain.trail(self._opened)
        self._marks = {last.height: _Mark(last.digest, last.next_trail)}
        """Of the lowest `MARKS` heights, and of a few above from which to walk down again."""
        self._early: Openings | None = None
        self._asking = _Asking(post, rests)

    @property
    def done(self) -> bool:
        return self._opened >= self.closing.header.height

    def pursue(self, sources: Iterable[int]) -> None:
        if (link := self._asking.next_source(sources)) is None:
            return
        low = self._opened + 1
        if low in self._marks:
            top = self.closing.header.height
            self._post.send([link], WantBlocks(self._ledger.height + 1, low, top))
        else:
            self._post.send([link], WantSteps(min(self._marks), low))

    def receive(self, link: int, answer: Steps | Contents | Openings) -> None:
        """An answer proves itself, so it counts whoever sends it, and however late."""
        before = self._opened, min(self._marks, default=0)
        if isinstance(answer, Steps):
            self._walk_down(answer)
        elif isinstance(answer, Contents):
            self._deliver(answer)
            if self._early:
                self._open(self._early)
        else:
            self._open(answer)
            self._early = answer if link == self._asking.link else self._early
        if before != (self._opened, min(self._marks, default=0)):
            self._early = None
            self._asking.answered(link)

    def _walk_down(self, answer: Steps) -> None:
        """A faulty peer that sends one step at a time must not make good answers useless."""
        if not self._marks or (height := min(self._marks)) > answer.top:
            return
        turns = [turn for turn in reversed(answer.turns) if turn.height <= height]
        steps = answer.steps[answer.top - height : BLOCKS_A_PIECE]
        for step in steps[: height - self._opened - 1]:
            digest, trail = self._marks[height]
            if next_digest(step.previous, height, step.ids, step.set_ends) != digest:
                return
            # A trail that stays as it is must be proven too, by the turn that made it.
            if trail != self._trail:
                if not turns or turns[-1].trail != trail:
                    return
                trail = turns.pop().previous if turns[-1].height == height else trail
            height -= 1
            self._pace.walked(len(step.ids))
            self._marks[height] = _Mark(step.previous, trail)
            if (far := height + MARKS) % MARKS and far != self.closing.header.height:
                self._marks.pop(far, None)

    def _deliver(self, answer: Contents) -> None:
        for height, content in enumerate(answer.contents, answer.start):
            if height != self._ledger.height + 1 or height not in self._marks:
                continue
            ids = tuple(ids_of(content.payloads))
            digest = next_digest(self._ledger.digest, height, b"".join(ids), content.set_ends)
            if digest != self._marks[height].digest:
                return
            delivery = Deliver(height, content.payloads, content.set_ends, digest)
            self._chain.append_fetched_delivery(delivery, ids)
            self._ledger = self._chain.ledger()
            self._post.effects.append(delivery)

    def _open(self, answer: Openings) -> None:
        outcomes = one_piece(answer.outcomes[:BLOCKS_A_PIECE], work_of)
        for height, outcome in enumerate(outcomes, answer.start):
            if height != self._opened + 1 or height > self._ledger.height:
                continue
            if not (mark := self._marks.get(height)):
                return
            if not (block := self._chain.append_fetched_block(self._cluster, outcome, mark.trail)):
                return
            del self._marks[height]
            self._opened, self._trail = height, mark.trail
            self._post.effects.append(block)
            payloads = block.delivery.payloads
            size = sum(map(len, payloads)) + 32 * len(payloads)
            self._pace.fetched(size, ends_epoch=not payloads)


class _Asking:
    """One question at a time, to each source in turn. One that does not answer in time rests."""

    def __init__(self, post: Post, rests: dict[int, Backoff]) -> None:
        self._post = post
        self._timer = Timer(post.timers, "blocks")
        self._timer.stop()
        self._patience = 2 * post.tick
        self._rests = rests
        self._last = -1
        self.link: int | None = None

    def next_source(self, sources: Iterable[int]) -> int | None:
        """Whom to ask now, if anyone."""
        tick = self._post.tick
        if self._timer.running:
            return None
        if self.link is not None:
            self._rests.setdefault(self.link, Backoff(self._post.timers, 16 * tick, 256 * tick))
            self._rests[self.link].fail()
        in_turn = sorted(sources, key=lambda link: (link <= self._last, link))
        rested = [link for link in in_turn if link not in self._rests or self._rests[link].over]
        if in_turn and not rested and self.link is not None:  # The links may be slow.
            self._patience = min(2 * self._patience, 64 * tick)
        self.link = next(iter(rested or in_turn), None)
        if self.link is not None:
            self._last = self.link
            self._timer.start(self._patience)
        return self.link

    def answered(self, link: int) -> None:
        self._rests.pop(link, None)
        self.link = None
        self._timer.stop()
