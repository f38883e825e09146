"""A block: a delivery with its envelopes opened, its time and its epoch."""

from collections.abc import Mapping
from typing import TypeAlias

import attrs

from qofab._kernel.envelope import Committee, open_with, parse
from qofab.events import Deliver


@attrs.frozen
class Opened:
    """What an envelope held, and the seed that proves it."""

    payload: bytes
    label: bytes
    seed: bytes


def open_envelope(committee: Committee, data: bytes, seed: bytes) -> Opened | None:
    """What the envelope holds, if this seed opens it. Any bytes at all may be given."""
    envelope = parse(committee, data)
    if envelope is None or (payload := open_with(committee, envelope, seed)) is None:
        return None
    return Opened(payload, envelope.label, seed)


Verdicts: TypeAlias = Mapping[int, Opened | None]
"""For each envelope's position in a delivery, what it held, or None if it is void."""


@attrs.frozen
class Block:
    """Execute `payloads` in order. A block is the same on every node.

    `payloads` are those of `delivery`, with each envelope replaced by what it held. Void
    envelopes are left out.
    """

    delivery: Deliver = attrs.field(repr=False)
    verdicts: Verdicts = attrs.field(factory=dict, repr=False, hash=False)
    time_ms: int | None = None
    epoch: int = 0
    ends_epoch: bool = False
    height: int = attrs.field(init=False)
    payloads: tuple[bytes, ...] = attrs.field(init=False)

    @height.default
    def _height(self) -> int:
        return self.delivery.height

    @payloads.default
    def _payloads(self) -> tuple[bytes, ...]:
        if not self.verdicts:
            return self.delivery.payloads
        payloads = []
        for position, payload in enumerate(self.delivery.payloads):
            if position not in self.verdicts:
                payloads.append(payload)
            elif opened := self.verdicts[position]:
                payloads.append(opened.payload)
        return tuple(payloads)

    @property
    def time(self) -> float | None:
        """The agreed time in Unix seconds, or None if the cluster has no timestamps."""
        return None if self.time_ms is None else self.time_ms / 1000
