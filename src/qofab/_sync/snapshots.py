"""The part that bounds a node's history.

- `signer` stores the host's snapshots and trades signatures on them. One that a quorum has signed
  becomes the base, once the peers that are behind have had their time.
- `pruner` removes the epochs that lie before the base and that the host has released.
- A node whose peers have pruned its next block is stranded, unless one serves it at a good pace.
  When its host asks, `offers` finds a snapshot, and `download` fetches it and skips to its height.
"""

import math
from typing import Any

from qofab._kernel import keys
from qofab._kernel.outbox import PeerLinks
from qofab._kernel.router import LastingPart
from qofab._ledger.chain import block_height
from qofab._ledger.lineage import closing_of, span_of
from qofab._membership.place import Place
from qofab._peers.positions import Heard, Positions
from qofab._sync.archive import Outlines
from qofab._sync.blocks import Pace
from qofab._sync.download import (
    Download,
    MarksAnswer,
    SnapshotPiece,
    WantMarks,
    WantPiece,
    begin_install,
    install_step,
    send_marks,
    send_piece,
)
from qofab._sync.holdings import PeerHoldings
from qofab._sync.offers import Offers, SnapshotOffer, WantSnapshot, send_offer
from qofab._sync.pruner import Pruner
from qofab._sync.signer import SnapshotSigner
from qofab._sync.snapshot_store import Install, Kept, SnapshotStore
from qofab.events import Fetched, FetchSnapshot, Prune, SaveSnapshot, Stranded

_STEP_PAUSE = 0.002
_MISSES_TO_FAIL = 3
_TICKS_FOR_VOTES = 20


