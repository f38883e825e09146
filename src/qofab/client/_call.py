"""One call that waits for receipts, and what the gateways have said about its payloads."""

from collections.abc import Sequence
from typing import overload

from qofab._base.ids import ids_of
from qofab._base.stream import ProtocolError
from qofab._proofs.receipt import BlockReceipts, Receipt, verify_receipt, verify_void
from qofab.client._clusters import Clusters
from qofab.client._signal import Signal
from qofab.sealing._envelope import is_envelope


class Call:
    def __init__(self, clusters: Clusters, payloads: Sequence[bytes], gateways: int) -> None:
        self._clusters = clusters
        self._gateways = gateways
        self.payloads = payloads
        self.ids = ids_of(payloads)
        self.missing = set(self.ids)
        """The ids with no receipt yet."""
        self.refused: dict[bytes, str] = {}
        """Those of them that the cluster refuses, and why."""
        self.void: set[bytes] = set()
        self.changed = Signal()
        self._proofs: dict[bytes, BlockReceipts | Receipt] = {}
        self._refusals: dict[bytes, dict[str, str]] = {}
        envelopes = list(filter(is_envelope, payloads))
        self._envelopes = dict(zip(ids_of(envelopes), envelopes, strict=True))

    @property
    def settled(self) -> bool:
        return len(self.missing) == len(self.refused)

    @property
    def disputed(self) -> bool:
        """Whether some gateway may have taken a payload that counts as refused."""
        return any(len(self._refusals[id]) < self._gateways for id in self.refused)

    def first_awaited(self) -> int:
        """The position of the first payload that has neither a receipt nor a refusal."""
        awaited = self.missing - self.refused.keys()
        return next(at for at, id in enumerate(self.ids) if id in awaited)

    def refuse(self, id: bytes, gateway: str, reason: str) -> None:
        """One correct node that takes a payload is enough, so f refusals mean nothing.

        All correct nodes agree on what is invalid, so f + 1 prove that. Each has its own `admit`,
        so that takes n - f: as many answers as can be waited for.
        """
        if id not in self.missing:
            return
        reasons = self._refusals.setdefault(id, {})
        reasons[gateway] = reason
        given, n, f = list(reasons.values()), self._clusters.newest.n, self._clusters.newest.f
        if (reason != "not admitted" and given.count(reason) > f) or len(given) >= min(
            self._gateways, n - f
        ):
            self.refused[id] = max(given, key=given.count)
            self._notify_if_settled()

    def refuse_as_too_large(self, at: int) -> None:
        """No gateway is asked, so this is disputed: it may have come before the limit fell."""
        if (id := self.ids[at]) in self.missing:
            self.refused[id], self._refusals[id] = "too large", {}
            self._notify_if_settled()

    def forget_refusals(self) -> None:
        """The cluster has changed, so each gateway is given the payloads again."""
        self.refused, self._refusals = {}, {}

    def take_block(self, block: BlockReceipts) -> None:
        """The caller has verified its header and ids."""
        positions = block.positions
        found = positions.keys() & self.missing
        if block.seals or self._envelopes:
            for id in found:
                if id in self._envelopes:
                    self._check(self._envelopes[id], block.receipt(positions[id]))
                elif positions[id] in block.seals:
                    raise ProtocolError("it sent a seed for a payload that was not sealed")
        self._found(found, block)

    def take_receipt(self, at: int, receipt: Receipt) -> None:
        self._clusters.vet(receipt.signed)
        self._check(self.payloads[at], receipt)
        self._found({self.ids[at]} & self.missing, receipt)

    def receipts(self) -> "Receipts":
        return Receipts(self.ids, self._proofs)

    def _check(self, payload: bytes, receipt: Receipt) -> None:
        if verify_void(self._clusters.given, payload, receipt):
            self.void.add(receipt.id)
        elif (receipt.seal is not None) != is_envelope(payload) or not verify_receipt(
            self._clusters.given, payload, receipt
        ):
            raise ProtocolError("it sent a receipt that does not verify")

    def _found(self, ids: set[bytes], proof: BlockReceipts | Receipt) -> None:
        if ids:
            self.missing -= ids
            self._proofs |= dict.fromkeys(ids, proof)
            for id in ids & self.refused.keys():
                del self.refused[id]
            self._notify_if_settled()

    def _notify_if_settled(self) -> None:
        if self.settled:
            self.changed.notify()


class Receipts(Sequence[Receipt]):
    """Each block's proof is verified once. A payload's own path is cut from it when it is read."""

    def __init__(self, ids: list[bytes], proofs: dict[bytes, BlockReceipts | Receipt]) -> None:
        self._ids = ids
        self._proofs = proofs

    def __len__(self) -> int:
        return len(self._ids)

    @overload
    def __getitem__(self, index: int) -> Receipt: ...

    @overload
    def __getitem__(self, index: slice) -> "Receipts": ...

    def __getitem__(self, index: int | slice) -> "Receipt | Receipts":
        if isinstance(index, slice):
            return Receipts(self._ids[index], self._proofs)
        id = self._ids[index]
        proof = self._proofs[id]
        return proof if isinstance(proof, Receipt) else proof.receipt(proof.positions[id])

    def __repr__(self) -> str:
        return f"<{len(self)} receipts>"
