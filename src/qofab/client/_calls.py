"""A call that waits for receipts, what the gateways have said of it, and its way into batches."""

from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from hashlib import sha256
from itertools import accumulate, chain, islice
from typing import TypeAlias, TypeVar, overload

import anyio
import attrs

from qofab._base.ids import ids_of
from qofab._base.limits import MAX_ITEMS, MIB
from qofab._base.stream import ProtocolError
from qofab._proofs.receipt import BlockReceipts, Receipt, verify_receipt, verify_repeat, verify_void
from qofab.client._clusters import Clusters
from qofab.errors import PrunedError
from qofab.sealing._envelope import SIGNER, is_envelope, peek

T = TypeVar("T")

Proof: TypeAlias = BlockReceipts | Receipt
Failure: TypeAlias = str | PrunedError
"""The reason of a refusal, or the news that a payload was delivered too long ago to be proven."""

_SAME_AT_ALL_NODES = ("too large", "invalid")


class Signal:
    """Wakes those who wait at that moment. They test their own condition before and after."""

    def __init__(self) -> None:
        self._event: anyio.Event | None = None

    def notify(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None

    async def wait(self) -> None:
        if self._event is None:
            self._event = anyio.Event()
        await self._event.wait()


class Call:
    def __init__(
        self,
        clusters: Clusters,
        gateways: int,
        payloads: Sequence[bytes],
        contents: Mapping[bytes, bytes],
    ) -> None:
        """`contents` has the payload inside each envelope that this client has sealed itself."""
        self._clusters = clusters
        self._gateways = gateways
        self.payloads = payloads
        self.ids = ids_of(payloads)
        self.missing = set(self.ids)
        """The ids with no proven outcome yet."""
        self.refused: dict[bytes, str] = {}
        """Those of them that the cluster refuses, and why."""
        self.failed: dict[bytes, Failure] = {}
        self.proofs: dict[bytes, Proof] = {}
        self.changed = Signal()
        self._refusals: dict[bytes, dict[str, str]] = {}
        envelopes = list(filter(is_envelope, payloads))
        self._envelopes = dict(zip(ids_of(envelopes), envelopes, strict=True))
        self._contents = {id: contents[e] for id, e in self._envelopes.items() if e in contents}
        self._keys: dict[bytes, tuple[bytes, ...]] = {}
        self._turn = 0

    @property
    def settled(self) -> bool:
        return len(self.missing) == len(self.refused)

    def disputed(self) -> list[int]:
        """The positions of refused payloads that some gateway may have taken, now or earlier."""
        return [
            at
            for at, id in enumerate(self.ids if self.refused else ())
            if id in self.refused and (len(self._refusals[id]) < self._gateways or id in self._keys)
        ]

    def next_awaited(self, count: int) -> list[int]:
        """Positions with neither an outcome nor a refusal. They take turns, so none is hidden."""
        order = chain(range(self._turn, len(self.ids)), range(self._turn))
        awaited = (
            at for at in order if (id := self.ids[at]) in self.missing and id not in self.refused
        )
        positions = list(islice(awaited, count))
        self._turn = positions[-1] + 1
        return positions

    def keys(self, id: bytes) -> tuple[bytes, ...]:
        """What to ask for the receipt by. A hidden payload's hash would let gateways guess it."""
        return self._keys.get(id, (id,))

    def ask_by_signer_too(self, id: bytes) -> None:
        """An envelope that this client sealed for earlier members has the same signer."""
        if id in self._contents and id not in self._keys:
            self._keys[id] = id, self._envelopes[id][SIGNER]
            self.changed.notify()

    def ask_by_signer_only(self) -> None:
        self._keys = {id: (self._envelopes[id][SIGNER],) for id in self._contents}

    def refuse(self, id: bytes, gateway: str, reason: str) -> None:
        """One correct node that takes a payload is enough, so f refusals mean nothing.

        All correct nodes agree on what is invalid, so f + 1 prove that. Each has its own `admit`,
        so that takes n - f: as many answers as can be waited for.
        """
        if id not in self.missing:
            return
        if reason == "repeat" and id in self._contents:
            self.ask_by_signer_too(id)
            return
        reasons = self._refusals.setdefault(id, {})
        reasons[gateway] = reason
        given, n, f = list(reasons.values()), self._clusters.newest.n, self._clusters.newest.f
        is_proven = reason in _SAME_AT_ALL_NODES and given.count(reason) > f
        if is_proven or len(given) >= min(self._gateways, n - f):
            self._give_up(id, max(given, key=given.count))

    def refuse_as_too_large(self, at: int) -> None:
        """No gateway is asked, so this is disputed: it may have come before the limit fell."""
        if (id := self.ids[at]) in self.missing:
            self._refusals[id] = {}
            self._give_up(id, "too large")

    def _give_up(self, id: bytes, reason: str) -> None:
        self.refused[id] = reason
        if self._clusters.newest.generation:  # Earlier members may have taken an earlier try.
            self.ask_by_signer_too(id)
        self._notify_if_settled()

    def forget_refusals(self) -> None:
        """The cluster has changed, so each gateway is given the payloads again."""
        self.refused, self._refusals = {}, {}

    def fail(self, id: bytes, failure: Failure) -> None:
        self.failed[id] = failure
        self._end({id})

    def take_block(self, block: BlockReceipts) -> None:
        """The caller has verified its header and ids."""
        positions = block.positions
        found = positions.keys() & self.missing
        if block.seals or block.signed.header.repeat or self._envelopes:
            for id in list(found):
                receipt = block.receipt(positions[id]) if id in self._envelopes else None
                if receipt:
                    self._take_envelope(id, receipt)
                elif positions[id] in block.seals:
                    raise ProtocolError("it sent a seed for a payload that was not sealed")
                if receipt or block.signed.header.repeat >> positions[id] & 1:
                    found.remove(id)
        self._prove(found, block)

    def take_receipt(self, at: int, receipt: Receipt) -> None:
        """It may be that of an earlier copy, which came in another wrapping."""
        self._clusters.vet(receipt.signed)
        id = self.ids[at]
        if id in self._envelopes and receipt.id == id:
            self._take_envelope(id, receipt)
        elif verify_receipt(
            self._clusters.given, self._contents.get(id, self.payloads[at]), receipt
        ):
            self._prove({id}, receipt)
        else:
            raise ProtocolError("it sent a receipt that does not verify")

    def _take_envelope(self, id: bytes, receipt: Receipt) -> None:
        given, envelope = self._clusters.given, self._envelopes[id]
        if receipt.seal and verify_receipt(given, envelope, receipt):
            self._prove({id}, receipt)
        elif verify_void(given, envelope, receipt):
            self.fail(id, "void")
        elif not verify_repeat(given, envelope, receipt):
            raise ProtocolError("it sent a receipt that does not verify")
        elif (content := self._content(id, receipt)) is None:
            self.fail(id, "repeat")
        else:  # The members have signed that it is in the blocks, so its hash is no secret now.
            self._contents[id] = content
            # Only by the signer can a node tell that it has forgotten the first copy.
            self._keys[id] = sha256(content).digest(), envelope[SIGNER]
            self.changed.notify()

    def _content(self, id: bytes, receipt: Receipt) -> bytes | None:
        """None for another's envelope under a used signer, which nobody opens."""
        if id in self._contents or receipt.signed.header.unlabelled >> receipt.position & 1:
            return self._contents.get(id)
        committee = receipt.signed.committee(self._clusters.given)
        if not (opened := receipt.seal and peek(committee, self._envelopes[id], receipt.seal.seed)):
            raise ProtocolError("it withheld the seed of an envelope that opened")
        return opened.payload

    def _prove(self, ids: set[bytes], proof: Proof) -> None:
        self.proofs |= dict.fromkeys(ids, proof)
        self._end(ids)

    def _end(self, ids: set[bytes]) -> None:
        self.missing -= ids
        for id in ids & self.refused.keys():
            del self.refused[id]
        self._notify_if_settled()

    def _notify_if_settled(self) -> None:
        if self.settled:
            self.changed.notify()


class OnDemand(Sequence[T]):
    """Each block's proof is verified once. A payload's own path is cut from it when it is read."""

    def __init__(self, positions: range, cut: Callable[[int], T], noun: str) -> None:
        self._positions, self._cut, self._noun = positions, cut, noun

    def __len__(self) -> int:
        return len(self._positions)

    @overload
    def __getitem__(self, index: int) -> T: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[T]: ...

    def __getitem__(self, index: int | slice) -> T | Sequence[T]:
        if isinstance(index, slice):
            return OnDemand(self._positions[index], self._cut, self._noun)
        return self._cut(self._positions[index])

    def __repr__(self) -> str:
        return f"<{len(self)} {self._noun}>"


@attrs.define
class Parcel:
    payloads: list[bytes] = attrs.Factory(list)
    parts: list[tuple[int, Call, int]] = attrs.Factory(list)
    """For each call: where its part starts in the batch, the call, and where in the call."""

    def refused(self, gateway: str, reasons: dict[int, str]) -> None:
        for at, reason in reasons.items():
            part = bisect_right(self.parts, at, key=lambda part: part[0]) - 1
            start, call, offset = self.parts[part]
            call.refuse(call.ids[offset + at - start], gateway, reason)


class UnsentCalls:
    """A call leaves when it ends, so nothing piles up for a gateway that is slow or dead."""

    def __init__(self) -> None:
        self._open: dict[Call, None] = {}
        self._unsent = OrderedDict[Call, int]()  # A dict is slow to find its first after deletions.

    def __bool__(self) -> bool:
        return bool(self._unsent)

    def add(self, call: Call) -> None:
        self._open[call] = None
        self._unsent[call] = 0

    def remove(self, call: Call) -> None:
        self._open.pop(call, None)
        self._unsent.pop(call, None)

    def rewind(self) -> None:
        """The gateway may have restarted with nothing stored. A repeat is harmless."""
        self._unsent = OrderedDict.fromkeys(self._open, 0)

    def take(self) -> Parcel:
        """Up to a mebibyte of payloads, or a single larger one."""
        batch, room = Parcel(), MIB
        for call, offset in self._unsent.items():
            part = call.payloads[offset : offset + MAX_ITEMS - len(batch.payloads)]
            if (size := sum(map(len, part))) > room:
                fitting = bisect_right(list(accumulate(map(len, part))), room)
                part = part[: fitting if batch.payloads else max(fitting, 1)]
            if part:
                batch.parts.append((len(batch.payloads), call, offset))
                batch.payloads += part
                self._unsent[call] = offset + len(part)
            room -= size
            if room < 0 or len(batch.payloads) == MAX_ITEMS:
                break
        for _, call, _ in batch.parts:
            if self._unsent[call] == len(call.payloads):
                del self._unsent[call]
        return batch