class Snapshots(LastingPart):
    messages = (
        WantSnapshot,
        SnapshotOffer,
        WantPiece,
        SnapshotPiece,
        Outlines,
        WantMarks,
        MarksAnswer,
    )
    inputs = (SaveSnapshot, Prune, FetchSnapshot, Heard)

    def __init__(self, peers: PeerLinks, place: Place, positions: Positions, pace: Pace) -> None:
        super().__init__(peers)
        self._place, self._positions, self._pace = place, positions, pace
        self.store = SnapshotStore(peers.journal)
        self.holdings = PeerHoldings(peers, place, positions)
        self._signer = SnapshotSigner(peers, place, self.store, self.holdings)
        self._pruner = Pruner(peers.journal, place.given)
        self._offers = Offers(peers, place, positions, self.holdings)
        self._is_fetching = False
        """Whether the host wants a snapshot."""
        self._download: Download | None = None
        self._install = peers.journal.get(keys.INSTALL, Install)
        self._stranded_below: int | None = None
        self._step = peers.timer("prune")
        self._may_prune = self._has_news = bool(self.store.serials)
        self._heard: dict[int, object] = {}
        self._ticked_at = self._unproven_since = math.inf

    def take(self, input: SaveSnapshot | Prune | FetchSnapshot | Heard) -> None:
        if isinstance(input, Heard):
            self._hear(input)
            return
        if isinstance(input, SaveSnapshot):
            self._signer.save(input)
        elif isinstance(input, Prune):
            self._pruner.release(input.height)
        elif not self._is_fetching:
            self._is_fetching = True
            self._ask_peers()
        self._may_prune = self._has_news = True

    def receive(self, peer: int, message: object) -> None:
        newest, base = self._place.newest, self.store.base
        is_member = newest is not None and newest.number_of(self._peers.links[peer].key) is not None
        match message:
            case _ if self._install:
                pass
            case WantSnapshot() if base and is_member:
                send_offer(self._peers, self._place, peer, message, base)
            case WantPiece() if base and is_member:
                send_piece(self._peers, self.store, peer, message)
            case WantMarks() if base and is_member:
                send_marks(self._peers, peer, message)
            case SnapshotOffer():
                self._offers.hear(peer, message)
            case SnapshotPiece() | Outlines() | MarksAnswer() if self._download:
                self._download.receive(peer, message)
        self._has_news = True

    def advance(self) -> None:
        place = self._place
        if place.has_forgone_blocks:
            return
        if self._install:
            self._go_on_installing(self._install)
            return
        if self._signer.sign():
            self._ask_peers()
        if self._has_news or self._is_fetching:
            self._has_news = False
            self._signer.count_votes()
            self._may_prune |= self._signer.move_base()
            self._look_ahead()
            if self._is_fetching:
                self._fetch()
            if self._is_curious():
                self._peers.timers.need_tick()
        if self._may_prune and not self._step.running and not self._install:
            self._prune()
        # A leaver gets no snapshot. If it is stranded, it hands over without its last blocks.
        if self._stranded_below and not self._install and place.left_by and place.lacks_blocks:
            place.forgo_blocks()

    def resend(self) -> bool:
        """Ask the peers once a tick, while there is a reason."""
        now, is_below = self._peers.timers.now, self._is_below_the_floor()
        if is_below:
            self._pace.wait(max(now - self._ticked_at, 0), self.holdings.height())
        self._ticked_at = now if is_below else math.inf
        self._unproven_since = min(self._unproven_since, now) if self._unproven() else math.inf
        if self._place.has_forgone_blocks or not self._is_curious():
            return False
        if self._is_fetching:
            self._offers.tick()
            self._peers.timers.note_progress()
        self._peers.ask_position(self._peers.links)
        self._has_news = True
        return True

    def statistics(self) -> dict[str, Any]:
        is_given_up = self._place.has_forgone_blocks
        return {
            "floor": self._journal.floor,
            "snapshot_height": self.store.base_height,
            "stranded": self._stranded_below is not None and not is_given_up,
            "fetching": None if is_given_up else self._progress(),
            "diverged_at": self._signer.diverged_at,
            "pruning_waits_for": self._pruning_waits_for(),
        }

    def _progress(self) -> float | None:
        if self._install:
            return 1.0
        return self._download.progress if self._download else 0.0 if self._is_fetching else None

    def _unproven(self) -> Kept | None:
        """The oldest snapshot beyond the base, if none of those has a certificate."""
        newer = self.store.newer
        return newer[0] if newer and not any(kept.certificate for kept in newer) else None

    def _pruning_waits_for(self) -> str | None:
        place, timers, released = self._place, self._peers.timers, self._pruner.released
        if released <= self._journal.floor:
            return None
        if not (place.cluster.epoch_heights or place.entered):
            return "the end of an epoch, and the cluster has no epoch_heights"
        if self._journal.floor < place.entered_at < released and not self.store.serials:
            return "a snapshot, which its application has never saved"
        kept, has_waited = self._unproven(), timers.now - self._unproven_since
        if kept and has_waited >= _TICKS_FOR_VOTES * timers.tick:
            signers = ", ".join(f"node {node}" for node in self._signer.signers(kept)) or "none"
            return (
                f"a snapshot that {place.cluster.quorum} members have signed. So far: {signers}. "
                "Each needs --keep-heights, or an application that saves snapshots"
            )
        return None

    def _hear(self, heard: Heard) -> None:
        history = heard.position.history
        if history != self._heard.get(heard.link):
            self._heard[heard.link], self._has_news = history, True
            self.holdings.hear(heard)
        if history.floor > 1 and history.floor > self._wanted >= self.holdings.floor():
            self._offers.ask(heard.link)  # Its offer may prove members that this node lacks.
        self._has_news |= bool(self.store.newer or self._stranded_below)

    @property
    def _wanted(self) -> int:
        return block_height(self._journal) + 1

    def _is_below_the_floor(self) -> bool:
        return self._wanted < self.holdings.floor()

    def _is_curious(self) -> bool:
        return bool(self.store.newer) or self._is_fetching or self._is_below_the_floor()

    def _ask_peers(self) -> None:
        self._peers.ask_position(self._peers.links)
        self._peers.timers.note_progress()
        self._has_news = True

    def _look_ahead(self) -> None:
        """One peer that keeps everything is enough to go on, if it does serve."""
        wanted, floor, live = self._wanted, self.holdings.floor(), self._positions.live().values()
        hope = any(not each or each.history.floor <= wanted for each in live)
        if floor <= wanted:
            self._pace.reset()
        hope |= self._pace.has_begun  # On a narrow link, blocks hold up that peer's answers.
        self._strand(None if floor <= wanted or (hope and self._pace.is_enough(floor)) else floor)

    def _strand(self, floor: int | None) -> None:
        if floor != self._stranded_below:
            self._stranded_below = floor
            self._peers.emit(Stranded(floor))

    # Joining.

    def _fetch(self) -> None:
        if self.store.base and not self._is_below_the_floor():
            self._fetched()
            return
        self._offers.ask_all()
        download = self._download
        if not (download and (download.is_done or self.holdings.is_available(download.manifest))):
            self._choose(download)
        if download := self._download:
            for fetcher in download.fetchers:
                fetcher.advance()
            if download.is_done:
                self._adopt(download)

    def _choose(self, download: Download | None) -> None:
        """The snapshot in hand may be held by faulty peers alone, so a better one replaces it."""
        for fetcher in download.fetchers if download else ():
            if download and fetcher.misses >= _MISSES_TO_FAIL:
                self._offers.failed(download.offer)
                fetcher.misses = 0
        above = self._wanted - 1 if self._is_below_the_floor() else 0
        if not (offer := self._offers.choose(above, download.manifest if download else None)):
            return
        if download and download.manifest == offer.manifest:
            download.offer = offer
            return
        if download:
            self._offers.failed(download.offer)
        self._end_download()
        serial, self._may_prune = self.store.new_serial(), True
        self._download = Download(self._peers, self._place, self.holdings, offer, serial)

    def _end_download(self) -> None:
        if self._download:
            self._download.close()
        self._download = None

    def _adopt(self, download: Download) -> None:
        place, offer, manifest = self._place, download.offer, download.manifest
        self._end_download()
        if manifest.height > place.entered_at:
            self._install = begin_install(place, offer)
        self._step.start(_STEP_PAUSE)  # Floors move only after this call's deliveries are stored.
        if manifest.height > self.store.base_height:
            kept = Kept(download.serial, manifest, None, offer.certificate)
            # This node may have signed another state for that height.
            if all(each.height < manifest.height for each in self.store):
                signers = span_of(self._journal, place.given, manifest.epoch).cluster
                kept = self._signer.signed(kept, signers)
            self.store.move_base(kept)
        if not self._install:
            self._fetched()

    def _go_on_installing(self, plan: Install) -> None:
        manifest = plan.manifest
        self._strand(manifest.height + 1)
        if self._step.running:
            return
        self._step.start(_STEP_PAUSE)
        self._install = install_step(self._journal, plan)
        if not self._install:
            self._strand(None)
            self._place.enter(closing_of(self._journal, manifest.epoch - 1), manifest.window)
            self._fetched()

    def _fetched(self) -> None:
        self._end_download()
        self._offers = Offers(self._peers, self._place, self._positions, self.holdings)
        self._is_fetching, self._may_prune = False, True
        self._peers.emit(Fetched(self.store.base_height))

    def _prune(self) -> None:
        users = (*self.store, self.store.unsigned, self._signer.draft, self._download)
        base = self.store.base.manifest if self.store.base else None
        self._may_prune = self._pruner.step(base, [each.serial for each in users if each])
        if self._may_prune:
            self._step.start(_STEP_PAUSE)
