"""What the parts of one node share: its identity, its journal and the effects of this call.

Parts never build effect lists. They call `send`, `journal.put` and so on as they go, and `drain`
puts the one `Persist` first, so nothing signed can leave before it is stored.
"""

from collections.abc import Callable, Iterable
from typing import Any

import attrs

from qofab._base.codec import encode
from qofab._base.limits import HELD_RECORDS, KIB, SERVED_BYTES
from qofab._base.settings import Settings
from qofab._kernel.journal import Journal
from qofab._kernel.misuse import check_arguments, check_events
from qofab._kernel.owner import check_owner, claim
from qofab._kernel.signing import Certificate, Signer, Statement, verify
from qofab._kernel.wire import BadFrameError, from_frame, to_frame
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError
from qofab.events import Fault, Halt, Received, Send, SetTimer, Start, TimerFired
from qofab.storage import Store

_WRITES_KEY = b"s/writes"
_HALT_KEY = b"s/halt"

_RESEND = "resend"
_TICKS_TO_STALL = 4
_TICKS_A_DOUBLING = 8
_MOST_DOUBLINGS = 4
_RECORD_COST = 4 * KIB
"""Finding and decoding one record takes about as long as sending this many bytes."""


@attrs.define
class Traffic:
    frames: int = 0
    size: int = 0

    def count(self, frame: bytes) -> None:
        self.frames += 1
        self.size += len(frame)


