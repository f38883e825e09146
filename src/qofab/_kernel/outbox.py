"""All that a part can do to the world: store, sign, send, blame, and set timers.

The outbox is the only signer, and `drain` puts the call's one `Persist` before all other effects.
So nothing signed can leave before it is stored.
"""

from collections.abc import Collection, Iterable
from typing import Any

import attrs

from qofab._base.limits import HELD_RECORDS
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.links import Link
from qofab._kernel.signing import Signer, Statement, verify
from qofab._kernel.timers import Timers
from qofab._kernel.wire import Probe, to_frame
from qofab.events import Fault, FaultKind, Halt, Send


class Outbox:
    def __init__(self, epoch: Epoch, journal: Journal) -> None:
        self._epoch = epoch
        self._effects: list[Any] = []
        self.journal = journal
        self.timers = Timers(epoch.settings.resend_interval)
        self.links = {peer: Link(epoch, self.timers) for peer in epoch.peers}
        self.sign = Signer(epoch.cluster, epoch.key).sign
        self.faults = [0] * epoch.cluster.n
        self.halted = False
        self.on_probation = False
        """Whether the store is new, and peers have yet to show that the key is. Sign nothing."""
        self.resending = False
        """During a tick, a frame goes only on the links that can take another copy."""

    def emit(self, effect: object) -> None:
        self._effects.append(effect)

    def send(self, to: Iterable[int], content: object, *, may_repeat: bool = True) -> None:
        """`may_repeat` is false for a frame that no tick sends again."""
        if not (to := tuple(to)):
            return
        frame = to_frame(self._epoch.cluster, content)
        if self.resending:
            to = tuple(peer for peer in to if self.links[peer].may_resend(frame))
        if to:
            self._effects.append(Send(to, frame))
        for peer in to:
            self.links[peer].note_sent(frame, may_repeat=may_repeat)

    def end_probation(self) -> None:
        self.on_probation = False
        self.journal.delete(keys.PROBATION)

    def blame(self, node: int, kind: str) -> None:
        self.report(Fault(node, kind))

    def report(self, fault: Fault) -> None:
        self.faults[fault.node] += 1
        self._effects.append(attrs.evolve(fault, epoch=self._epoch.cluster.epoch))

    def authentic(self, sender: int, statement: Statement, signature: bytes) -> bool:
        """Whether `sender` signed what it sent. It is blamed if not."""
        if verify(self._epoch.cluster, statement, sender, signature):
            return True
        self.blame(sender, FaultKind.BAD_SIGNATURE)
        return False

    def halt_if_signer(self, signers: Collection[int], what: str) -> bool:
        """Look for this node among the signers of a good proof of something that it never backed.

        If it is there, the store is not the one that the node signed with, so the node stops.
        """
        me = self._epoch.me
        if me not in signers:
            return False
        self.halt(
            f"node {me} signed {what}, but its store has no record of that: the store was "
            "lost or restored from an older copy, or the key is in use elsewhere. The node has "
            "stopped, since it could contradict its own signatures"
        )
        return True

    def halt(self, reason: str) -> None:
        self.halted = True
        self.journal.put(keys.HALT, reason.encode())
        self._effects.append(Halt(reason))

    def emitted(self) -> Iterable[Any]:
        """The effects of this call so far."""
        return self._effects

    def take_effects(self) -> list[Any]:
        """The last effects of an epoch. Whoever takes them must flush the journal first."""
        effects, self._effects = self._effects, []
        return effects

    def drain(self, *, may_hold: bool) -> list[Any]:
        """The effects of this call.

        With `may_hold`, a call that has no effect but timers leaves a few records to a later one.
        """
        for peer, link in self.links.items():
            if link.probe_wanted:
                self.probe(peer)
        effects, self._effects = self._effects, []
        if unwritten := self.journal.unwritten:
            self.timers.note_progress()
            if effects or not may_hold or unwritten > HELD_RECORDS:
                effects.insert(0, self.journal.flush())
        if self.halted:
            return [effect for effect in effects if not isinstance(effect, Send)]
        return effects + self.timers.effects()

    def probe(self, peer: int, *, drained: bool = False) -> None:
        self._send_probe(peer, Probe.of(self.links[peer].probe(drained=drained), is_answer=False))

    def on_probe(self, peer: int, probe: Probe) -> None:
        link = self.links[peer]
        if probe.is_answer:
            link.on_answer(probe.position)
            return
        link.on_probe()
        self._send_probe(peer, Probe.of(probe.position, is_answer=True))
        if link.idle and link.needs_idle_probe:  # The peer may have paused its requests for this.
            self.probe(peer)

    def _send_probe(self, peer: int, probe: Probe) -> None:
        frame = to_frame(self._epoch.cluster, probe)
        self._effects.append(Send((peer,), frame))
        self.links[peer].sent.count(frame)
