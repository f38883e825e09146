"""All that a part can do to the world: store, sign, send, blame, and set timers.

A machine has one `PeerLinks` for life, which its lasting parts use directly. The parts of an epoch
get an `Outbox` onto it, which names peers by their numbers in that epoch, and signs.
`drain` puts the call's one `Persist` before all other effects, so nothing signed can leave before
it is stored.
"""

from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any

import attrs

from qofab._base.codec import encode
from qofab._base.limits import HELD_RECORDS
from qofab._base.settings import Settings
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.links import Link, Probe
from qofab._kernel.signing import Signer, Statement, verify
from qofab._kernel.stamps import Stamps
from qofab._kernel.timers import Timer, Timers
from qofab._kernel.wire import header
from qofab.cluster import Cluster, Member, NodeKey
from qofab.events import Fault, FaultKind, Halt, Peers, Send

_VOTES_REMEMBERED = 256


class PeerLinks:
    """The nodes that this one can reach, each with the `Link` of its public key.

    Members' numbers change with the epoch, so hosts and transports use *link numbers*. They begin
    as the numbers of the cluster that the machine was made with, and a new key gets the next one.
    """

    def __init__(
        self, cluster: Cluster, key: NodeKey, settings: Settings, journal: Journal
    ) -> None:
        self.cluster = cluster
        """The one in force. Frames name its chain and its epoch."""
        self.me = cluster.index(key)
        self.settings = settings
        self.journal = journal
        self.timers = Timers(settings.resend_interval)
        self.stamps = Stamps(journal, cluster.chain, key)
        self.effects: list[Any] = []
        self.links: dict[int, Link] = {}
        """By link number, those that are linked now."""
        self.senders: set[int] = set()
        """Every link number that a peer has ever had."""
        self.running: Outbox | None = None
        """That of the epoch in which this node takes part, if any."""
        self.to_ask: set[int] = set()
        """The links on which `_peers.positions` will ask how far the peer is."""
        self.wake: Callable[[], None] = lambda: None
        """Makes every part advance again in this call."""
        self.halted = False
        self.resending = False
        """During a tick, a frame goes only on the links that can take another copy."""
        self._numbers: dict[Hashable, int] = {}
        self._by_key: dict[bytes, Link] = {}
        self._told = Peers(cluster.members, cluster.max_frame)
        self.link(cluster.members, cluster.max_frame)

    @property
    def max_frame(self) -> int:
        return self._told.max_frame

    def link(self, members: Iterable[Member], max_frame: int) -> None:
        """Link with these only. A key's later entries add addresses at which to try it."""
        entries: dict[int, Member] = {}
        others: dict[int, Member] = {}
        for member in members:
            first = entries.setdefault(number := self._number(member.public_key), member)
            if member.address not in (first.address, None) and number != self.me:
                others[self._number((member.public_key, member.address))] = member
        self.links = {n: self.link_of(member) for n, member in entries.items() if n != self.me}
        for link in self.links.values():
            link.cluster = self.cluster
        self.senders |= self.links.keys()
        numbered = tuple(map((entries | others).get, range(len(self._numbers))))
        if (told := Peers(numbered, max_frame)) != self._told:
            self._told = told
            self.effects.append(told)

    def link_of(self, member: Member) -> Link:
        if (key := member.public_key) not in self._by_key:
            self._by_key[key] = Link(self._number(key), key, self.cluster, self.timers)
        return self._by_key[key]

    def member(self, link: int | None) -> Member | None:
        return None if link is None else self._told.members[link]

    def timer(self, name: str) -> Timer:
        self.timers.lasting.add(name)
        return Timer(self.timers, name)

    def emit(self, effect: object) -> None:
        self.effects.append(effect)

    def send(self, to: Iterable[int], content: object, *, may_repeat: bool = True) -> None:
        """`may_repeat` is false for a frame that no tick sends again."""
        self.transmit([self.links[peer] for peer in to if peer in self.links], content, may_repeat)

    def transmit(self, links: list[Link], content: object, may_repeat: bool) -> None:
        if not links:
            return
        body = encode(content)
        frame = header(self.cluster, type(content), self.stamps.own) + body
        copy = hash(body) ^ hash(type(content)) if may_repeat else None
        if self.resending:
            links = [link for link in links if link.may_resend(len(frame), copy)]
        if links:
            self.effects.append(Send(tuple([link.number for link in links]), frame))
        for link in links:
            link.note_sent(len(frame), copy)

    def ask_position(self, of: Iterable[int]) -> None:
        self.to_ask.update(of)

    def blame(self, peer: int, kind: str) -> None:
        """Only a member of the running epoch has a number to be blamed under."""
        if self.running and peer in self.running.members:
            self.running.blame(self.running.members[peer], kind)

    def halt(self, reason: str) -> None:
        self.halted = True
        self.journal.put(keys.HALT, reason.encode())
        self.effects.append(Halt(reason))

    def probe(self, link: Link, *, drained: bool = False) -> None:
        self._send_probe(link, Probe(link.probe(drained=drained), is_answer=False))

    def on_probe(self, link: Link, probe: Probe) -> None:
        if probe.is_answer:
            link.on_answer(probe.position)
            return
        link.on_probe()
        self._send_probe(link, Probe(probe.position, is_answer=True))
        if link.idle and link.needs_idle_probe:  # The peer may have paused its requests for this.
            self.probe(link)

    def drain(self, *, may_hold: bool) -> list[Any]:
        """The effects of this call.

        With `may_hold`, a call that has no effect but timers leaves a few records to a later one.
        """
        for link in self.links.values():
            if link.probe_wanted:
                self.probe(link)
        effects, self.effects = self.effects, []
        if effects or not may_hold or self.journal.unwritten > HELD_RECORDS:
            self.stamps.save()
            if self.journal.unwritten:
                self.timers.note_progress()
                effects.insert(0, self.journal.flush())
        elif self.journal.unwritten:
            self.timers.note_progress()
        if self.halted:
            return [effect for effect in effects if not isinstance(effect, Send)]
        return effects + self.timers.effects()

    def _send_probe(self, link: Link, probe: Probe) -> None:
        frame = header(self.cluster, Probe, self.stamps.own) + encode(probe)
        self.effects.append(Send((link.number,), frame))
        link.sent.count(len(frame))

    def _number(self, name: Hashable) -> int:
        return self._numbers.setdefault(name, len(self._numbers))


