"""Bodies cross between nodes only on request, and only wanted ones are kept."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import filterfalse, islice

import attrs

from qofab._base.ids import ID_SIZE, ids_of, split_ids
from qofab._base.limits import MAX_ITEMS, PIECE_BYTES
from qofab._kernel.epoch import Epoch
from qofab._kernel.fetch import Request
from qofab._kernel.outbox import Outbox
from qofab._kernel.timers import Timer
from qofab._kernel.wire import one_piece
from qofab.bcch._certified import CertifiedIds
from qofab.bcch._messages import Bodies, Want
from qofab.bcch._patience import Patience
from qofab.bcch._pool import Pool
from qofab.events import FaultKind


@attrs.define
class Wish:
    """Bodies that one task waits for, and who should have them."""

    timer: Timer
    peers: Sequence[int]
    request: Request
    lacking: dict[bytes, None] = attrs.Factory(dict)
    timed: bool = False
    asked: bool = False
    first_asked: bytes = b""
    """The id with which the latest request began, and so its answer."""
    invalid: bool = False
    """One of the bodies has turned out to be invalid."""

    @property
    def due(self) -> bool:
        return self.asked or (self.timed and self.timer.expired)

    def renew(self, ids: Iterable[bytes]) -> None:
        self.lacking, self.timed, self.asked = dict.fromkeys(ids), False, False
        self.request.withdraw()


class Exchange:
    """Asks for lacking bodies, and serves the requests of others.

    A body that a peer has listed is often on its way here from a client. The node asks at once
    until that has often proved needless; from then on it first waits for `body_wait`.
    """

    def __init__(
        self,
        epoch: Epoch,
        outbox: Outbox,
        pool: Pool,
        certified: CertifiedIds,
        acceptable: Callable[[bytes], bool],
    ) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._pool = pool
        self._certified = certified
        self._acceptable = acceptable
        self._last_asked: set[bytes] = set()
        self._patience = Patience()
        self._awaited: set[bytes] = set()
        """What was certified when a delivery last began to wait."""
        self.for_echo = {peer: self._wish(f"bodies {peer}", (peer,)) for peer in epoch.peers}
        self.for_delivery = self._wish("bodies", epoch.peers)
        self._wishes = [self.for_delivery, *self.for_echo.values()]

    def resend(self) -> bool:
        return any(wish.lacking for wish in self._wishes)

    def submitted(self, ids: Collection[bytes]) -> None:
        """A client brought these."""
        self._patience.submitted(ids)

    def bodies_for_delivery(self, ids: Sequence[bytes]) -> list[bytes] | None:
        """The payloads, or None while they are fetched."""
        held = self._pool.bodies
        if self.for_delivery.lacking:
            return None
        try:
            return list(map(held.__getitem__, ids))
        except KeyError:
            self._want_for_delivery(list(filterfalse(held.__contains__, ids)))
            return None

    def _want_for_delivery(self, ids: Collection[bytes]) -> None:
        """One wait serves all that was certified when it began, so the rounds' do not add up.

        An answer that is under way gets a wait of its own, or each round would ask for it again.
        """
        wish = self.for_delivery
        timed, due = wish.timed and not wish.request.unanswered, wish.due
        wish.renew(ids)
        if timed and not self._awaited.isdisjoint(ids):
            wish.timed, wish.asked = timed, due

    def hold(self, bodies: dict[bytes, bytes]) -> None:
        self._pool.add(bodies)
        _strike(self._wishes, bodies)

    def vouched_for(self, ids: Collection[bytes]) -> None:
        """These have a certificate, so correct nodes hold their bodies: an echo can do without."""
        _strike(self.for_echo.values(), ids)

    def advance(self) -> None:
        for wish in self._wishes:
            if not wish.lacking:
                continue
            if not wish.due and self._may_come_unasked(wish):
                if not wish.timed:
                    self._begin_wait(wish)
            elif (peer := wish.request.next_peer(wish.peers)) is not None:
                self._ask(peer, wish)

    def _wish(self, name: str, peers: Sequence[int]) -> Wish:
        timers = self._outbox.timers
        return Wish(Timer(timers, name), peers, Request(self._epoch, timers, f"ask {name}"))

    def _may_come_unasked(self, wish: Wish) -> bool:
        return self._patience.pays or next(iter(wish.lacking)) in self._last_asked

    def _begin_wait(self, wish: Wish) -> None:
        wish.timed = True
        if wish is self.for_delivery:
            self._awaited = set(self._certified.undelivered)
        wish.timer.start(self._epoch.settings.body_wait)

    def _ask(self, peer: int, wish: Wish) -> None:
        ids = dict.fromkeys(islice(wish.lacking, MAX_ITEMS))
        if wish is self.for_delivery and self._has_spare_room():
            # A node that catches up gets the bodies of the next rounds in the same answer.
            later: Iterable[bytes] = filterfalse(
                self._pool.bodies.__contains__, self._certified.undelivered
            )
            if self._patience.pays:
                later = filter(self._awaited.__contains__, later)
            ids |= dict.fromkeys(islice(filterfalse(ids.__contains__, later), MAX_ITEMS - len(ids)))
        wish.asked, wish.first_asked = True, next(iter(ids))
        self._last_asked = set(ids)
        self._patience.asked(wish.first_asked)
        self._outbox.send((peer,), Want(b"".join(ids)))

    def _has_spare_room(self) -> bool:
        return self._pool.size < self._epoch.cluster.limits.pending_bytes

    def on_bodies(self, sender: int, answer: Bodies) -> None:
        for_echo, for_delivery = self.for_echo[sender], self.for_delivery
        spare_room = self._has_spare_room()
        ids, certified, unproven = ids_of(answer.bodies), {}, {}
        for id, body in zip(ids, answer.bodies, strict=True):
            if id in self._pool.bodies or id in unproven:
                continue
            if id in for_delivery.lacking or (spare_room and id in self._certified.undelivered):
                certified[id] = body
            elif id in for_echo.lacking:
                if self._acceptable(body):
                    unproven[id] = body
                else:
                    for_echo.renew(())
                    for_echo.invalid = True
        if not for_delivery.lacking.keys().isdisjoint(certified):
            for_delivery.request.answered(sender)
        # Only the sender is asked for these. Asked again after a short answer, it could draw a
        # request for the whole batch with each single body.
        if sum(map(len, answer.bodies)) >= PIECE_BYTES and ids[0] == for_echo.first_asked:
            for_echo.request.answered(sender)
        # Stored apart, so that a body which is never certified keeps no others on the disk.
        self.hold(certified)
        self.hold(unproven)

    def on_want(self, sender: int, want: Want) -> None:
        if len(want.ids) % ID_SIZE or len(want.ids) > MAX_ITEMS * ID_SIZE:
            self._outbox.blame(sender, FaultKind.MALFORMED)
        elif self._outbox.links[sender].may_serve():
            bodies = tuple(one_piece(self._find(sender, split_ids(want.ids)), len))
            self._outbox.links[sender].charge(len(want.ids) + sum(map(len, bodies)))
            if bodies:
                self._outbox.send((sender,), Bodies(bodies))

    def _find(self, asker: int, ids: list[bytes]) -> Iterator[bytes]:
        """Bodies from the pool, and from stored deliveries until one is not found there."""
        link, held = self._outbox.links[asker], self._pool.bodies
        read: dict[bytes, bytes] = {}
        may_read = True
        for id in ids:
            if may_read and id not in held and id not in read:
                found = self._outbox.journal.heights([id]) if link.may_serve() else {}
                may_read = id in found
                if may_read:
                    payloads = self._outbox.journal.delivery(found[id]).payloads
                    read.update(zip(ids_of(payloads), payloads, strict=True))
                    link.charge(sum(map(len, payloads)), 4 + len(payloads) // 64)
            if (body := held.get(id, read.get(id))) is not None:
                yield body


def _strike(wishes: Iterable[Wish], ids: Collection[bytes]) -> None:
    for wish in wishes:
        if wish.lacking:
            for id in wish.lacking.keys() & ids:
                del wish.lacking[id]
