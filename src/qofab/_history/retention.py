"""The machine that bounds a node's history. It lives through all epochs.

- `keeper` stores the host's snapshots and trades signatures on them. One that a quorum has signed
  becomes the base, once the peers that are behind have had their time.
- `pruner` removes the epochs that lie before the base and that the host has released.
- A node whose peers have pruned its next block is stranded. When its host asks, `offers` finds a
  snapshot, `download` fetches it from the peers' `server`, and `install` skips to its height.

It sends nothing until a host saves or wants a snapshot, or a peer asks for what is pruned.
"""

from typing import Any

from qofab._chain.blocks import block_height
from qofab._chain.lineage import closing_of, span_of
from qofab._history import install
from qofab._history.census import Census
from qofab._history.download import Download
from qofab._history.keeper import Keeper
from qofab._history.messages import (
    Holdings,
    Outlines,
    SnapshotOffer,
    SnapshotPiece,
    WantOutlines,
    WantPiece,
    WantSnapshot,
)
from qofab._history.offers import Lead, Offers
from qofab._history.port import Port
from qofab._history.pruner import Pruner
from qofab._history.server import Server
from qofab._history.shelf import Kept, Shelf
from qofab._kernel import keys
from qofab._kernel.timers import Timer
from qofab.events import Fetched, FetchSnapshot, Prune, SaveSnapshot, Stranded

MESSAGES = (Holdings, WantSnapshot, SnapshotOffer, WantPiece, SnapshotPiece, WantOutlines, Outlines)
HISTORY_EVENTS = (SaveSnapshot, Prune, FetchSnapshot)

_STEP_PAUSE = 0.002
_TICKS_TO_STRAND = 20
_TICKS_A_DOUBLING, _MOST_DOUBLINGS = 8, 4


