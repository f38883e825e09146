"""What one link has still to send, cut into batches in the order of the calls."""

from bisect import bisect_right
from itertools import accumulate

import attrs

from qofab._base.limits import MAX_ITEMS, MIB
from qofab.client._call import Call


@attrs.define
class Batch:
    payloads: list[bytes] = attrs.Factory(list)
    parts: list[tuple[int, Call, int]] = attrs.Factory(list)
    """For each call: where its part starts in the batch, the call, and where in the call."""

    def refused(self, gateway: str, reasons: dict[int, str]) -> None:
        for at, reason in reasons.items():
            part = bisect_right(self.parts, at, key=lambda part: part[0]) - 1
            start, call, offset = self.parts[part]
            call.refuse(call.ids[offset + at - start], gateway, reason)


class Backlog:
    """A call leaves when it ends, so nothing piles up for a gateway that is slow or dead."""

    def __init__(self) -> None:
        self._open: dict[Call, None] = {}
        self._unsent: dict[Call, int] = {}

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
        self._unsent = dict.fromkeys(self._open, 0)

    def take(self) -> Batch:
        """Up to a mebibyte of payloads, or a single larger one."""
        batch, room = Batch(), MIB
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
