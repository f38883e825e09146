"""What must hold of blocks, their times and their proofs."""

from collections import Counter, defaultdict

from qofab._base.codec import decode
from qofab._base.ids import ids_of
from qofab._kernel import keys
from qofab._ledger.sequencer import StoredLedger
from qofab._proofs.header import NO_TRAIL, Header, next_trail
from qofab._proofs.receipt import BlockReceipts
from qofab._proofs.tree import IdTree
from qofab.events import Block, Effect, Persist, Proven
from qofab.ordering._cuts import Status
from qofab.sealing._envelope import is_envelope
from qofab.sealing._verdicts import Bitmaps
from qofab.testing._checkers import ViolationError
from qofab.testing._checkers.timeline import Timeline

_ROUNDING = 0.001


class BlockChecker:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._cluster = timeline.clusters[0]
        self.chain: list[Block] = []
        self.delivered_as: dict[bytes, bytes] = {}
        """For each payload in a block, its envelope or itself."""
        self.heights = Counter[int]()
        self.proofs: dict[tuple[int, int], BlockReceipts] = {}
        """The latest that each node got for each height."""
        self.wall_clocks: dict[int, float] = {}
        """What each node's clock showed in its latest turn."""
        self._trails = [NO_TRAIL]
        self._times = _TimeChecker()

    def stored(self, node: int, effects: list[Effect]) -> None:
        """The effects of a turn whose write is done."""
        for effect in effects:
            if isinstance(effect, Persist) and (self._cluster.timestamps or self._timeline.may_end):
                self._times.stored(node, effect, self.wall_clocks[node])
            elif isinstance(effect, Block):
                self._check_block(node, effect)
            elif isinstance(effect, Proven):
                self._check_proof(node, effect)

    def first_copy(self, height: int, position: int) -> bytes | None:
        """What was delivered of the payload that this position repeats, if it repeats one."""
        block = self.chain[height - 1]
        if position not in block.repeats:
            return None
        opened, delivered = block.verdicts.get(position), block.delivery.payloads[position]
        payload = opened.payload if opened else delivered
        for earlier in reversed(self.chain[:height]) if not is_envelope(payload) else ():
            for entry, delivered in zip(earlier.entries, earlier.delivery.payloads, strict=True):
                if entry.payload == payload:
                    return delivered
        return None

    def _check_block(self, node: int, block: Block) -> None:
        where = f"node {node} at height {block.height}"
        if block.height != self.heights[node] + 1:
            raise ViolationError("same blocks", f"{where} skips or repeats a block")
        self.heights[node] += 1
        if block.height > len(self.chain):
            before = self.chain[-1] if self.chain else None
            epoch = before.epoch + before.ends_epoch if before else 0
            if (block.epoch, block.ends_epoch) != (epoch, not block.delivery.payloads):
                raise ViolationError("same blocks", f"{where} names the wrong epoch")
            if self._timeline.clusters[block.epoch].timestamps:
                self._times.check(block, before)
            self.chain.append(block)
            for entry, delivered in zip(block.entries, block.delivery.payloads, strict=True):
                if entry.payload is not None:
                    self.delivered_as[entry.payload] = delivered
            trail = next_trail(self._trails[-1], block.height, block.time_ms, Bitmaps.of(block))
            self._trails.append(trail)
        elif block != self.chain[block.height - 1]:
            raise ViolationError("same blocks", f"{where} has another block")

    def _check_proof(self, node: int, effect: Proven) -> None:
        receipts = BlockReceipts.from_bytes(effect.receipts)
        if not effect.outcome:
            self.proofs[node, effect.height] = receipts
        block = self.chain[effect.height - 1]
        root = IdTree(b"".join(ids_of(block.delivery.payloads))).root
        header = Header.of(block, root, self._trails[effect.height - 1])
        if receipts.signed.header != header or not receipts.verify(self._cluster):
            raise ViolationError("receipts", f"node {node} has a false proof of {effect.height}")


class _TimeChecker:
    """Compares each block's time with what the correct clocks showed when its round started."""

    def __init__(self) -> None:
        self._readings: dict[int, list[float]] = defaultdict(list)
        self._started: dict[int, int] = defaultdict(int)
        self._next_round: dict[int, int] = defaultdict(lambda: 1)
        """The round of each node's next delivery, at the earliest."""
        self._bounds: dict[int, tuple[float, float]] = {}
        self._latest = 0.0

    def stored(self, node: int, effect: Persist, wall_clock: float) -> None:
        records = dict(effect.records)
        if status := records.get(keys.STATUS):
            round = decode(Status, status).round
            # With f = 0 a node can run several rounds in one turn, and it stores the last status.
            for each in range(self._started[node] + 1 if effect.deliveries else round, round + 1):
                self._readings[each].append(wall_clock)
            self._started[node] = round
        if record := records.get(keys.LEDGER):
            ledger = decode(StoredLedger, record)
            rounds = range(self._next_round[node], ledger.round + 1)
            if keys.STATUS in records and not status:  # The end of an epoch has deleted it.
                for each in rounds:
                    self._readings[each].append(wall_clock)
            readings = [reading for round in rounds for reading in self._readings[round]]
            self._latest = max([self._latest, *readings])
            for delivery in effect.deliveries if readings else ():
                self._bounds.setdefault(delivery.height, (min(readings), self._latest))
            self._next_round[node] = ledger.round + (not ledger.ordered)

    def check(self, block: Block, before: Block | None) -> None:
        time, (earliest, latest) = block.time, self._bounds[block.height]
        if time is None or not earliest - _ROUNDING <= time <= latest + _ROUNDING:
            raise ViolationError(
                "time",
                f"block {block.height} has the time {time}, but the correct clocks showed "
                f"{earliest:.3f} to {latest:.3f}",
            )
        if before and time < (before.time or 0):
            raise ViolationError("time", f"block {block.height} is earlier than the one before")