class Retention:
    def __init__(self, port: Port) -> None:
        self._port = port
        self.shelf = Shelf(port.journal)
        self._census = Census(port)
        self.keeper = Keeper(port, self.shelf, self._census)
        self._pruner = Pruner(port.journal, port.given)
        self._server = Server(port, self.shelf)
        self._offers: Offers | None = None
        """Set while the host wants a snapshot."""
        self._lead: Lead | None = None
        self.download: Download | None = None
        self._install = port.journal.get(keys.INSTALL, install.Install)
        self.stranded_below: int | None = None
        self._tick, self._step = Timer(port.timers, "holdings"), Timer(port.timers, "prune")
        self._may_prune = bool(self.shelf.serials)
        self._has_news = bool(self.shelf.serials)
        self._still_ticks = self._idle_ticks = self._height = 0

    def take(self, event: SaveSnapshot | Prune | FetchSnapshot) -> None:
        if isinstance(event, SaveSnapshot):
            self.keeper.save(event)
        elif isinstance(event, Prune):
            self._pruner.release(event.height)
        elif self._offers is None:
            self._offers = Offers(self._port, self._census)
            self._ask_now()
        self._may_prune = self._has_news = True

    def receive(self, peer: int, message: object) -> None:
        match message:
            case Holdings():
                self._census.hear(peer, message)
                if message.answer_wanted:
                    self.tell(peer)
            case WantSnapshot() | WantPiece() | WantOutlines() if not self._install:
                self._server.serve(peer, message)
            case SnapshotOffer() if self._offers and not self._install:
                self._offers.hear(peer, message)
            case SnapshotPiece() if self.download:
                self.download.on_piece(peer, message)
            case Outlines() if self.download:
                self.download.on_outlines(peer, message)
        self._has_news = True

    def tell(self, peer: int) -> None:
        self._port.send((peer,), self._holdings(answer_wanted=False))

    @property
    def is_installing(self) -> bool:
        return self._install is not None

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
        if self.download:
            done, total = self.download.progress
            return done / max(total, 1)
        return 0.0 if self._offers else None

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
            if self._offers:
                self._fetch(self._offers)
            if not self._tick.running and (self._is_curious() or self._server.is_busy):
                self._start_tick()
        if self._may_prune and not self._step.running and not self._install:
            self._prune()

    def _holdings(self, *, answer_wanted: bool) -> Holdings:
        journal, held = self._port.journal, tuple(kept.held for kept in self.shelf)
        base = self.shelf.base_height
        return Holdings(max(block_height(journal), base), journal.floor, base, held, answer_wanted)

    # Asking the peers, once a tick while there is a reason.

    def _is_curious(self) -> bool:
        wanted = block_height(self._port.journal) + 1
        is_short = self._census.floor() > wanted
        return bool(self.shelf.newer or self._offers or is_short)

    def _ask_now(self) -> None:
        self._census.ask(self._holdings(answer_wanted=True))
        self._idle_ticks = 0
        self._start_tick()

    def _start_tick(self) -> None:
        is_quick = self._offers or self._server.is_busy
        doublings = 0 if is_quick else min(self._idle_ticks // _TICKS_A_DOUBLING, _MOST_DOUBLINGS)
        self._tick.start(self._port.settings.resend_interval * 2**doublings)

    def _on_tick(self) -> None:
        self._tick.stop()
        self._has_news = True
        self._server.tick()
        if self._offers:
            self._offers.tick()
        height = block_height(self._port.journal)
        self._still_ticks = self._still_ticks + 1 if height == self._height else 0
        self._height = height
        if self._is_curious():
            self._idle_ticks += 1
            self._census.ask(self._holdings(answer_wanted=True))
        else:
            self._idle_ticks = self._still_ticks = 0

    def _look_ahead(self) -> None:
        """One peer that keeps everything is enough to go on, if it does serve."""
        wanted, floor = block_height(self._port.journal) + 1, self._census.floor()
        hope = any(not each or each.floor <= wanted for each in self._census.live().values())
        has_waited = self._still_ticks >= _TICKS_TO_STRAND and self._height + 1 == wanted
        if floor <= wanted or (hope and not has_waited):
            self._strand(None)
        else:
            self._strand(floor)

    def _strand(self, floor: int | None) -> None:
        if floor != self.stranded_below:
            self.stranded_below = floor
            self._port.emit(Stranded(floor))

    # Joining.

    def _fetch(self, offers: Offers) -> None:
        journal = self._port.journal
        if self.download and not self.download.is_done and self.download.has_failed:
            offers.failed(self.download.manifest)
            self.download, self._may_prune = None, True
        if not self.download:
            if self.shelf.base and not self.stranded_below:
                self._fetched()
                return
            offers.ask()
            lead = self._lead = offers.choose(block_height(journal) if self.stranded_below else 0)
            if lead and (manifest := lead.manifest):
                digest = None
                if manifest.height > self._port.entered_at:
                    closings = [c for c in lead.closings if c.epoch + 1 == manifest.epoch]
                    closing = closings[0] if closings else closing_of(journal, manifest.epoch - 1)
                    digest = closing.header.digest
                serial = self.shelf.new_serial()
                self.download = Download(self._port, self._census, manifest, serial, digest)
        if self.download and self.download.is_done and self._lead:
            self._adopt(self.download, self._lead)
        elif self.download:
            self.download.pursue()

    def _adopt(self, download: Download, lead: Lead) -> None:
        port, manifest = self._port, download.manifest
        self.download = self._lead = None
        if manifest.height > port.entered_at:
            self._install = install.begin(port, lead, manifest)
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
        self._offers, self._may_prune = None, True
        self._port.emit(Fetched(self.shelf.base_height))

    def _prune(self) -> None:
        self._may_prune = self._port.journal.can_prune
        if self._may_prune:
            users = (*self.shelf, self.shelf.unsigned, self.keeper.draft, self.download)
            base = self.shelf.base.manifest if self.shelf.base else None
            self._may_prune = self._pruner.step(base, [each.serial for each in users if each])
        if self._may_prune:
            self._step.start(_STEP_PAUSE)
