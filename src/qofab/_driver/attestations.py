"""Tasks that wait for an attestation. All that wait at one time share one signature a member."""

from collections.abc import Callable
from itertools import islice

import trio

from qofab._base.limits import MAX_ITEMS
from qofab._driver.receipts import SharedWaits
from qofab._kernel.signing import certificate_of
from qofab._proofs.attestation import Attestation
from qofab._proofs.tree import IdTree
from qofab.events import Attest, Attested, Event

_RETRY_SECONDS = 0.25
_PAUSE_SECONDS = 0.02
"""Between two gatherings, so that no number of clients costs a peer over 50 signatures a second."""


class AttestationWaits:
    def __init__(self, feed: Callable[[Event], None], *, gather: bool) -> None:
        self._feed, self._gather = feed, gather
        self._idle = trio.lowlevel.ParkingLot()
        self.waits = SharedWaits[bytes, bytes](lambda _: self._idle.unpark(), lambda _: None)
        self._challenges: list[bytes] = []
        self._tree = IdTree(b"")
        self._retry = trio.CancelScope()

    async def run(self) -> None:
        while True:
            while not self.waits.open:
                await self._idle.park()
            self._challenges = list(islice(self.waits.open, MAX_ITEMS))
            self._tree = IdTree(b"".join(self._challenges))
            while not self.waits.open.isdisjoint(self._challenges):
                self._feed(Attest(self._tree.root, self._gather))
                with trio.move_on_after(_RETRY_SECONDS) as self._retry:
                    await trio.sleep_forever()
            await trio.sleep(_PAUSE_SECONDS * self._gather)

    def attested(self, effect: Attested) -> None:
        tree, count = self._tree, len(self._challenges)
        if effect.root == tree.root:
            votes = certificate_of(dict(effect.signatures))
            for at, challenge in enumerate(self._challenges):
                proof = Attestation(effect.generation, tree.root, count, at, tree.path(at), votes)
                self.waits.answer(challenge, bytes(proof))
            self._retry.cancel()
