"""The verdicts on a delivery's envelopes, which make it a block."""

from collections.abc import Mapping
from typing import TypeAlias

from qofab.events import Opened
from qofab.sealing._envelope import Attempt, Committee, open_all, parse

Verdicts: TypeAlias = Mapping[int, Opened | None]
"""For each envelope's position in a delivery, what it held, or None if it is void."""


def open_envelope(committee: Committee, data: bytes, seed: bytes) -> Opened | None:
    """What the envelope holds, if this seed opens it. Any bytes at all may be given."""
    if (envelope := parse(committee, data)) is None:
        return None
    [payload] = open_all(committee, [Attempt(envelope, seed)])
    return None if payload is None else Opened(payload, envelope.label, seed)