class Context:
    def __init__(
        self, cluster: Cluster, key: NodeKey, store: Store, settings: Settings | None
    ) -> None:
        check_arguments(cluster, store, settings)
        self.cluster = cluster
        self.key = key
        self.me = cluster.index(key)
        self.peers = tuple(node for node in range(cluster.n) if node != self.me)
        self.settings = settings or Settings()
        self.journal = Journal(store)
        self.sign = Signer(cluster, key).sign
        self.halted = False
        self.ticks = 0
        self.faults = [0] * cluster.n
        self.sent = [Traffic() for _ in range(cluster.n)]
        self.received = [Traffic() for _ in range(cluster.n)]

        # Each part adds to these when it is made.
        self.handlers: dict[type, Callable[[int, Any], None]] = {}
        self.timers: dict[str, Callable[[], None]] = {_RESEND: self._tick}
        self.starters: list[Callable[[], None]] = []
        self.resenders: list[Callable[[], bool]] = []
        """Each sends again what has waited a whole tick, and says if it needs more ticks."""

        self._effects: list[Any] = []
        self._started = False
        self._writes = 0
        self._stored_writes = b""
        self._in_call = False
        self._idle_ticks = 0
        self._tick_delay: float | None = None
        self._served = [0] * cluster.n
        check_owner(self.journal, cluster, self.me)

    # What the machine's shell calls.

    @property
    def running(self) -> bool:
        return self._started and not self.halted

    def begin(self, events: Iterable[object], own_types: tuple[type, ...]) -> None:
        """Open a call, which `drain` ends, or refuse misuse before anything has changed."""
        if self._in_call:
            raise UsageError(
                "an earlier call has not finished or has raised, so this machine's state is not "
                "to be trusted: make a new one on the same store"
            )
        if self._started and self.journal.store.get(_WRITES_KEY) != self._stored_writes:
            raise UsageError(
                "the store does not end with this machine's last Persist: pass every Persist to "
                "store.write before the next call, and give each machine a store of its own"
            )
        check_events(events, own_types, self.peers, started=self._started)
        self._in_call = True

    def dispatch(self, event: object) -> None:
        """Handle one of the events that all machines share."""
        if isinstance(event, Start):
            self._start()
        elif self.halted:
            pass
        elif isinstance(event, Received):
            self.received[event.sender].count(event.frame)
            try:
                content = from_frame(self.cluster, event.frame)
            except BadFrameError as error:
                self.blame(event.sender, error.args[0])
                return
            if handler := self.handlers.get(type(content)):
                handler(event.sender, content)
        elif isinstance(event, TimerFired) and isinstance(event.timer, str):
            self.timers.get(event.timer, lambda: None)()

    def drain(self, own_store: Store | None = None, *, may_hold: bool = False) -> list[Any]:
        """The effects of this call. A machine that was given no store writes to its own.

        With `may_hold`, a call that only sets timers leaves a few records to a later one.
        """
        if self.journal.unwritten:
            self.stir()
            if not (may_hold and self._can_hold()):
                self._persist(own_store)
        effects, self._effects, self._in_call = self._effects, [], False
        if self.halted:
            return [effect for effect in effects if not isinstance(effect, Send | SetTimer)]
        return effects

    # What the parts call.

    @property
    def stalled(self) -> bool:
        return self._idle_ticks >= _TICKS_TO_STALL

    def emit(self, effect: object) -> None:
        self._effects.append(effect)

    def send(self, to: Iterable[int], content: object) -> None:
        if to := tuple(to):
            frame = to_frame(self.cluster, content)
            self._effects.append(Send(to, frame))
            for peer in to:
                self.sent[peer].count(frame)

    def blame(self, node: int, kind: str) -> None:
        self.report(Fault(node, kind))

    def report(self, fault: Fault) -> None:
        self.faults[fault.node] += 1
        self._effects.append(fault)

    def authentic(self, sender: int, statement: Statement, signature: bytes) -> bool:
        """Whether `sender` signed what it sent. It is blamed if not."""
        if verify(self.cluster, statement, sender, signature):
            return True
        self.blame(sender, "bad signature")
        return False

    def admit_request(self, peer: int) -> bool:
        """Whether `peer` has any of this tick's allowance left."""
        self.stir()
        self.charge(peer, 0, records=1)
        return self._served[peer] <= SERVED_BYTES

    def charge(self, peer: int, size: int, records: int = 0) -> None:
        self._served[peer] += size + records * _RECORD_COST

    def stir(self) -> None:
        """Something is moving: tick at the full rate."""
        self._idle_ticks = 0
        if self._tick_delay != self.settings.resend_interval:
            self._set_tick(self.settings.resend_interval)

    def wake(self) -> None:
        """Make sure that a tick comes."""
        if self._tick_delay is None:
            self.stir()

    def disowns(self, certificate: Certificate, what: str) -> bool:
        """Whether a good certificate for something that this node never backed has its signature.

        Then its store is not the one that it signed with, and it stops.
        """
        if all(vote.signer != self.me for vote in certificate):
            return False
        self._halt(
            f"node {self.me} signed {what}, but its store has no record of that: the store was "
            "lost or restored from an older copy, or the key is in use elsewhere. The node has "
            "stopped, since it could contradict its own signatures"
        )
        return True

    def _can_hold(self) -> bool:
        return self.journal.unwritten <= HELD_RECORDS and {*map(type, self._effects)} <= {SetTimer}

    def _persist(self, own_store: Store | None) -> None:
        self._writes += 1
        self._stored_writes = encode(self._writes)
        self.journal.put(_WRITES_KEY, self._writes)
        self._effects.insert(0, self.journal.flush())
        if own_store is not None:
            own_store.write(self._effects[0])

    def _halt(self, reason: str) -> None:
        self.halted = True
        self.journal.put(_HALT_KEY, reason.encode())
        self._effects.append(Halt(reason))

    def _start(self) -> None:
        claim(self.journal, self.cluster, self.me)
        self._started = True
        self._writes = self.journal.get(_WRITES_KEY, int) or 0
        self._stored_writes = encode(self._writes)
        # A write at every start also syncs one that a killed process left unsynced.
        self.journal.put(_WRITES_KEY, self._writes)
        for start in self.starters:
            start()
        self.stir()
        if reason := self.journal.get(_HALT_KEY, bytes):
            self._halt(reason.decode())

    def _tick(self) -> None:
        """Resend. While nothing is stored the ticks slow down; with nothing to do they stop."""
        self.ticks += 1
        self._idle_ticks += 1
        self._tick_delay = None
        self._served = [0] * self.cluster.n
        busy = [resend() for resend in self.resenders]
        if any(busy):
            doublings = min(self._idle_ticks // _TICKS_A_DOUBLING, _MOST_DOUBLINGS)
            self._set_tick(self.settings.resend_interval * 2**doublings)

    def _set_tick(self, delay: float) -> None:
        self._tick_delay = delay
        self._effects.append(SetTimer(_RESEND, delay))
