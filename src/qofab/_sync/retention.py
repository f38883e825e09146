"""The machine that bounds a node's history. It lives through all epochs.

- `keeper` stores the host's snapshots and trades signatures on them. One that a quorum has signed
  becomes the base, once the peers that are behind have had their time.
- `pruner` removes the epochs that lie before the base and that the host has released.
- A node whose peers have pruned its next block is stranded, unless one serves it at a good `pace`.
  When its host asks, `offers` finds a snapshot, `download` fetches it from the peers' `server`, and
  `install` skips to its height.

It sends nothing until a host saves or wants a snapshot, or a peer asks for what is pruned.
"""

from typing import Any

from qofab._kernel import keys
from qofab._kernel.timers import Timer
from qofab._ledger.chain import block_height
from qofab._ledger.lineage import closing_of, span_of
from qofab._sync import install
from qofab._sync.census import Census
from qofab._sync.download import Download
from qofab._sync.keeper import Keeper
from qofab._sync.messages import (
    Holdings,
    MarksAnswer,
    Outlines,
    SnapshotOffer,
    SnapshotPiece,
    WantMarks,
    WantOutlines,
    WantPiece,
    WantSnapshot,
)
from qofab._sync.offers import Offers
from qofab._sync.pace import Pace
from qofab._sync.port import Port
from qofab._sync.pruner import Pruner
from qofab._sync.server import Server
from qofab._sync.shelf import Kept, Shelf
from qofab.cluster import Cluster
from qofab.events import Fetched, FetchSnapshot, Prune, SaveSnapshot, Stranded

MESSAGES = (
    *(Holdings, WantSnapshot, SnapshotOffer, WantPiece, SnapshotPiece),
    *(WantOutlines, Outlines, WantMarks, MarksAnswer),
)
HISTORY_EVENTS = (SaveSnapshot, Prune, FetchSnapshot)

_STEP_PAUSE = 0.002
_MISSES_TO_FAIL = 3
_TICKS_A_DOUBLING, _MOST_DOUBLINGS = 8, 4