class Outbox:
    def __init__(self, epoch: Epoch, peers: PeerLinks) -> None:
        self.peers, self.journal, self.timers = peers, peers.journal, peers.timers
        self.cluster, self.me, self.settings = epoch.cluster, epoch.me, epoch.settings
        self.links = {peer: peers.link_of(self.cluster.members[peer]) for peer in epoch.peers}
        self.members = {link.number: peer for peer, link in self.links.items()}
        """Each peer's number in this epoch, by its link number."""
        self.attest = Signer(epoch.cluster, epoch.key).sign
        """Signs what follows from the chain, such as a header. That is no vote."""
        self.on_probation = False
        """Whether the store may have lost votes, for all that peers have shown. Cast none."""
        self._votes: dict[Statement, bytes] = {}

    def sign(self, statement: Statement) -> bytes:
        """Cast a vote. One that is only sent again, or read from the store, moves no stamp."""
        if not (signature := self._votes.get(statement)):
            if len(self._votes) >= _VOTES_REMEMBERED:
                del self._votes[next(iter(self._votes))]
            signature = self._votes[statement] = self.attest(statement)
            if not self.on_probation:
                self.peers.stamps.move(self.cluster.epoch)
        return signature

    def timer(self, name: str) -> Timer:
        """It stops when the epoch ends."""
        return Timer(self.timers, name)

    def emit(self, effect: object) -> None:
        self.peers.effects.append(effect)

    def send(self, to: Iterable[int], content: object, *, may_repeat: bool = True) -> None:
        """`may_repeat` is false for a frame that no tick sends again."""
        self.peers.transmit([self.links[peer] for peer in to], content, may_repeat)

    def ask_position(self, of: Iterable[int]) -> None:
        """Tell these peers how far this node is. Their answers come as `Claimed`."""
        self.peers.ask_position(self.links[peer].number for peer in of)

    def probe(self, link: Link, *, drained: bool = False) -> None:
        self.peers.probe(link, drained=drained)

    def blame(self, node: int, kind: str) -> None:
        self.report(Fault(node, kind))

    def report(self, fault: Fault) -> None:
        if fault.node in self.links:
            self.links[fault.node].faults += 1
        self.emit(attrs.evolve(fault, epoch=self.cluster.epoch))

    def authentic(self, sender: int, statement: Statement, signature: bytes) -> bool:
        """Whether `sender` signed what it sent. It is blamed if not."""
        if verify(self.cluster, statement, sender, signature):
            return True
        self.blame(sender, FaultKind.BAD_SIGNATURE)
        return False

    def halt_if_signer(self, signers: Collection[int], what: str) -> bool:
        """Look for this node among the signers of a good proof of something that it never backed.

        If it is there, the store is not the one that the node signed with, so the node stops.
        On probation it only notes the reason, since a peer may be replaying an epoch that is over.
        """
        if self.me not in signers:
            return False
        if self.on_probation:
            self.journal.put(keys.HALT, self.lost_votes(what).encode())
            self.peers.wake()
        else:
            self.peers.halt(self.lost_votes(what))
        return True

    def lost_votes(self, what: str) -> str:
        """Why the node halts."""
        return (
            f"node {self.me} signed {what}, but its store has no record of that: the store was "
            "lost or restored from an older copy, or the key is in use elsewhere. The node has "
            "stopped, since it could contradict its own signatures. Start it on its right store, "
            f"or on this one once the others have ended epoch {self.cluster.epoch}"
        )
