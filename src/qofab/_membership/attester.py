"""The part that signs clients' challenges, and gathers its peers' signatures on them.

`_proofs.attestation` says what that proves. Nothing is stored, and nothing is sent again: the host
asks again for as long as a client waits.
"""

from functools import partial

import attrs

from qofab._base.codec import Digest, Signature
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Ending
from qofab._kernel.router import Part
from qofab._kernel.wire import message
from qofab._proofs.attestation import is_attested, sign_attestation
from qofab.events import Attest, Attested, FaultKind


@message(49)
@attrs.frozen
class WantAttestation:
    root: Digest


@message(50)
@attrs.frozen
class AttestationVote:
    root: Digest
    signature: Signature


class Attester(Part):
    messages = (WantAttestation, AttestationVote)
    inputs = (Attest, Ending)

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        super().__init__(epoch, outbox)
        self._sign = partial(sign_attestation, epoch.cluster, epoch.key)
        self._is_ending = False
        self._root: bytes | None = None
        """The one being gathered for. A new one replaces it."""
        self._signatures: dict[int, bytes] = {}

    def take(self, input: Attest | Ending) -> None:
        if isinstance(input, Ending):
            self._is_ending |= bool(input.successor)
        elif self._is_ending:
            return
        elif not input.gather:
            self._emit(input.root, {self._epoch.me: self._sign(input.root)}, gather=False)
        else:
            if input.root != self._root:
                self._root, self._signatures = input.root, {self._epoch.me: self._sign(input.root)}
            silent = [peer for peer in self._epoch.peers if peer not in self._signatures]
            self._outbox.send(silent, WantAttestation(input.root), may_repeat=False)

    def receive(self, sender: int, message: WantAttestation | AttestationVote) -> None:
        if isinstance(message, WantAttestation):
            if not self._is_ending and self._outbox.links[sender].may_serve():
                vote = AttestationVote(message.root, self._sign(message.root))
                self._outbox.send((sender,), vote, may_repeat=False)
        elif message.root == self._root and sender not in self._signatures:
            if is_attested(self._epoch.cluster, message.root, sender, message.signature):
                self._signatures[sender] = message.signature
            else:
                self._outbox.blame(sender, FaultKind.BAD_SIGNATURE)

    def advance(self) -> None:
        cluster = self._epoch.cluster
        if self._root and len(self._signatures) >= cluster.n - cluster.f:
            self._emit(self._root, self._signatures, gather=True)
            self._root = None

    def _emit(self, root: bytes, signatures: dict[int, bytes], *, gather: bool) -> None:
        votes = tuple(sorted(signatures.items()))
        self._outbox.emit(Attested(root, gather, self._epoch.cluster.generation, votes))