class Retention:
    def __init__(self, port: Port) -> None:
        self._port = port
        self.shelf = Shelf(port.journal)
        self._census = Census(port)
        self.keeper = Keeper(port, self.shelf, self._census)
        self._pruner = Pruner(port.journal, port.given)
        self._server = Server(port, self.shelf)
        self._offers = Offers(port, self._census)
        self._is_fetching = False
        """Whether the host wants a snapshot."""
        self._download: Download | None = None
        self._install = port.journal.get(keys.INSTALL, install.Install)
        self.stranded_below: int | None = None
        self._tick, self._step = Timer(port.timers, "holdings"), Timer(port.timers, "prune")
        self._may_prune = bool(self.shelf.serials)
        self._has_news = bool(self.shelf.serials)
        self.pace = Pace(port.settings.resend_interval)
        self._idle_ticks, self._tick_seconds = 0, 0.0

    def take(self, event: SaveSnapshot | Prune | FetchSnapshot) -> None:
        if isinstance(event, SaveSnapshot):
            self.keeper.save(event)
        elif isinstance(event, Prune):
            self._pruner.release(event.height)
        elif not self._is_fetching:
            self._is_fetching = True
            self._ask_now()
        self._may_prune = self._has_news = True

    def receive(self, peer: int, message: object) -> None:
        match message:
            case Holdings():
                self._census.hear(peer, message)
                if message.answer_wanted:
                    self.tell(peer)
                if self._census.floor() <= self._wanted < message.floor:
                    self._offers.ask(peer)  # Its offer may prove members that this node lacks.
            case WantSnapshot() | WantPiece() | WantOutlines() | WantMarks() if not self._install:
                self._server.serve(peer, message)
            case SnapshotOffer() if not self._install:
                self._offers.hear(peer, message)
            case SnapshotPiece() if self._download:
                self._download.on_piece(peer, message)
            case Outlines() if self._download:
                self._download.on_outlines(peer, message)
            case MarksAnswer() if self._download:
                self._download.on_marks(peer, message)
        self._has_news = True

    def tell(self, peer: int) -> None:
        self._port.send((peer,), self._holdings(answer_wanted=False))

    def may_serve(self, peer: int) -> bool:
        """False if the peer says that it has pruned this node's next block."""
        floor = self._census.floor_of(peer)
        return floor == 1 or floor <= self._wanted

    @property
    def is_installing(self) -> bool:
        return self._install is not None

    @property
    def proven(self) -> tuple[Cluster, ...]:
        """Clusters that only offers have proved. The node must reach their members too."""
        return self._census.proven

    def statistics(self) -> dict[str, Any]:
        return {
            "floor": self._port.journal.floor,
            "snapshot_height": self.shelf.base_height,
            "stranded": self.stranded_below is not None,
            "fetching": self._progress(),
            "diverged_at": self.keeper.diverged_at,
        }

    def _progress(self) -> float | None:
        if self._install:
            return 1.0
        if self._download:
            done, total = self._download.progress
            return done / max(total, 1)
        return 0.0 if self._is_fetching else None

    def advance(self) -> None:
        if self._tick.expired:
            self._on_tick()
        if self._install:
            self._go_on_installing(self._install)
            return
        if self.keeper.sign():
            self._ask_now()
            self._has_news = True
        if self._has_news:
            self._has_news = False
            self.keeper.count_votes()
            self._may_prune |= self.keeper.move_base()
            self._look_ahead()
            if self._is_fetching:
                self._fetch()
            if not self._tick.running and (self._is_curious() or self._server.is_busy):
                self._start_tick()
        if self._may_prune and not self._step.running and not self._install:
            self._prune()

    def _holdings(self, *, answer_wanted: bool) -> Holdings:
        journal, held = self._port.journal, tuple(kept.held for kept in self.shelf)
        base = self.shelf.base_height
        return Holdings(max(block_height(journal), base), journal.floor, base, held, answer_wanted)

    # Asking the peers, once a tick while there is a reason.

    @property
    def _wanted(self) -> int:
        return block_height(self._port.journal) + 1

    def _is_below_the_floor(self) -> bool:
        return self._wanted < self._census.floor()

    def _is_curious(self) -> bool:
        return bool(self.shelf.newer) or self._is_fetching or self._is_below_the_floor()

    def _ask_now(self) -> None:
        self._census.ask(self._holdings(answer_wanted=True))
        self._idle_ticks = 0
        self._start_tick()

    def _start_tick(self) -> None:
        is_quick = self._is_fetching or self._server.is_busy
        doublings = 0 if is_quick else min(self._idle_ticks // _TICKS_A_DOUBLING, _MOST_DOUBLINGS)
        self._tick_seconds = self._port.settings.resend_interval * 2**doublings
        self._tick.start(self._tick_seconds)

    def _on_tick(self) -> None:
        self._tick.stop()
        self._has_news = True
        self._server.tick()
        if self._is_fetching:
            self._offers.tick()
        if self._is_below_the_floor():
            self.pace.wait(self._tick_seconds, self._census.height())
        if self._is_curious():
            self._idle_ticks += 1
            self._census.ask(self._holdings(answer_wanted=True))
        else:
            self._idle_ticks = 0

    def _look_ahead(self) -> None:
        """One peer that keeps everything is enough to go on, if it does serve."""
        wanted, floor = self._wanted, self._census.floor()
        hope = any(not each or each.floor <= wanted for each in self._census.live().values())
        if floor <= wanted:
            self.pace.reset()
        hope |= self.pace.has_begun  # On a narrow link, blocks hold up that peer's answers.
        if floor <= wanted or (hope and self.pace.is_enough(floor)):
            self._strand(None)
        else:
            self._strand(floor)

    def _strand(self, floor: int | None) -> None:
        if floor != self.stranded_below:
            self.stranded_below = floor
            self._port.emit(Stranded(floor))

    # Joining.

    def _fetch(self) -> None:
        if self.shelf.base and not self._is_below_the_floor():
            self._fetched()
            return
        self._offers.ask_all()
        download = self._download
        if not (download and (download.is_done or self._census.is_available(download.manifest))):
            self._choose(download)
        if self._download and self._download.is_done:
            self._adopt(self._download)
        elif self._download:
            self._download.pursue()

    def _choose(self, download: Download | None) -> None:
        """The snapshot in hand may be held by faulty peers alone, so a better one replaces it."""
        if download and download.misses >= _MISSES_TO_FAIL:
            self._offers.failed(download.lead)
            download.misses = 0
        above = self._wanted - 1 if self._is_below_the_floor() else 0
        if not (lead := self._offers.choose(above, download.manifest if download else None)):
            return
        if download and download.manifest == lead.manifest:
            download.lead = lead
            return
        if download:
            self._offers.failed(download.lead)
        self._download = Download(self._port, self._census, lead, self.shelf.new_serial())
        self._may_prune = True

    def _adopt(self, download: Download) -> None:
        port, lead, manifest = self._port, download.lead, download.manifest
        self._download = None
        if manifest.height > port.entered_at:
            self._install = install.begin(port, lead)
        self._step.start(_STEP_PAUSE)  # Floors move only after this call's deliveries are stored.
        if manifest.height > self.shelf.base_height:
            kept = Kept(download.serial, manifest, None, lead.certificate)
            # This node may have signed another state for that height.
            if all(each.height < manifest.height for each in self.shelf):
                signers = span_of(port.journal, port.given, manifest.epoch).cluster
                kept = self.keeper.signed(kept, signers)
            self.shelf.move_base(kept)
        if not self._install:
            self._fetched()

    def _go_on_installing(self, plan: install.Install) -> None:
        port, manifest = self._port, plan.manifest
        self._strand(manifest.height + 1)
        if self._step.running:
            return
        self._step.start(_STEP_PAUSE)
        self._install = install.step(port.journal, plan)
        if not self._install:
            self._strand(None)
            port.enter(closing_of(port.journal, manifest.epoch - 1), manifest.window)
            self._fetched()

    def _fetched(self) -> None:
        self._offers, self._download = Offers(self._port, self._census), None
        self._is_fetching, self._may_prune = False, True
        self._port.emit(Fetched(self.shelf.base_height))

    def _prune(self) -> None:
        users = (*self.shelf, self.shelf.unsigned, self.keeper.draft, self._download)
        base = self.shelf.base.manifest if self.shelf.base else None
        self._may_prune = self._pruner.step(base, [each.serial for each in users if each])
        if self._may_prune:
            self._step.start(_STEP_PAUSE)
