"""Bodies cross between nodes only on request, and only wanted ones are kept."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import filterfalse, islice

import attrs

from qofab._base.ids import ID_SIZE, ids_of, split_ids
from qofab._base.limits import MAX_ITEMS, PIECE_BYTES
from qofab._kernel.context import Context
from qofab._kernel.request import Request
from qofab._kernel.wire import one_piece
from qofab.bcch._messages import Bodies, Want
from qofab.bcch._patience import Patience
from qofab.bcch._pool import Pool
from qofab.events import SetTimer


@attrs.define
class Wish:
    """Bodies that one task waits for, and who should have them."""

    name: str
    peers: Sequence[int]
    request: Request
    lacking: dict[bytes, None] = attrs.Factory(dict)
    timed: bool = False
    due: bool = False
    first_asked: bytes = b""
    """The id with which the latest request began, and so its answer."""
    spoilt: bool = False
    """One of the bodies has turned out to be invalid."""

    def renew(self, ids: Iterable[bytes]) -> None:
        self.lacking, self.timed, self.due = dict.fromkeys(ids), False, False
        self.request.withdraw()


class Exchange:
    """Asks for lacking bodies, and serves the requests of others.

    A body that a peer has listed is often on its way here from a client. The node asks at once
    until that has often proved needless; from then on it first waits for `body_wait`.
    """

    def __init__(
        self,
        context: Context,
        pool: Pool,
        certified: Mapping[bytes, None],
        acceptable: Callable[[bytes], bool],
    ) -> None:
        self._context = context
        self._pool = pool
        self._certified = certified
        self._acceptable = acceptable
        self._last_asked: set[bytes] = set()
        self._patience = Patience()
        self._awaited: set[bytes] = set()
        """What was certified when a delivery last began to wait."""
        self.for_echo = {peer: self._wish(f"bodies {peer}", (peer,)) for peer in context.peers}
        self.for_delivery = self._wish("bodies", context.peers)
        self._wishes = [self.for_delivery, *self.for_echo.values()]
        context.handlers |= {Want: self._on_want, Bodies: self._on_bodies}
        context.resenders.append(lambda: any(wish.lacking for wish in self._wishes))

    def submitted(self, ids: Collection[bytes]) -> None:
        """A client brought these."""
        self._patience.submitted(ids)

    def want_for_delivery(self, ids: Collection[bytes]) -> None:
        """One wait serves all that was certified when it began, so the rounds' do not add up.

        An answer that is under way gets a wait of its own, or each round would ask for it again.
        """
        wish = self.for_delivery
        timed, due = wish.timed and not wish.request.unanswered, wish.due
        wish.renew(ids)
        if timed and not self._awaited.isdisjoint(ids):
            wish.timed, wish.due = timed, due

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
        wish = Wish(name, peers, Request(self._context, f"ask {name}"))
        self._context.timers[name] = partial(setattr, wish, "due", True)
        return wish

    def _may_come_unasked(self, wish: Wish) -> bool:
        return self._patience.pays or next(iter(wish.lacking)) in self._last_asked

    def _begin_wait(self, wish: Wish) -> None:
        wish.timed = True
        if wish is self.for_delivery:
            self._awaited = set(self._certified)
        self._context.emit(SetTimer(wish.name, self._context.settings.body_wait))

    def _ask(self, peer: int, wish: Wish) -> None:
        ids = dict.fromkeys(islice(wish.lacking, MAX_ITEMS))
        if wish is self.for_delivery and self._has_spare_room():
            # A node that catches up gets the bodies of the next rounds in the same answer.
            later: Iterable[bytes] = filterfalse(self._pool.bodies.__contains__, self._certified)
            if self._patience.pays:
                later = filter(self._awaited.__contains__, later)
            ids |= dict.fromkeys(islice(filterfalse(ids.__contains__, later), MAX_ITEMS - len(ids)))
        wish.due, wish.first_asked = True, next(iter(ids))
        self._last_asked = set(ids)
        self._patience.asked(wish.first_asked)
        self._context.send((peer,), Want(b"".join(ids)))

    def _has_spare_room(self) -> bool:
        return self._pool.size < self._context.cluster.limits.pending_bytes

    def _on_bodies(self, sender: int, answer: Bodies) -> None:
        for_echo, for_delivery = self.for_echo[sender], self.for_delivery
        spare_room = self._has_spare_room()
        ids, certified, unproven = ids_of(answer.bodies), {}, {}
        for id, body in zip(ids, answer.bodies, strict=True):
            if id in self._pool.bodies or id in unproven:
                continue
            if id in for_delivery.lacking or (spare_room and id in self._certified):
                certified[id] = body
            elif id in for_echo.lacking:
                if self._acceptable(body):
                    unproven[id] = body
                else:
                    for_echo.renew(())
                    for_echo.spoilt = True
        if not for_delivery.lacking.keys().isdisjoint(certified):
            for_delivery.request.answered(sender)
        # Only the sender is asked for these. Asked again after a short answer, it could draw a
        # request for the whole batch with each single body.
        if sum(map(len, answer.bodies)) >= PIECE_BYTES and ids[0] == for_echo.first_asked:
            for_echo.request.answered(sender)
        # Stored apart, so that a body which is never certified keeps no others on the disk.
        self.hold(certified)
        self.hold(unproven)

    def _on_want(self, sender: int, want: Want) -> None:
        if len(want.ids) % ID_SIZE or len(want.ids) > MAX_ITEMS * ID_SIZE:
            self._context.blame(sender, "malformed")
        elif self._context.admit_request(sender):
            bodies = tuple(one_piece(self._find(sender, split_ids(want.ids)), len))
            self._context.charge(sender, len(want.ids) + sum(map(len, bodies)))
            if bodies:
                self._context.send((sender,), Bodies(bodies))

    def _find(self, asker: int, ids: list[bytes]) -> Iterator[bytes]:
        """Bodies from the pool, and from stored deliveries until one is not found there."""
        context, held = self._context, self._pool.bodies
        read: dict[bytes, bytes] = {}
        may_read = True
        for id in ids:
            if may_read and id not in held and id not in read:
                found = context.journal.heights([id]) if context.admit_request(asker) else {}
                may_read = id in found
                if may_read:
                    payloads = context.journal.delivery(found[id]).payloads
                    read.update(zip(ids_of(payloads), payloads, strict=True))
                    context.charge(asker, sum(map(len, payloads)), 4 + len(payloads) // 64)
            if (body := held.get(id, read.get(id))) is not None:
                yield body


def _strike(wishes: Iterable[Wish], ids: Collection[bytes]) -> None:
    for wish in wishes:
        if wish.lacking:
            for id in wish.lacking.keys() & ids:
                del wish.lacking[id]
